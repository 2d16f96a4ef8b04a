"""The two steps of a signature at the witness: claim its leaf before it exists, and store it before it leaves."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from leafsign_core.codec import ensure
from leafsign_core.errors import DaemonError, LeafsignError
from leafsign_core.storage import StorageError
from leafsignd.boundary.signing import Message, Order
from leafsignd.keeper.quotas import Usage
from leafsignd.keeper.service import Service, Unrecorded
from leafsignd.keeper.signer import Fault, Leaves
from leafsignd.keeper.spare_trees import NotReady
from leafsignd.keeper.witness.answers import (
    BLOCK,
    MAX_BLOCK_BYTES,
    Block,
    Owner,
    Part,
    block_name,
    quota_name,
)
from leafsignd.keeper.witness.draft import Draft, Step
from leafsignd.keeper.witness.etcd import Entry

QUOTA_PARTS = 16  # As `quotas.EXACT`, for a record that crosses the network with each claim.


@dataclass(frozen=True)
class SharedUsage:
    """What the whole fleet has charged to one caller for one key. After `expires`, none of it counts."""

    expires: int
    milliseconds: tuple[int, ...]
    counts: tuple[int, ...]

    def __post_init__(self) -> None:
        ensure(max(self.milliseconds, default=0) < 1 << 47, "time")


class Claimed(NamedTuple):
    leaves: Leaves
    part: Part


class Claim(Step):
    """Claim leaves for the first so many of `values`, which are what the messages from `index` on sign.

    Once it is done, one of three things is set: `claimed`; or `found`, the block in which another request has the
    first message; or `refusal`. Whichever it is rests on what the witness had at that moment.
    """

    ends_with_run = True

    def __init__(
        self,
        service: Service,
        order: Order,
        index: int,
        values: Sequence[bytes],
        take: Callable[[int], Leaves],
        gives_back: bool,
        owners: Sequence[Owner],
    ) -> None:
        """`owners` are this run, and then those whose unfinished messages it takes over.

        Unless it `gives_back` the leaves of a void transaction, `take` has to give the same ones again.
        """
        self._service, self._order, self._index, self._values = service, order, index, values
        self._take, self._gives_back, self._owners = take, gives_back, owners
        self.claimed: list[Claimed] = []
        self.found: Block | None = None
        self.refusal: LeafsignError | NotReady | Unrecorded | None = None

    def plan(self, draft: Draft) -> None:
        self.claimed, self.found, self.refusal = [], None, None
        done = 0
        try:
            with self._service.guard():
                while done < len(self._values) and (count := self._claim_from(draft, done)):
                    done += count
        except (StorageError, Fault):
            raise
        except (LeafsignError, NotReady, Unrecorded) as error:
            self.refusal = error

    def void(self) -> None:
        for leaves, _ in self.claimed:
            leaves.unclaim()
            if self._gives_back:
                leaves.give_back()

    def done(self, found: Mapping[str, Entry] | None) -> bool:
        """With no answer, it may have been a clone's transaction that happened, the same to the byte.

        That clone has signed. So these leaves are neither used nor given back.
        """
        return found is not None

    def _claim_from(self, draft: Draft, done: int) -> int:
        order, index, most = self._order, self._index + done, min(BLOCK, len(self._values) - done)
        if order.request_id:
            name = block_name(order.caller, order.request_id, index)
            block = (draft.get(name, Block) or Block()).without(self._owners, index)
            if not (most := min(most, block.room(index))):
                self.found = block
                return 0
        leaves = self._take_within_quota(draft, most)
        draft.claim(leaves.claim(self._values[done : done + leaves.count]))
        self.claimed.append(Claimed(leaves, part := Part(index, leaves.count, self._owners[0])))
        if order.request_id:
            draft.put(name, block.begun(part), expires=True)
        return leaves.count

    def _take_within_quota(self, draft: Draft, most: int) -> Leaves:
        order, now = self._order, self._service.clock()
        rules = self._service.config.policy.require(order.key, order.caller)
        if rules.quota is None:
            return self._take(most)
        shared = draft.get(name := quota_name(order.caller, order.key_id), SharedUsage)
        usage = Usage(shared.milliseconds, shared.counts) if shared else Usage()
        leaves = self._take(usage.allowance(order.key, order.caller, rules, now, most))
        usage.charge(rules, now, leaves.count, QUOTA_PARTS)
        draft.put(name, SharedUsage(int(now) + rules.quota_seconds + 1, *usage.columns()))
        return leaves


class Store(Step):
    """Make these the request's answers. If another signer has taken it over, they must never be seen."""

    ends_with_run = True

    def __init__(
        self, order: Order, claimed: Claimed, messages: Sequence[Message], signatures: Sequence[bytes]
    ) -> None:
        self._order, self._claimed, self._messages, self._signatures = order, claimed, messages, signatures
        self.refusal: LeafsignError | None = None

    def plan(self, draft: Draft) -> None:
        order, (leaves, part) = self._order, self._claimed
        leaves.require_unlocked()
        name = block_name(order.caller, order.request_id or "", part.first)
        block = draft.get(name, Block) or Block()
        size = sum(map(len, (*block.aboves, *(last for each in block.parts for last in each.lasts))))
        if part not in block.parts:
            self.refusal = DaemonError(
                "another signer has taken this request over", "send it again", code="busy"
            )
        elif size > MAX_BLOCK_BYTES // 2:
            self.refusal = DaemonError(
                "this request id's signatures are too large for the witness", "send the rest under another id"
            )
        else:
            self.refusal = None
            answered = block.answered(part, order, self._messages, self._signatures, leaves.shared_size)
            draft.put(name, answered, expires=True)


class Lookup(Step):
    def __init__(self, name: str, index: int) -> None:
        self._name, self._index, self.is_known = name, index, False

    def plan(self, draft: Draft) -> None:
        self.is_known = (draft.get(self._name, Block) or Block()).at(self._index) is not None


class Sweep(Step):
    """Delete a quota's record once it no longer counts."""

    def __init__(self, name: str, now: float) -> None:
        self._name, self._now = name, now

    def plan(self, draft: Draft) -> None:
        usage = draft.get(self._name, SharedUsage)
        if usage is None or usage.expires < self._now:
            draft.put(self._name, None)
