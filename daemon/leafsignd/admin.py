"""All that a user of the admin socket may ask, without the socket. None of it takes a PIN or gives a share."""

import os
from dataclasses import dataclass

from leafsign_core.admin import Answer, Arrival, CurrentSet, Opening, ShareProof, Step, View
from leafsign_core.errors import BadInput, NotAllowed
from leafsign_core.keyring import is_signed
from leafsignd.ceremonies.base import Ceremony
from leafsignd.ceremonies.registry import view
from leafsignd.ceremonies.visits import Visits
from leafsignd.policy import Caller
from leafsignd.service import Service

CHALLENGE_SECONDS = 600


@dataclass(frozen=True)
class _Challenge:
    value: bytes
    made: float


class Admin:
    def __init__(self, service: Service) -> None:
        self._service, self._ceremonies = service, service.ceremonies
        self._challenges: dict[int, _Challenge] = {}
        self.visits = Visits()

    def lock(self, caller: Caller) -> list[str]:
        try:
            return self._service.lock("asked", caller)
        finally:
            self.visits.forget_ended()

    def recent(self, caller: Caller) -> tuple[View, ...]:
        self._ceremonies.expire()
        return tuple(view(ceremony, caller) for ceremony in self._ceremonies.recent)

    def open(self, caller: Caller, opening: Opening) -> View:
        self._ceremonies.expire()
        before = self._ceremonies.current
        ceremony = self._service.open_ceremony(opening.proposal, caller, opening.backup)
        return view(ceremony, caller, opened_now=ceremony is not before)

    def show(self, caller: Caller, ceremony_id: str) -> View:
        return view(self._find(ceremony_id), caller)

    def cancel(self, caller: Caller, ceremony_id: str, *, if_untouched: bool) -> View:
        ceremony = self._find(ceremony_id)
        if ceremony is self._ceremonies.current and not (if_untouched and ceremony.touched):
            self._ceremonies.end("cancelled", caller=caller.record())
            self.visits.forget_ended()
        return view(ceremony, caller)

    def approve(self, caller: Caller, ceremony_id: str, digest: bytes) -> View:
        """The opener of a restore has seen the tokens that other users named."""
        ceremony = self._find(ceremony_id)
        if caller.uid != ceremony.opener.uid:
            raise NotAllowed("only the ceremony's opener approves its list of tokens", "ask the opener")
        if digest == ceremony.terms.digest:
            ceremony.approve_as_opener()
        return view(ceremony, caller)

    def arrive(self, caller: Caller, ceremony_id: str, arrival: Arrival) -> Step:
        return self.visits.begin(self._find(ceremony_id), caller, arrival)

    def answer(self, caller: Caller, visit: bytes, answer: Answer) -> tuple[Ceremony, Step]:
        """If the ceremony is then `building`, the caller of this must prepare, build and commit it."""
        self._ceremonies.expire()
        return self.visits.advance(visit, caller, answer)

    def current_set(self, caller: Caller) -> CurrentSet:
        keyring, now = self._service.store.require(), self._service.clock()
        challenge = self._challenges.get(caller.uid)
        if challenge is None or not 0 <= now - challenge.made < CHALLENGE_SECONDS:
            challenge = self._challenges[caller.uid] = _Challenge(b"leafsign check 2" + os.urandom(16), now)
        return CurrentSet(
            keyring.share_set, keyring.holders, tuple(key.descriptor for key in keyring.keys), challenge.value
        )

    def confirm_share(self, caller: Caller, shown: ShareProof) -> CurrentSet:
        """A share counts as confirmed at the time when its challenge was made, however often it is shown."""
        keyring, record, challenge = (
            self._service.store.require(),
            shown.record,
            self._challenges.get(caller.uid),
        )
        holder = keyring.holder(record.holder.index)
        if not (
            challenge
            and record.share_set == keyring.share_set
            and record.is_genuine()
            and holder in (None, record.holder)
            and is_signed(record.commitment, challenge.value, shown.proof)
        ):
            raise BadInput("that proves no share of the current set", "run `leafsign token check` again")
        if all(
            each.time < int(challenge.made) for each in keyring.confirmed if each.index == record.holder.index
        ):
            self._service.store.save(keyring.with_confirmed(record.holder, challenge.made))
        return self.current_set(caller)

    def _find(self, ceremony_id: str) -> Ceremony:
        self._ceremonies.expire()
        return self._ceremonies.find(ceremony_id)
