"""This keeper as a member of its fleet: it joins the witness, keeps its chain going, and locks when it is ousted."""

import asyncio
import contextlib
import hashlib
import re
import socket
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor
from typing import TypeVar

from leafsign_core import audit, codec
from leafsign_core.errors import DaemonError, LeafsignError, Locked
from leafsign_core.health import witness_unavailable
from leafsignd.config import WitnessSettings
from leafsignd.keeper.service import Service
from leafsignd.keeper.witness import runs
from leafsignd.keeper.witness.answers import Owner
from leafsignd.keeper.witness.chain import Chain, Ousted, Waiting
from leafsignd.keeper.witness.draft import ENOUGH_KEYS, Step
from leafsignd.keeper.witness.etcd import Etcd, NoAnswer, NoLease, Outcome, Put, Transaction
from leafsignd.keeper.witness.runs import Anchor, Held, Run, Shelf, Sign
from leafsignd.logs import logger, unexpected

T = TypeVar("T")
HEARTBEAT_SECONDS, RETRY_SECONDS = 1, 0.05
PATIENCE = 2.5  # A step waits for so many timeouts: one node may be dead, and another cut off.
REVISIONS = 500  # Compaction leaves at least so many, and at most twice as many.
_LOG_SEARCH = 64 << 20
_OUSTED_HINT = "if there is a copy of this machine, stop one of the two; then unlock again"


