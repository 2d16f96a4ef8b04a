"""Who gets the shares of a new set."""

from collections.abc import Collection

from leafsign_core.custody import Holder
from leafsign_core.errors import TokenError
from leafsign_core.keyring import check_label
from leafsign_core.terms import NewSet, Recipient
from leafsign_core.text import quoted
from leafsignd.ceremony.tokens import Token


class Recipients:
    """A share number is bound to one token for good. Two tokens with one share would let quorums miss."""

    def __init__(self, new_set: NewSet, before: Collection[Holder] = ()) -> None:
        self.new_set = new_set
        # A newcomer is not given the label of a holder who may be staying, or leaving.
        numbered = (f"holder {number}" for number in range(1, new_set.shares + len(before) + 1))
        old_labels = {holder.label for holder in before}
        self._names = new_set.holders or [name for name in numbered if name not in old_labels]
        self.listed: tuple[Recipient, ...] = ()

    @property
    def holders(self) -> dict[bytes, Holder]:
        return {each.holder.identity: each.holder for each in self.listed}

    @property
    def missing(self) -> int:
        return self.new_set.shares - len(self.listed)

    def offer(self, token: Token) -> Holder:
        """The place that this token has, or would get now."""
        if token.identity in self.holders:
            return self.holders[token.identity]
        if not self.missing:
            raise TokenError(
                f"all {self.new_set.shares} shares have their token", "present one of those again"
            )
        if (
            token.user
            and sum(each.named_by == token.user for each in self.listed) + 1 == self.new_set.threshold > 1
        ):
            raise TokenError(
                f"with this token, user {quoted(token.user)} alone would have a quorum of the new shares",
                "have each holder join as their own user, or have the opener present the token",
                code="too-many-shares",
            )
        # Labels that would be shown alike are one label.
        taken = {quoted(each.holder.label) for each in self.listed}
        free = [name for name in self._names if quoted(name) not in taken]
        own = token.info.shown.holder.label if token.info.shown and token.info.has_pin else None
        keeps_own = own and (own in free if self.new_set.holders else quoted(own) not in taken)
        label = token.choices.label or (own if own and keeps_own else next(iter(free), ""))
        check_label(label)
        if quoted(label) in taken or (self.new_set.holders and label not in free):
            choice = (
                f"choose from: {', '.join(map(quoted, free))}"
                if self.new_set.holders
                else "choose another --label"
            )
            raise TokenError(
                f"{quoted(label)} is taken, or is not a selected holder", choice, code="bad-label"
            )
        return Holder(len(self.listed) + 1, token.identity, label)

    def add(self, token: Token) -> Holder:
        holder = self.offer(token)
        if token.identity not in self.holders:
            self.listed += (Recipient(holder, token.user),)
        return holder
