"""The route that signs one message: receive all of it, have the keeper sign, put the signature in its envelope."""

import asyncio
import contextlib
import hashlib
import re
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import TypeVar
from urllib.parse import unquote_to_bytes
from weakref import WeakValueDictionary

from aiohttp import web

from leafsign_core import emptiness
from leafsign_core.encodings import envelopes
from leafsign_core.errors import BadInput, DaemonError, InvalidSignature, LeafsignError
from leafsign_core.lms import hss
from leafsign_core.lms.ots import MessageHash
from leafsign_core.lms.params import Level
from leafsignd.boundary.front import KeeperRequests
from leafsignd.boundary.signing import (
    SMALL,
    Begun,
    KeyFacts,
    Message,
    Order,
    Signed,
    check_file_name,
    check_names,
)
from leafsignd.front.groups import Groups
from leafsignd.front.uploads import Spooled, Uploads
from leafsignd.http import fields
from leafsignd.http.metrics import Metrics
from leafsignd.http.server import Route, plain
from leafsignd.policy import Caller

T = TypeVar("T")
# Up to this size a spooled message is hashed twice, and the hashes must agree. Above it, a fault in the one
# hash gives an invalid signature, but gives away nothing of the key.
HASH_TWICE = 16 << 20


class Signing:
    def __init__(self, keeper: KeeperRequests, uploads: Uploads, metrics: Metrics, threads: Executor) -> None:
        self._keeper, self._uploads, self.metrics, self._threads = keeper, uploads, metrics, threads
        self._groups = Groups(keeper)
        self._keys: dict[str, KeyFacts] = {}
        self._reusing: WeakValueDictionary[tuple[bytes, bytes], asyncio.Lock] = WeakValueDictionary()

    def routes(self) -> list[Route]:
        return [
            ("POST", "/v1/keys/([^/]+)/sign", self._sign),
            ("POST", "/v1/keys/([^/]+)/sign-many/([^/]+)", self._sign),
        ]

    async def admit(
        self, request: web.BaseRequest, caller: Caller, name: str, index: str | None, query: dict[str, str]
    ) -> tuple[Order, KeyFacts]:
        """Refuse before the upload, if that is still to come. The keeper checks again when it is asked to sign."""
        request_id = fields.request_id(request)
        if index is not None and not re.fullmatch("[0-9]{1,11}", index):
            raise BadInput("a message's index is a number of at most 11 digits", "count from 0")
        label, number = plain(query["label"]) if "label" in query else None, int(index or 0)
        check_names(request_id, label)
        key = self._keys.get(name)
        if key is None or not request.content.is_eof() or (request.content_length or SMALL + 1) > SMALL:
            key = await self._keeper.admit(caller, name, request_id, number, _reuses(query))
            self._keys[name] = replace(key, max_message_bytes=None)
        form = query.get("format", key.descriptor.format)[:20].lower()
        envelopes.prepare(form, key.public_key, 0, tuple)
        return Order(
            caller, name, key.descriptor.id, form, request_id, label, None if index is None else number
        ), key

    async def _sign(
        self, request: web.BaseRequest, caller: Caller, name: str, index: str | None = None
    ) -> web.Response:
        started = time.perf_counter()
        query, file = fields.parameters(request, "format", "label", "reuse"), _file_name(request)
        sign = self._reuse if _reuses(query) else self._sign_anew
        order, key = await self.admit(request, caller, name, index, query)
        message = await self._uploads.receive(request, caller.account, key.max_message_bytes)
        with contextlib.nullcontext() if isinstance(message, bytes) else contextlib.closing(message):
            signed, body = await sign(order, key, message, file)
        self.metrics.latency.observe(time.perf_counter() - started)
        empty = isinstance(message, bytes) and emptiness.is_empty(message)
        headers = {"Content-Type": envelopes.MEDIA_TYPES[order.format], **headers_for(order, signed, empty)}
        if signed.replayed[0]:
            headers["Leafsign-Replayed"] = "true"
        return web.Response(body=body, headers=headers)

    async def _sign_anew(
        self, order: Order, key: KeyFacts, message: bytes | Spooled, file: str | None
    ) -> tuple[Signed, bytes]:
        if not isinstance(message, bytes):
            return await self._sign_large(order, key, message, file)
        asked, envelope = small(order, key, message, file)
        # Under a witness the keeper forms the groups, one for each transaction.
        signed = await (
            self._keeper.sign(order, (asked,)) if key.is_witnessed else self._groups.sign(order, asked)
        )
        return signed, envelope.wrap(signed.signatures[0])

    async def _reuse(
        self, order: Order, key: KeyFacts, message: bytes | Spooled, file: str | None
    ) -> tuple[Signed, bytes]:
        """Jobs that bring the same bytes at once take turns, so that only the first spends a leaf."""
        size = len(message) if isinstance(message, bytes) else message.size

        def read() -> Iterable[bytes]:
            return (message,) if isinstance(message, bytes) else message.chunks()

        sha256 = await self._on_thread(lambda: _sha256(read()))
        async with self._reusing.setdefault((order.key_id, sha256), asyncio.Lock()):
            signed = await self._keeper.recall(order, Message(sha256, size, file=file))
            if signed is None:
                return await self._sign_anew(order, key, message, file)
        envelope = envelopes.prepare(order.format, key.public_key, size, read)
        return signed, await self._on_thread(partial(_verified, key, envelope, signed.signatures[0]))

    async def _sign_large(
        self, order: Order, key: KeyFacts, message: Spooled, file: str | None
    ) -> tuple[Signed, bytes]:
        envelope = envelopes.prepare(order.format, key.public_key, message.size, message.chunks)
        begun = await self._keeper.begin(order, message.size, file)
        try:
            times = 0 if not begun.C else 2 if message.size <= HASH_TWICE else 1
            job = partial(_message_hash, key.descriptor.params.levels[-1], begun, envelope)
            jobs = [partial(_sha256, message.chunks()), *times * [job]]
            sha256, *hashes = await asyncio.gather(*map(self._on_thread, jobs))
            if len(set(hashes)) > 1:
                raise DaemonError("two hashes of the message differ", "test this machine's memory and disk")
        except BaseException:
            with contextlib.suppress(LeafsignError):
                await self._keeper.abandon(begun.ticket)
            raise
        signed = await self._keeper.finish(begun.ticket, sha256, hashes[0] if hashes else b"")
        wrap = partial(_verified, key, envelope) if signed.replayed[0] else envelope.wrap
        return signed, await self._on_thread(partial(wrap, signed.signatures[0]))

    def _on_thread(self, job: Callable[[], T]) -> asyncio.Future[T]:
        """Work on a spooled message holds up nobody."""
        return asyncio.get_running_loop().run_in_executor(self._threads, job)


