"""What the daemon says about itself."""

from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any

from leafsign_core.encodings.keys import fingerprint
from leafsign_core.keyring import survives_one_bad_token
from leafsign_core.lms import kernel
from leafsign_core.witness import cluster_of
from leafsignd.keeper.service import Service
from leafsignd.keyring import Key, Keyring
from leafsignd.leases import is_low

VERSION = version("leafsign")
MEANS = ("landlock", "seccomp")  # Of confining the front.


def state(service: Service) -> str:
    if service.stored.keyring is None:
        return "damaged" if service.stored.damage else "empty"
    return "unlocked" if service.signers else "locked"


def status(service: Service) -> dict[str, Any]:
    keyring = service.stored.keyring
    keys = list(keyring.by_name.values()) if keyring else []
    return {
        "version": VERSION,
        "state": state(service),
        "locked": not service.signers,
        "problem": service.stored.damage or service.failure or None,
        "kernel": kernel.active().name,
        "signer": {
            "id": service.signer_id.hex(),
            "certified": bool(keyring and keyring.certificate_of(service.signer_id)),
        },
        "front": {name: name in (service.confinement or ()) for name in MEANS},
        "require_anchored_tokens": service.config.require_anchored_tokens,
        "witness": _witness(service),
        "keyring": keyring and _keyring(keyring),
        "keys": [_key(service, key) for key in keys],
        "warnings": [
            *(text for key in keys for text in warnings(service, key)),
            *confinement_warnings(service),
            *_quorum_warnings(service),
        ],
    }


def remaining(service: Service, key: Key) -> tuple[int, int]:
    """Signatures left in the lease, and in the key with the lease included."""
    signer = service.signers.get(key.id)
    in_lease = signer.left if signer else 0
    return in_lease, in_lease + service.unleased(key)


def warnings(service: Service, key: Key) -> list[str]:
    in_lease, in_key = remaining(service, key)
    signer, capacity = service.signers.get(key.id), key.descriptor.params.capacity
    found = []
    if signer and is_low(in_lease, signer.allowed) and in_key > in_lease:
        found.append(
            f'the lease of key "{key.name}" is running low ({in_lease:,} left); unlock again to renew it'
        )
    if is_low(in_key, capacity):
        found.append(f'key "{key.name}" is running low ({in_key:,} of {capacity:,} left); plan its successor')
    return found


def confinement_warnings(service: Service) -> list[str]:
    """The filter does all that Landlock does, and more."""
    means = service.confinement
    if means is None or "seccomp" in means:
        return []
    if means:
        return ["the front has Landlock but no seccomp filter: if subverted, it could use the admin socket"]
    return [
        "the front is not confined, as neither Landlock nor seccomp is available: if subverted, it could read "
        "the signer's identity and change the state"
    ]


def _quorum_warnings(service: Service) -> list[str]:
    keyring = service.stored.keyring
    if keyring is None or not keyring.share_set.is_minority:
        return []
    return [f"{keyring.share_set} is a minority quorum: a restored disk or a second signer can reuse a leaf"]


def _witness(service: Service) -> dict[str, object] | None:
    if (settings := service.config.witness) is None:
        return None
    cluster = service.witness_id.hex() or None
    return {"endpoints": settings.endpoints, "cluster": cluster, "problem": service.witness_problem()}


def _keyring(keyring: Keyring) -> dict[str, object]:
    share_set = keyring.share_set
    labels = {holder.index: holder.label for holder in keyring.holders}
    times = {each.index: datetime.fromtimestamp(each.time, UTC).isoformat() for each in keyring.confirmed}
    anchored = {each.index: each.anchored for each in keyring.confirmed}
    return {
        "id": share_set.keyring.hex(),
        "threshold": share_set.threshold,
        "shares": share_set.shares,
        "holders": [labels[index] for index in sorted(labels)],
        "survives_one_bad_token": survives_one_bad_token(share_set.threshold, share_set.shares),
        "tokens_certified": share_set.is_certified,
        "confirmations": [
            {
                "share": index,
                "holder": labels.get(index),
                "confirmed": times.get(index),
                "anchored": anchored.get(index),
            }
            for index in range(1, share_set.shares + 1)
        ],
        "revoked_signers": [each.signer.hex() for each in keyring.revoked],
        "witness": cluster_of(keyring.witness).hex() or None,
    }


def _key(service: Service, key: Key) -> dict[str, object]:
    params = key.descriptor.params
    in_lease, in_key = remaining(service, key)
    return {
        "name": key.name,
        "hash": key.descriptor.hash,
        "params": key.descriptor.levels,
        "format": key.descriptor.format,
        "fingerprint": fingerprint(key.public_key) if key.top else None,
        "signature_size": params.signature_size - 4 * (key.descriptor.format == "lms"),
        "capacity": params.capacity,
        "locked": key.id not in service.signers,
        "lease_remaining": in_lease,
        "key_remaining": in_key,
        "next_leaf": key.floor,
        "imported_at_leaf": key.descriptor.first_leaf if key.descriptor.imported else None,
    }
