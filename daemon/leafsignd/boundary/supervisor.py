"""All that the keeper may ask of the supervisor. Each request is one packet, and has no answer."""

import contextlib
import socket


class Supervisor:
    def __init__(self, connection: socket.socket) -> None:
        self._connection = connection

    def start(self, role: str, *descriptors: int) -> None:
        """Start the `front` or a `ceremony` with these descriptors. An earlier one is killed."""
        socket.send_fds(self._connection, [f"start {role}".encode()], descriptors)

    def kill(self, role: str) -> None:
        self._tell(f"kill {role}")

    def notify(self, message: str) -> None:
        """For systemd, which listens to the main process alone."""
        self._tell(f"notify {message}")

    def _tell(self, request: str) -> None:
        with contextlib.suppress(
            OSError
        ):  # Without a supervisor, every other process is being killed anyway.
            self._connection.send(request.encode(errors="replace"))
