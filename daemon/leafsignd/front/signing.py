"""The route that signs one message: receive all of it, have the keeper sign, put the signature in its envelope."""

import asyncio
import contextlib
import hashlib
import re
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from functools import partial
from typing import TypeVar

from aiohttp import web

from leafsign_core.encodings import envelopes
from leafsign_core.errors import BadInput, DaemonError, LeafsignError
from leafsign_core.lms.ots import MessageHash
from leafsign_core.lms.params import Level
from leafsignd.boundary.front import KeeperRequests
from leafsignd.boundary.signing import SMALL, Begun, KeyFacts, Message, Order, Signed, check_names
from leafsignd.front.groups import Groups
from leafsignd.front.uploads import Spooled, Uploads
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

    def routes(self) -> list[Route]:
        return [
            ("POST", "/v1/keys/([^/]+)/sign", self._sign),
            ("POST", "/v1/keys/([^/]+)/sign-many/([^/]+)", self._sign),
        ]

    async def admit(
        self, request: web.BaseRequest, caller: Caller, name: str, index: str | None, *others: str
    ) -> tuple[Order, KeyFacts]:
        """Refuse before the upload, if that is still to come. The keeper checks again when it is asked to sign."""
        query, request_id = request.query, request.headers.get("Idempotency-Key")
        if query and (unknown := query.keys() - {"format", "label", *others}):
            takes = ", ".join((*others, "format"))
            raise BadInput(f"unknown parameter {min(unknown)[:40]!r}", f"this route takes {takes} and label")
        if index is not None and not re.fullmatch("[0-9]{1,11}", index):
            raise BadInput("a message's index is a number of at most 11 digits", "count from 0")
        label, number = plain(query["label"]) if "label" in query else None, int(index or 0)
        check_names(request_id, label)
        key = self._keys.get(name)
        if key is None or not request.content.is_eof() or (request.content_length or SMALL + 1) > SMALL:
            key = await self._keeper.admit(caller, name, request_id, number)
            self._keys[name] = KeyFacts(key.descriptor, key.public_key)
        form = query.get("format", key.descriptor.format)[:20].lower()
        envelopes.prepare(form, key.public_key, 0, tuple)
        return Order(
            caller, name, key.descriptor.id, form, request_id, label, None if index is None else number
        ), key

    async def _sign(
        self, request: web.BaseRequest, caller: Caller, name: str, index: str | None = None
    ) -> web.Response:
        started = time.perf_counter()
        order, key = await self.admit(request, caller, name, index)
        message = await self._uploads.receive(request, caller.uid, key.max_message_bytes)
        if isinstance(message, bytes):
            asked, envelope = small(order, key, message)
            signed = await self._groups.sign(order, asked)
            body = envelope.wrap(signed.signatures[0])
        else:
            with contextlib.closing(message):
                signed, body = await self._sign_large(order, key, message)
        self.metrics.latency.observe(time.perf_counter() - started)
        headers = {"Content-Type": envelopes.MEDIA_TYPES[order.format], **headers_for(order, signed)}
        if signed.replayed[0]:
            headers["Leafsign-Replayed"] = "true"
        return web.Response(body=body, headers=headers)

    async def _sign_large(self, order: Order, key: KeyFacts, message: Spooled) -> tuple[Signed, bytes]:
        envelope = envelopes.prepare(order.format, key.public_key, message.size, message.chunks)
        begun = await self._keeper.begin(order, message.size)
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
        return signed, await self._on_thread(partial(envelope.wrap, signed.signatures[0]))

    def _on_thread(self, job: Callable[[], T]) -> asyncio.Future[T]:
        """Work on a spooled message holds up nobody."""
        return asyncio.get_running_loop().run_in_executor(self._threads, job)


def small(order: Order, key: KeyFacts, message: bytes) -> tuple[Message, envelopes.Envelope]:
    """A message that crosses whole, as the keeper takes it, and the envelope for its signature."""
    envelope = envelopes.prepare(order.format, key.public_key, len(message), lambda: (message,))
    return Message(
        hashlib.sha256(message).digest(), len(message), b"".join(envelope.to_be_signed())
    ), envelope


def headers_for(order: Order, signed: Signed) -> dict[str, str]:
    headers = {
        "Leafsign-Format": order.format,
        "Leafsign-Lease-Remaining": str(signed.lease_remaining),
        "Leafsign-Key-Remaining": str(signed.key_remaining),
    }
    if signed.warnings:
        headers["Leafsign-Warning"] = " | ".join(signed.warnings)
    return headers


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
