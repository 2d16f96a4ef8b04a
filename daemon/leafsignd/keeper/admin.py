"""All that a user of the admin socket may ask, without the socket. None of it takes a PIN or gives a share."""

import os
from dataclasses import dataclass, replace

from leafsign_core.admin import (
    Answer,
    Arrival,
    CurrentSet,
    Opening,
    SealingKeys,
    ShareProof,
    Step,
    View,
    lapsed,
    to_prove,
)
from leafsign_core.errors import BadInput, NotAllowed
from leafsign_core.keyring import is_signed, short
from leafsignd.keeper.ceremonies import Ceremony
from leafsignd.keeper.service import Service
from leafsignd.policy import Caller

CHALLENGE_SECONDS = 600


@dataclass(frozen=True)
class _Challenge:
    value: bytes
    made: float


class Admin:
    def __init__(self, service: Service) -> None:
        self._service, self._ceremonies = service, service.ceremonies
        self._challenges: dict[int, _Challenge] = {}

    def lock(self, caller: Caller) -> list[str]:
        return self._service.lock("asked", caller)

    def recent(self, caller: Caller) -> tuple[View, ...]:
        self._catch_up()
        return tuple(ceremony.view_for(caller) for ceremony in self._ceremonies.recent)

    def sealing_keys(self, caller: Caller) -> SealingKeys:
        self._catch_up()
        return SealingKeys(self._service.signer_key, self._ceremonies.backup_key())

    def open(self, caller: Caller, opening: Opening) -> View:
        self._catch_up()
        before = self._ceremonies.current
        ceremony = self._service.open_ceremony(opening, caller)
        return replace(ceremony.view_for(caller), opened_now=ceremony is not before)

    def show(self, caller: Caller, ceremony_id: str) -> View:
        self._catch_up()
        return self._find(ceremony_id).view_for(caller)

    def cancel(self, caller: Caller, ceremony_id: str, *, if_untouched: bool) -> View:
        ceremony = self._find(ceremony_id)
        if ceremony is self._ceremonies.current and not (if_untouched and ceremony.report.touched):
            self._ceremonies.end("cancelled", caller=caller.record())
        return ceremony.view_for(caller)

    def approve(self, caller: Caller, ceremony_id: str, digest: bytes) -> View:
        """The opener of a restore has seen the tokens that other users named."""
        ceremony = self._find(ceremony_id)
        if caller.uid != ceremony.opener.uid:
            raise NotAllowed("only the ceremony's opener approves its list of tokens", "ask the opener")
        if ceremony is self._ceremonies.current:
            with self._ceremonies.asking(ceremony) as process:
                process.approve(digest)
        return ceremony.view_for(caller)

    def arrive(self, caller: Caller, ceremony_id: str, arrival: Arrival) -> Step:
        ceremony = self._find(ceremony_id)
        if ceremony is self._ceremonies.current:
            with self._ceremonies.asking(ceremony) as process:
                return _shown(process.arrive(caller, arrival), ceremony, caller)
        if ceremony.state != "done":
            nonce = ceremony.report.view.terms.nonce
            raise BadInput(f"ceremony {short(nonce)} has ended: {ceremony.state}", "start it again")
        return Step(b"", "done", text="the token is no longer needed", view=ceremony.view_for(caller))

    def answer(self, caller: Caller, visit: bytes, answer: Answer) -> tuple[Ceremony, Step]:
        """If the ceremony is then `building`, the caller of this must have it built, and commit it."""
        self._ceremonies.expire()
        if (ceremony := self._ceremonies.current) is None:
            raise lapsed()
        with self._ceremonies.asking(ceremony) as process:
            return ceremony, _shown(process.answer(caller, visit, answer), ceremony, caller)

    def current_set(self, caller: Caller) -> CurrentSet:
        keyring, now = self._service.stored.require(), self._service.clock()
        challenge = self._challenges.get(caller.uid)
        if challenge is None or not 0 <= now - challenge.made < CHALLENGE_SECONDS:
            challenge = self._challenges[caller.uid] = _Challenge(b"leafsign check 2" + os.urandom(16), now)
        keys = tuple(key.descriptor for key in keyring.keys)
        return CurrentSet(keyring.share_set, keyring.holders, keys, challenge.value, keyring.anchored)

    def confirm_share(self, caller: Caller, shown: ShareProof) -> CurrentSet:
        """A share counts as confirmed at the time when its challenge was made, however often it is shown."""
        keyring, record, challenge = (
            self._service.stored.require(),
            shown.record,
            self._challenges.get(caller.uid),
        )
        holder = keyring.holder(record.holder.index)
        if not (
            challenge
            and record.share_set == keyring.share_set
            and record.is_genuine()
            and holder in (None, record.holder)
            and is_signed(record.commitment, to_prove(challenge.value, shown.anchored), shown.proof)
        ):
            raise BadInput("that proves no share of the current set", "run `leafsign token check` again")
        times = [each.time for each in keyring.confirmed if each.index == record.holder.index]
        time = max([challenge.made, *times])
        self._service.stored.save(keyring.with_confirmed(record.holder, time, shown.anchored))
        return self.current_set(caller)

    def _catch_up(self) -> None:
        self._ceremonies.refresh()
        self._ceremonies.expire()

    def _find(self, ceremony_id: str) -> Ceremony:
        self._ceremonies.expire()
        return self._ceremonies.find(ceremony_id)


def _shown(step: Step, ceremony: Ceremony, caller: Caller) -> Step:
    return replace(step, view=ceremony.view_for(caller, step.view)) if step.view else step
