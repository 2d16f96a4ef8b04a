"""What single requests and batches share: their options, routes, and asking again."""

import functools
import os
import time
from collections.abc import Callable
from typing import NamedTuple, TypeVar
from urllib.parse import quote, urlencode

from leafsign.connection import Reply
from leafsign.messages import Prepared
from leafsign.wire import Wire
from leafsign_core.errors import BadInput, DaemonError, LeafsignError, Locked

T = TypeVar("T")
FORMATS = ("hss", "lms", "cms", "cose")
MAX_LABEL_BYTES = 512
_RETRY_PAUSES = (0.0, 0.2, 0.5, 1.0)


class Asking(NamedTuple):
    """The options of `sign`. `on_wait` is told the cause each time that `wait` is put to use."""

    wire: Wire
    key: str
    format: str | None
    request_id: str
    label: str | None
    wait: float
    reuse: bool
    on_wait: Callable[[LeafsignError], None]

    def route(self, action: str, **query: str) -> str:
        reuse = "true" if self.reuse else None
        return key_route(self.key, action, format=self.format, label=self.label, reuse=reuse, **query)

    def ask_one(self, action: str, message: Prepared, request_id: str) -> Reply:
        # A header, since a daemon of an earlier release would refuse a parameter that it does not know.
        file = {"Leafsign-File": quote(message.file)} if message.file else {}
        return self.wire.request(
            "POST", self.route(action), message.body, {"Idempotency-Key": request_id, **file}
        )

    def sign(self, message: Prepared) -> Reply:
        return self.persist(
            lambda: self.ask_one("sign", message, self.request_id), time.monotonic() + self.wait
        )

    def persist(self, attempt: Callable[[], T], deadline: float) -> T:
        """Repeats a request after a broken connection, and until the deadline while it cannot be served."""
        pauses, broke = list(_RETRY_PAUSES), False
        while True:
            try:
                return attempt()
            except Locked as error:
                if not self.await_unlock(error, deadline):
                    raise
            except DaemonError as error:
                broke = broke or error.code == "connection-broke"
                if error.code not in ("connection-broke", "no-daemon", "busy", "witness-unavailable"):
                    raise
                if time.monotonic() < deadline:
                    self.on_wait(error)
                    time.sleep(0.25)
                elif broke and pauses:
                    time.sleep(pauses.pop(0))
                else:
                    raise

    def await_unlock(self, cause: Locked, deadline: float) -> bool:
        """Watches the status, so that waiting fills no log with refusals."""
        while time.monotonic() < deadline:
            self.on_wait(cause)
            time.sleep(0.2)
            try:
                keys = [
                    each for each in self.wire.json("GET", "/v1/status")["keys"] if each["name"] == self.key
                ]
            except DaemonError as error:
                if error.code == "timeout":
                    raise
                continue
            if any(each["lease_remaining"] or not each["key_remaining"] for each in keys):
                return True
        return False


def asking(
    wire: Wire,
    key: str,
    format: str | None,
    request_id: str | None,
    label: str | None,
    wait: float,
    reuse: bool,
    on_wait: Callable[[LeafsignError], None] = lambda cause: None,
) -> Asking:
    """Checks every option, so that a mistake costs no leaf."""
    check_key(key, format)
    if format is not None and format.lower() not in FORMATS:
        raise BadInput(f"unknown signature format {format!r}", f"choose from {', '.join(FORMATS)}")
    if not isinstance(reuse, bool):
        raise BadInput(f"reuse must be True or False, not {type(reuse).__name__}", "pass a bool")
    if label is not None:
        label = as_text(_string("label", label))
        if len(label.encode()) > MAX_LABEL_BYTES:
            raise BadInput(f"a label has at most {MAX_LABEL_BYTES} bytes", "shorten it")
    return Asking(wire, key, format, _checked_id(request_id), label, seconds("wait", wait), reuse, on_wait)


def as_text(text: str) -> str:
    """With each byte that was not UTF-8 spelt out, as in \\xff."""
    try:
        return text.encode(errors="surrogateescape").decode(errors="backslashreplace")
    except UnicodeError:
        return text.encode(errors="backslashreplace").decode()


def seconds(name: str, value: float) -> float:
    if not isinstance(value, int | float) or value != value:
        raise BadInput(f"{name} must be a number of seconds, not {value!r}", "pass an int or a float")
    return max(-1, min(value, 1e9))


def check_key(key: str, format: str | None) -> None:
    if format is not None:
        _string("format", format)
    if not _string("key", key) or "/" in key or key in (".", "..") or len(key) > 200:
        raise BadInput(f"{key[:60]!r} is not a key name", "see `leafsign key list`", code="unknown-key")


@functools.lru_cache(32)
def key_route(key: str, action: str, **query: str | None) -> str:
    given = {name: value for name, value in query.items() if value is not None}
    route = f"/v1/keys/{quote(key, errors='replace')}/{action}"
    return f"{route}?{urlencode(given, errors='replace')}" if given else route


def public_key(wire: Wire, key: str, format: str | None) -> bytes:
    check_key(key, format)
    return wire.request("GET", key_route(key, "public-key", format=format)).body


def _checked_id(request_id: str | None) -> str:
    """The id as the daemon will see it, or a new one."""
    if request_id is None:
        return os.urandom(16).hex()
    _string("request_id", request_id)
    if not (request_id.isascii() and request_id.isprintable() and 0 < len(request_id.strip()) <= 200):
        raise BadInput("a request id has 1 to 200 printable ASCII characters", "choose another")
    return request_id.strip()


def _string(name: str, value: object) -> str:
    if not isinstance(value, str):
        raise BadInput(f"{name} must be a str, not {type(value).__name__}", "convert it with str()")
    return value
