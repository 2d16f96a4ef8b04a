"""Init, and restoring a backup: a seed is dealt to N blank tokens.

A new seed is worth nothing yet, so `init` deals to each token as it comes. A backup's seed is dealt only when
all N tokens are named in the terms, and the opener has seen any that other users named.
"""

import os
from collections.abc import Sequence
from dataclasses import replace

from leafsign_core.custody import Handover, Holder, ShareRecord
from leafsign_core.errors import BadInput, TokenError
from leafsign_core.keyring import Mark
from leafsign_core.link import messages as m
from leafsign_core.memory import Secret
from leafsign_core.terms import KeyTerms, Proposal, Terms, WitnessTerms
from leafsign_core.text import quoted
from leafsign_core.witness import WitnessRule, cluster_of
from leafsignd.ceremony import tokens
from leafsignd.ceremony.backup import Backup, vouched_floors
from leafsignd.ceremony.base import Ceremony, Standing
from leafsignd.ceremony.context import Context
from leafsignd.ceremony.master import Master
from leafsignd.ceremony.recipients import Recipients
from leafsignd.ceremony.tokens import Script, Token
from leafsignd.keyring import Key, Keyring
from leafsignd.policy import Caller


class _Enrol(Ceremony):
    def deal(
        self, master: Master, keys: tuple[Key, ...], serial: int, line: int, cluster: bytes = b""
    ) -> None:
        new_set = self.proposal.new_set
        if new_set is None:
            raise BadInput("a new set needs a threshold and a number of shares")
        self.master, self.recipients = master, Recipients(new_set)
        share_set, self._dealt = master.deal(new_set.threshold, new_set.shares, serial, line)
        rule = master.sign(WitnessRule(1, cluster, line=line)) if cluster else None
        keyring = Keyring(share_set, keys=keys, witness=rule)
        self._handover = master.sign(Handover(share_set, keyring.marks, master.seal(share_set)))
        self.certificate = None
        self._keyring = self.certified(keyring.with_handover(self._handover))

    @property
    def keyring(self) -> Keyring:
        """It reaches the disk only when every token has its share."""
        return self._keyring

    def draft_terms(self) -> Terms:
        share_set = self.keyring.share_set
        keys = tuple(KeyTerms(key.descriptor, key.name, key.floor) for key in self.keyring.keys)
        return self.terms_for(share_set.keyring, share_set.id, keys=keys, new_set=self.recipients.new_set)

    def named(self) -> tuple[Holder, ...]:
        return tuple(self.recipients.holders.values())

    def standing(self) -> Standing:
        joined = self.keyring.holders
        again = tuple(holder for holder in self.named() if holder not in joined)
        return Standing("to receive a share", self.recipients.new_set.shares - len(joined), joined, again)

    def look(self, token: Token) -> None:
        if token.info.shown and token.identity not in self.recipients.holders:
            raise TokenError(
                f"{token} is in use, and is never overwritten",
                "use a blank token; `leafsign recover` brings its keyring back, and `leafsign token reset` frees it",
                code="token-in-use",
            )
        self.require_heir(token)
        token.require_room(shares=self.recipients.new_set.shares)
        token.require_room_for(self.keyring.keys)

    def visit(self, token: Token) -> Script[str]:
        offered = self.recipients.offer(token)
        if offered in self.keyring.holders:
            return "has already been counted"
        yield from self.approve(token, offered.label)
        if self.recipients.offer(token).label != offered.label:
            raise TokenError(
                f"another token became {quoted(offered.label)} meanwhile",
                "present this one again",
                code="present-again",
            )
        holder = self.recipients.add(token)
        record = self.require_master().sign(ShareRecord(self.keyring.share_set, holder))
        if token.info.in_force != record:  # Or else only its last reply was lost.
            yield from tokens.stage(record, self._dealt[holder.index - 1])
            if self.witness_rule():
                yield self.confirmation(token)  # A blank token could not keep the rule.
            yield m.Activate(self._handover)
        self._keyring = self.with_confirmed(self.keyring, holder)
        return f"is now {quoted(holder.label)}"

    def wanted_trees(self) -> list[Key]:
        return list(self.keyring.keys)

    def commit(self) -> None:
        self.conclude(self.keyring)
        self.result = {"keys": list(self.keyring.by_name)}

    def if_abandoned(self) -> list[str]:
        if self.context.keyring and self.context.keyring.share_set == self.keyring.share_set:
            return ["this signer has taken up the new set, and its tokens unlock: reset none"]
        reached = ", ".join(quoted(holder.label) for holder in self.keyring.holders)
        return (
            [f"{reached} got a share of a set that this signer did not take up: reset those tokens"]
            if reached
            else []
        )

    def wipe(self) -> None:
        super().wipe()
        self._dealt = []

    def secrets(self) -> list[Secret]:
        return [*super().secrets(), *self._dealt]


