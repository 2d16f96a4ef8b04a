"""The public facts about a keyring that daemon and tokens both keep: its keys and its set of shares."""

import functools
import hashlib
import re
from dataclasses import dataclass
from functools import cached_property

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from leafsign_core import codec
from leafsign_core.codec import ensure
from leafsign_core.errors import BadInput
from leafsign_core.lms.params import Params

MAX_KEYS = 256
_parse_params = functools.lru_cache(MAX_KEYS)(Params.parse)


def check_key_name(name: str) -> None:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._-]{0,47}", name):
        raise BadInput(f"{name[:60]!r} is not a key name", "use up to 48 letters, digits, '.', '_' and '-'")


def check_label(label: str) -> None:
    if not (0 < len(label) <= 200 and label.strip() and label.isprintable()):
        raise BadInput(f"{label[:60]!r} is not a holder's label", "use 1 to 200 printable characters")


def short(identifier: bytes) -> str:
    """How an identifier is shown to people."""
    return identifier[:8].hex()


@dataclass(frozen=True)
class Descriptor:
    """All that a key is, apart from the master seed. `format` is its default output form."""

    name: str
    hash: str
    levels: str
    format: str
    salt: bytes

    def __post_init__(self) -> None:
        check_key_name(self.name)
        ensure(len(self.salt) == 16 and self.format in ("hss", "lms"), "descriptor")
        ensure((str(self.params), self.params.top.hash.name) == (self.levels, self.hash), "descriptor")

    @cached_property
    def params(self) -> Params:
        return _parse_params(self.levels, self.hash)

    @cached_property
    def id(self) -> bytes:
        # Spelt out, not left to the codec: every public key ever made depends on these bytes.
        text = "\n".join(("leafsign key 1", self.name, self.hash, self.levels, self.format, self.salt.hex()))
        return hashlib.sha256(text.encode()).digest()


@dataclass(frozen=True)
class ShareSet:
    """One sharing of the master seed. A later set has a higher `serial`.

    `keyring` is an Ed25519 public key derived from the master seed, and `signature` is by that key, so a
    daemon can check a set that it has never seen before any quorum is there.
    """

    keyring: bytes
    serial: int
    threshold: int
    commitments: tuple[bytes, ...]
    signature: bytes

    def __post_init__(self) -> None:
        ensure(1 <= self.threshold <= self.shares <= 255 and self.serial < 1 << 63, "share set")
        ensure(all(len(each) == 32 for each in (self.keyring, *self.commitments)), "share set")

    def __str__(self) -> str:
        return f"{self.threshold} of {self.shares}"

    @cached_property
    def id(self) -> bytes:
        terms = ("leafsign set 1", self.keyring, self.serial, self.threshold, self.commitments)
        return hashlib.sha256(codec.encode(terms)).digest()

    @property
    def shares(self) -> int:
        return len(self.commitments)

    @property
    def witnesses(self) -> int:
        """The fewest tokens that form a quorum and share a token with every other quorum."""
        return max(self.threshold, self.shares - self.threshold + 1)

    def is_genuine(self) -> bool:
        return _verifies(self.keyring, self.signature, self.id)


def commitment(share: bytes) -> bytes:
    """A public value that only this share gives. It is a public key, so a token can prove that it has it."""
    return _share_key(share).public_key().public_bytes_raw()


def prove(share: bytes, challenge: bytes) -> bytes:
    return _share_key(share).sign(challenge)


def is_proof(commitment_: bytes, challenge: bytes, proof: bytes) -> bool:
    return _verifies(commitment_, proof, challenge)


def _share_key(share: bytes) -> Ed25519PrivateKey:
    return Ed25519PrivateKey.from_private_bytes(hashlib.sha256(b"leafsign share 1" + share).digest())


def _verifies(public_key: bytes, signature: bytes, message: bytes) -> bool:
    try:
        Ed25519PublicKey.from_public_bytes(public_key).verify(signature, message)
    except InvalidSignature:
        return False
    return True
