"""Reshare: the same master seed moves to a new set of shares and tokens.

    name      the new tokens show themselves, so that the terms can say who gets a share
    approve   enough old tokens to meet every quorum give their shares and promise a ballot
    stage     every new token stores its share beside any old one, and it is read back
    retire    as many old tokens stop granting, for good, and show their final marks
    activate  the disk takes the new set; each new token puts its share in force, with those marks
    erase     the old tokens that took part destroy their shares

Invariants:
- No new token grants before the old set has lost its quorum, and none starts below any old lease.
- No old token is retired before the new shares have been read back, and a retired token keeps its share
  until the new set is in force. So at every step some set can unlock, or can finish the reshare.
- At most one successor comes into force. Approve and retire are the two phases of Paxos among the old
  tokens: an attempt that meets a retired token finishes that token's reshare instead of starting its own.
"""

import enum
from dataclasses import replace

from leafsign_core.errors import BadInput, TokenError
from leafsign_core.keyring import ShareSet, short
from leafsign_core.link import messages as m
from leafsign_core.memory import Secret
from leafsign_core.terms import Terms
from leafsignd.ceremonies import visits
from leafsignd.ceremonies.base import Ceremony, Context
from leafsignd.ceremonies.intake import Intake, describe_set
from leafsignd.ceremonies.visits import Script, Visitor
from leafsignd.state import Holder


class Step(enum.Enum):
    NAME = "to be named as new holders (with --new-token; no PIN yet)"
    APPROVE = "of the current set to approve"
    STAGE = "of the new set to store a share and have it read back"
    RETIRE = "of the old set to be retired"
    ACTIVATE = "of the new set to be put in force"
    ERASE = "of the old set to be erased"