class Member:
    def __init__(self, service: Service, settings: WitnessSettings, thread: Executor) -> None:
        self._service, self._settings, self._thread, self._etcd = service, settings, thread, Etcd(settings)
        self._patience = PATIENCE * settings.timeout_seconds
        self._waiting: deque[Waiting] = deque()
        self._woken = asyncio.Event()
        self._chain: Chain | None = None
        self._ousted: tuple[Ousted, Chain] | None = None
        self._asking_since: float | None = None  # With no transaction answered.
        self._cause, self._compacted, self._sought = "", 0, ""
        self.owner = Owner(service.signer_id, 0)
        self.is_stopping = False

    def problem(self) -> str | None:
        """Why the witness counts as unavailable."""
        return (self._cause or "no answer in time") if self._silence() >= self._patience else None

    def _silence(self) -> float:
        return 0 if self._asking_since is None else time.monotonic() - self._asking_since

    async def do(self, step: Step) -> None:
        """Returns once a transaction with this step has happened."""
        if problem := self.problem():
            raise witness_unavailable(problem)
        self._waiting.append((step, future := asyncio.get_running_loop().create_future()))
        self._woken.set()
        try:
            async with asyncio.timeout(self._patience):
                await future
        except TimeoutError:
            if not self._cause and self._silence() < self._settings.timeout_seconds:
                raise DaemonError(
                    "other signers kept changing this caller's quota or request", "try again", code="busy"
                ) from None
            raise witness_unavailable(self._cause or "no answer in time") from None

    async def keep_going(self) -> None:
        while True:
            try:
                if self._service.stored.keyring:
                    await self._advance()
                await self._rest()
            except NoAnswer as error:
                self._cause = str(error)
                if self._chain and isinstance(error, NoLease):
                    self._chain.shelf = Shelf(self._chain.shelf.number)
                await asyncio.sleep(RETRY_SECONDS)
            except Ousted as ousted:
                self._leave(ousted)
            except Exception as error:
                self._leave(Ousted(str(error if isinstance(error, LeafsignError) else unexpected(error))))
                await asyncio.sleep(HEARTBEAT_SECONDS)

    async def _advance(self) -> None:
        self._asking_since = self._asking_since or time.monotonic()
        chain = self._chain or await self._join()
        await chain.advance(self._sign)
        # Only now, when the witness has said that this is no clone, may old answers be cleared.
        now = self._service.clock()
        if self._service.signers and not chain.shelf.is_open(now, self._settings.max_answer_bytes):
            shelf = chain.shelf.next(now)
            oldest, seconds = shelf.lease(chain.owner, runs.SHELVES), runs.SHELVES * runs.SHELF_SECONDS
            await self._call(self._etcd.replace_lease, oldest, shelf.lease(chain.owner), seconds)
            chain.shelf = shelf
        self._asking_since, self._cause = None, ""
        if self._settings.compact and chain.revision >= self._compacted + 2 * REVISIONS:
            self._compacted = chain.revision - REVISIONS
            await self._call(self._etcd.compact, self._compacted)

    async def _rest(self) -> None:
        for _ in range(2):  # Those whose claims were confirmed sign, and then share the next transaction.
            await asyncio.sleep(0)
        if not self._chain or self._chain.is_idle:
            self._woken.clear()
            timer = asyncio.get_running_loop().call_later(HEARTBEAT_SECONDS, self._woken.set)
            await self._woken.wait()
            timer.cancel()

    async def _join(self) -> Chain:
        """Begin a run under the next free number. A try with no answer is never taken up again."""
        service, send = self._service, self._transact
        keyring, folder = service.stored.require().share_set.keyring, runs.folder_of(service.signer_id)
        self._etcd.folder = f"/leafsign/1/{keyring.hex()}/"
        found = (await send(Transaction(prefixes={folder}))).found
        earlier = {number: run for (_, number), run in runs.listed(found).items()}
        number, last = max((self.owner.run, *earlier)) + 1, earlier.get(max(earlier, default=0))
        if last:
            self._seek(last.sign.audit.head)
        name, run = f"{folder}{number}", Run(0, b"", self._sign(), last.shelf if last else Shelf())
        too_old = [*earlier][: 1 - runs.KEPT]
        puts: dict[str, Put | None] = {f"{folder}{old}": None for old in too_old[:ENOUGH_KEYS]}
        if self._ousted and self._ousted[0].was_set_back:  # No snapshot of that run may find its record.
            puts[self._ousted[1].name] = Put(codec.encode(self._ousted[1].run.stopped()))
        outcome = await send(Transaction(revisions={name: 0}, puts={**puts, name: Put(codec.encode(run))}))
        if not outcome.succeeded:
            raise NoAnswer("another copy of this signer is joining")
        problem = str(self._ousted[0]) if self._ousted else None
        self._chain = Chain(send, outcome.cluster, name, run, keyring + service.signer_id, self._waiting)
        self._ousted, self._compacted, self.owner = None, 0, Owner(service.signer_id, number)
        service.witness_id = outcome.cluster
        service.run_id = hashlib.sha256(codec.encode((name, outcome.revision, run))).digest()
        self.record(problem)
        return self._chain

    def record(self, problem: str | None) -> None:
        service = self._service
        with contextlib.suppress(LeafsignError), service.guard():
            service.log.append(
                "witness", cluster=service.witness_id.hex(), run=self.owner.run, problem=problem
            )
            service.log.flush()

    def _seek(self, head: str) -> None:
        """The last run's anchor will in time be deleted. If the log lacks it, the log has to say so itself."""
        log, end = self._service.log, audit.line_end(head)
        if head == self._sought or not re.fullmatch("[0-9a-f]{64}", head):
            return
        self._sought = head
        with contextlib.suppress(LeafsignError), self._service.guard():
            if not any(line.endswith(end) for _, line in log.newest(_LOG_SEARCH)):
                problem = f"the log was cut, archived, restored or copied: it lacks the witness's anchor, record {head}"
                logger.warning("%s", problem)
                log.append("repair", problem=problem)
                log.flush()

    def _leave(self, ousted: Ousted) -> None:
        chain, self._chain = self._chain, None
        if chain is None:
            self._cause = str(ousted)
            return
        self._ousted, error = (ousted, chain), Locked(str(ousted), _OUSTED_HINT)
        self._service.witness_id = self._service.run_id = b""  # No unlock opens until it has joined again.
        self._service.fail(error)
        chain.abandon(error)

    def _sign(self) -> Sign:
        service, keys = self._service, self._service.stored.require().by_id
        leases = tuple(
            Held(key.name, key.lease.start, key.lease.end, signer.left)
            for key_id, signer in service.signers.items()
            if (key := keys[key_id]).lease
        )
        state = "stopped" if self.is_stopping else "unlocked" if leases else "locked"
        last = service.log.last_durable()
        anchor = Anchor(last["log"], last["seq"], last["hash"])
        return Sign(socket.gethostname(), int(service.clock() * 1000), state, leases, anchor)

    async def _transact(self, transaction: Transaction) -> Outcome:
        return await self._call(self._etcd.transact, transaction)

    def _call(self, call: Callable[..., T], *arguments: object) -> asyncio.Future[T]:
        return asyncio.get_running_loop().run_in_executor(self._thread, call, *arguments)
