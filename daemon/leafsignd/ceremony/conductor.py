"""Answers the keeper's requests for one ceremony. `boundary/ceremony.py` says what each is for."""

import json
import os
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from datetime import UTC, datetime
from functools import cached_property

from leafsign_core.admin import Answer, Arrival, Failure, Opening, Step, View, make_code, open_secrets
from leafsign_core.keyring import Mark
from leafsign_core.link import kem
from leafsign_core.terms import Proposal
from leafsignd.boundary.ceremony import KeeperRequests, Report
from leafsignd.ceremony.base import Ceremony
from leafsignd.ceremony.context import Context
from leafsignd.ceremony.create import CreateKey
from leafsignd.ceremony.enrol import Init, Restore
from leafsignd.ceremony.export import ExportToEach, ExportToOpener
from leafsignd.ceremony.importing import ImportKey
from leafsignd.ceremony.recover import Recover
from leafsignd.ceremony.reshare import Reshare
from leafsignd.ceremony.revoke import Revoke
from leafsignd.ceremony.unlock import Unlock
from leafsignd.ceremony.visits import Visits
from leafsignd.ceremony.witness import DropWitness
from leafsignd.policy import Caller

StartBuilding = Callable[[Callable[[], None], bool], Future[None]]

_KINDS: dict[str, Callable[[Context, Proposal, Caller], Ceremony]] = {
    "init": Init,
    "unlock": Unlock,
    "key create": CreateKey,
    "reshare": Reshare,
    "recover": Recover,
    "export": ExportToEach,
    "revoke": Revoke,
    "witness drop": DropWitness,
}
_WITH_SECRETS: dict[str, Callable[[Context, Proposal, Caller, Sequence[bytes]], Ceremony]] = {
    "restore": Restore,
    "key import": ImportKey,
}


class Conductor:
    ceremony: Ceremony
    _deadline: str
    _built: Future[None]

    def __init__(
        self, keeper: KeeperRequests, clock: Callable[[], float], start_building: StartBuilding
    ) -> None:
        self._keeper, self._clock, self._start_building = keeper, clock, start_building
        self._visits = Visits(self._view)

    @cached_property
    def _backup_key(self) -> kem.PrivateKey:
        return kem.PrivateKey(kem.new_seed())

    def backup_key(self) -> bytes:
        return self._backup_key.public

    def open(self, identity: bytes, opening: Opening, opener: Caller, deadline: int) -> None:
        context, proposal = Context(self._keeper, self._clock, kem.PrivateKey(identity)), opening.proposal
        context.refresh()
        if proposal.purpose in _WITH_SECRETS:
            secrets = open_secrets(context.identity, self._backup_key, opening.secrets)
            self.ceremony = _WITH_SECRETS[proposal.purpose](context, proposal, opener, secrets)
        else:
            kind = ExportToOpener if proposal.ticket else _KINDS[proposal.purpose]
            self.ceremony = kind(context, proposal, opener)
        self.ceremony.code = make_code(os.urandom(10), self.ceremony.terms)
        self._deadline = datetime.fromtimestamp(deadline, UTC).isoformat(timespec="seconds")

    def report(self) -> Report:
        ceremony = self._refreshed()
        keys = ceremony.context.keyring.keys if ceremony.context.keyring else ()
        floors = ((key, ceremony.floor_before(key)) for key in keys)
        return Report(
            self._view(),
            ceremony.touched,
            tuple(Mark(key.descriptor, floor) for key, floor in floors if floor != key.floor),
            tuple(ceremony.if_abandoned()),
        )

    def approve(self, digest: bytes) -> None:
        if digest == self._refreshed().terms.digest:
            self.ceremony.approve_as_opener()

    def arrive(self, caller: Caller, arrival: Arrival) -> Step:
        return self._visits.begin(self._refreshed(), caller, arrival)

    def answer(self, caller: Caller, visit: bytes, answer: Answer) -> Step:
        self._refreshed()
        return self._visits.advance(visit, caller, answer)

    def build(self) -> None:
        ceremony = self._refreshed()
        ceremony.prepare()
        # Low priority only helps while there are requests to make way for.
        self._built = self._start_building(ceremony.trees.build, bool(ceremony.context.unlocked))

    def commit(self) -> Report:
        self._built.result()
        ceremony = self._refreshed()
        self._keeper.audit_key(ceremony.require_master().audit_seed())
        ceremony.commit()
        return self.report()

    def close(self, state: str, failure: Failure | None) -> Report:
        ceremony = self._refreshed()
        ceremony.state, ceremony.failure = state, failure
        ceremony.close()
        return Report(self._view(), ceremony.touched, (), ())

    def _refreshed(self) -> Ceremony:
        self.ceremony.context.refresh()
        return self.ceremony

    def _view(self) -> View:
        """As the opener sees it. The keeper takes out what other users may not."""
        ceremony = self.ceremony
        standing, is_open = ceremony.standing(), ceremony.state == "open"
        return View(
            terms=ceremony.terms,
            state=ceremony.state,
            deadline=self._deadline,
            round=ceremony.round,
            step=standing.text,
            step_number=standing.number,
            steps=standing.of,
            missing=max(0, standing.missing) if is_open else 0,
            named=ceremony.named(),
            joined=standing.joined,
            again=standing.again if is_open else (),
            others=standing.others if is_open else (),
            awaits_opener=is_open and ceremony.awaits_opener(),
            notices=tuple(ceremony.notices),
            left_behind=tuple(ceremony.left_behind),
            progress=ceremony.trees.progress,
            result=json.dumps(ceremony.result),
            sealed_export=ceremony.sealed_export,
            failure=ceremony.failure,
            yours=True,
            code=ceremony.code,
        )
