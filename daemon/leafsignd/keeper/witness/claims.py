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
MAX_PERIOD = 366 * 86400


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
        owners: Sequence[Owner],
    ) -> None:
        """`owners` are this run, and then those whose unfinished messages it takes over."""
        self._service, self._order, self._index, self._values = service, order, index, values
        self._take, self._owners = take, owners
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
        leaves = self._claim_within_quota(draft, self._values[done : done + most])
        self.claimed.append(Claimed(leaves, part := Part(index, leaves.count, self._owners[0])))
        if order.request_id:
            draft.shelve(name, block.begun(part))
        return leaves.count

    def _claim_within_quota(self, draft: Draft, values: Sequence[bytes]) -> Leaves:
        order, now = self._order, self._service.clock()
        rules, usage = self._service.config.policy.require(order.key, order.caller), Usage()
        name = quota_name(order.caller, order.key_id)
        if rules.quota and (shared := draft.get(name, SharedUsage)):
            usage = Usage(shared.milliseconds, shared.counts)
            usage.forget_after(now + rules.quota_seconds)  # From a signer whose clock was wrong.
        leaves = self._take(usage.allowance(order.key, order.caller, rules, now, len(values)))
        draft.claim(leaves.claim(values[: leaves.count]))
        if rules.quota:
            usage.charge(rules, now, leaves.count, QUOTA_PARTS)
            shared = SharedUsage(int(now) + rules.quota_seconds + 1, *usage.columns())
            draft.put(name, shared)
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
            draft.shelve(name, answered)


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
        if usage is None or not 0 <= usage.expires - self._now <= MAX_PERIOD:
            draft.put(self._name, None)
