"""What all ceremonies share: terms, approvals, and the way to their end.

Invariants:
- A token is asked for nothing until its holder has approved the terms as they stand, on the token.
- When the terms change, every approval lapses, and the shares that came with them are wiped.
"""

import os
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from leafsign_core import wording
from leafsign_core.admin import Failure
from leafsign_core.custody import Holder, Revocation
from leafsign_core.link import messages as m
from leafsign_core.memory import Secret
from leafsign_core.terms import Proposal, Terms
from leafsign_core.witness import WitnessMark, WitnessRule, cluster_of
from leafsignd.audit_key import AuditKey
from leafsignd.ceremony.building import TopTrees
from leafsignd.ceremony.context import Context
from leafsignd.ceremony.master import Master
from leafsignd.ceremony.tokens import ForHolder, Script, Token
from leafsignd.keyring import Key, Keyring
from leafsignd.policy import Caller


@dataclass(frozen=True)
class Standing:
    """The step under way. `missing` tokens must still do it: those in `again`, or any of `others`."""

    text: str
    missing: int
    joined: tuple[Holder, ...] = ()
    again: tuple[Holder, ...] = ()
    others: tuple[Holder, ...] = ()
    number: int = 1
    of: int = 1


class Ceremony:
    """Tokens `visit` until none is missing. Then come `prepare`, `trees.build` and `commit`.

    Visits may interleave. When `round` rises, tokens that have been may be wanted again, and any other visit
    under way must start over, because what it read at its start may no longer hold.
    """

    def __init__(self, context: Context, proposal: Proposal, opener: Caller) -> None:
        self.context, self.proposal, self.opener = context, proposal, opener
        self.nonce = os.urandom(16)
        self.state, self.code = "open", ""
        self.failure: Failure | None = None
        self.round = 0
        self.touched = False  # Whether any holder's approval has counted.
        self.anchored: set[bytes] = set()  # The tokens that said so at their last visit.
        self.notices: list[str] = []
        self.left_behind: list[str] = []
        self.result: dict[str, object] = {}
        self.sealed_export = b""
        self.certificate = context.certificate
        self.shares: dict[int, Secret] = {}
        self.master: Master | None = None
        self.trees = TopTrees()
        self._logged_terms = b""

    @property
    def id(self) -> str:
        return self.nonce.hex()

    @property
    def keyring(self) -> Keyring:
        return self.context.require()

    @cached_property
    def terms(self) -> Terms:
        return self.draft_terms()

    def draft_terms(self) -> Terms:
        """The terms as what is known now would have them."""
        raise NotImplementedError

    def terms_for(self, keyring: bytes, share_set: bytes, **particulars: Any) -> Terms:
        signer, opener = self.context.identity.identity, self.opener.name[:64]
        return Terms(self.proposal.purpose, self.nonce, signer, opener, keyring, share_set, **particulars)

    def standing(self) -> Standing:
        raise NotImplementedError

    def look(self, token: Token) -> None:
        """Before any PIN: refuse the token, or let the terms take in what it knows."""
        raise NotImplementedError

    def visit(self, token: Token) -> Script[str]:
        """Follows `look`. Returns what came of it, in words that follow the token's name."""
        raise NotImplementedError

    def named(self) -> tuple[Holder, ...]:
        return self.terms.holders

    def awaits_opener(self) -> bool:
        return False

    def approve_as_opener(self) -> None: ...

    def floor_before(self, key: Key) -> int:
        """The key's floor, were it not for what this ceremony has asked for."""
        return key.floor

    def revise(self) -> None:
        if (terms := self.draft_terms()) != self.terms:
            self.terms = terms
            self.lapse()

    def lapse(self) -> None:
        """Every approval is void."""
        self.wipe()
        self.round += 1

    def approve(self, token: Token, label: str) -> Script[None]:
        """Have the holder approve the terms on the token, and hear from the token that they are these."""
        if token.approved:
            return
        if not token.info.tries:
            raise m.Refusal("blocked", 0).error()
        token.require_able_to_read(key.descriptor for key in self.terms.keys)
        yield ForHolder("approve", label)
        yield self.confirmation(token)
        token.approved = self.touched = True
        if self._logged_terms != self.terms.digest:
            self._logged_terms = self.terms.digest
            words = wording.in_one_line(self.terms)
            self.context.record("terms", ceremony=self.id, terms=words, digest=self.terms.digest.hex())

    def confirmation(self, token: Token) -> m.Confirm:
        rule = self.witness_rule() if token.can_remember else None
        return m.Confirm(self.terms.digest, self.revocations(), rule)

    def witness_rule(self) -> WitnessRule | None:
        """The rule that tokens learn when they confirm the terms."""
        return self.keyring.witness

    def require_heir(self, token: Token) -> None:
        """For a token whose share is to come into force. Otherwise a new set would be a way around the witness."""
        if cluster_of(self.witness_rule()):
            token.require_able_to_remember()

    def revocations(self) -> tuple[Revocation, ...]:
        return ()

    def notice(self, text: str, event: str = "notice", **fields: object) -> None:
        if text not in self.notices:
            self.notices.append(text)
            self.context.record(event, ceremony=self.id, text=text, **fields)

    def notice_oddities(self, key: Key) -> None:
        if key.name != key.descriptor.name:
            self.notice(
                f'two keys are called "{key.descriptor.name}", and one is "{key.name}" here: compare their '
                "fingerprints with the devices' before you sign"
            )
        if key.takes_hours:
            self.notice(
                f'key "{key.name}" takes hours to build; `leafsign unlock --key {key.name}` does that'
            )

    def with_confirmed(self, keyring: Keyring, holder: Holder) -> Keyring:
        return keyring.with_confirmed(holder, self.context.clock(), holder.identity in self.anchored)

    def require_master(self) -> Master:
        if self.master is None:
            self.master = Master.combine(self.keyring.share_set, self.shares.values())
        return self.master

    def certified(self, keyring: Keyring) -> Keyring:
        """A quorum has given this signer its shares, so all the keyring's tokens may from now on."""
        if self.certificate is None or self.certificate.line != keyring.share_set.line:
            self.certificate = self.require_master().certify(
                self.context.identity.identity, keyring.share_set.line
            )
        return replace(keyring, certificate=self.certificate)

    def save(self, keyring: Keyring) -> None:
        """Every floor that rises goes on the record, so the log alone shows which leaves are not safe."""
        before = self.context.keyring
        self.context.save(keyring, self.if_abandoned)
        for key in keyring.keys:
            if key.floor > (before.by_id[key.id].floor if before and key.id in before.by_id else 0):
                self.context.record(
                    "mark", ceremony=self.id, key=key.name, key_id=key.id.hex(), mark=key.floor
                )
        rule = keyring.witness
        if rule != (before.witness if before else None):
            cluster, serial = cluster_of(rule).hex() or None, rule.serial if rule else None
            self.context.record("witness-rule", ceremony=self.id, cluster=cluster, serial=serial)

    def wanted_trees(self) -> list[Key]:
        return []

    def prepare(self) -> None:
        self.trees.plan(self.require_master(), self.wanted_trees(), self.context.keeper.has_nodes)

    def commit(self) -> None:
        self.conclude(self.keyring)

    def conclude(self, keyring: Keyring) -> None:
        """Store the keyring with the public keys that were built, then their caches."""
        keyring = self.certified(self.trees.with_public_keys(keyring))
        if not keyring.audit_key:
            keyring = replace(keyring, audit_key=AuditKey(self.require_master().audit_seed()).public)
        for key in keyring.by_name.values() if self.context.witness else ():
            if key.floor > key.witnessed_mark:  # Also for a key that was used before, or by another tool.
                mark = self.require_master().sign(WitnessMark(key.id, key.floor))
                keyring = keyring.with_key(replace(key, witnessed=mark))
        self.save(keyring)
        for key, nodes in self.trees.grown:
            self.context.keeper.save_nodes(key, nodes)
            public_key = keyring.by_id[key.id].public_key.hex()
            self.context.record("key", key=key.name, key_id=key.id.hex(), public_key=public_key)

    def if_abandoned(self) -> list[str]:
        """What has been wasted, or left on tokens, if the ceremony ends here."""
        return []

    def secrets(self) -> list[Secret]:
        return [*self.shares.values(), *([self.master.seed] if self.master else [])]

    def close(self) -> None:
        if self.state != "done":
            self.left_behind = self.if_abandoned()
            self.notices += self.left_behind
        self.wipe()
        self.trees.close()

    def wipe(self) -> None:
        for secret in self.secrets():
            secret.wipe()
        self.shares, self.master = {}, None
