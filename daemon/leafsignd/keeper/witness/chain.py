"""One run's transactions. Each replaces the run's record, and only if that is what the one before wrote.

Invariants:
- One transaction is under way at a time. Steps that wait meanwhile share the next.
- Two copies of a keeper expect the same record, so only one of them can replace it. The other is `Ousted`.
- A step is void only when its transaction can no longer happen. After one with no answer, nothing else is
  sent until a fence has settled that: a transaction that expects the same record, and claims nothing.
"""

import asyncio
from collections import OrderedDict, deque
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, replace
from itertools import chain

from leafsign_core import codec
from leafsign_core.errors import LeafsignError
from leafsignd.keeper.witness.draft import Draft, Step, decoded
from leafsignd.keeper.witness.etcd import Entry, Outcome, Put, Transaction
from leafsignd.keeper.witness.runs import Run, Sign

KNOWN_KEYS, KNOWN_BYTES = 1024, 8 << 20
Waiting = tuple[Step, asyncio.Future[None]]


class Ousted(Exception):
    """The run is over. If `was_set_back`, the witness has lost what it was told, and no copy goes on."""

    def __init__(self, reason: str, *, was_set_back: bool = False) -> None:
        super().__init__(reason)
        self.was_set_back = was_set_back


@dataclass
class _Sent:
    steps: list[Waiting]
    draft: Draft
    run: Run


class Chain:
    def __init__(
        self,
        send: Callable[[Transaction], Awaitable[Outcome]],
        cluster: bytes,
        name: str,
        run: Run,
        owner: bytes,
        waiting: deque[Waiting],
    ) -> None:
        """The witness has `run` under `name`."""
        self._send, self.cluster, self.name, self._waiting = send, cluster, name, waiting
        self.run, self._value = run, codec.encode(run)
        self.owner, self.shelf, self.revision = owner, run.shelf, 0
        self._known: OrderedDict[str, Entry] = OrderedDict()
        self._known_bytes = 0
        self._sent: _Sent | None = None
        self._apart: deque[deque[Waiting]] = (
            deque()
        )  # Groups that go first, each in a transaction of its own.

    @property
    def is_idle(self) -> bool:
        return not (self._waiting or self._apart)

    def abandon(self, error: LeafsignError) -> None:
        """Once it is ousted. No step is told that it was void: another copy may have signed with its leaves."""
        steps = [*(self._sent.steps if self._sent else ()), *chain(*self._apart), *self._waiting]
        self._waiting.clear()
        for step, future in steps:
            if not step.ends_with_run:
                self._waiting.append((step, future))
            elif not future.done():
                future.set_exception(error)

    async def advance(self, sign: Callable[[], Sign]) -> None:
        """One transaction. It raises NoAnswer, and is then to be called again, or Ousted."""
        if self._sent:
            return await self._fence(self._sent)
        draft = Draft(self._known, self.shelf.lease(self.owner))
        planned = self._plan(draft, self._apart.popleft() if self._apart else self._waiting)
        self._sent = sent = _Sent([*planned], draft, self.run.after(draft.seal(), sign(), self.shelf))
        outcome = await self._replace(sent.run, draft.transaction)
        if outcome.succeeded:
            self._happened(sent, outcome.found)
            for name, put in draft.transaction.puts.items():
                self._learn(name, Entry(put.value, outcome.revision, put.lease) if put else Entry())
            return self._forget_oldest()
        self._which_of_ours(outcome, self.run)
        now = {name: outcome.found.get(name, Entry()) for name in draft.transaction.revisions}
        stale = {name for name, entry in now.items() if entry.revision != draft.transaction.revisions[name]}
        for name, entry in now.items():
            self._learn(name, entry)
        self._void(sent, self.run)
        # A key that other signers keep writing must not hold up the steps that have no need of it.
        innocent = deque(waiting for waiting, read in planned.items() if stale.isdisjoint(read))
        if 0 < len(innocent) < len(planned):
            again = [self._waiting.popleft() for _ in planned]
            self._apart.extendleft((innocent, deque(each for each in again if each not in innocent)))

    def _plan(self, draft: Draft, queue: deque[Waiting]) -> dict[Waiting, list[str]]:
        """The steps that are in it, and the keys that each has read."""
        planned = {}
        while queue and not draft.is_full:
            step, future = waiting = queue.popleft()
            draft.read = []
            try:
                if not future.done():
                    step.plan(draft)
                    planned[waiting] = draft.read
            except LeafsignError as error:
                future.set_exception(error)
        if queue is not self._waiting:
            self._waiting.extendleft(reversed(queue))
        return planned

    async def _fence(self, sent: _Sent) -> None:
        fence = self.run.after(b"fence", self.run.sign, self.run.shelf)
        outcome = await self._replace(fence, Transaction())
        if outcome.succeeded or self._which_of_ours(outcome, fence, sent.run) is fence:
            return self._void(sent, fence)
        self._happened(sent, None)

    async def _replace(self, run: Run, transaction: Transaction) -> Outcome:
        puts = {**transaction.puts, self.name: Put(codec.encode(run))}
        outcome = await self._send(replace(transaction, values={self.name: self._value}, puts=puts))
        if outcome.cluster != self.cluster:
            raise Ousted(
                f"the witness is now another etcd cluster, {outcome.cluster.hex()}", was_set_back=True
            )
        self.revision = outcome.revision
        return outcome

    def _which_of_ours(self, outcome: Outcome, *own: Run) -> Run:
        """The one of these records that the witness has. If it has none, the run is over."""
        value = outcome.found.get(self.name, Entry()).value
        for run in own:
            if value == codec.encode(run):
                return run
        found = decoded(Run, value)
        if found is None:
            raise Ousted(
                "the witness has lost this signer's record: etcd was emptied or restored", was_set_back=True
            )
        if found.count <= self.run.count:
            raise Ousted("the witness has gone back in time: etcd was restored", was_set_back=True)
        raise Ousted(
            "another copy of this signer has used the witness: this machine is a clone or a snapshot"
        )

    def _happened(self, sent: _Sent, found: Mapping[str, Entry] | None) -> None:
        self.shelf = replace(self.shelf, size=self.shelf.size + sent.draft.shelved)
        again = [waiting for waiting in sent.steps if not waiting[0].done(found)]
        self._go_on(sent.run, again)
        for waiting in sent.steps:
            if waiting not in again and not waiting[1].done():
                waiting[1].set_result(None)

    def _void(self, sent: _Sent, run: Run) -> None:
        for step, _ in sent.steps:
            step.void()
        self._go_on(run, sent.steps)

    def _go_on(self, run: Run, again: list[Waiting]) -> None:
        self.run, self._value, self._sent = run, codec.encode(run), None
        self._waiting.extendleft(reversed(again))

    def _learn(self, name: str, entry: Entry) -> None:
        self._known_bytes += len(entry.value) - len(self._known.pop(name, Entry()).value)
        self._known[name] = entry

    def _forget_oldest(self) -> None:
        while len(self._known) > KNOWN_KEYS or self._known_bytes > KNOWN_BYTES:
            self._known_bytes -= len(self._known.popitem(last=False)[1].value)
