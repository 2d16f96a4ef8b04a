"""Terms in words. A holder's command runs this itself, so no other party chooses what the holder reads."""

from leafsign_core.encodings.keys import fingerprint
from leafsign_core.keyring import short, shown, survives_one_bad_token
from leafsign_core.terms import KeyTerms, NewSet, Terms
from leafsign_core.text import quoted

_AIMS = {
    "init": "make a new keyring",
    "unlock": "unlock",
    "key create": "create a key",
    "key import": "import a key",
    "reshare": "reshare",
    "recover": "recover on a signer",
    "restore": "restore a backup",
    "export": "export the master seed",
    "revoke": "revoke a signer",
    "witness drop": "drop the witness",
}


def aim(terms: Terms) -> str:
    """A few words to follow "to", as in a PIN prompt."""
    if terms.adopts:
        return "unlock and adopt a witness"
    return "finish a reshare" if terms.successor else _AIMS[terms.purpose]


def headline(terms: Terms) -> str:
    """The purpose and its sizes. It holds no text that a user chose, but for key names."""
    keys, new_set = terms.keys, _new_set(terms.new_set) if terms.new_set else ""
    match terms.purpose:
        case "init":
            return f"make a new keyring with {_key(keys[0])}, shared {new_set}"
        case "unlock":
            return "unlock, allowing " + ("; ".join(map(_lease, keys)) or "nothing")
        case "key create" if keys[0].floor:
            return f"take back {_key(keys[0])}; sign with {_start(keys[0])}"
        case "key create":
            return f"create {_key(keys[0])}"
        case "key import":
            key = keys[0].descriptor
            return (
                f"import {_key(keys[0])} with fingerprint {fingerprint(key.public_key)}; sign from top-tree "
                f"leaf {key.first_leaf:,} of {key.params.top.leaves:,}, by default in the {key.format} format"
            )
        case "reshare" if terms.successor:
            return f"finish the interrupted reshare to {new_set} (set {short(terms.successor)})"
        case "reshare":
            return f"move the keyring to new shares, {new_set}"
        case "restore":
            return f"restore a backup to new tokens, {new_set}; sign with {', '.join(map(_start, keys))}"
        case "recover":
            return f"rebuild the keyring on signer {shown(terms.signer)}, and trust that signer from now on"
        case "export" if terms.ticket:
            return f"export the master seed: all backup shares go to whoever has ticket {shown(terms.ticket)}"
        case "export":
            return "export the master seed: each holder collects one backup share"
        case "witness drop" if terms.witness:
            return f"drop witness {terms.cluster.hex()} and any other, so that signers may sign with none or a new one"
        case "witness drop":
            return "finish dropping a witness, if there was one; this signer knows of none in force"
    return f"revoke signer {terms.revoke.hex()}, so that no quorum unlocks it again"


def details(terms: Terms) -> list[str]:
    """The rest of the terms, one thing to a line."""
    lines = [
        f'skip key "{key.name}" ahead to leaf {key.skip_to:,}, giving up {key.skipped:,} of its '
        f"{key.descriptor.params.top.leaves:,} top-tree leaves"
        for key in terms.keys
        if key.skip_to
    ]
    if terms.adopts:
        lines.append(
            f"adopt witness {terms.cluster.hex()}: no signer unlocks without it, until a quorum drops it"
        )
    elif terms.witness and terms.purpose != "witness drop":
        lines.append(f"sign only under witness {terms.cluster.hex()}")
    for each in terms.recipients:
        holder, by = each.holder, f", named by user {quoted(each.named_by)}" if each.named_by else ""
        lines.append(f"share {holder.index} to token {shown(holder.identity)}{by}: {quoted(holder.label)}")
    keyring = f"keyring {short(terms.keyring)}, " if terms.keyring else ""
    return [*lines, f"{keyring}signer {shown(terms.signer)}, opened by user {quoted(terms.opener)}"]


def in_one_line(terms: Terms) -> str:
    return "; ".join((headline(terms), *details(terms)))


def robustness(threshold: int, shares: int) -> str:
    if survives_one_bad_token(threshold, shares):
        return f"{threshold} of {shares} survives one bad token: no leaf is reused if one is rolled back"
    return (
        f"{threshold} of {shares} does not survive one bad token: if one is rolled back or copied, "
        "a second signer or a restored disk can reuse a leaf"
    )


def _key(key: KeyTerms) -> str:
    return f'key "{key.name}" ({key.descriptor.levels}, {key.descriptor.hash})'


def _start(key: KeyTerms) -> str:
    return f'"{key.name}" from leaf {key.floor:,}'


def _lease(key: KeyTerms) -> str:
    params = key.descriptor.params
    left = (params.top.leaves - max(key.floor, key.skip_to)) * params.per_leaf
    return f'{key.signatures:,} signatures with key "{key.name}" (of {left:,} left)'


def _new_set(new_set: NewSet) -> str:
    text = str(new_set)
    if new_set.is_minority:
        text += " (a minority quorum: a restored disk or a second signer can reuse a leaf)"
    return text + (f", holders from selection {new_set.selection}" if new_set.selection else "")
