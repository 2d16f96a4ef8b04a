"""Signatures under a witness: claim the leaf, sign, and store the answer where every signer finds it."""

import asyncio
import base64
import contextlib
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial

from leafsign_core.errors import (
    DaemonError,
    InvalidSignature,
    KeyExhausted,
    LeafsignError,
    Locked,
    NotAllowed,
)
from leafsign_core.lms import hss
from leafsignd.boundary.signing import Message, Order
from leafsignd.keeper.records import Failover, Piece
from leafsignd.keeper.retries import id_reused
from leafsignd.keeper.search import Search
from leafsignd.keeper.service import Service, Unrecorded
from leafsignd.keeper.signer import Leaves
from leafsignd.keeper.spare_trees import NotReady
from leafsignd.keeper.threads import ended
from leafsignd.keeper.witness.answers import Block, Owner, Part, block_name
from leafsignd.keeper.witness.claims import Claim, Claimed, Lookup, Store
from leafsignd.keeper.witness.fleet import Fleet
from leafsignd.policy import Caller

# A signer that began a message this long ago is taken for dead. If it is not, its signature is dropped unseen.
TAKE_OVER_SECONDS = 3


class WitnessedSigning:
    def __init__(self, service: Service, fleet: Fleet, hashers: Executor, search: Search) -> None:
        self._service, self._fleet, self._hashers, self._search = service, fleet, hashers, search
        self._member = fleet.member

    async def knows(self, caller: Caller, request_id: str | None, index: int) -> bool:
        """Whether any signer has begun this message. If the witness cannot say, none has."""
        if request_id is None or self._service.failure:
            return False
        lookup = Lookup(block_name(caller, request_id, index), index)
        with contextlib.suppress(LeafsignError):
            await self._member.do(lookup)
            return lookup.is_known
        return False

    async def start(self, order: Order, index: int, messages: Sequence[Message], busy: bool) -> list[Piece]:
        """For the first so many messages, and at least one."""
        values, pieces = [each.to_be_signed for each in messages], []
        claim = await self._claim(order, index, values, partial(self._service.reserve, order, busy=busy))
        for claimed in claim.claimed:
            own = slice(claimed.part.first - index, claimed.part.end - index)
            pieces.append(
                self._piece(order, claimed, messages[own], partial(claimed.leaves.sign, values[own]))
            )
        return pieces or await self._fetch(order, index, messages, claim.found, whole=True)

    async def hold(self, order: Order, most: int, busy: bool) -> Leaves | None:
        """A leaf for a large message, to be claimed when that is hashed. Another signer's answer needs none."""
        while True:
            try:
                leaves = self._service.reserve(order, most, busy=busy)
                leaves.is_held = True
                return leaves
            except (NotReady, Unrecorded) as hindrance:
                await self._clear(hindrance)
            except (Locked, NotAllowed, KeyExhausted):
                if await self.knows(order.caller, order.request_id, order.index or 0):
                    return None
                raise

    async def finish(self, order: Order, message: Message, Q: bytes, held: Leaves | None) -> Piece:
        """A large message, which was hashed for the leaf that was held."""

        def take(most: int) -> Leaves:
            if held is None:
                raise DaemonError("this request's first answer is gone", "send it again", code="busy")
            return held

        claim = await self._claim(order, index := order.index or 0, [Q], take)
        if held and claim.claimed:
            return self._piece(order, claim.claimed[0], [message], lambda: [held.sign_hash(Q)])
        return (await self._fetch(order, index, [message], claim.found, whole=False))[0]

    async def _claim(
        self, order: Order, index: int, values: Sequence[bytes], take: Callable[[int], Leaves]
    ) -> Claim:
        """One that has leaves, or has found the first message's answer."""
        service = self._service
        overdue: list[Owner] = []
        since: dict[Part, float] = {}
        while True:
            if service.failure:  # Perhaps a clone, whose log must not get even its twin's signatures.
                raise service.why_not(service.stored.require().by_id[order.key_id])
            claim = Claim(service, order, index, values, take, [self._member.owner, *overdue])
            await self._member.do(claim)
            part = claim.found and claim.found.at(index)
            if claim.claimed or (part and part.lasts):
                return claim
            if part:
                waited = time.monotonic() - since.setdefault(part, time.monotonic())
                if waited >= TAKE_OVER_SECONDS:
                    overdue.append(part.owner)
                else:
                    await asyncio.sleep(min(0.2, waited / 2))
            elif isinstance(claim.refusal, NotReady | Unrecorded):
                await self._clear(claim.refusal)
            elif claim.refusal:
                raise claim.refusal

    async def _clear(self, hindrance: NotReady | Unrecorded) -> None:
        await (ended([hindrance.future]) if isinstance(hindrance, NotReady) else self._fleet.reconcile())

    def _piece(
        self, order: Order, claimed: Claimed, messages: Sequence[Message], sign: Callable[[], list[bytes]]
    ) -> Piece:
        self._service.spend(order, claimed.leaves)
        task = asyncio.create_task(self._sign_and_store(order, claimed, messages, sign))
        task.add_done_callback(lambda _: task.cancelled() or task.exception())
        return Piece(
            [(order, at, each) for at, each in enumerate(messages, claimed.part.first)], claimed.leaves, task
        )

    async def _sign_and_store(
        self, order: Order, claimed: Claimed, messages: Sequence[Message], sign: Callable[[], list[bytes]]
    ) -> list[bytes]:
        """Before the record, so that no log gets a signature that is not the request's one answer."""
        loop = asyncio.get_running_loop()  # One signature is quicker here than on a thread.
        signatures = await loop.run_in_executor(self._hashers, sign) if len(messages) > 1 else sign()
        if order.request_id:
            await self._member.do(store := Store(order, claimed, messages, signatures))
            if store.refusal:
                raise store.refusal
        return signatures

    async def _fetch(
        self, order: Order, index: int, messages: Sequence[Message], block: Block | None, *, whole: bool
    ) -> list[Piece]:
        """The answers that the block has for the first so many messages. The front verifies a large one's."""
        public_key, pieces = self._service.stored.require().by_id[order.key_id].public_key, []
        for at, message in enumerate(messages, index):
            part = block and block.at(at)
            if not (block and part and part.lasts and part.is_for(at, order, message)):
                break
            signature = block.signature(part, at)
            check = partial(_verified, public_key, message.to_be_signed if whole else None, signature)
            path = await asyncio.get_running_loop().run_in_executor(self._hashers, check)
            failover = Failover(part.owner.signer, path, await self._recorded(order, message, signature))
            pieces.append(Piece([(order, at, message)], None, [signature], failover))
        if not pieces:
            raise id_reused()
        return pieces

    async def _recorded(self, order: Order, message: Message, signature: bytes) -> int | None:
        """The number of this log's record of it. A second would let a caller fill the disk at no cost."""
        text = base64.b64encode(signature).decode()
        with contextlib.suppress(LeafsignError):
            found = self._search.first(
                order.caller.account, message.sha256, lambda each: each.get("signature") == text
            )
            return int(record["seq"]) if (record := await found) else None
        return None


def _verified(public_key: bytes, message: bytes | None, signature: bytes) -> tuple[tuple[bytes, int], ...]:
    """Each level's I and q. Without the message, only the certified way down to its tree can be checked."""
    try:
        public, parsed = hss.PublicKey.parse(public_key), hss.Signature.parse(signature)
        if message is not None:
            hss.verify_parsed(public, message, parsed)
        elif len(parsed.signatures) != public.levels:
            raise InvalidSignature("it has another number of levels")
        elif parsed.keys:
            upper = hss.Signature(parsed.signatures[:-1], parsed.keys[:-1])
            hss.verify_parsed(hss.PublicKey(public.levels - 1, public.top), parsed.keys[-1].encode(), upper)
    except InvalidSignature:
        raise DaemonError(
            "the witness's signature for this request id does not verify",
            "find out who can write to etcd, and sign under another id",
        ) from None
    return tuple(
        (key.I, each.q) for key, each in zip((public.top, *parsed.keys), parsed.signatures, strict=True)
    )
