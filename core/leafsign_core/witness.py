"""What a quorum has decided about a keyring's witness. A record says nothing until `is_genuine` holds."""

from dataclasses import dataclass

from leafsign_core.codec import ensure
from leafsign_core.keyring import check_identifiers, is_signed, statement

CLUSTER_ID = 8


@dataclass(frozen=True)
class WitnessRule:
    """Every lease must be under the witness `cluster`. If that is empty, the witness was dropped."""

    serial: int
    cluster: bytes
    signature: bytes = b""

    def __post_init__(self) -> None:
        check_identifiers(self.cluster, size=CLUSTER_ID)
        ensure(len(self.signature) <= 64, "witness rule")

    @property
    def statement(self) -> bytes:
        return statement("witness rule", self.serial, self.cluster)

    def is_genuine(self, keyring: bytes) -> bool:
        return is_signed(keyring, self.statement, self.signature)


@dataclass(frozen=True)
class WitnessMark:
    """A quorum has leased this key's top-tree leaves up to `mark`."""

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