class Init(_Enrol):
    def __init__(self, context: Context, proposal: Proposal, opener: Caller) -> None:
        super().__init__(context, proposal, opener)
        context.keeper.require_empty()
        if proposal.new_key is None:
            raise BadInput("a new keyring needs a key")
        key = Key(proposal.new_key.with_salt(os.urandom(16)), proposal.new_key.name)
        self.deal(Master(Secret.random(32)), (key,), max(1, int(context.clock())), line=0)


class Restore(_Enrol):
    """No quorum vouches for the marks here, so the operator must, key by key.

    The new set starts a line of its own. So no signer of the old line takes it for a reshare's, and no signer
    that the old line certified is trusted. A backup has no witness rule, so only the disk's is carried over.
    """

    def __init__(self, context: Context, proposal: Proposal, opener: Caller, shares: Sequence[bytes]) -> None:
        super().__init__(context, proposal, opener)
        backup = Backup.combine(shares)
        master, disk = Master(Secret.of(backup.seed)), context.keyring
        if context.keeper.keyring_id() not in (b"", master.keyring_id):
            raise BadInput("the backup is of another keyring than this daemon's", "use an empty state folder")
        if proposal.survived_in not in (b"", master.keyring_id):
            raise TokenError(
                "a token that is in use belongs to another keyring", "leave it out", code="token-in-use"
            )
        known = disk or Keyring(master.deal(1, 1, 0, 0)[0])
        for mark in backup.keys:
            known = known.with_floor(mark.descriptor, mark.mark)
        for mark in proposal.survived:
            known = known.with_floor(mark.descriptor, mark.mark)
        floors = vouched_floors(
            {name: Mark(key.descriptor, key.floor) for name, key in known.by_name.items()}, proposal
        )
        if context.unlocked:
            raise BadInput("the daemon is unlocked", "run `leafsign lock` first")
        keys = tuple(
            Key(key.descriptor, name, floors[name], top=key.top) for name, key in known.by_name.items()
        )
        serial = max(backup.serial + 1, known.share_set.serial + 1, int(context.clock()))
        self.deal(master, keys, serial, line=serial, cluster=cluster_of(known.witness))
        self._opener_approved = False

    def draft_terms(self) -> Terms:
        cluster = cluster_of(self.keyring.witness)
        witness = WitnessTerms(cluster) if cluster else None
        return replace(super().draft_terms(), recipients=self.recipients.listed, witness=witness)

    def lapse(self) -> None:
        """The terms change only while tokens are being named, before any approval. The seed stays."""
        self.round += 1

    def awaits_opener(self) -> bool:
        by_others = any(each.named_by for each in self.recipients.listed)
        return by_others and not self.recipients.missing and not self._opener_approved

    def approve_as_opener(self) -> None:
        if self.awaits_opener():
            self._opener_approved = True
            self.round += 1

    def standing(self) -> Standing:
        if self.recipients.missing:
            return Standing(
                "to be named as new holders (no PIN yet)", self.recipients.missing, self.named(), of=2
            )
        return replace(super().standing(), number=2, of=2)

    def visit(self, token: Token) -> Script[str]:
        named = token.identity in self.recipients.holders
        holder = self.recipients.add(token)
        self.revise()
        if self.recipients.missing or self.awaits_opener():
            return "has already been counted" if named else f"is named as new holder {quoted(holder.label)}"
        return (yield from super().visit(token))
