"""Requests to the daemon, and what goes wrong with them as leafsign's errors."""

import contextlib
import json
import os
import time
from collections.abc import Mapping
from typing import Any

from leafsign import connection
from leafsign.connection import Connection, Reply, UnixConnection
from leafsign.denial import not_connected
from leafsign.streams import Upload
from leafsign_core.errors import BadInput, DaemonError, LeafsignError, from_exit_status

SIGNING = ("LEAFSIGN_SOCKET", "/run/leafsign/sign.sock")
ADMIN = ("LEAFSIGN_ADMIN_SOCKET", "/run/leafsign/admin.sock")
WRONG_SOCKET = "check that this is leafsignd's socket"


def socket_path(which: tuple[str, str]) -> str:
    return os.environ.get(which[0]) or which[1]


def is_web_address(address: str) -> bool:
    return address.lstrip().lower().startswith(("https:/", "http:/"))  # A pathlib.Path keeps only one slash.


class Wire:
    """Keeps connections for reuse. Threads may share it; a forked child opens its own.

    `timeout` is the most seconds for one request, from connecting to the reply's last byte.
    """

    _host = "leafsign"

    def __init__(self, path: str, variable: str, timeout: float | None = None) -> None:
        self.path, self._variable, self._timeout = path, variable, timeout
        self._idle: list[Connection] = []
        self.served_by: set[int] = set()  # The Unix users who were listening at `path`.

    def close(self) -> None:
        try:
            while True:
                self._idle.pop().close()
        except IndexError:  # Not a test for emptiness, since another thread may take the last one.
            pass

    __del__ = close

    def may_pass(self, error: LeafsignError) -> bool:
        """Whether asking again at once may reach a signer that does not refuse."""
        return False

    def json(self, method: str, target: str, body: object = None) -> Any:
        reply = self.request(method, target, b"" if body is None else json.dumps(body).encode())
        try:
            return json.loads(reply.body)
        except (ValueError, RecursionError):
            raise DaemonError(f"the reply from {self.path} is not JSON", WRONG_SOCKET) from None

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
        return self._attempt(method, target, body, headers, self._deadline())

    def _deadline(self) -> float | None:
        return self._timeout and time.monotonic() + self._timeout

    def _attempt(
        self,
        method: str,
        target: str,
        body: bytes | Upload,
        headers: Mapping[str, str] | None,
        deadline: float | None,
    ) -> Reply:
        size = body.size if isinstance(body, Upload) else len(body)
        fields = "".join([f"{name}: {value}\r\n" for name, value in headers.items()]) if headers else ""
        head = f"{method} {target} HTTP/1.1\r\nHost: {self._host}\r\nContent-Length: {size}\r\n{fields}\r\n"
        line, reusable = self._connection(deadline), False
        try:
            reply = line.exchange(head.encode(), body)
            reusable = reply.headers.get("connection") != "close"
            return reply
        except TimeoutError:
            raise self._timed_out(may_have_signed="Idempotency-Key" in (headers or ())) from None
        except OSError as error:
            raise self._broke(error) from None
        except (ValueError, LookupError):
            raise DaemonError(f"the reply from {self.path} is not leafsignd's", WRONG_SOCKET) from None
        finally:
            self._idle.append(line) if reusable else line.close()

    def _connection(self, deadline: float | None) -> Connection:
        with contextlib.suppress(IndexError):
            while not (line := self._idle.pop()).is_reusable():
                line.close()
            line.deadline = deadline
            return line
        return self._connect(deadline)

    def _connect(self, deadline: float | None) -> Connection:
        try:
            line = UnixConnection(self.path, deadline)
        except TimeoutError:
            raise self._timed_out(may_have_signed=False) from None
        except OSError as error:
            raise not_connected(self.path, self._variable, error) from None
        self.served_by.add(line.served_by)
        return line

    def _broke(self, error: OSError) -> LeafsignError:
        return DaemonError(
            f"the connection to the daemon at {self.path} broke",
            "it stopped, or could not start; see its log (`journalctl -u leafsignd`)",
            code="connection-broke",
        )

    def _timed_out(self, *, may_have_signed: bool) -> DaemonError:
        again = "; it may yet sign, so repeat this with the same request id, or with reuse" * may_have_signed
        return DaemonError(
            f"timed out after {self._timeout or connection.SILENCE_SECONDS:g} s with the daemon at {self.path}",
            f"check that it is not frozen or overloaded, or allow more time{again}",
            code="timeout",
        )


def admin(path: str | None = None, timeout: float | None = None) -> Wire:
    if is_web_address(path := path or socket_path(ADMIN)):
        raise BadInput(
            "the admin socket cannot be a web address: ceremonies never pass through the door",
            f"run this on the signer's machine, or have SSH forward its socket, and set {ADMIN[0]} to that path",
        )
    return Wire(path, ADMIN[0], timeout)


def error_from(fields: Mapping[str, Any]) -> LeafsignError:
    return from_exit_status(fields["exit_status"])(fields["detail"], fields["hint"], code=fields["code"])


def refusal(reply: Reply) -> LeafsignError:
    try:
        return error_from(json.loads(reply.body))
    except (ValueError, LookupError, TypeError, RecursionError):
        return DaemonError(f"unexpected HTTP status {reply.status}", WRONG_SOCKET)
