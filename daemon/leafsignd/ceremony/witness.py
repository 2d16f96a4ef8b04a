"""Adopting and dropping a witness: the two ceremonies that sign a `WitnessRule`.

Invariants:
- A rule is signed only once a quorum has approved terms that say so, and its tokens hold the rule before it.
- It is on the disk before any token is given it. From then on it spreads, even if the ceremony is abandoned.
- A rule that is new to this signer voids the approvals so far, so every token that counts holds the newest.
"""

from typing import Any

from leafsign_core.custody import ShareRecord
from leafsign_core.errors import NotAllowed
from leafsign_core.terms import Proposal, WitnessTerms
from leafsign_core.witness import WitnessRule, cluster_of
from leafsignd.ceremony import tokens
from leafsignd.ceremony.context import Context
from leafsignd.ceremony.quorum import Quorum
from leafsignd.ceremony.tokens import Script, Token
from leafsignd.policy import Caller


class WitnessQuorum(Quorum):
    """`found` is the newest rule that this ceremony did not make."""

    def __init__(self, context: Context, proposal: Proposal, opener: Caller) -> None:
        super().__init__(context, proposal, opener)
        self.found = self.keyring.witness

    @property
    def has_decided(self) -> bool:
        return self.keyring.witness != self.found

    def meet_rule(self) -> None:
        self.found = self.keyring.witness
        self.lapse()

    def decide(self, token: Token, cluster: bytes) -> Script[None]:
        """For when a quorum has approved. The token has stored the rule when this returns."""
        if not self.has_decided:
            rule = WitnessRule(self.found.serial + 1 if self.found else 1, cluster, line=self.share_set.line)
            self.save(self.keyring.with_witness(self.require_master().sign(rule)))
        yield self.confirmation(token)


class DropWitness(WitnessQuorum):
    """It asks nothing of the witness.

    With no witness in sight it signs nothing, and only spreads an earlier drop. A drop that was signed ahead of
    its adoption could be kept by one holder, and used against that adoption later.
    """

    ACT = "to store that the witness is dropped"

    def particulars(self) -> dict[str, Any]:
        cluster = cluster_of(self.found)
        return {"witness": WitnessTerms(cluster) if cluster else None}

    def needed(self) -> int:
        return self.share_set.witnesses

    def check(self, token: Token, record: ShareRecord) -> None:
        tokens.refuse_retired(token, record)
        token.require_able_to_remember()

    def meet_rival(self, token: Token, rival: WitnessRule) -> None:
        self.notice(f"{token} remembers another witness, {rival.cluster.hex()}, which is dropped too")

    def act(self, token: Token, record: ShareRecord) -> Script[bool]:
        if not self.terms.witness:
            return True
        if not self.has_quorum:
            return False
        yield from self.decide(token, b"")
        return True

    def commit(self) -> None:
        super().commit()
        self.result = {"dropped": cluster_of(self.found).hex() or None}

    def if_abandoned(self) -> list[str]:
        if not self.has_decided:
            return []
        return ["the witness is dropped here, but too few tokens may know that: run the command again"]


def witness_required(required: bytes, own: bytes) -> NotAllowed:
    has = f"is configured for {own.hex()}" if own else "has no [witness] in its configuration"
    return NotAllowed(
        f"this keyring signs only under witness {required.hex()}, and this signer {has}",
        "put that etcd cluster in [witness], or have a quorum run `leafsign witness drop`; "
        "if one already has, begin with a token that took part",
        code="witness-required",
    )
