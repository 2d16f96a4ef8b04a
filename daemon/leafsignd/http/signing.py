"""One signature, from request to reply. Read `_sign` from the top: the order of its steps is the promise."""

import asyncio
import contextlib
import hashlib
import re
import time
from collections.abc import AsyncIterator, Callable, Iterable
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from aiohttp import web

from leafsign_core.encodings import envelopes
from leafsign_core.errors import BadInput
from leafsignd import status
from leafsignd.http.flusher import Flusher
from leafsignd.http.metrics import Metrics
from leafsignd.http.uploads import Message, Uploads
from leafsignd.policy import Caller
from leafsignd.service import Service
from leafsignd.signer import Leaf, Signer
from leafsignd.state import Key
from leafsignd.trees import NotReady

T = TypeVar("T")
# Up to this size a message is hashed afresh to verify its signature. Above it, the first hash serves for
# both: a fault there gives an invalid signature, but gives away nothing of the key.
HASH_TWICE = 16 << 20


@dataclass(frozen=True)
class _Order:
    caller: Caller
    key: Key
    format: str
    request_id: str | None
    label: str | None


class Signing:
    def __init__(self, service: Service, flusher: Flusher, metrics: Metrics, threads: Executor) -> None:
        self._service, self._flusher, self._metrics, self._threads = service, flusher, metrics, threads
        self._uploads = Uploads(service.store.folder.path, threads)
        self._answering: dict[tuple[int, str | None], asyncio.Event] = {}
        self._active = 0

    async def handle(self, request: web.BaseRequest, caller: Caller, name: str) -> web.Response:
        service, started = self._service, time.perf_counter()
        key = service.store.require().named(name)
        rules = service.config.policy.require(name, caller)
        order = _read_order(request, caller, key)
        if not service.retries.find(caller.uid, order.request_id) and not self._is_being_answered(order):
            service.ready_signer(key, caller)  # Refuse before the upload where that is possible.
        envelopes.prepare(order.format, key.public_key, 0, tuple)
        async with self._uploads.receive(
            request, caller.uid, service.config.limits, rules.max_message_bytes
        ) as message:
            envelope = envelopes.prepare(order.format, key.public_key, message.size, message.chunks)
            async with self._turn(order):
                signature, replayed = await self._replay(order, message), True
                if signature is None:
                    signature, replayed = await self._sign(order, message, envelope), False
            body = await self._run(message, partial(envelope.wrap, signature))
        self._metrics.answered(name, replayed, time.perf_counter() - started)
        return web.Response(body=body, headers=self._headers(order, envelope.media_type, replayed))

    async def _sign(self, order: _Order, message: Message, envelope: envelopes.Envelope) -> bytes:
        signer, leaf = await self._take_leaf(order)
        digest = partial(_digest, leaf, envelope)
        jobs = [partial(_sha256, message.chunks()), digest, digest][: 3 if message.size <= HASH_TWICE else 2]
        if message.file:
            sha256, *digests = await asyncio.gather(*(self._run(message, job) for job in jobs))
        else:
            sha256, *digests = (job() for job in jobs)
        facts = {
            **_subject(order, sha256),
            "size": message.size,
            "request_id": order.request_id,
            "label": order.label,
        }
        signature = self._service.sign(signer, leaf, digests, order.caller, facts)
        await self._flusher.durable()  # No durable record, no signature.
        return signature

    async def _take_leaf(self, order: _Order) -> tuple[Signer, Leaf]:
        while True:
            try:
                return self._service.take_leaf(order.key, order.caller, busy=self._active > 1)
            except NotReady as growing:
                # If a lock stops the tree, asking again says so.
                waiter = asyncio.wrap_future(growing.future)
                await asyncio.wait([waiter])
                if not waiter.cancelled():
                    waiter.exception()

    async def _replay(self, order: _Order, message: Message) -> bytes | None:
        service, caller = self._service, order.caller
        place = service.retries.find(caller.uid, order.request_id)
        if place is None:
            return None
        sha256 = await self._run(message, partial(_sha256, message.chunks()))
        signature, seq = service.retries.answer(place, _subject(order, sha256))
        service.refusals.record("replay", caller, "replay", request_id=order.request_id, of=seq)
        await self._flusher.durable()
        return signature

    def _is_being_answered(self, order: _Order) -> bool:
        return order.request_id is not None and (order.caller.uid, order.request_id) in self._answering

    @contextlib.asynccontextmanager
    async def _turn(self, order: _Order) -> AsyncIterator[None]:
        """A retry that overtakes its original waits for it, and so spends no second leaf."""
        name = (order.caller.uid, order.request_id)
        while self._is_being_answered(order):
            await self._answering[name].wait()
        if order.request_id is not None:
            self._answering[name] = asyncio.Event()
        self._active += 1
        try:
            yield
        finally:
            self._active -= 1
            if order.request_id is not None:
                self._answering.pop(name).set()

    async def _run(self, message: Message, job: Callable[[], T]) -> T:
        """Work on a spooled message goes to a thread, so that it holds up nobody."""
        return await asyncio.get_running_loop().run_in_executor(self._threads, job) if message.file else job()

    def _headers(self, order: _Order, media_type: str, replayed: bool) -> dict[str, str]:
        service = self._service
        key = service.store.require().by_id[order.key.id]
        in_lease, in_key = status.remaining(service, key)
        headers = {
            "Content-Type": media_type,
            "Leafsign-Format": order.format,
            "Leafsign-Lease-Remaining": str(in_lease),
            "Leafsign-Key-Remaining": str(in_key),
        }
        if replayed:
            headers["Leafsign-Replayed"] = "true"
        if warnings := status.warnings(service, key):
            headers["Leafsign-Warning"] = " | ".join(warnings)
        return headers


def _read_order(request: web.BaseRequest, caller: Caller, key: Key) -> _Order:
    query = request.query
    if unknown := query.keys() - {"format", "label"}:
        raise BadInput(f"unknown parameter {min(unknown)[:40]!r}", "this route takes format and label")
    request_id, label = request.headers.get("Idempotency-Key"), query.get("label")
    if request_id is not None and not re.fullmatch(r"[ -~]{1,200}", request_id):
        raise BadInput("a request id has 1 to 200 printable ASCII characters", "choose another")
    if label is not None and len(label.encode(errors="replace")) > 512:
        raise BadInput("a label has at most 512 bytes", "shorten it")
    return _Order(caller, key, query.get("format", key.descriptor.format)[:20].lower(), request_id, label)


def _subject(order: _Order, sha256: bytes) -> dict[str, object]:
    """What must be the same for a request to be a retry."""
    return {
        "key": order.key.name,
        "key_id": order.key.id.hex(),
        "format": order.format,
        "sha256": sha256.hex(),
    }


def _digest(leaf: Leaf, envelope: envelopes.Envelope) -> bytes:
    return leaf.digest(envelope.to_be_signed())


def _sha256(chunks: Iterable[bytes]) -> bytes:
    digest = hashlib.sha256()
    for chunk in chunks:
        digest.update(chunk)
    return digest.digest()
