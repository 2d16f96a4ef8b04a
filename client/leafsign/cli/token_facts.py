"""What a token says of itself, and where that leaves it among the keyring's sets of shares. No I/O."""

from collections.abc import Iterable
from typing import Any

from leafsign.tokens.conversation import Conversation
from leafsign_core.admin import CurrentSet
from leafsign_core.custody import ShareRecord
from leafsign_core.keyring import ShareSet, short
from leafsign_core.link.messages import IN_TPM, MOVING, Info
from leafsign_core.witness import cluster_of


def standing(record: ShareRecord, info: Info, in_force: Iterable[ShareSet]) -> str:
    """Of one of the token's shares: current, staged or superseded. `in_force` has sets known to have been so."""
    own, known = record.share_set, [each for each in in_force if each.keyring == record.share_set.keyring]
    if any(each.follows(own) for each in known):
        return "superseded"
    return "current" if own in known or record == info.in_force else "staged"


def facts(
    path: str, talk: Conversation, current: CurrentSet | None, others: Iterable[ShareSet] = ()
) -> dict[str, Any]:
    """`current` is the daemon's set, if one is at hand. `others` are in force on tokens beside this one."""
    info, shown, daemons = talk.info, talk.info.shown, current.share_set if current else None
    checked = bool(daemons and shown and daemons.keyring == shown.share_set.keyring)
    known = [*([daemons] if daemons else []), *others]
    shares = [
        {
            "set": _set(record.share_set),
            "share": record.holder.index,
            "in_force": record == info.in_force,
            # A restore replaces every earlier line, but only the daemon knows that one was completed.
            "standing": "superseded"
            if checked and daemons and daemons.line > record.share_set.line
            else standing(record, info, known),
        }
        for record in info.records
    ]
    standings = [each["standing"] for each in shares]
    return {
        "port": path,
        "identity": talk.identity.hex(),
        "protocol": 1 if talk.adapter_key else 2,
        "label": shown and shown.holder.label,
        "state": state(info),
        "standing": next((each for each in ("current", "staged", "superseded") if each in standings), None),
        "checked_with_daemon": checked,
        "keyring": shown and shown.share_set.keyring.hex(),
        "set": shown and _set(shown.share_set),
        "share": shown and shown.holder.index,
        "shares": shares,
        "tries": info.tries,
        "anchored": talk.anchor == IN_TPM,
        "moving_to_tpm": talk.anchor == MOVING,
        "witness": cluster_of(info.witness).hex() or None,
        "keys": [
            {
                "name": each.descriptor.name,
                "params": each.descriptor.levels,
                "hash": each.descriptor.hash,
                "mark": each.mark,
                "leaves": each.descriptor.params.top.leaves,
            }
            for each in info.keys
        ],
    }


def state(info: Info) -> str:
    if not info.has_pin:
        return "erased" if info.erased else "blank"
    if not info.tries:
        return "blocked"
    return "staged" if info.in_force is None else "retired" if info.retired else "ready"


def _set(share_set: ShareSet) -> str:
    return f"{share_set} ({short(share_set.id)})"
