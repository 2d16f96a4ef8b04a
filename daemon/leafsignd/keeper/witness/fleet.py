"""The witness as the rest of the keeper uses it, but for signing: leases, the list of signers, and upkeep."""

import asyncio
import contextlib
import time
from concurrent.futures import Executor
from datetime import UTC, datetime

from leafsign_core.errors import LeafsignError, Locked
from leafsignd.config import WitnessSettings
from leafsignd.keeper.service import Service
from leafsignd.keeper.witness import runs
from leafsignd.keeper.witness.claims import Sweep
from leafsignd.keeper.witness.draft import Listing
from leafsignd.keeper.witness.leasing import Reconcile
from leafsignd.keeper.witness.member import Member
from leafsignd.logs import logger

UPKEEP_SECONDS, SWEEP_SECONDS = 0.25, 3600


class Fleet:
    def __init__(self, service: Service, settings: WitnessSettings, thread: Executor) -> None:
        self._service, self._timeout = service, settings.timeout_seconds
        self.member = Member(service, settings, thread)
        service.witness_problem = self.member.problem
        self._reconciling = asyncio.Lock()
        self._ceremonies = 0  # Each may raise a floor.
        self._reconciled = (0, 0)  # In which run, and after how many ceremonies.
        self._at_opening: dict[bytes, int] = {}

    def start(self) -> None:
        self._tasks = [asyncio.create_task(each) for each in (self.member.keep_going(), self._keep_up())]

    async def stop(self) -> None:
        """After the last lock, so that the witness has the very end of the log."""
        self.member.is_stopping = True
        with contextlib.suppress(LeafsignError, TimeoutError):
            if self.member.owner.run:
                await asyncio.wait_for(self.member.do(Listing("none/")), self._timeout)
        for task in self._tasks:
            task.cancel()

    def before_opening(self, read: Reconcile) -> None:
        """An unlock is about to open. It goes on beyond every mark that was read, or its lease is refused."""
        self._service.ceremonies.expire()
        if self._service.ceremonies.current is None:
            read.raise_floors()
            self._at_opening = {key_id: each.top.mark for key_id, each in read.leased.items()}

    async def after_ceremony(self) -> None:
        self._ceremonies += 1
        with contextlib.suppress(LeafsignError):  # It is tried again, and signing waits for it.
            await self.reconcile()

    async def reconcile(self) -> Reconcile:
        service = self._service
        service.stored.require()
        async with self._reconciling:
            ceremonies = self._ceremonies
            await self.member.do(step := Reconcile(service, self._at_opening))
            has_joined = self._reconciled[0] != self.member.owner.run
            self._reconciled = (self.member.owner.run, ceremonies)
        if step.lacking and has_joined:
            problem = f'the witness lacked leases of key "{step.lacking[0]}": etcd may have been emptied or restored'
            logger.warning("%s; they have been put back", problem)
            self.member.record(problem)
        if step.overlapping:
            cause = f'the witness has seen the new lease of key "{step.overlapping[0]}" before: tokens were rolled back'
            self.member.record(cause)
            service.fail(Locked(cause, "unlock again"))
        with service.guard():
            step.raise_floors()
        return step

    async def signers(self) -> dict[str, object]:
        service = self._service
        revoked = tuple(each.signer.hex() for each in service.stored.require().revoked)
        await self.member.do(listing := Listing("runs/"))
        signers = [
            {
                "signer": signer,
                "run": number,
                "host": run.sign.host,
                "state": run.sign.state,
                "seen": datetime.fromtimestamp(run.sign.seen / 1000, UTC).isoformat(),
                "silent_seconds": max(0.0, round(service.clock() - run.sign.seen / 1000, 1)),
                "revoked": signer.startswith(revoked),
                "leases": [vars(each) for each in run.sign.leases],
                "audit": vars(run.sign.audit),
            }
            for (signer, number), run in runs.listed(listing.found).items()
            if run
        ]
        return {"cluster": service.witness_id.hex(), "signers": signers}

    async def _keep_up(self) -> None:
        sweep_at = time.monotonic()
        while True:
            await asyncio.sleep(UPKEEP_SECONDS)
            with contextlib.suppress(LeafsignError):
                if self._reconciled != (self.member.owner.run, self._ceremonies):
                    await self.reconcile()
                elif self.member.owner.run and time.monotonic() >= sweep_at:
                    sweep_at = time.monotonic() + SWEEP_SECONDS
                    await self.member.do(quotas := Listing("quotas/"))
                    for name in quotas.found:
                        await self.member.do(Sweep(name, self._service.clock()))
