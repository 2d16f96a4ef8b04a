"""Signatures, from order to answer. The order of the steps is the promise.

With the whole message in hand: take a leaf, sign, verify, record, make the record durable, answer. Every
signature leaves through `_answer` or `sign_together`. `witness/signing.py` has what a witness adds.
"""

import asyncio
import base64
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from leafsign_core.admin import Failure
from leafsign_core.codec import ensure
from leafsign_core.errors import BadInput, DaemonError, LeafsignError
from leafsign_core.storage import StorageError
from leafsignd.boundary.signing import (
    MAX_MESSAGES,
    MAX_TOGETHER,
    Message,
    Order,
    Signed,
    Single,
    check_file_name,
)
from leafsignd.keeper import status
from leafsignd.keeper.records import Piece, signs_the_same, subject
from leafsignd.keeper.retries import first_answer
from leafsignd.keeper.search import Search
from leafsignd.keeper.service import Service
from leafsignd.keeper.signer import Fault, Leaves
from leafsignd.keeper.spare_trees import NotReady
from leafsignd.keeper.threads import ended
from leafsignd.keeper.witness.signing import WitnessedSigning
from leafsignd.keyring import Key
from leafsignd.policy import Caller, too_large, too_small

# A batch is signed in pieces of this many messages, side by side.
PIECE = 32
# A disk that takes longer than this over a write is not waited for on the keeper's own thread.
SLOW_WRITE_SECONDS = 0.003


@dataclass
class Large:
    """A message that the front is hashing. `leaves` is None for a retry."""

    order: Order
    size: int
    file: str | None
    leaves: Leaves | None


class _Sizes(NamedTuple):
    """Of the messages that a key's policy lets through."""

    least: int
    most: int

    def fit(self, message: Message) -> bool:
        return self.least <= (0 if message.is_empty else message.size) and message.size <= self.most

    def require(self, message: Message) -> None:
        if not self.fit(message):
            self.require_size(0 if message.is_empty and self.least else message.size)

    def require_size(self, size: int) -> None:
        if size > self.most:
            raise too_large(self.most)
        if size < self.least:
            raise too_small(size, self.least)