class Reshare(Ceremony):
    def __init__(self, context: Context, terms: Terms) -> None:
        super().__init__(context, terms)
        if terms.new_set is None:
            raise BadInput("a reshare needs a threshold and a number of shares")
        self._intake = Intake(terms.new_set, self.keyring.holders)
        self._ballot = int(context.clock()).to_bytes(8) + self.nonce
        self._unfinished: m.Retirement | None = None
        self._leavers: dict[bytes, Holder] = {}
        self._begin()

    def _begin(self) -> None:
        self._successor: ShareSet | None = None
        self._dealt: list[Secret] = []
        self._newcomers: dict[bytes, Holder] = {}
        self._done: dict[Step, dict[bytes, Holder]] = {step: {} for step in Step}
        self._step = Step.NAME if self._intake.missing and not self._unfinished else Step.APPROVE
        self.round += 1

    def start_over(self) -> None:
        super().start_over()
        self._unfinished = None
        self._begin()

    def describe(self) -> str:
        if self._unfinished:
            successor = self._unfinished.successor
            return f"finish the interrupted reshare to {successor} (set {short(successor.id)})"
        named = f"; new holders: {self._intake}" if self._intake.holders else ""
        return f"move the keyring to new shares, {describe_set(self._intake.terms)}{named}"

    def step(self) -> str:
        return self._step.value

    def present(self) -> list[Holder]:
        return list((self._intake.holders if self._step is Step.NAME else self._done[self._step]).values())

    def again(self) -> list[Holder]:
        called = {Step.STAGE: self._newcomers, Step.ACTIVATE: self._newcomers, Step.ERASE: self._leavers}
        called[Step.RETIRE] = self._done[Step.APPROVE]
        return [
            each
            for each in called.get(self._step, {}).values()
            if each.identity not in self._done[self._step]
        ]

    def missing(self) -> int:
        if self._step is Step.NAME:
            return self._intake.missing
        if self._step in (Step.APPROVE, Step.RETIRE):
            return self.keyring.share_set.witnesses - len(self.present())
        if self._step is Step.STAGE and self._unfinished:
            # Every share was read back once. A quorum of them is enough now: a token may have been lost since.
            return self._unfinished.successor.threshold - len(self.present())
        return len(self.again())

    def visit(self, token: Visitor) -> Script[str]:
        if token.info.has_pin:
            visits.require_keyring(self.keyring, token)
        seat = self._seat(token)
        if seat and seat.share_set.id != self.keyring.share_set.id:
            yield from self.admit(token, seat)
        old = token.info.seat
        if old and not seat and old in token.info.seats and token.info.tries and not token.new:
            self._leavers[token.identity] = token.holder(old)  # An earlier reshare did not get to erase it.
        if self._step not in (Step.ACTIVATE, Step.ERASE):
            self._look_for_other_attempts(token)
        did = []
        while done := (yield from self._take_step(token)):
            did.append(done)
            self._advance()
        if did:
            return ", ".join(did)
        if token.info.seat and not self._seat(token) and token.identity not in self._intake.holders:
            return "belongs to an older set of shares, and does not count"
        return "is not needed at this step"

    def _seat(self, token: Visitor) -> m.Seat | None:
        return visits.find_seat(self.keyring, token) if token.info.has_pin else None

    def _look_for_other_attempts(self, token: Visitor) -> None:
        info = token.info
        if info.seat is None or info.seat != self._seat(token):
            return
        if info.promised > self._ballot:
            self._ballot = min(int.from_bytes(info.promised[:8]) + 1, 2**64 - 1).to_bytes(8) + self.nonce
            self._begin()
        other = info.retired
        if other is None or self._successor or (self._unfinished and self._unfinished.ballot >= other.ballot):
            return
        ours, theirs = self._intake.terms, other.successor
        if theirs.keyring != info.seat.share_set.keyring or not theirs.is_genuine():
            raise TokenError(f"{token} claims a reshare that this keyring never made", "leave it out")
        if (theirs.threshold, theirs.shares) != (ours.threshold, ours.shares):
            raise TokenError(
                f"{token} was retired by an unfinished reshare to {theirs}",
                f"run `leafsign cancel`, then `leafsign reshare --threshold {theirs.threshold} --shares "
                f"{theirs.shares}` with that reshare's tokens",
                code="token-retired",
            )
        self._unfinished = other
        self.notice(
            f"{token} was retired by an interrupted reshare, which is being finished with its own tokens"
        )
        self._begin()  # The purpose has changed, so earlier approvals no longer count.

    def _take_step(self, token: Visitor) -> Script[str | None]:
        """Do the current step if it wants this token, and say what was done."""
        step, identity, seat = self._step, token.identity, self._seat(token)
        if seat and step is Step.ERASE and seat in token.info.staged:
            step = Step.ACTIVATE
        if identity in self._done[step]:
            return None
        if step is Step.NAME and (token.info.shown is None if token.new is None else token.new):
            holder = self._intake.enrol(token, self._intake.offer(token).label)
            did = f'is named as new holder "{holder.label}"'
        elif step is Step.APPROVE and seat:
            yield from self.admit(token, seat)
            yield m.Promise(seat.share_set.id, self._ballot)
            holder, did = token.holder(seat), "approved"
            self._leavers[identity] = holder
        elif step is Step.STAGE and (new_seat := self._new_seat(token)):
            yield from self._stage(token, seat, new_seat)
            holder, did = token.holder(new_seat), "holds its new share"
            self._newcomers[identity] = holder
        elif step is Step.RETIRE and seat and self._successor:
            yield from self.admit(token, seat)  # Its marks, now final, go to the disk.
            yield m.Retire(seat.share_set.id, m.Retirement(self._ballot, self._successor))
            holder, did = token.holder(seat), "retired its old share"
            self._leavers[identity] = holder
        elif step is Step.ACTIVATE and seat:
            yield from self.admit(token, seat)
            holder, did = token.holder(seat), "is in force"
            self._leavers.pop(identity, None)
        elif step is Step.ERASE and not seat and (old := token.info.seat):
            if not token.info.erased:
                yield from visits.login(token, old.label)
                yield m.Erase(old.share_set.id)
            holder, did = token.holder(old), "erased its old share"
        else:
            return None
        self._done[step][identity] = holder
        return did

    def _new_seat(self, token: Visitor) -> m.Seat | None:
        assert self._successor is not None
        if self._unfinished:
            return token.info.seat_in(self._successor.id)
        holder = self._newcomers.get(token.identity)
        return m.Seat(self._successor, holder.index, holder.label) if holder else None

    def _stage(self, token: Visitor, seat: m.Seat | None, new_seat: m.Seat) -> Script[None]:
        if seat:
            yield from self.admit(token, seat)
        if self._unfinished:
            yield from visits.read_share(token, new_seat)
        else:
            yield from visits.stage(token, new_seat, self._dealt[new_seat.index - 1])
            token.info = replace(token.info, has_pin=True, staged=(*token.info.staged, new_seat))

    def _advance(self) -> None:
        if self.missing() > 0 or self._step is Step.ERASE:
            return
        if self._step is Step.APPROVE:
            self._choose_successor()
        elif self._step is Step.RETIRE:
            assert self._successor is not None
            holders = tuple(self._newcomers.values())
            self.context.store.save(replace(self.keyring, share_set=self._successor, holders=holders))
            self.notice(f"the new set ({self._successor}) is in force, and the old one can grant no more")
        steps = list(Step)
        self._step = steps[steps.index(self._step) + 1]
        self.round += 1

    def _choose_successor(self) -> None:
        master, terms = self.require_master(), self._intake.terms
        if self._unfinished:
            self._successor = self._unfinished.successor
            return
        serial = max(self.keyring.share_set.serial + 1, int(self.context.clock()))
        self._successor, self._dealt = master.deal(terms.threshold, terms.shares, serial)
        self._newcomers = dict(self._intake.holders)

    def commit(self) -> None:
        self.result = {"holders": [holder.label for holder in self.keyring.holders]}

    def close(self) -> None:
        super().close()
        staged = ", ".join(f'"{holder.label}"' for holder in self._done[Step.STAGE].values())
        if staged and self._step in (Step.STAGE, Step.RETIRE):
            self.notices.append(
                f"{staged} keep their new shares, which can give the master seed: finish the reshare, or, if "
                "no old token shows as retired, reset those that hold no other share"
            )

    def secrets(self) -> list[Secret]:
        return [*super().secrets(), *self._dealt]