def small(
    order: Order, key: KeyFacts, message: bytes, file: str | None
) -> tuple[Message, envelopes.Envelope]:
    """A message that crosses whole, as the keeper takes it, and the envelope for its signature."""
    envelope = envelopes.prepare(order.format, key.public_key, len(message), lambda: (message,))
    asked = Message(hashlib.sha256(message).digest(), len(message), b"".join(envelope.to_be_signed()), file)
    return asked, envelope


def headers_for(order: Order, signed: Signed, empty: bool) -> dict[str, str]:
    headers = {
        "Leafsign-Format": order.format,
        "Leafsign-Lease-Remaining": str(signed.lease_remaining),
        "Leafsign-Key-Remaining": str(signed.key_remaining),
    }
    if warnings := (*signed.warnings, *[emptiness.WARNING] * empty):
        headers["Leafsign-Warning"] = " | ".join(warnings)
    return headers


def _reuses(query: dict[str, str]) -> bool:
    if (value := query.get("reuse", "false").lower()) not in ("true", "false", "1", "0", ""):
        raise BadInput(f"reuse is true or false, not {value[:20]!r}", "write reuse=true")
    return value in ("true", "1", "")


def _file_name(request: web.BaseRequest) -> str | None:
    if (given := fields.single("Leafsign-File", request.headers.getall("Leafsign-File", []))) is None:
        return None
    name = unquote_to_bytes(given.encode(errors="surrogateescape")).decode(errors="backslashreplace")
    check_file_name(name)
    return name


def _verified(key: KeyFacts, envelope: envelopes.Envelope, signature: bytes) -> bytes:
    """The log is only a file, so a signature from it or from the witness is checked like a stranger's."""
    try:
        hss.verify(key.public_key, envelope.to_be_signed(), signature)
    except InvalidSignature:
        raise DaemonError(
            "the audit log's signature of this message does not verify",
            "have the operator run `leafsign audit verify`; signing without reuse spends a leaf",
        ) from None
    return envelope.wrap(signature)


def _message_hash(level: Level, begun: Begun, envelope: envelopes.Envelope) -> bytes:
    Q = MessageHash(level, begun.I, begun.q, begun.C)
    for chunk in envelope.to_be_signed():
        Q.update(chunk)
    return Q.digest()


def _sha256(chunks: Iterable[bytes]) -> bytes:
    digest = hashlib.sha256()
    for chunk in chunks:
        digest.update(chunk)
    return digest.digest()
