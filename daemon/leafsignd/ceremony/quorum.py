"""The ceremonies of one quorum: unlock, key creation, export and revocation."""

from leafsign_core.custody import Holder, ShareRecord
from leafsign_core.terms import Proposal
from leafsignd.ceremony import tokens
from leafsignd.ceremony.base import Standing
from leafsignd.ceremony.context import Context
from leafsignd.ceremony.gathering import Gathering
from leafsignd.ceremony.tokens import NOT_IN_FORCE, Script, Token
from leafsignd.policy import Caller


class Quorum(Gathering):
    """M holders approve, and then `needed` tokens act. A token that can act at once need not come back."""

    ACT = ""  # What tokens are wanted for, once a quorum has approved.

    def __init__(self, context: Context, proposal: Proposal, opener: Caller) -> None:
        super().__init__(context, proposal, opener)
        self.approvals: dict[bytes, Holder] = {}
        self._acted: set[bytes] = set()

    @property
    def has_quorum(self) -> bool:
        return len(self.approvals) >= self.share_set.threshold

    def needed(self) -> int:
        return self.share_set.threshold

    def has_acted(self, holder: Holder) -> bool:
        return holder.identity in self._acted

    def act(self, token: Token, record: ShareRecord) -> Script[bool]:
        """False if the token must wait for the quorum."""
        yield from ()
        return True

    def standing(self) -> Standing:
        approved = tuple(self.approvals.values())
        others = tuple(each for each in self.keyring.holders if each.identity not in self.approvals)
        if not self.has_quorum:
            return Standing("to approve", self.share_set.threshold - len(approved), approved, (), others)
        acted = tuple(filter(self.has_acted, approved))
        again = tuple(each for each in approved if each not in acted)
        missing = max(0, self.needed() - len(acted))
        return Standing(self.ACT if missing else "to approve", missing, acted, again, others, 2, 2)

    def lapse(self) -> None:
        super().lapse()
        self.approvals, self._acted = {}, set()

    def visit(self, token: Token) -> Script[str]:
        record = self.record_of(token)
        if record is None:
            tokens.require_later(token, self.share_set)
            return NOT_IN_FORCE
        holder = record.holder
        if token.identity in self.approvals and (self.has_acted(holder) or not self.has_quorum):
            return "has already been counted"
        yield from self.admit(token, record)
        self.approvals[token.identity] = holder
        acted = yield from self.act(token, record)
        if acted:
            self._acted.add(token.identity)
        return "accepted" if acted else "approved, and is wanted again once a quorum has"

    def commit(self) -> None:
        self.conclude(self.caught_up())