class Signing:
    def __init__(
        self,
        service: Service,
        durable: Callable[[], Awaitable[None]],
        hashers: Executor,
        search: Search,
        witnessed: WitnessedSigning | None = None,
    ) -> None:
        self._search, self._witnessed = search, witnessed
        self._service, self._durable, self._hashers = service, durable, hashers
        self._answering: dict[tuple[int, str | None], list[asyncio.Future[None]]] = {}
        self._active = 0

    async def admit(
        self, caller: Caller, name: str, request_id: str | None, index: int, *, reuse: bool
    ) -> tuple[Key, int | None]:
        """The key, and the largest message that its policy lets through."""
        service = self._service
        key, rules = service.stored.require().named(name), service.config.policy.require(name, caller)
        if not reuse and not self._is_retry(caller, request_id, index):
            try:
                service.allowance(name, caller)
            except LeafsignError:  # Another signer's answer needs no leaf.
                if not (self._witnessed and await self._witnessed.knows(caller, request_id, index)):
                    raise
        return key, rules.max_message_bytes

    async def sign(self, order: Order, messages: Sequence[Message]) -> Signed:
        # Only in a batch do the records have an index, which a retry needs to tell them apart.
        ensure(0 < len(messages) <= (1 if order.index is None else MAX_MESSAGES), "number of messages")
        await self._await_turn(order)
        pieces: list[Piece] = []
        done, stopped = 0, None
        try:
            try:
                while done < len(messages):
                    index, rest = (order.index or 0) + done, messages[done:]
                    started = await self._start(order, index, rest, busy=len(messages) > 1)
                    pieces += started
                    done += sum(len(each.entries) for each in started)
            except LeafsignError as error:
                stopped = error
            return await self._answer(order, pieces, stopped)
        finally:
            self._end_turn(order)

    def sign_together(self, singles: Sequence[Single]) -> list[Signed | None]:
        """So little work is quicker here than on a thread, and so is its flush."""
        ensure(len(singles) <= MAX_TOGETHER, "number of messages")
        if self._witnessed or self._service.log.write_seconds > SLOW_WRITE_SECONDS:
            return [None] * len(singles)
        groups: dict[object, dict[int, Single]] = {}  # Those that have the same rules, quota and lease.
        ids: set[object] = set()
        for at, single in enumerate(singles):
            order, caller = single.order, single.order.caller
            name = (caller.account, order.request_id or at)
            if name not in ids and not self._is_retry(caller, order.request_id, order.index):
                groups.setdefault((caller.account, caller.groups, order.key, order.key_id), {})[at] = single
            ids.add(name)
        made = [self._sign_group(list(group.values()), len(singles) > 1) for group in groups.values()]
        self._service.log.flush()  # No durable record, no signature.
        answers: list[Signed | None] = [None] * len(singles)
        for group, signatures in zip(groups.values(), made, strict=True):
            facts = self._facts(singles[min(group)].order) if signatures else None
            for at, signature in zip(group, signatures, strict=False):
                answers[at] = facts and Signed((signature,), (False,), None, *facts)
        return answers

    async def recall(self, order: Order, message: Message) -> Signed | None:
        """A retry is left to `sign`, which holds its id to one message."""
        service, reopened = self._service, self._service.log.reopened
        self._require_allowed(order).require(message)
        if self._is_retry(order.caller, order.request_id, order.index):
            return None
        fits = partial(signs_the_same, order, message)
        record = await self._search.first(order.caller.account, message.sha256, fits)
        if record is None:
            return None
        self._require_allowed(order)
        if service.log.reopened != reopened:  # The record may have been one that was never durable.
            raise DaemonError("the audit log failed meanwhile", "try again", code="busy")
        facts = {"key": order.key, "sha256": record["sha256"], "file": message.file, "label": order.label}
        service.refusals.record(
            "replay", order.caller, "reuse", request_id=order.request_id, of=record["seq"], **facts
        )
        service.counts["replays", order.key] += 1
        signature = base64.b64decode(record["signature"])
        return await self._answer(
            order, [Piece([(order, order.index or 0, message)], None, [signature])], None
        )

    async def begin(self, order: Order, size: int, file: str | None) -> Large:
        """Its turn lasts until `finish` or `abandon`."""
        check_file_name(file)
        await self._await_turn(order)
        try:
            self._require_allowed(order).require_size(size)
            if self._service.summary.retries.find(order.caller.account, order.request_id, order.index or 0):
                return Large(order, size, file, None)
            take = self._witnessed.hold if self._witnessed else self._take
            return Large(order, size, file, await take(order, 1, self._active > 1))
        except BaseException:
            self._end_turn(order)
            raise

    async def finish(self, large: Large, sha256: bytes, Q: bytes) -> Signed:
        order, index = large.order, large.order.index or 0
        try:
            message = Message(sha256, large.size, file=large.file)
            if leaves := large.leaves:
                ensure(len(Q) == len(leaves.Cs[0]), "hash")
            piece = None if leaves else self._replay(order, index, message)
            if piece is None and self._witnessed:
                piece = await self._witnessed.finish(order, message, Q, leaves)
            elif leaves:
                piece = Piece([(order, index, message)], leaves, [leaves.sign_hash(Q)])
            if piece is None:
                raise BadInput(
                    "the request id was forgotten meanwhile", "send it again", code="broken-upload"
                )
            return await self._answer(order, [piece], None)
        finally:
            self.abandon(large)

    def abandon(self, large: Large) -> None:
        if large.leaves:
            large.leaves.give_back()  # Under a witness, if it was never claimed.
        self._end_turn(large.order)

    def _sign_group(self, singles: list[Single], busy: bool) -> list[bytes]:
        """Recorded signatures for the first so many."""
        first = singles[0].order
        try:
            sizes = self._require_allowed(first)
            for each in singles:
                sizes.require(each.message)
            leaves = self._service.take(first, len(singles), busy=busy)
        except (StorageError, Fault):
            raise
        except (NotReady, LeafsignError):  # No other group's concern.
            return []
        entries = [(each.order, each.order.index or 0, each.message) for each in singles[: leaves.count]]
        signatures = leaves.sign([message.to_be_signed for _, _, message in entries])
        self._service.record(leaves, entries, signatures)
        return signatures

    async def _start(
        self, order: Order, index: int, messages: Sequence[Message], *, busy: bool
    ) -> list[Piece]:
        """As many of the messages as can be signed together, and at least the first."""
        sizes, retries = self._require_allowed(order), self._service.summary.retries
        sizes.require(messages[0])
        if replayed := self._replay(order, index, messages[0]):
            return [replayed]
        count, busy = 1, busy or self._active > 1
        for message in messages[1 : None if self._witnessed else PIECE]:
            if not sizes.fit(message) or retries.find(order.caller.account, order.request_id, index + count):
                break
            count += 1
        if self._witnessed:
            return await self._witnessed.start(order, index, messages[:count], busy)
        leaves = await self._take(order, count, busy)
        messages = messages[: leaves.count]
        to_be_signed = [each.to_be_signed for each in messages]
        signing = asyncio.get_running_loop().run_in_executor(self._hashers, leaves.sign, to_be_signed)
        signing.add_done_callback(asyncio.Future.exception)  # It is not awaited if an earlier piece fails.
        return [Piece([(order, at, each) for at, each in enumerate(messages, index)], leaves, signing)]

    async def _answer(self, order: Order, pieces: list[Piece], stopped: LeafsignError | None) -> Signed:
        service, reopened = self._service, self._service.log.reopened
        signatures: list[bytes] = []
        replayed: list[bool] = []
        if isinstance(stopped, StorageError | Fault):
            raise stopped
        failures: list[LeafsignError] = []
        for piece in pieces:  # Those after one that fails are not given out, but may be at the witness.
            try:
                made = piece.signatures if isinstance(piece.signatures, list) else await piece.signatures
                if piece.leaves:
                    service.record(piece.leaves, piece.entries, made)
                elif piece.failover:
                    service.record_failover(piece.entries[0], piece.failover, made[0])
            except (StorageError, Fault):
                raise
            except LeafsignError as error:
                failures.append(error)
            if not failures:
                signatures += made
                replayed += len(made) * [not piece.leaves]
        stopped = failures[0] if failures else stopped
        if stopped and not signatures:
            raise stopped
        await self._durable()  # No durable record, no signature.
        if service.log.reopened != reopened:  # That dropped the records which a failed flush left behind.
            raise DaemonError("the audit log failed meanwhile", "unlock again", code=StorageError.code)
        failure = Failure.of(stopped) if stopped else None
        return Signed(tuple(signatures), tuple(replayed), failure, *self._facts(order))

    def _facts(self, order: Order) -> tuple[int, int, tuple[str, ...]]:
        service = self._service
        key = service.stored.require().by_id[order.key_id]
        return *status.remaining(service, key), tuple(status.warnings(service, key))

    def _require_allowed(self, order: Order) -> _Sizes:
        service = self._service
        key, rules = (
            service.stored.require().named(order.key),
            service.config.policy.require(order.key, order.caller),
        )
        ensure(key.id == order.key_id, "key id")
        least = (
            service.config.limits.min_message_bytes
            if rules.min_message_bytes is None
            else rules.min_message_bytes
        )
        return _Sizes(least, rules.max_message_bytes or 1 << 62)

    def _replay(self, order: Order, index: int, message: Message) -> Piece | None:
        service, retries = self._service, self._service.summary.retries
        record = retries.find(order.caller.account, order.request_id, index)
        if record is None:
            return None
        signature, seq = first_answer(record, subject(order, message))
        service.refusals.record("replay", order.caller, "replay", request_id=order.request_id, of=seq)
        service.counts["replays", order.key] += 1
        return Piece([(order, index, message)], None, [signature])

    async def _take(self, order: Order, most: int, busy: bool) -> Leaves:
        while True:
            try:
                return self._service.take(order, most, busy=busy)
            except NotReady as growing:
                # If a lock stops the tree, asking again says so.
                await ended([growing.future])

    def _is_retry(self, caller: Caller, request_id: str | None, index: int | None) -> bool:
        """Or may turn out to be one, when the request that has its id is answered."""
        retries = self._service.summary.retries
        return (caller.account, request_id) in self._answering or bool(
            retries.find(caller.account, request_id, index or 0)
        )

    async def _await_turn(self, order: Order) -> None:
        """A retry that overtakes its original waits for it, and so spends no second leaf."""
        while (waiting := self._answering.get((order.caller.account, order.request_id))) is not None:
            waiting.append(turn := asyncio.get_running_loop().create_future())
            await turn
        self._active += 1
        if order.request_id is not None:
            self._answering[order.caller.account, order.request_id] = []

    def _end_turn(self, order: Order) -> None:
        self._active -= 1
        for waiting in self._answering.pop((order.caller.account, order.request_id), ()):
            if not waiting.cancelled():
                waiting.set_result(None)
