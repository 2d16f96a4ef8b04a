"""What single requests and batches share: routes, request ids, and asking again."""

import contextlib
import functools
import os
import time
from collections.abc import Callable
from typing import TypeVar
from urllib.parse import quote, urlencode

from leafsign.wire import Wire
from leafsign_core.errors import BadInput, DaemonError, Locked

T = TypeVar("T")
FORMATS = ("hss", "lms", "cms", "cose")
_RETRY_PAUSES = (0.0, 0.2, 0.5, 1.0)


def checked_id(request_id: str | None) -> str:
    """The id as the daemon will see it, or a new one."""
    if request_id is None:
        return os.urandom(16).hex()
    if not (request_id.isascii() and request_id.isprintable() and 0 < len(request_id.strip()) <= 200):
        raise BadInput("a request id has 1 to 200 printable ASCII characters", "choose another")
    return request_id.strip()


@functools.lru_cache(32)
def key_route(key: str, action: str, **query: str | None) -> str:
    if not key or "/" in key or key in (".", ".."):
        raise BadInput(f"{key!r} is not a key name", "see `leafsign key list`", code="unknown-key")
    given = {name: value for name, value in query.items() if value is not None}
    route = f"/v1/keys/{quote(key, errors='replace')}/{action}"
    return f"{route}?{urlencode(given, errors='replace')}" if given else route


def persist(wire: Wire, attempt: Callable[[], T], key: str, deadline: float) -> T:
    """Repeats a request after a broken connection, and until the deadline while it cannot be served."""
    pauses, broke = list(_RETRY_PAUSES), False
    while True:
        try:
            return attempt()
        except Locked:
            if not await_unlock(wire, key, deadline):
                raise
        except DaemonError as error:
            broke = broke or error.code == "connection-broke"
            if error.code not in ("connection-broke", "no-daemon", "busy"):
                raise
            if time.monotonic() < deadline:
                time.sleep(0.25)
            elif broke and pauses:
                time.sleep(pauses.pop(0))
            else:
                raise


def await_unlock(wire: Wire, key: str, deadline: float) -> bool:
    """Watches the status, so that waiting fills no log with refusals."""
    while time.monotonic() < deadline:
        time.sleep(0.2)
        with contextlib.suppress(DaemonError):
            keys = [each for each in wire.json("GET", "/v1/status")["keys"] if each["name"] == key]
            if any(each["lease_remaining"] or not each["key_remaining"] for each in keys):
                return True
    return False
