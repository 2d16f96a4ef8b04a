"""The Python client of the signing socket."""

import os
import time
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

from leafsign import wire
from leafsign.asking import checked_id, key_route, persist
from leafsign.files import StrPath
from leafsign.messages import Message, prepared
from leafsign.wire import Reply, Upload, Wire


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

        return sign_many(self._wire, messages, key, format, prehash, request_id, label, wait)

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
        attempt = partial(self._wire.request, "POST", target, body, headers)
        return persist(self._wire, attempt, key, time.monotonic() + wait)
