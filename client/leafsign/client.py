"""The Python client of the signing socket."""

import os
from collections.abc import Iterable, Iterator
from typing import Any

from leafsign import wire
from leafsign.addresses import signing_wire
from leafsign.asking import asking, public_key, seconds
from leafsign.door import TlsFiles
from leafsign.files import StrPath
from leafsign.messages import prepared, warn_if_empty
from leafsign.streams import Message
from leafsign_core.errors import BadInput


class Client:
    """`socket` defaults to $LEAFSIGN_SOCKET, then /run/leafsign/sign.sock. Threads may share a client.

    `timeout` is the most seconds for each request. With none, one fails after 300 seconds of silence.

    `socket` may be a door's https:// address. The three `tls_` files are then the client's certificate, its key
    and the authority of the door's certificate. They default to $LEAFSIGN_TLS_CERTIFICATE, _KEY and _CA.
    """

    def __init__(
        self,
        socket: StrPath | None = None,
        *,
        timeout: float | None = None,
        tls_certificate: StrPath | None = None,
        tls_key: StrPath | None = None,
        tls_ca: StrPath | None = None,
    ) -> None:
        path = socket or wire.socket_path(wire.SIGNING)
        try:
            if b"\0" in os.fsencode(path):
                raise ValueError
        except (TypeError, ValueError):
            raise BadInput(f"{path!r} is not a socket's path", "pass a str or a pathlib.Path") from None
        if timeout is not None and (timeout := seconds("timeout", timeout)) <= 0:
            raise BadInput("timeout must be more than 0 seconds", "pass None for the default")
        self._wire = signing_wire(os.fsdecode(path), timeout, TlsFiles(tls_certificate, tls_key, tls_ca))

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
        return public_key(self._wire, key, format)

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
        reuse: bool = False,
    ) -> bytes:
        """Sign bytes, the rest of a binary stream, or the file at a `pathlib.Path`.

        A broken connection is retried under the same request id, which spends no second leaf. `wait` is how
        many seconds to wait for an unlock. With `reuse`, bytes that this key has signed before get that signature.
        """
        options = asking(self._wire, key, format, request_id, label, wait, reuse)
        with prepared(message, prehash) as ready:
            warn_if_empty(ready)
            return options.sign(ready).body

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
        reuse: bool = False,
    ) -> Iterator[bytes]:
        """The signature of each message, in order. Signing goes on as they are taken, up to 256 messages ahead.

        If it stops part-way, it yields every signature that was made and then raises an error whose `signed`
        is their number. The same messages under the same `request_id` spend only the leaves still missing.
        """
        from leafsign.batch import sign_many

        return sign_many(
            messages, prehash, lambda: asking(self._wire, key, format, request_id, label, wait, reuse)
        )
