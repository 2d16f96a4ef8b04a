"""The rules of a draw, from its plan through eliminations and extensions (3797bis, sections 5 and 6).

- A round orders its pool, and the open seats go to the first in that order who may serve.
- A type A elimination goes through the same order again. So it can bring back someone who was passed over
  only because the eliminated member filled their group.
- A type B elimination ends the round. The next one has the previous chain value, and a pool without anyone
  the walk has reached so far. Otherwise those who decline would know who gets their seat.
- Only someone who holds a seat can be eliminated: removing anyone else would reshuffle the next round.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from leafsign_core.errors import BadInput
from leafsign_core.selection.chain import ChainValue
from leafsign_core.selection.picks import Pick, check_draw, order
from leafsign_core.selection.sources import key_string

MAX_POOL = 65_535
SELECTED, OVER_LIMIT, ELIMINATED = "selected", "over the limit", "eliminated"


class Member(NamedTuple):
    name: str
    group: str | None = None


class Source(NamedTuple):
    description: str
    bits: int | None = None


class Elimination(NamedTuple):
    position: int
    reason: str


@dataclass(frozen=True)
class Plan:
    """Everything that is fixed before the random values exist."""

    title: str
    pool: tuple[Member, ...]
    count: int
    method: str
    sources: tuple[Source, ...]
    rules: tuple[str, ...] = ()
    limit: int | None = None  # Seats for each group.
    chain: ChainValue | None = None  # The head.

    def __post_init__(self) -> None:
        check_pool_size(len(self.pool))
        check_draw(len(self.pool), self.count, self.method)
        if len({member.name for member in self.pool}) < len(self.pool):
            raise BadInput("the pool has a name twice", "list each member once")
        if not self.sources:
            raise BadInput("the plan has no source of randomness", "describe each future one with --source")
        if self.chain and self.method != "bis":
            raise BadInput(f"method {self.method} has no extensions", "use method bis, or no hash chain")
        if self.chain and self.chain.generation < 2:
            raise BadInput("the chain's head leaves no value to reveal", "use generation 02 or later")
        if self.limit is not None:
            groups = Counter(member.group for member in self.pool)
            if None in groups:
                raise BadInput("a limit needs a group for every member", "give the pool a column of groups")
            seats = sum(min(size, self.limit) for size in groups.values())
            if seats < self.count:
                raise BadInput(
                    f"a limit of {self.limit} for each group fills only {seats} of {self.count} seats",
                    "raise the limit, lower the count, or find more volunteers",
                )


def check_pool_size(size: int) -> None:
    if size > MAX_POOL:
        raise BadInput(f"a pool of {size:,} is too large", f"the method allows up to {MAX_POOL:,} members")


@dataclass(frozen=True)
class Round:
    """One ordering of a pool, and how far down it the seats were filled."""

    key: str
    chain: ChainValue | None
    pool: tuple[int, ...]  # All positions here are those of the plan.
    kept: tuple[int, ...] = ()  # Those seated in earlier rounds.
    eliminated: frozenset[int] = frozenset()  # Type A, while this round lasts.
    picks: list[tuple[Pick, str]] = field(default_factory=list)  # Each with its outcome.

    @property
    def seated(self) -> tuple[int, ...]:
        kept = [position for position in self.kept if position not in self.eliminated]
        return (*kept, *(pick.position for pick, outcome in self.picks if outcome == SELECTED))


def first_round(plan: Plan, values: Sequence[str]) -> Round:
    if len(values) != len(plan.sources):
        raise BadInput(
            f"the plan has {len(plan.sources)} source(s), but there are values for {len(values)}",
            "give one --source for each, in the plan's order",
        )
    return _fill(plan, Round(key_string(values), plan.chain, tuple(range(1, len(plan.pool) + 1))))


def eliminate(plan: Plan, current: Round, leaving: Sequence[Elimination]) -> Round:
    """Type A."""
    return _fill(plan, replace(current, eliminated=current.eliminated | _seats_of(current, leaving)))


def extend(plan: Plan, current: Round, leaving: Sequence[Elimination], revealed: ChainValue) -> Round:
    """Type B. Everyone else who holds a seat keeps it."""
    if revealed.generation != next_generation(current) or (
        revealed.forward_to(revealed.generation + 1) != current.chain
    ):
        raise BadInput(
            "the chain value does not hash to the one published before it",
            "use the secret file that `leafsign draw plan` wrote for this record",
        )
    gone = _seats_of(current, leaving)
    reached = {pick.position for pick, _ in current.picks}
    pool = tuple(position for position in current.pool if position not in reached)
    kept = tuple(position for position in current.seated if position not in gone)
    return _fill(plan, Round(current.key, revealed, pool, kept))


def next_generation(current: Round) -> int:
    """The generation of the chain value that the next extension reveals."""
    if current.chain is None:
        raise BadInput("this draw was planned without extensions", "use `leafsign draw eliminate`")
    if current.chain.generation < 2:
        raise BadInput("the hash chain is used up", "use `leafsign draw eliminate`, or plan a new draw")
    return current.chain.generation - 1


def _seats_of(current: Round, leaving: Sequence[Elimination]) -> set[int]:
    positions = {position for position, _ in leaving}
    if not positions or len(positions) < len(leaving):
        raise BadInput("an elimination must name someone, and nobody twice", "name each member once")
    if strangers := positions.difference(current.seated):
        raise BadInput(f"number {min(strangers)} is not selected", "only the selected can be eliminated")
    return positions


def _fill(plan: Plan, current: Round) -> Round:
    current = replace(current, picks=[])
    groups = Counter(plan.pool[position - 1].group for position in current.seated)
    open_seats = plan.count - groups.total()
    for pick in order(
        current.key, len(current.pool), plan.method, current.chain.value if current.chain else b""
    ):
        position = current.pool[pick.position - 1]
        group = plan.pool[position - 1].group
        if position in current.eliminated:
            outcome = ELIMINATED
        elif plan.limit is not None and groups[group] >= plan.limit:
            outcome = OVER_LIMIT
        else:
            outcome = SELECTED
            groups[group] += 1
            open_seats -= 1
        current.picks.append((pick._replace(position=position), outcome))
        if not open_seats:
            break
    return current
