"""All that the keeper may ask of a ceremony's process, and that process of the keeper.

Shares and the master seed never cross. The keeper relays a token's packets, a backup and an imported key
without being able to read them. It gets the seeds of the keys that were unlocked, and that of the audit key.
"""

from dataclasses import dataclass
from typing import Protocol

from leafsign_core.admin import Answer, Arrival, Failure, Opening, Step, View
from leafsign_core.keyring import Mark
from leafsign_core.memory import Secret
from leafsignd.keyring import Key, Keyring
from leafsignd.leases import Lease
from leafsignd.policy import Caller


@dataclass(frozen=True)
class Report:
    """How a ceremony stands. The keeper has the latest, in case the process dies.

    view:         as the opener sees it.
    touched:      whether any holder's approval has counted.
    floors:       for each key whose leaves the ceremony has asked for, its floor before that.
    if_abandoned: what would be wasted, or left on tokens, if it ended now.
    """

    view: View
    touched: bool
    floors: tuple[Mark, ...]
    if_abandoned: tuple[str, ...]


@dataclass(frozen=True)
class Situation:
    """`witness` is the cluster id of this signer's witness; empty if it has none."""

    keyring: Keyring | None
    unlocked: tuple[bytes, ...]
    anchored_only: bool
    witness: bytes


class CeremonyRequests(Protocol):
    def backup_key(self) -> bytes:
        """A public key whose private half is in this process alone, for a backup or a key that is sent to it."""

    def open(self, identity: bytes, opening: Opening, opener: Caller, deadline: int) -> None:
        """Only once. `identity` is the signer's private key."""

    def report(self) -> Report: ...

    def approve(self, digest: bytes) -> None:
        """The opener has seen the tokens that other users named."""

    def arrive(self, caller: Caller, arrival: Arrival) -> Step: ...

    def answer(self, caller: Caller, visit: bytes, answer: Answer) -> Step: ...

    def build(self) -> None:
        """No token is missing: start on the trees."""

    def commit(self) -> Report:
        """The trees are built: store the result, and hand over the leases and the audit key."""

    def close(self, state: str, failure: Failure | None) -> Report:
        """Wipe what was gathered."""


class KeeperRequests(Protocol):
    def situation(self) -> Situation | None:
        """None if it is the same as last time."""

    def keyring_id(self) -> bytes:
        """The keyring that this folder is for, even if its file is damaged; empty if it has never had one."""

    def require_keyring(self) -> None: ...

    def require_empty(self) -> None: ...

    def save(self, keyring: Keyring, if_abandoned: tuple[str, ...]) -> None:
        """`if_abandoned` is as in a report, for when this keyring is stored."""

    def has_nodes(self, key: Key) -> bool:
        """Whether the folder has a node cache that gives the key's root."""

    def save_nodes(self, key: Key, nodes: bytes) -> None: ...

    def record(self, event: str, fields: str) -> None:
        """Append to the audit log. `fields` is JSON."""

    def flush(self) -> None: ...

    def expect(self, key: Key) -> None:
        """This key may soon be unlocked. Its lower trees need no share, so they grow while the holders type."""

    def lease(self, key_id: bytes, lease: Lease, seed: Secret) -> None:
        """It takes effect only if `commit` returns."""

    def audit_key(self, seed: Secret) -> None: ...
