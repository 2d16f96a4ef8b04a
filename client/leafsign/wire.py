"""Just the HTTP/1.1 that our own daemon speaks, on a Unix socket.

`http.client` would add `ssl` and `email` to every command's start, and loses a refusal that arrives while
it is still sending.
"""

import contextlib
import grp
import io
import json
import os
import pwd
import socket
import stat
import struct
from collections.abc import Mapping
from typing import Any, BinaryIO, NamedTuple

from leafsign_core.errors import BadInput, DaemonError, LeafsignError, NotAllowed, from_exit_status

SIGNING = ("LEAFSIGN_SOCKET", "/run/leafsign/sign.sock")
ADMIN = ("LEAFSIGN_ADMIN_SOCKET", "/run/leafsign/admin.sock")
TIMEOUT_SECONDS = 300
_CHUNK = 1 << 20
_PEEK = socket.MSG_PEEK | socket.MSG_DONTWAIT


def socket_path(which: tuple[str, str]) -> str:
    return os.environ.get(which[0]) or which[1]


class Reply(NamedTuple):
    headers: dict[str, str]
    body: bytes
    status: int


class Upload(NamedTuple):
    """Bytes of a seekable stream, which can be sent again."""

    stream: BinaryIO
    start: int
    size: int


class Wire:
    """Keeps connections for reuse. Threads may share it; a forked child opens its own."""

    def __init__(self, path: str, variable: str) -> None:
        self.path, self._variable = path, variable
        self._idle: list[tuple[int, socket.socket]] = []
        self.served_by: set[int] = set()  # The Unix users who were listening at `path`.

    def close(self) -> None:
        while self._idle:
            self._idle.pop()[1].close()

    __del__ = close

    def json(self, method: str, target: str, body: object = None) -> Any:
        return json.loads(
            self.request(method, target, b"" if body is None else json.dumps(body).encode()).body
        )

    def request(
        self, method: str, target: str, body: bytes | Upload = b"", headers: Mapping[str, str] | None = None
    ) -> Reply:
        reply = self.exchange(method, target, body, headers)
        if reply.status != 200:
            raise refusal(reply)
        return reply

    def exchange(
        self, method: str, target: str, body: bytes | Upload, headers: Mapping[str, str] | None
    ) -> Reply:
        """Like `request`, but a refusal is a reply too."""
        size = body.size if isinstance(body, Upload) else len(body)
        fields = "".join([f"{name}: {value}\r\n" for name, value in headers.items()]) if headers else ""
        head = f"{method} {target} HTTP/1.1\r\nHost: leafsign\r\nContent-Length: {size}\r\n{fields}\r\n"
        connection, reusable = self._connection(), False
        try:
            with contextlib.suppress(BrokenPipeError, ConnectionResetError):  # It may have refused early.
                _send(connection, head.encode(), body)
            reply = _receive(connection)
            reusable = reply.headers.get("connection") != "close"
        except (OSError, ValueError, LookupError):
            raise DaemonError(
                f"the connection to the daemon at {self.path} broke",
                "it stopped, or could not start; see its log (`journalctl -u leafsignd`)",
                code="connection-broke",
            ) from None
        finally:
            if reusable:
                self._idle.append((os.getpid(), connection))
            else:
                connection.close()
        return reply

    def _connection(self) -> socket.socket:
        with contextlib.suppress(IndexError):
            while True:
                pid, connection = self._idle.pop()
                if pid == os.getpid() and _is_quiet(connection):
                    return connection
                connection.close()
        connection = socket.socket(socket.AF_UNIX)
        # The kernel's own timeouts: unlike Python's, they wait out a full backlog and cost no extra calls.
        timeout = struct.pack("ll", TIMEOUT_SECONDS, 0)
        for option in (socket.SO_RCVTIMEO, socket.SO_SNDTIMEO):
            connection.setsockopt(socket.SOL_SOCKET, option, timeout)
        try:
            connection.connect(self.path)
        except OSError as error:
            connection.close()
            if isinstance(error, PermissionError):
                cause, hint = why_denied(self.path, "ask root to give it a group, and to add you to that")
                raise NotAllowed(f"you may not open {self.path}: {cause}", hint) from None
            raise DaemonError(
                f"no daemon at {self.path}: {error.strerror or error}",
                f"start leafsignd (its log says why it stopped), or set {self._variable} to its socket",
                code="no-daemon",
            ) from None
        credentials = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
        self.served_by.add(struct.unpack("iII", credentials)[1])
        return connection


