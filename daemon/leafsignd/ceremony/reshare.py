"""Reshare: the same master seed moves to a new set of shares and tokens, by the six steps in `_STEPS`.

Invariants:
- No share is dealt until the terms name every new token, and enough old holders have approved them.
- A staged share is sealed, and only the handover gives out the seal. A reshare that never takes effect
  leaves nothing of worth behind.
- No new token grants before the old set has lost its quorum, and none starts below any old lease.
- No old token is retired before the new shares have been read back, and none gives up its old share before
  every new token that has no such share is in force. So at every step some set can unlock, or can finish.
- At most one successor comes into force. Approve and retire are the two phases of Paxos among the old
  tokens: an attempt that meets a retired token finishes that token's reshare instead of starting its own.
- Finishing takes enough new tokens to meet every quorum of theirs, in case they have already granted.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from leafsign_core.custody import Handover, Holder, Retirement, ShareRecord
from leafsign_core.errors import BadInput, TokenError
from leafsign_core.keyring import ShareSet
from leafsign_core.link import messages as m
from leafsign_core.memory import Secret
from leafsign_core.terms import NewSet, Proposal, Recipient
from leafsign_core.text import quoted
from leafsignd.ceremony import tokens
from leafsignd.ceremony.base import Standing
from leafsignd.ceremony.context import Context
from leafsignd.ceremony.gathering import Gathering
from leafsignd.ceremony.master import Master
from leafsignd.ceremony.recipients import Recipients
from leafsignd.ceremony.tokens import Script, Token
from leafsignd.keyring import Key
from leafsignd.policy import Caller

NAME, APPROVE, STAGE, RETIRE, ACTIVATE, ERASE = range(6)
Did = tuple[Holder, str] | None  # None if the step does not want this token.


class Reshare(Gathering):
    def __init__(self, context: Context, proposal: Proposal, opener: Caller) -> None:
        super().__init__(context, proposal, opener)
        if proposal.new_set is None:
            raise BadInput("a reshare needs a threshold and a number of shares")
        self._recipients = Recipients(proposal.new_set, self.keyring.holders)
        self._attempt = int(context.clock())
        self._unfinished: Retirement | None = None
        self._leavers: dict[bytes, Holder] = {}
        self._old_holders: tuple[Holder, ...] = ()
        self._staged_on: dict[bytes, Holder] = {}
        self._has_retired = False
        self._begin()

    def _begin(self) -> None:
        self._attempt += 1  # No ballot ever stands for two successors.
        self._successor: ShareSet | None = None
        self._dealt: list[Secret] = []
        self._new_shares: dict[int, Secret] = {}
        self._stayers: set[bytes] = set()
        self._earlier_handover: Handover | None = None
        self._done: list[dict[bytes, Holder]] = [{} for _ in _STEPS]
        self._step = NAME if self._recipients.missing and not self._unfinished else APPROVE

    @property
    def _ballot(self) -> bytes:
        return self._attempt.to_bytes(8) + self.nonce

    def lapse(self) -> None:
        super().lapse()
        self._begin()

    def particulars(self) -> dict[str, Any]:
        if self._unfinished is None:
            return {"new_set": self._recipients.new_set, "recipients": self._recipients.listed}
        successor, recipients = self._unfinished.successor, tuple(map(Recipient, self._unfinished.holders))
        new_set = NewSet(successor.threshold, successor.shares, successor.is_minority)
        return {"new_set": new_set, "recipients": recipients, "successor": successor.id}

    def must_follow(self, key: Key) -> bool:
        return True

    def standing(self) -> Standing:
        step, done = self._step, self._done[self._step]
        called = {
            STAGE: {} if self._unfinished else self._recipients.holders,
            RETIRE: self._done[APPROVE],
            ACTIVATE: self._done[STAGE],
            ERASE: self._leavers,
        }.get(step, {})
        again = [holder for holder in called.values() if holder.identity not in done]
        missing, joined = len(again), tuple(done.values())
        others: tuple[Holder, ...] = ()
        if step == NAME:
            missing, joined = self._recipients.missing, self.terms.holders
        elif step in (APPROVE, RETIRE):
            missing, others = self.share_set.witnesses - len(done), self.keyring.holders
        elif step == STAGE and self._unfinished:
            # Every share was read back once, and a token may have been lost since.
            missing, others = self._unfinished.successor.witnesses - len(done), self._unfinished.holders
        elif step == ACTIVATE:
            again = [holder for holder in again if holder.identity not in self._stayers] or again
        others = tuple(each for each in others if each.identity not in done and each not in again)
        return Standing(_STEPS[step].wanted, missing, joined, tuple(again), others, step + 1, len(_STEPS))

    def look(self, token: Token) -> None:
        info = token.info
        if info.shown:
            tokens.require_genuine(token, self.keyring.share_set.keyring)
            self.learn_rule(token)
        if self._step >= ACTIVATE:
            return  # The handover is made, and nothing changes the terms any more.
        if self._unfinished and (record := info.record_in(self._unfinished.successor.id)):
            self.hear(token, record=record)
        elif self._unfinished and info.in_force and info.in_force.share_set.follows(self.share_set):
            raise TokenError(
                f"{token} shows that another reshare has taken effect",
                "run `leafsign cancel`, and begin again",
            )
        else:
            self.hear(token, self.look_for_later_set(token))
        try:
            if self.record_of(token) and self.record_of(token) == info.share:
                self._look_for_other_attempts(token)
        finally:
            self.revise()

    def _look_for_other_attempts(self, token: Token) -> None:
        info, other = token.info, token.info.retired
        if info.promised > self._ballot:
            # The limit grows with time, so a token that follows a liar up to it is soon below it again.
            if int.from_bytes(info.promised[:8]) > self.context.clock() * 2**20:
                raise TokenError(f"{token} has promised a ballot that no reshare could reach", "leave it out")
            self._attempt = int.from_bytes(info.promised[:8])
            self.lapse()
        if other is None or self._successor or (self._unfinished and self._unfinished.ballot >= other.ballot):
            return
        ours, theirs = self._recipients.new_set, other.successor
        if not (theirs.follows(self.share_set) and other.is_genuine()):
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

    def visit(self, token: Token) -> Script[str]:
        old = token.info.in_force
        is_older = old is not None and not self.record_of(token) and self.share_set.follows(old.share_set)
        if old and is_older and token.info.tries and not token.choices.new and self._step < ERASE:
            self._leavers[token.identity] = old.holder  # An earlier reshare did not get to erase it.
        did = []
        while done := (yield from self._take_step(token)):
            did.append(done)
            self._advance()
        if did:
            return ", ".join(did)
        if is_older and token.identity not in self._recipients.holders:
            return "belongs to an older set of shares, and does not count"
        return "is not needed at this step"

    def _take_step(self, token: Token) -> Script[str | None]:
        step, successor = self._step, self._unfinished and self._unfinished.successor
        if step < ACTIVATE and token.info.in_force and token.info.in_force.share_set == successor:
            step = STAGE  # It shows that the old set's part is over.
        elif step == ERASE and self.record_of(token):
            step = ACTIVATE
        if token.identity in self._done[step] or not (did := (yield from _STEPS[step].take(self, token))):
            return None
        self._done[step][token.identity] = did[0]
        return did[1]

    def _name(self, token: Token) -> Script[Did]:
        yield from ()
        wanted = token.info.shown is None if token.choices.new is None else token.choices.new
        if not wanted or token.identity in self._recipients.holders:
            return None
        if any(each.share_set.line != self.share_set.line for each in token.info.records):
            raise TokenError(
                f"{token} holds a share of another restore", "reset it first", code="token-in-use"
            )
        self._require_room(token)
        holder = self._recipients.add(token)
        self.revise()
        return holder, f"is named as new holder {quoted(holder.label)}"

    def _require_room(self, token: Token) -> None:
        others = sum(each.share_set != self._successor for each in token.info.staged)
        self.require_heir(token)
        token.require_room_for(self.known().keys)
        token.require_room(
            shares=self._recipients.new_set.shares, staged=others + 1, revocations=len(self.revocations())
        )

    def _approve(self, token: Token) -> Script[Did]:
        if (record := self.record_of(token)) is None:
            return None
        yield from self.admit(token, record)
        yield m.Promise(record.share_set.id, self._ballot)
        self._leavers[token.identity] = record.holder
        return record.holder, "approved"

    def _stage(self, token: Token) -> Script[Did]:
        if self._unfinished:
            return (yield from self._find_staged(token, self._unfinished))
        if self._successor is None or (holder := self._recipients.holders.get(token.identity)) is None:
            return None
        self._require_room(token)  # The approving tokens may have shown more keys, or revocations.
        yield from self.approve(token, token.info.shown.holder.label if token.info.shown else holder.label)
        if (current := self.record_of(token)) and current in token.info.staged:
            yield from self.admit(token, current)  # Put in force later, it would drop the new share.
        record = self.require_master().sign(ShareRecord(self._successor, holder))
        self._staged_on[token.identity] = holder
        yield from tokens.stage(record, self._dealt[holder.index - 1])
        if self.revocations() or self.witness_rule():
            yield self.confirmation(token)  # A token that was blank can keep them now.
        token.info = replace(token.info, has_pin=True, staged=(*token.info.staged, record))
        return self._has_staged(token, holder)

    def _find_staged(self, token: Token, unfinished: Retirement) -> Script[Did]:
        if (record := token.info.record_in(unfinished.successor.id)) is None:
            return None
        self.require_heir(token)
        token.require_room_for(self.known().keys)
        yield from self.approve(token, record.holder.label)
        earlier = self._earlier_handover
        seal = self.master.seal(record.share_set) if self.master else earlier.seal if earlier else b""
        self._new_shares[record.holder.index] = yield from tokens.read_share(token, record, seal)
        self.believe(token)  # If the new set has granted, this is where that shows.
        if record == token.info.in_force:
            self._successor = record.share_set
            self._earlier_handover = token.info.handover or Handover(record.share_set, ())
        return self._has_staged(token, record.holder)

    def _has_staged(self, token: Token, holder: Holder) -> Did:
        if self.record_of(token):
            self._stayers.add(token.identity)
        self.room_for_keys = min(self.room_for_keys, token.limits.keys)  # Or it could not take the handover.
        return holder, "holds its new share"

    def _retire(self, token: Token) -> Script[Did]:
        if (record := self.record_of(token)) is None or self._successor is None:
            return None
        yield from self.admit(token, record)  # Its marks are final from here on.
        retirement, self._has_retired = Retirement(self._ballot, self._successor, self.terms.holders), True
        yield m.Retire(record.share_set.id, self.require_master().sign(retirement))
        self._leavers[token.identity] = record.holder
        return record.holder, "retired its old share"

    def _activate(self, token: Token) -> Script[Did]:
        record = self.record_of(token)
        waits = token.identity in self._stayers and not self._stayers & {
            each.identity for each in self.standing().again
        }
        if record is None or (waits and self._step == ACTIVATE):
            return None
        if record in token.info.staged:
            self.require_heir(token)
            yield from self.approve(token, record.holder.label)
            yield from self.activate(token, record)
        self.save(self.with_confirmed(self.keyring, record.holder))
        self._leavers.pop(token.identity, None)
        return record.holder, "is in force"

    def _erase(self, token: Token) -> Script[Did]:
        old = token.info.share
        if old is None or not self.share_set.follows(old.share_set):
            return None
        if not token.info.erased:
            yield from self.approve(token, old.holder.label)
            yield m.Erase(self.keyring.handover or Handover(self.share_set, ()))
        return old.holder, "erased its old share"

    def _advance(self) -> None:
        if self._earlier_handover and self._step in (APPROVE, RETIRE):
            self._step = STAGE
            self.round += 1
        if self._step in (NAME, ERASE) or self.standing().missing > 0:
            return
        if self._step == APPROVE:
            self._choose_successor()
        elif self._step == RETIRE or (self._step == STAGE and self._earlier_handover):
            self._hand_over()
            self._step = RETIRE
        self._step += 1
        self.round += 1

    def _choose_successor(self) -> None:
        master, new_set, old = self.require_master(), self._recipients.new_set, self.share_set
        self.save(self.certified(self.keyring))  # The new tokens will ask for the certificate.
        if self._unfinished:
            self._successor = self._unfinished.successor
            return
        serial = max(old.serial + 1, int(self.context.clock()))
        self._successor, self._dealt = master.deal(new_set.threshold, new_set.shares, serial, old.line)

    def _hand_over(self) -> None:
        successor, keyring = self._successor, self.caught_up()
        assert successor is not None
        self._old_holders = keyring.holders
        if self._earlier_handover:
            keyring = keyring.with_handover(self._earlier_handover)
            self.master = self.master or Master.combine(successor, self._new_shares.values())
        master = self.require_master()
        keyring = keyring.with_handover(
            master.sign(Handover(successor, keyring.marks, master.seal(successor)))
        )
        keyring = replace(keyring, holders=self.terms.holders)
        for holder in self._done[STAGE].values():
            keyring = self.with_confirmed(keyring, holder)
        self.save(self.certified(keyring))
        self.notice(f"the new set ({successor}) is in force, and the old one can grant no more")

    def commit(self) -> None:
        super().commit()
        holders = self.keyring.holders
        settled = {*(each.identity for each in holders), *self._done[ERASE]}
        self.result = {
            "holders": [each.label for each in holders],
            "erased": [each.label for each in self._done[ERASE].values()],
            "superseded": [each.label for each in self._old_holders if each.identity not in settled],
        }

    def if_abandoned(self) -> list[str]:
        staged = ", ".join(quoted(holder.label) for holder in self._staged_on.values())
        if self._step >= ACTIVATE:
            return [
                "the new set is in force; a new token that still shows as staged joins it at its next unlock"
            ]
        if self._has_retired or self._unfinished:
            return [
                "an old token is retired: reset no token, and run the same `leafsign reshare` again to finish"
            ]
        return (
            [f"the old set still unlocks; the shares staged on {staged} stay sealed, and give nothing"]
            if staged
            else []
        )

    def wipe(self) -> None:
        super().wipe()
        self._dealt, self._new_shares = [], {}

    def secrets(self) -> list[Secret]:
        return [*super().secrets(), *self._dealt, *self._new_shares.values()]


@dataclass(frozen=True)
class _Step:
    wanted: str
    take: Callable[[Reshare, Token], Script[Did]]


_STEPS = (
    _Step("to be named as new holders (with --new-token; no PIN yet)", Reshare._name),
    _Step("of the current set to approve", Reshare._approve),
    _Step("of the new set to store a share and have it read back", Reshare._stage),
    _Step("of the old set to be retired", Reshare._retire),
    _Step("of the new set to be put in force", Reshare._activate),
    _Step("of the old set to be erased", Reshare._erase),
)
