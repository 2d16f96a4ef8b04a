"""A command takes part only in the ceremony that its own arguments describe. No I/O."""

import hashlib
from collections.abc import Collection, Mapping

from leafsign_core import wording
from leafsign_core.admin import View
from leafsign_core.errors import BadInput
from leafsign_core.keyring import short
from leafsign_core.link.messages import Info
from leafsign_core.terms import KeyTerms, Proposal, Terms
from leafsign_core.text import quoted


def differs(terms: Terms, how: str) -> BadInput:
    return BadInput(
        f"another ceremony is open, {how}: {wording.in_one_line(terms)}",
        "nothing was approved; find out who opened it, and end it with `leafsign cancel`",
        code="ceremony-open",
    )


def require_as_proposed(proposal: Proposal, view: View, *, opened_here: bool) -> None:
    terms = view.terms
    if terms.purpose != proposal.purpose or not all(
        check(proposal, terms) for check in (_same_set, _same_new_key, _same_leaves, _same_target)
    ):
        raise differs(terms, "not the one that this command describes")
    # A bare `unlock` joins any unlock that is open.
    if (
        terms.purpose == "unlock"
        and (opened_here or proposal != Proposal("unlock"))
        and not _same_lease(proposal, terms)
    ):
        raise differs(terms, "with another lease than this command's")


def require_recipients(view: View, own: Mapping[bytes, tuple[Info, str | None]]) -> None:
    """`own` has the tokens that this command wants shares on, by identity, with the label given for each."""
    terms = view.terms
    # The token holds the signer to the terms, and to nothing else in the view. Only `init` lists none there.
    named = {each.identity: each.label for each in (view.named if terms.purpose == "init" else terms.holders)}
    if terms.new_set is None:
        return
    if terms.successor and (
        blank := [each for each, (info, _) in own.items() if not info.record_in(terms.successor)]
    ):
        raise BadInput(
            f"an interrupted reshare must be finished first, and token {short(blank[0])} is not one of its new tokens",
            "repeat the command with that reshare's tokens, or leave out every token that it retired",
            code="ceremony-open",
        )
    if len({*named, *own}) > terms.new_set.shares:
        raise differs(terms, "with other new holders than this command's")
    for identity, (_, label) in own.items():
        if label and named.get(identity, label) != label:
            raise differs(terms, f"in which {quoted(label)} is called {quoted(named[identity])}")


def require_labels(view: View, labels: Collection[str]) -> None:
    """For a command that has a label for every share, though its tokens come one at a time."""
    new_set = view.terms.new_set
    if new_set and len(labels) >= new_set.shares and any(each.label not in labels for each in view.named):
        raise differs(view.terms, "with other new holders than this command's")


def unexplained_skips(terms: Terms, info: Info) -> list[KeyTerms]:
    """The skips in the terms that this token's own marks do not bear out."""
    marks = {mark.descriptor.id: mark.mark for mark in info.keys}

    def is_borne_out(key: KeyTerms) -> bool:
        own = marks.get(key.descriptor.id, 0)
        return own > key.floor and key.skip_to - own <= key.descriptor.sixteenth

    return [key for key in terms.keys if key.skip_to and not is_borne_out(key)]


def _same_set(proposal: Proposal, terms: Terms) -> bool:
    ours, theirs = proposal.new_set, terms.new_set
    if not (ours and theirs):
        return ours == theirs
    labels = {holder.label for holder in terms.holders}
    if ours.holders and not labels <= set(ours.holders):
        return False
    return (
        (ours.threshold, ours.shares) == (theirs.threshold, theirs.shares)
        if terms.successor
        else ours == theirs
    )


def _same_new_key(proposal: Proposal, terms: Terms) -> bool:
    if terms.purpose not in ("init", "key create", "key import"):
        return True
    descriptor = terms.keys[0].descriptor
    if terms.purpose == "key import":
        return descriptor == proposal.imported
    if proposal.new_key:
        return descriptor == proposal.new_key.with_salt(descriptor.salt) and not terms.keys[0].floor
    return [descriptor] == [mark.descriptor for mark in proposal.survived]


def _same_leaves(proposal: Proposal, terms: Terms) -> bool:
    given = {each.key: each.leaf for each in proposal.next_leaves}
    vouched = {key.name: key.floor for key in terms.keys if not key.skip_to}
    return vouched == given or not (given or terms.purpose == "restore")


def _same_target(proposal: Proposal, terms: Terms) -> bool:
    ticket = proposal.ticket and hashlib.sha256(proposal.ticket).digest()
    return (ticket, proposal.revoke) == (terms.ticket, terms.revoke)


def _same_lease(proposal: Proposal, terms: Terms) -> bool:
    def most(key: KeyTerms) -> int:
        return proposal.signatures or key.descriptor.params.default_lease * key.descriptor.params.per_leaf

    named = not proposal.keys or {key.name for key in terms.keys} <= set(proposal.keys)
    return named and all(key.signatures <= most(key) for key in terms.keys)
