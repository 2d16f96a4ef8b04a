"""What a quorum has decided about a keyring's witness. A record says nothing until `is_genuine` holds.

Rules count up from 1: an adoption, its drop, the next adoption. So two rules of one serial differ only if two
quorums, each unaware of the other, adopted different clusters. A token keeps the first of such rivals that it
meets, so at most one of them ever reaches a majority. The next drop ends both.
"""

from dataclasses import dataclass

from leafsign_core.codec import ensure
from leafsign_core.keyring import ShareSet, check_identifiers, is_signed, statement

CLUSTER_ID = 8


@dataclass(frozen=True)
class WitnessRule:
    """Every lease must be under the witness `cluster`. If that is empty, the witness was dropped.

    It is for the sets of one `line`, so that nobody can bring it back after a restore from a backup.
    """

    serial: int
    cluster: bytes
    signature: bytes = b""
    line: int = 0

    def __post_init__(self) -> None:
        check_identifiers(self.cluster, size=CLUSTER_ID)
        ensure(max(self.serial, self.line) < 1 << 64 and len(self.signature) <= 64, "witness rule")

    @property
    def statement(self) -> bytes:
        return statement("witness rule", self.line, self.serial, self.cluster)

    def is_genuine(self, keyring: bytes) -> bool:
        return is_signed(keyring, self.statement, self.signature)

    def rivals(self, other: "WitnessRule") -> bool:
        return (self.line, self.serial) == (other.line, other.serial) and self.cluster != other.cluster

    def binds(self, share_set: ShareSet) -> bool:
        return self.line == share_set.line and self.is_genuine(share_set.keyring)


def newest(*rules: WitnessRule | None) -> WitnessRule | None:
    """The higher serial wins. In a tie, the first stays."""
    return max(filter(None, rules), key=lambda rule: rule.serial, default=None)


def cluster_of(rule: WitnessRule | None) -> bytes:
    return rule.cluster if rule else b""


@dataclass(frozen=True)
class WitnessMark:
    """A quorum has given out, or given up, this key's top-tree leaves up to `mark`."""

    key_id: bytes
    mark: int
    signature: bytes = b""

    def __post_init__(self) -> None:
        ensure(len(self.key_id) == 32 and self.mark <= 1 << 25 and len(self.signature) <= 64, "witness mark")

    @property
    def statement(self) -> bytes:
        return statement("witness mark", self.key_id, self.mark)

    def is_genuine(self, keyring: bytes) -> bool:
        return is_signed(keyring, self.statement, self.signature)
