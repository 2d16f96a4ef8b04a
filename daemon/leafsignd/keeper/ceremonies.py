"""The life of a ceremony: one at a time, in a process of its own, with a deadline, and on the record."""

import contextlib
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Protocol

from leafsign_core import wording
from leafsign_core.admin import Failure, Opening, View
from leafsign_core.errors import BadInput, LeafsignError
from leafsign_core.terms import Proposal
from leafsignd.boundary.ceremony import CeremonyRequests, KeeperRequests, Report
from leafsignd.boundary.tables import Gone
from leafsignd.keeper.audit import AuditLog
from leafsignd.keeper.for_ceremony import ForCeremony
from leafsignd.keyring import Key
from leafsignd.policy import Caller

UNUSED_SECONDS = 60


class Process(Protocol):
    requests: CeremonyRequests

    async def built(self) -> None:
        """Returns once the trees are built, or the process has ended."""

    def stop(self) -> None:
        """Returns once its memory is gone."""


StartProcess = Callable[[KeeperRequests], Process]


@dataclass
class Ceremony:
    """What the keeper knows of one. `report` follows each request that its process has answered."""

    process: Process
    served: ForCeremony
    proposal: Proposal
    opener: Caller
    deadline: float
    report: Report

    @property
    def id(self) -> str:
        return self.report.view.id

    @property
    def state(self) -> str:
        return self.report.view.state

    def update(self, report: Report) -> None:
        self.report, self.served.if_abandoned = report, report.if_abandoned

    def view_for(self, caller: Caller, view: View | None = None) -> View:
        """Only the opener's Unix user gets the code, or an export."""
        view = view or self.report.view
        return (
            view if caller.uid == self.opener.uid else replace(view, yours=False, code="", sealed_export=b"")
        )

    def fail(self, error: LeafsignError) -> None:
        """For one that was done, until its record could not be written."""
        if self.state == "done":
            view = replace(self.report.view, state="failed", failure=Failure.of(error), sealed_export=b"")
            self.report = replace(self.report, view=view)

    def floor_before(self, key: Key) -> int:
        """The key's floor, were it not for what this ceremony has asked for."""
        return next((each.mark for each in self.report.floors if each.descriptor.id == key.id), key.floor)


class Ceremonies:
    def __init__(
        self,
        start: StartProcess,
        serve: Callable[[], ForCeremony],
        identity: bytes,
        log: AuditLog,
        clock: Callable[[], float],
    ) -> None:
        self._start, self._serve, self._identity, self._log, self._clock = start, serve, identity, log, clock
        self._unused: tuple[Process, ForCeremony] | None = None  # Started for its backup key.
        self._unused_since = 0.0
        self.current: Ceremony | None = None
        self.recent: deque[Ceremony] = deque(maxlen=16)

    def backup_key(self) -> bytes:
        """That of the open ceremony, or else of the next."""
        if self.current:
            return self.current.process.requests.backup_key()
        self._unused, self._unused_since = self._next_process(), self._clock()
        return self._unused[0].requests.backup_key()

    def open(self, opening: Opening, opener: Caller, seconds: int) -> Ceremony:
        """Open a ceremony, or return the open one if it is the same. A bare unlock joins any unlock."""
        proposal = opening.proposal
        if self.current:
            open_one = self.current.proposal
            if proposal == open_one or (proposal == Proposal("unlock") and open_one.purpose == "unlock"):
                return self.current
            raise BadInput(
                f"another ceremony is open: {wording.headline(self.current.report.view.terms)}",
                "take part with `leafsign join`, or end it with `leafsign cancel`",
                code="ceremony-open",
            )
        (process, served), deadline = self._next_process(), self._clock() + seconds
        try:
            process.requests.open(self._identity, opening, opener, int(deadline))
            ceremony = Ceremony(process, served, proposal, opener, deadline, process.requests.report())
        except BaseException:
            served.close()
            process.stop()
            raise
        self.current = ceremony
        self.recent.append(ceremony)
        new_set, terms = proposal.new_set, wording.in_one_line(ceremony.report.view.terms)
        selection = {"selection": new_set.selection} if new_set and new_set.selection else {}
        self._record(ceremony, caller=opener.record(), terms=terms, **selection)
        return ceremony

    def find(self, ceremony_id: str) -> Ceremony:
        for ceremony in self.recent:
            if ceremony.id == ceremony_id:
                return ceremony
        raise BadInput("that ceremony is over", "see `leafsign status`", code="no-ceremony")

    @contextlib.contextmanager
    def asking(self, ceremony: Ceremony) -> Iterator[CeremonyRequests]:
        """For requests that may change the current ceremony, even if they fail."""
        try:
            yield ceremony.process.requests
        except Exception:
            self.refresh()
            raise
        self.refresh()

    def refresh(self) -> None:
        try:
            if self.current:
                self.current.update(self.current.process.requests.report())
        except Gone as error:
            self.end("failed", error)

    def expire(self) -> None:
        """The deadline is for the holders. Building a tall tree may take longer."""
        if self.current and self.current.state == "open" and self._clock() >= self.current.deadline:
            self.end("expired")
        if self._unused and self._clock() - self._unused_since >= UNUSED_SECONDS:
            self.end("expired")

    def commit(self, ceremony: Ceremony) -> None:
        """Make what was built take effect."""
        ceremony.update(ceremony.process.requests.commit())
        ceremony.served.take_effect(ceremony.id)
        self.end("done", keyring=ceremony.served.keyring_id().hex())
        self._log.checkpoint()
        self._log.flush()

    def end(self, state: str, error: LeafsignError | None = None, **fields: object) -> None:
        """Its process ends, and with it every copy of what it gathered."""
        if self._unused:
            (process, _), self._unused = self._unused, None
            process.stop()
        ceremony, self.current = self.current, None
        if ceremony is None:
            return
        failure = Failure.of(error) if error else None
        try:
            ceremony.report = ceremony.process.requests.close(state, failure)
        except LeafsignError:
            ceremony.report = _cut_short(ceremony, state, failure)
        finally:
            ceremony.served.close()
            ceremony.process.stop()
        if error:
            fields["error"] = str(error)
        if left_behind := ceremony.report.view.left_behind:
            fields["left_behind"] = "; ".join(left_behind)
        if not self._log.failure:
            self._record(ceremony, **fields)

    def _next_process(self) -> tuple[Process, ForCeremony]:
        unused, self._unused = self._unused, None
        if unused:
            try:
                unused[0].requests.backup_key()
                return unused
            except Gone:
                unused[0].stop()
        return self._start(served := self._serve()), served

    def _record(self, ceremony: Ceremony, **fields: object) -> None:
        purpose = ceremony.proposal.purpose
        self._log.append("ceremony", ceremony=ceremony.id, purpose=purpose, state=ceremony.state, **fields)
        self._log.flush()


def _cut_short(ceremony: Ceremony, state: str, failure: Failure | None) -> Report:
    """The final report of a ceremony whose process can no longer give one."""
    view, left = ceremony.report.view, () if state == "done" else ceremony.served.if_abandoned
    view = replace(view, state=state, failure=failure, missing=0, again=(), others=(), awaits_opener=False)
    view = replace(view, left_behind=left, notices=(*view.notices, *left))
    return Report(
        view if state == "done" else replace(view, sealed_export=b""), ceremony.report.touched, (), ()
    )
