"""A serial line of our own between a command and a real token, which can record and misbehave."""

import contextlib
import os
import select
import threading
import tty
from collections import deque


class Line:
    """`to_token` and `to_host` turn each whole frame into the pieces that are really sent."""

    def __init__(self, token_port, to_token=None, to_host=None):
        self._near, self._far = os.openpty()
        tty.setraw(self._far)
        self.port = os.ttyname(self._far)
        self._token = os.open(token_port, os.O_RDWR | os.O_NOCTTY)
        self.sent, self.received = [], []
        self._routes = {
            self._near: (self._token, to_token or (lambda frame: [frame]), self.sent),
            self._token: (self._near, to_host or (lambda frame: [frame]), self.received),
        }
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._pump)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *error):
        self.unplug()
        self._thread.join()

    def unplug(self):
        self._stop.set()

    def _pump(self):
        """It never waits on a write: once a host has left, nobody reads what is still on its way."""
        partial, unsent = dict.fromkeys(self._routes, b""), {fd: deque() for fd in self._routes}
        for fd in self._routes:
            os.set_blocking(fd, False)
        with contextlib.suppress(OSError):
            while not self._stop.is_set():
                waiting = [fd for fd, pieces in unsent.items() if pieces]
                readable, writable, _ = select.select(list(self._routes), waiting, [], 0.05)
                with contextlib.suppress(BlockingIOError):
                    for target in writable:
                        pieces = unsent[target]
                        pieces[0] = pieces[0][os.write(target, pieces[0]) :]
                        if not pieces[0]:
                            pieces.popleft()
                for source in readable:
                    target, change, record = self._routes[source]
                    *frames, partial[source] = (partial[source] + os.read(source, 1 << 16)).split(b"\0")
                    for frame in filter(None, frames):
                        record.append(b"\0" + frame + b"\0")
                        unsent[target].extend(change(record[-1]))
        for fd in (self._near, self._far, self._token):
            os.close(fd)
