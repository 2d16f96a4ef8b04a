"""The Python client of the signing socket."""

import contextlib
import functools
import io
import os
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, BinaryIO, TypeVar
from urllib.parse import quote, urlencode

from leafsign import wire
from leafsign.files import StrPath, open_input
from leafsign.wire import Reply, Upload, Wire
from leafsign_core.errors import BadInput, DaemonError, Locked
from leafsign_core.presets import PREHASHES

T = TypeVar("T")
Message = bytes | bytearray | memoryview | BinaryIO | os.PathLike[str]
FORMATS = ("hss", "lms", "cms", "cose")
_SMALL = 64 << 10
_RETRY_PAUSES = (0.0, 0.2, 0.5, 1.0)


class Client:
    """`socket` defaults to $LEAFSIGN_SOCKET, then /run/leafsign/sign.sock. Threads may share a client."""

    def __init__(self, socket: StrPath | None = None) -> None:
        self._wire = Wire(os.fspath(socket or wire.socket_path(wire.SIGNING)), wire.SIGNING[0])

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        self._wire.close()

    def status(self) -> dict[str, Any]:
        status: dict[str, Any] = self._wire.json("GET", "/v1/status")
        return status

    def public_key(self, key: str = "default", *, format: str | None = None) -> bytes:
        return self._wire.request("GET", key_route(key, "public-key", format=format)).body

    def sign(
        self,
        message: Message,
        key: str = "default",
        *,
        format: str | None = None,
        prehash: str | None = None,
        request_id: str | None = None,
        label: str | None = None,
        wait: float = 0,
    ) -> bytes:
        """Sign bytes, the rest of a binary stream, or the file at a `pathlib.Path`.

        A broken connection is retried under the same request id, which spends no second leaf. `wait` is how
        many seconds to wait for an unlock.
        """
        with prepared(message, prehash) as body:
            return self._sign(body, key, format, request_id, label, wait).body

    def sign_many(
        self,
        messages: Iterable[Message],
        key: str = "default",
        *,
        format: str | None = None,
        prehash: str | None = None,
        request_id: str | None = None,
        label: str | None = None,
        wait: float = 0,
    ) -> Iterator[bytes]:
        """The signature of each message, in order. Signing goes on as they are taken, up to 256 messages ahead.

        If it stops part-way, it yields every signature that was made and then raises an error whose `signed`
        is their number. The same messages under the same `request_id` spend only the leaves still missing.
        """
        from leafsign.batch import sign_many

        return sign_many(self, messages, key, format, prehash, request_id, label, wait)

    def _sign(
        self,
        body: bytes | Upload,
        key: str,
        format: str | None,
        request_id: str | None,
        label: str | None,
        wait: float,
    ) -> Reply:
        headers = {"Idempotency-Key": checked_id(request_id)}
        target = key_route(key, "sign", format=format, label=label)
        return self._persist(
            lambda: self._wire.request("POST", target, body, headers), key, time.monotonic() + wait
        )

    def _persist(self, attempt: Callable[[], T], key: str, deadline: float) -> T:
        """Repeats a request after a broken connection, and until the deadline while it cannot be served."""
        pauses, broke = list(_RETRY_PAUSES), False
        while True:
            try:
                return attempt()
            except Locked:
                if not self._await_unlock(key, deadline):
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

    def _await_unlock(self, key: str, deadline: float) -> bool:
        """Watches the status, so that waiting fills no log with refusals."""
        while time.monotonic() < deadline:
            time.sleep(0.2)
            with contextlib.suppress(DaemonError):
                keys = [each for each in self.status()["keys"] if each["name"] == key]
                if any(each["lease_remaining"] or not each["key_remaining"] for each in keys):
                    return True
        return False


def checked_id(request_id: str | None) -> str:
    """The id as the daemon will see it, or a new one."""
    if request_id is None:
        return os.urandom(16).hex()
    if not (request_id.isascii() and request_id.isprintable() and 0 < len(request_id.strip()) <= 200):
        raise BadInput("a request id has 1 to 200 printable ASCII characters", "choose another")
    return request_id.strip()


def check_prehash(prehash: str | None) -> None:
    if prehash is not None and prehash not in PREHASHES:
        raise BadInput(f"unknown prehash {prehash!r}", f"choose from {', '.join(PREHASHES)}")


@functools.lru_cache(32)
def key_route(key: str, action: str, **query: str | None) -> str:
    if not key or "/" in key or key in (".", ".."):
        raise BadInput(f"{key!r} is not a key name", "see `leafsign key list`", code="unknown-key")
    given = {name: value for name, value in query.items() if value is not None}
    route = f"/v1/keys/{quote(key, errors='replace')}/{action}"
    return f"{route}?{urlencode(given, errors='replace')}" if given else route


def prepared(message: Message, prehash: str | None) -> contextlib.AbstractContextManager[bytes | Upload]:
    """The bytes to be signed, in a form that can be sent more than once."""
    check_prehash(prehash)
    if isinstance(message, (bytes, bytearray, memoryview)):
        return contextlib.nullcontext(_digest(prehash, iter([message])) if prehash else bytes(message))
    if isinstance(message, str):
        raise BadInput("a str could be a message or a path", "pass bytes, or a pathlib.Path")
    if isinstance(message, io.TextIOBase) or not (
        isinstance(message, os.PathLike) or hasattr(message, "read")
    ):
        raise BadInput(
            f"cannot sign a message of type {type(message).__name__}",
            "pass bytes, a binary stream or a pathlib.Path",
        )
    return _read(message, prehash)


@contextlib.contextmanager
def _read(message: BinaryIO | os.PathLike[str], prehash: str | None) -> Iterator[bytes | Upload]:
    with contextlib.ExitStack() as stack:
        stream = stack.enter_context(open_input(message)) if isinstance(message, os.PathLike) else message
        if prehash:
            yield _digest(prehash, iter(lambda: stream.read(1 << 20), b""))
            return
        if not stream.seekable():
            stream = stack.enter_context(_spooled(stream))
        start = stream.tell()
        head = stream.read(_SMALL)
        more = stream.read(1)
        size = stream.seek(0, os.SEEK_END) - start if more else 0
        if more and size <= len(head):
            raise BadInput("the file has more bytes than its size says", "copy it to an ordinary file first")
        yield Upload(stream, start, size) if more else head


@contextlib.contextmanager
def _spooled(pipe: BinaryIO) -> Iterator[BinaryIO]:
    import shutil
    import tempfile

    with tempfile.TemporaryFile() as copy:
        shutil.copyfileobj(pipe, copy)
        copy.seek(0)
        yield copy


def _digest(name: str, chunks: Iterator[bytes | bytearray | memoryview]) -> bytes:
    import hashlib

    digest = hashlib.new(name)
    for chunk in chunks:
        digest.update(chunk)
    return digest.digest()
