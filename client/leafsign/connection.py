"""One request and its reply on a socket, with no wait that is unbounded.

This is just the HTTP/1.1 that our own daemon speaks. `http.client` would add `ssl` and `email` to every command's
start, and loses a refusal that arrives while it is still sending.
"""

import contextlib
import io
import os
import select
import socket
import struct
import time
from typing import NamedTuple

from leafsign.streams import CHUNK, Upload, reading
from leafsign_core.errors import BadInput
from leafsign_core.host import sockets

# With no deadline, this long without a byte in either direction is a time-out.
SILENCE_SECONDS = 300.0
_MAX_HEAD, _MAX_BODY = 1 << 16, 256 << 20


class Reply(NamedTuple):
    headers: dict[str, str]
    body: bytes
    status: int


class Connection:
    """`deadline` is a `time.monotonic` time, or None. Passing it raises TimeoutError."""

    def __init__(self, family: int, deadline: float | None) -> None:
        self.deadline, self._pid = deadline, os.getpid()
        self._socket = socket.socket(family)
        self.close = self._socket.close

    def is_reusable(self) -> bool:
        """Not by a forked child, nor once the daemon has closed it."""
        try:
            self._socket.recv(1, socket.MSG_PEEK)
        except OSError as error:
            return isinstance(error, BlockingIOError) and self._pid == os.getpid()
        return False

    def exchange(self, head: bytes, body: bytes | Upload) -> Reply:
        with contextlib.suppress(BrokenPipeError, ConnectionResetError):  # It may have refused early.
            if isinstance(body, Upload):
                self._send(head)
                self._upload(body)
            else:
                for part in (head + body,) if len(body) < CHUNK else (head, body):
                    self._send(part)
        return self._receive()

    def _upload(self, body: Upload) -> None:
        sent = self._send_file(body)
        with reading():
            body.stream.seek(body.start + sent)
        while sent < body.size:
            with reading():
                chunk = body.stream.read(min(body.size - sent, CHUNK))
                sent += len(chunk)
                changed = not chunk or (sent == body.size and body.stream.read(1))
            if changed:  # Found before the last bytes go, so the daemon signs nothing.
                raise BadInput("the file changed size while it was being sent", "sign it once it is complete")
            self._send(chunk)
            body.progress(sent, body.size)

    def _send_file(self, body: Upload) -> int:
        """As much as the kernel will copy by itself, short of the last byte."""
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, CHUNK)
        stream, sent = body.stream, 0
        # Only a plain file: a wrapper such as GzipFile has a descriptor too, with other bytes behind it.
        if type(stream) is not io.BufferedReader or type(stream.raw) is not io.FileIO:
            return 0
        while (left := body.size - 1 - sent) > 0:
            self._await(select.POLLOUT)
            try:
                count = os.sendfile(
                    self._socket.fileno(), stream.fileno(), body.start + sent, min(left, 8 * CHUNK)
                )
            except BlockingIOError:
                continue
            except OSError:
                break  # Reading and sending will say whether the file or the socket is at fault.
            if not count:
                break
            sent += count
            body.progress(sent, body.size)
        return sent

    def _send(self, data: bytes) -> None:
        rest = memoryview(data)
        while rest:
            try:
                rest = rest[self._socket.send(rest, socket.MSG_NOSIGNAL) :]
            except BlockingIOError:
                self._await(select.POLLOUT)

    def _receive(self) -> Reply:
        """Raises ValueError or LookupError for what is not a reply of our daemon."""
        data = self._some(_MAX_HEAD)
        while (end := data.find(b"\r\n\r\n")) < 0 and len(data) < _MAX_HEAD:
            data += self._some(_MAX_HEAD)
        status_line, *lines = data[:end].decode("latin-1").split("\r\n")
        headers = {}
        for line in lines:
            name, _, value = line.partition(":")
            headers[name.lower()] = value.strip()
        parts = [data[end + 4 :]]
        left = int(headers["content-length"]) - len(parts[0])
        if end < 0 or left > _MAX_BODY:
            raise ValueError
        while left > 0:
            parts.append(self._some(min(left, CHUNK)))
            left -= len(parts[-1])
        return Reply(headers, b"".join(parts), int(status_line.split()[1]))

    def _some(self, most: int) -> bytes:
        self._await(select.POLLIN)
        if data := self._socket.recv(most):
            return data
        raise ConnectionResetError

    def _await(self, event: int) -> None:
        poll = select.poll()
        poll.register(self._socket, event)
        while not poll.poll(self._patience() * 1000):
            if self.deadline is None:
                raise TimeoutError

    def _patience(self) -> float:
        seconds = SILENCE_SECONDS if self.deadline is None else min(self.deadline - time.monotonic(), 86400)
        if seconds <= 0:
            raise TimeoutError
        return seconds


class UnixConnection(Connection):
    def __init__(self, path: str, deadline: float | None) -> None:
        super().__init__(socket.AF_UNIX, deadline)
        try:
            # The kernel's own time-out: unlike Python's, it waits out a full backlog.
            patience = struct.pack("ll", *divmod(int(self._patience() * 1e6) + 1, 10**6))
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDTIMEO, patience)
            self._socket.setblocking(True)
            with sockets.address(path) as address:
                self._socket.connect(address)
        except BaseException as error:
            self.close()
            if isinstance(error, BlockingIOError):
                raise TimeoutError from None
            raise
        self._socket.setblocking(False)
        credentials = self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
        self.served_by: int = struct.unpack("iII", credentials)[1]
