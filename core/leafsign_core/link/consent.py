"""What a holder's approval allows. No I/O.

Invariants:
- A share goes only to a signer that the keyring has certified and not revoked, or to the new signer that the
  terms of a recovery name. A recovery can read shares, and change nothing.
- Every request of the signer lies inside the approved terms.
- A share is stored, retired, put in force or erased only on a record that the keyring has signed.
- A token that remembers a witness gives nothing to an unlock that is not under it. It grants leaves under a
  witness only once it remembers that one.
"""

from leafsign_core.custody import SHORT_ID, Certificate
from leafsign_core.link import messages as m
from leafsign_core.link.messages import need
from leafsign_core.terms import FIRST_SHARES, Terms
from leafsign_core.witness import cluster_of, newest

# The requests that each purpose allows. A quorum's ceremony also puts in force a share that missed its turn.
_QUORUM = (m.Confirm, m.ReadShare, m.Activate)
_ALLOWED: dict[str, tuple[type[m.Request], ...]] = {
    "init": (m.Confirm, m.Stage, m.Activate),
    "restore": (m.Confirm, m.Stage, m.Activate),
    "recover": (m.Confirm, m.ReadShare),
    "unlock": (*_QUORUM, m.Reserve),
    "key create": (*_QUORUM, m.Reserve),
    "key import": (*_QUORUM, m.Reserve),
    "export": (*_QUORUM, m.Deliver),
    "revoke": (*_QUORUM, m.Revoke),
    "witness drop": _QUORUM,
    "reshare": (*_QUORUM, m.Promise, m.Stage, m.Retire, m.Erase),
}


def review(info: m.Info, terms: Terms, signer: bytes, certificate: Certificate | None) -> str:
    """Refuse terms that this token must not serve, or say how it knows the signer at the tunnel's other end.

    blank:     it has nothing to give.
    certified: the keyring vouches for the signer.
    new:       nobody does, and the terms are a recovery that names it.
    adopted:   its share is of version 1, and this is the first signer that it has served since its upgrade.
    """
    need(terms.signer == signer and terms.is_complete, "not-approved")
    if not info.records:
        need(terms.new_set, "wrong-set")
        return "blank"
    home = info.records[0].share_set
    need(terms.keyring == home.keyring, "in-use")
    need(terms.purpose not in FIRST_SHARES or terms.share_set == home.id, "in-use")
    need(all(each.signer != signer[:SHORT_ID] for each in info.revoked), "revoked-signer")
    authority = next((each.share_set.authority for each in info.records if each.share_set.authority), b"")
    authority = authority or info.authority
    if (
        certificate
        and (certificate.signer, certificate.line) == (signer, home.line)
        and authority in (b"", certificate.authority_id)
        and certificate.is_genuine(home.keyring)
    ):
        return "certified"
    if terms.purpose == "recover":
        return "new"
    need(
        not home.is_certified and (info.adopted == signer or not (info.adopted or authority)),
        "unknown-signer",
    )
    return "adopted"


def permit(info: m.Info, identity: bytes, terms: Terms, request: m.Request) -> None:
    """Refuse a request of the signer that the approved terms do not cover."""
    need(isinstance(request, _ALLOWED[terms.purpose]), "not-approved")
    need(_is_covered(info, identity, terms, request), "not-approved")
    need(terms.purpose != "unlock" or _is_under_witness(info, terms, request), "witness")


def _is_under_witness(info: m.Info, terms: Terms, request: m.Request) -> bool:
    """Not checked with the terms: a token that missed a drop hears of it only in `Confirm`."""
    remembered = cluster_of(newest(info.witness, request.witness if isinstance(request, m.Confirm) else None))
    if terms.adopts and not remembered:  # The rule can be signed only once a quorum has given its shares.
        return not isinstance(request, m.Reserve)
    return remembered == terms.cluster


def _is_covered(info: m.Info, identity: bytes, terms: Terms, request: m.Request) -> bool:
    new_set, share = terms.new_set, info.in_force
    match request:
        case m.Confirm():
            rule = request.witness
            return request.terms == terms.digest and (
                rule is None or not info.records or rule.binds(info.records[0].share_set)
            )
        case m.ReadShare():
            return terms.purpose == "recover" or request.set_id in (terms.share_set, terms.successor)
        case m.Reserve():
            return request.set_id == terms.share_set and all(
                _is_leased(info, terms, w) for w in request.wanted
            )
        case m.Promise():
            return request.set_id == terms.share_set and request.ballot[8:] == terms.nonce
        case m.Stage(record) if new_set:
            dealt = record.share_set
            return (
                (dealt.keyring, dealt.threshold, dealt.shares)
                == (terms.keyring, new_set.threshold, new_set.shares)
                and (dealt.id == terms.share_set if terms.purpose in FIRST_SHARES else not terms.successor)
                and (terms.purpose == "init" or record.holder in terms.holders)
                and record.holder.identity == identity
                and dealt.is_certified
                and record.is_genuine()
            )
        case m.Retire(set_id, retirement) if new_set and share:
            successor = retirement.successor
            return (
                (set_id, retirement.ballot[8:]) == (terms.share_set, terms.nonce)
                and (successor.id == terms.successor if terms.successor else successor.is_certified)
                and (successor.threshold, retirement.holders) == (new_set.threshold, terms.holders)
                and successor.follows(share.share_set)
                and retirement.is_genuine()
            )
        case m.Activate(handover):
            dealt, staged = handover.share_set, info.record_in(handover.share_set.id)
            named = dealt.id in (terms.share_set, terms.successor)
            return (
                staged is not None
                and staged.share_set == dealt
                and (named or (dealt.is_certified and staged.holder in terms.holders))
                and handover.is_genuine()
            )
        case m.Erase(handover) if share:
            later = handover.share_set
            return (
                later.follows(share.share_set)
                and (later.is_certified or later.id == terms.successor)
                and handover.is_genuine()
            )
        case m.Revoke(revocation):
            return revocation.signer == terms.revoke and revocation.is_genuine(terms.keyring)
        case m.Deliver():
            return not terms.ticket
    return False


def _is_leased(info: m.Info, terms: Terms, wanted: m.Wanted) -> bool:
    key = terms.key(wanted.descriptor.id)
    if key is None or wanted.size > key.leaves:
        return False
    if wanted.descriptor.proposed != key.descriptor.proposed or not wanted.descriptor.is_genuine(
        terms.keyring
    ):
        return False
    if terms.purpose in ("key create", "key import"):
        return wanted.floor == key.floor
    free = (mark.first_free(terms.nonce) for mark in info.keys if mark.descriptor.id == key.descriptor.id)
    return max(wanted.floor, next(free, 0)) <= key.latest_start
