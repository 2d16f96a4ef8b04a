"""The main process. It never has a secret or reads a client's byte, so what it forks starts with neither.

It holds the state folder's lock and the two sockets, runs the keeper, and starts the front and each ceremony's
process when the keeper asks. A keeper that dies is replaced, and the new one is locked.
"""

import asyncio
import contextlib
import gc
import os
import signal
import socket
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass

from leafsign_core.errors import LeafsignError
from leafsign_core.host import ending
from leafsignd import host, logs
from leafsignd.boundary.supervisor import Supervisor
from leafsignd.ceremony import process as ceremony
from leafsignd.config import MAX_BYTES, ConfigFile
from leafsignd.front import process as front
from leafsignd.keeper.process import Keeper

_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)  # All go to the keeper.
KEEPER_PAUSE_SECONDS = 1  # The least time between two keepers' starts.


@dataclass
class Daemon:
    state: str
    state_lock: int
    identity_path: str | None
    settings: ConfigFile
    signing_socket: socket.socket
    admin_socket: socket.socket

    def run(self) -> int:
        """Returns the exit status. systemd takes any but 0 to mean that another try would not help."""
        self._children: dict[str, int] = {}
        self._stopping = self._has_served = False
        try:
            return self._keep_a_keeper()
        except Exception as error:
            status = logs.unexpected(error).exit_status
            if self._has_served:
                os.abort()  # A crash, which systemd follows with a restart.
            return status

    def _keep_a_keeper(self) -> int:
        problem = ""
        gc.freeze()
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)  # If it were ignored, no child could be waited for.
        for number in _SIGNALS:
            signal.signal(number, self._forward)
        while True:
            started, (was_ready, status) = time.monotonic(), self._run_keeper(problem)
            if status == 0 or self._stopping or not was_ready:
                return status if status >= 0 else 6
            problem = f"the keeper died ({signal.strsignal(-status) if status < 0 else 'internal error'})"
            logs.logger.error("%s; starting another, which is locked", problem)
            time.sleep(max(0, started + KEEPER_PAUSE_SECONDS - time.monotonic()))

    def _forward(self, number: int, frame: object) -> None:
        self._stopping |= number != signal.SIGHUP
        if keeper := self._children.get("keeper"):
            os.kill(keeper, number)

    def _run_keeper(self, problem: str) -> tuple[bool, int]:
        ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        was_ready = False

        def keep() -> None:
            keeper = Keeper(Supervisor(theirs), self.state, self.identity_path, self.settings, problem)
            asyncio.run(keeper.run(self.admin_socket))

        with ours:
            with theirs:
                self._fork("keeper", keep, theirs.fileno(), self.admin_socket.fileno(), self.state_lock)
            if self._stopping:
                self._forward(signal.SIGTERM, None)
            while (packet := socket.recv_fds(ours, 8192, 3))[0]:
                request, _, argument = packet[0].decode(errors="replace").partition(" ")
                was_ready |= argument.startswith("READY=1")
                self._has_served |= was_ready
                self._obey(request, argument, packet[1])
        self._kill("front")
        self._kill("ceremony")
        return was_ready, os.waitstatus_to_exitcode(os.waitpid(self._children.pop("keeper"), 0)[1])

    def _obey(self, request: str, argument: str, fds: list[int]) -> None:
        if request == "notify":
            return host.notify(argument)
        if request == "remember":
            self.settings = ConfigFile(self.settings.path, os.pread(fds[0], MAX_BYTES, 0))
            return os.close(fds[0])
        self._kill(argument)
        try:
            if (request, argument) == ("start", "front"):
                listener = self.signing_socket
                self._fork(argument, lambda: front.run(listener, *fds), listener.fileno(), *fds)
            elif (request, argument) == ("start", "ceremony"):
                self._fork(argument, lambda: ceremony.run(*(socket.socket(fileno=fd) for fd in fds)), *fds)
        except OSError as error:  # The keeper sees its descriptors close.
            logs.logger.error("cannot start the %s: %s", argument, error.strerror)
        for fd in fds:
            os.close(fd)

    def _kill(self, role: str) -> None:
        if pid := self._children.pop(role, None):
            os.kill(pid, signal.SIGKILL)
            os.waitpid(pid, 0)

    def _fork(self, role: str, run: Callable[[], None], *keep: int) -> None:
        """The child has only the descriptors in `keep`, and the supervisor's signals blocked."""
        parent = os.getpid()
        signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)
        try:
            if pid := os.fork():
                self._children[role] = pid
                return
            status = 6
            try:
                for number in _SIGNALS:
                    signal.signal(number, signal.SIG_DFL)
                host.become_child(f"leafsign-{role}", parent, keep)
                run()
                status = 0
            except LeafsignError as error:
                status = ending.report("leafsignd", error, as_json=ending.wants_json(sys.argv))
            except BaseException as error:
                with contextlib.suppress(Exception):
                    logs.unexpected(error)
            finally:
                os._exit(status)
        finally:
            signal.pthread_sigmask(signal.SIG_UNBLOCK, _SIGNALS)
