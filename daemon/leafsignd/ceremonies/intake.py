"""Who gets the shares of a new set."""

from collections.abc import Collection

from leafsign_core.errors import TokenError
from leafsign_core.keyring import check_label, short
from leafsign_core.terms import SetTerms
from leafsignd.ceremonies.visits import Visitor
from leafsignd.state import Holder


def describe_set(terms: SetTerms) -> str:
    text = str(terms)
    if terms.is_minority:
        text += " (a minority quorum: a restored disk or a second signer can reuse a leaf)"
    return text + (f", holders from selection {terms.selection}" if terms.selection else "")


class Intake:
    """A share number is bound to one token for good. Two tokens with one share would let quorums miss."""

    def __init__(self, terms: SetTerms, before: Collection[Holder] = ()) -> None:
        self.terms = terms
        # A newcomer is not given the label of a holder who may be staying, or leaving.
        numbered = (f"holder {number}" for number in range(1, terms.shares + len(before) + 1))
        old_labels = {holder.label for holder in before}
        self._names = terms.holders or [name for name in numbered if name not in old_labels]
        self.holders: dict[bytes, Holder] = {}

    def __str__(self) -> str:
        return ", ".join(f'"{each.label}" ({short(each.identity)})' for each in self.holders.values())

    @property
    def missing(self) -> int:
        return self.terms.shares - len(self.holders)

    def offer(self, token: Visitor) -> Holder:
        """The place that this token has, or would get now."""
        if token.identity in self.holders:
            return self.holders[token.identity]
        if not self.missing:
            raise TokenError(f"all {self.terms.shares} shares have their token", "present one of those again")
        taken = {holder.label for holder in self.holders.values()}
        free = [name for name in self._names if name not in taken]
        own = token.info.shown.label if token.info.shown and token.info.has_pin else None
        keeps_own = own in free if self.terms.holders else own not in taken
        label = token.label or (own if own and keeps_own else free[0])
        check_label(label)
        if label in taken or (self.terms.holders and label not in free):
            choice = f"choose from: {', '.join(free)}" if self.terms.holders else "choose another --label"
            raise TokenError(f'"{label}" is taken, or is not a selected holder', choice, code="bad-label")
        return Holder(len(self.holders) + 1, token.identity, label)

    def enrol(self, token: Visitor, label: str) -> Holder:
        holder = self.offer(token)
        if holder.label != label:
            raise TokenError(
                f'another token became "{label}" meanwhile', "present this one again", code="present-again"
            )
        self.holders[token.identity] = holder
        return holder
