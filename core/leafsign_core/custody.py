"""What a quorum has decided, in signed records that a token or a signer can check with no quorum at hand.

Only a ceremony that has the master seed can sign one. A record says nothing until `is_genuine` holds.
"""

import hashlib
from dataclasses import dataclass

from cryptography.exceptions import InvalidSignature, InvalidTag
from cryptography.hazmat.primitives.asymmetric.mldsa import MLDSA44PublicKey
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from leafsign_core.codec import ensure
from leafsign_core.keyring import (
    MAX_KEYS,
    Mark,
    ShareSet,
    check_identifiers,
    check_label,
    is_signed,
    statement,
)

MAX_REVOCATIONS = 64
SHORT_ID = 8  # A signer is revoked by the start of its identity, which is what people are shown.


@dataclass(frozen=True)
class Holder:
    """The token, known by its identity, that has share number `index`."""

    index: int
    identity: bytes
    label: str

    def __post_init__(self) -> None:
        check_label(self.label)
        ensure(1 <= self.index <= 255 and len(self.identity) == 32, "holder")


@dataclass(frozen=True)
class ShareRecord:
    """That one token, and no other, was dealt this share. A set of version 1 has no such signature."""

    share_set: ShareSet
    holder: Holder
    signature: bytes = b""

    def __post_init__(self) -> None:
        ensure(self.holder.index <= self.share_set.shares, "share number")

    @property
    def commitment(self) -> bytes:
        return self.share_set.commitments[self.holder.index - 1]

    @property
    def statement(self) -> bytes:
        return statement("share record", self.share_set.id, self.holder)

    def is_genuine(self) -> bool:
        return _is_decided(self.share_set, self.statement, self.signature)


@dataclass(frozen=True)
class Retirement:
    """An old token grants no more, because the reshare attempt `ballot` is moving to `successor`."""

    ballot: bytes
    successor: ShareSet
    holders: tuple[Holder, ...] = ()
    signature: bytes = b""

    def __post_init__(self) -> None:
        ensure(len(self.ballot) == 24 and len(self.holders) in (0, self.successor.shares), "retirement")

    @property
    def statement(self) -> bytes:
        return statement("retirement", self.ballot, self.successor.id, self.holders)

    def is_genuine(self) -> bool:
        return _is_decided(self.successor, self.statement, self.signature)


@dataclass(frozen=True)
class Handover:
    """`share_set` is in force, and no earlier set leased a leaf at or above these marks.

    It is the only record that gives `seal`, the key to the set's staged shares.
    """

    share_set: ShareSet
    keys: tuple[Mark, ...]
    seal: bytes = b""
    signature: bytes = b""

    def __post_init__(self) -> None:
        check_identifiers(self.seal)
        ensure(len(self.keys) <= MAX_KEYS, "handover")

    @property
    def statement(self) -> bytes:
        marks = tuple((each.descriptor.id, each.mark) for each in self.keys)
        return statement("handover", self.share_set.id, marks, self.seal)

    def is_genuine(self) -> bool:
        return _is_decided(self.share_set, self.statement, self.signature) and all(
            each.descriptor.is_genuine(self.share_set.keyring) for each in self.keys
        )


@dataclass(frozen=True)
class Revocation:
    signer: bytes
    signature: bytes = b""

    def __post_init__(self) -> None:
        ensure(len(self.signer) == SHORT_ID and len(self.signature) <= 64, "revocation")

    @property
    def statement(self) -> bytes:
        return statement("revocation", self.signer)

    def is_genuine(self, keyring: bytes) -> bool:
        return is_signed(keyring, self.statement, self.signature)


@dataclass(frozen=True)
class Certificate:
    """Tokens of this line may give their shares to this signer.

    Shares go by it, so it is post-quantum: `signature` is by the ML-DSA-44 key `authority`, whose digest each
    token keeps. `endorsement`, by the keyring's key, introduces that key to the tokens of a version 1 set.
    """

    signer: bytes
    line: int
    authority: bytes
    endorsement: bytes = b""
    signature: bytes = b""

    @property
    def authority_id(self) -> bytes:
        return hashlib.sha256(self.authority).digest()

    @property
    def statement(self) -> bytes:
        return statement("signer", self.signer, self.line)

    @property
    def endorsed(self) -> bytes:
        return statement("authority", self.authority_id)

    def is_genuine(self, keyring: bytes) -> bool:
        try:
            MLDSA44PublicKey.from_public_bytes(self.authority).verify(self.signature, self.statement)
        except (InvalidSignature, ValueError):
            return False
        return is_signed(keyring, self.endorsed, self.endorsement)


def seal_share(seal: bytes, index: int, share: bytes) -> bytes:
    """A share as it is staged. Each set has its own seal, and each number one share, so no nonce repeats."""
    return ChaCha20Poly1305(seal).encrypt(index.to_bytes(12), share, None)


def unseal_share(seal: bytes, index: int, staged: bytes) -> bytes:
    """What does not open comes back as it is, for the caller to check against the share's commitment.

    A set of version 1 has no seal, and an old token holds its share unsealed on the way into force.
    """
    try:
        return ChaCha20Poly1305(seal).decrypt(index.to_bytes(12), staged, None) if seal else staged
    except InvalidTag:
        return staged


def _is_decided(share_set: ShareSet, said: bytes, signature: bytes) -> bool:
    """Version 1 signed the set alone. A certified set cannot pass for one: its own signature differs."""
    return share_set.is_genuine() and (
        not share_set.is_certified or is_signed(share_set.keyring, said, signature)
    )