def admin(path: str | None = None) -> Wire:
    return Wire(path or socket_path(ADMIN), ADMIN[0])


def error_from(fields: Mapping[str, Any]) -> LeafsignError:
    return from_exit_status(fields["exit_status"])(fields["detail"], fields["hint"], code=fields["code"])


def refusal(reply: Reply) -> LeafsignError:
    try:
        return error_from(json.loads(reply.body))
    except (ValueError, LookupError, TypeError):
        return DaemonError(f"unexpected HTTP status {reply.status}", "check that this is leafsignd's socket")


def why_denied(path: str, without_group: str) -> tuple[str, str]:
    """The cause and the next step, for a socket or a port. `without_group` is the step if no group would help."""
    try:
        found = os.stat(path)
    except OSError:
        return "you may not enter its folder", "check the permissions of the folders on its path"
    mode = stat.filemode(found.st_mode)
    if found.st_uid == os.geteuid():
        if mode[1:3] != "rw":
            return "it is yours, but its mode denies you permission", f"run `chmod u+rw {path}`"
    elif mode[4:6] != "rw":
        return f"only user {_user(found.st_uid)} has permission", without_group
    elif found.st_gid not in (os.getegid(), *os.getgroups()):
        return _outside_group(found.st_gid, without_group)
    return "something other than its mode denies permission", "allow it in your container or sandbox"


def _outside_group(number: int, without_group: str) -> tuple[str, str]:
    group, user = str(number), _user(os.geteuid())
    members: list[str] = []
    with contextlib.suppress(KeyError):
        group, _, _, members = grp.getgrgid(number)
    if user in members:
        return f"this login began before you joined group {group}, which has permission", "log in again"
    hint = f"have root run `usermod -aG {group} {user}`, then log in again: a new group needs a new login"
    return f"only group {group} has permission, and you are not in it", hint if number else without_group


def _user(number: int) -> str:
    try:
        return pwd.getpwuid(number).pw_name
    except KeyError:
        return str(number)


def _is_quiet(connection: socket.socket) -> bool:
    """False once the daemon has closed it."""
    try:
        connection.recv(1, _PEEK)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def _send(connection: socket.socket, head: bytes, body: bytes | Upload) -> None:
    if not isinstance(body, Upload):
        for part in (head + body,) if len(body) < _CHUNK else (head, body):
            connection.sendall(part, socket.MSG_NOSIGNAL)
        return
    connection.sendall(head, socket.MSG_NOSIGNAL)
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _CHUNK)
    body.stream.seek(body.start)
    sent = 0
    # Only a plain file: a wrapper such as GzipFile has a descriptor too, with other bytes behind it.
    if type(body.stream) is io.BufferedReader and type(body.stream.raw) is io.FileIO and body.size > _CHUNK:
        sent = connection.sendfile(body.stream, body.start, body.size - 1)
    body.stream.seek(body.start + sent)
    left = body.size - sent
    while left:
        try:
            chunk = body.stream.read(min(left, _CHUNK))
            left -= len(chunk)
            changed = not chunk or (not left and body.stream.read(1))
        except OSError as error:
            raise BadInput(f"cannot read the message: {error.strerror}", "check the file") from None
        if changed:  # Found before the last bytes go, so the daemon signs nothing.
            raise BadInput("the file changed size while it was being sent", "sign it once it is complete")
        connection.sendall(chunk, socket.MSG_NOSIGNAL)


def _receive(connection: socket.socket) -> Reply:
    data = _some(connection)
    while (end := data.find(b"\r\n\r\n")) < 0:
        data += _some(connection)
    status_line, *lines = data[:end].decode("latin-1").split("\r\n")
    headers = {}
    for line in lines:
        name, _, value = line.partition(":")
        headers[name.lower()] = value.strip()
    parts = [data[end + 4 :]]
    left = int(headers["content-length"]) - len(parts[0])
    while left > 0:
        parts.append(_some(connection, min(left, _CHUNK), socket.MSG_WAITALL))
        left -= len(parts[-1])
    return Reply(headers, b"".join(parts), int(status_line.split()[1]))


def _some(connection: socket.socket, most: int = 1 << 16, flags: int = 0) -> bytes:
    if data := connection.recv(most, flags):
        return data
    raise ConnectionResetError
