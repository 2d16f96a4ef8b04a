"""All that the keeper may ask of the supervisor. Each request is one packet, and has no answer."""

import contextlib
import os
import socket


class Supervisor:
    def __init__(self, connection: socket.socket) -> None:
        self._connection = connection

    def start(self, role: str, *descriptors: int) -> None:
        """Start the `front` or a `ceremony` with these descriptors. An earlier one is killed."""
        socket.send_fds(self._connection, [f"start {role}".encode()], descriptors)

    def kill(self, role: str) -> None:
        self._tell(f"kill {role}")

    def remember(self, configuration: bytes) -> None:
        """The file that a reload has accepted, for the keeper after this one."""
        with open(os.memfd_create("configuration"), "wb") as copy:
            copy.write(configuration)
            copy.flush()
            socket.send_fds(self._connection, [b"remember"], [copy.fileno()])

    def notify(self, message: str) -> None:
        """For systemd, which listens to the main process alone."""
        self._tell(f"notify {message}")

    def _tell(self, request: str) -> None:
        # Without a supervisor, every other process is being killed anyway.
        with contextlib.suppress(OSError):
            self._connection.send(request.encode(errors="replace"))
