"""Whether keys can sign now, from the daemon's status. The health route and `status --check` both ask this."""

from collections.abc import Mapping, Sequence
from typing import Any

from leafsign_core.errors import BadInput, DaemonError, KeyExhausted, Locked


def require_able_to_sign(status: Mapping[str, Any], names: Sequence[str]) -> list[str]:
    """Raises for the first of the named keys that cannot sign. With no names, every key counts. Returns them."""
    if status["state"] == "damaged":
        raise DaemonError(status["problem"], "run `leafsign recover`", code="damaged-state")
    if not status["keyring"]:
        raise Locked(
            "there is no keyring yet", "run `leafsign init` or `leafsign recover`", code="no-keyring"
        )
    keys = {key["name"]: key for key in status["keys"]}
    for name in names:
        if name not in keys:
            raise BadInput(f'there is no key "{name[:64]}"', "see `leafsign key list`", code="unknown-key")
    for name in names or keys:
        key = keys[name]
        if not key["key_remaining"]:
            raise KeyExhausted(
                f'key "{name}" has no signatures left', "name only the keys that are still in use"
            )
        hint = f"ask a quorum of holders to run `leafsign unlock --key {name}`"
        if key["locked"]:
            because = f" because: {status['problem']}" if status["problem"] else ""
            raise Locked(f'key "{name}" is locked{because}', hint)
        if not key["lease_remaining"]:
            raise Locked(f'key "{name}" has used up its lease', hint, code="lease-used-up")
    if problem := (status.get("witness") or {}).get("problem"):
        raise witness_unavailable(problem)
    return list(names or keys)


def witness_unavailable(cause: str) -> DaemonError:
    return DaemonError(
        f"the witness is unavailable ({cause})",
        "try again; if it lasts, have the operator check that most of etcd's nodes are up",
        code="witness-unavailable",
    )
