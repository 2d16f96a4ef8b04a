"""The records of protocol 1, which old tokens speak and old files hold, and how they map to today's.

An old token never looks inside a set's `signature`. So what it has no field for rides there, after the first
64 bytes, and is still there when its flash is upgraded.
"""

import hashlib
import os
from dataclasses import dataclass, replace

from leafsign_core import codec, custody
from leafsign_core.errors import BadInput
from leafsign_core.keyring import Mark
from leafsign_core.keyring import ShareSet as NewShareSet
from leafsign_core.link import channel, kem, messages

VERSION = 1
MAX_FRAME = 512 << 10
CONTEXT = b"leafsign link 1"


@dataclass(frozen=True)
class _Extras:
    """`signature` is that of the share record or the retirement in which the set stands."""

    authority: bytes = b""
    line: int = 0
    signature: bytes = b""
    handover: custody.Handover | None = None
    holders: tuple[custody.Holder, ...] = ()


@dataclass(frozen=True)
class ShareSet:
    keyring: bytes
    serial: int
    threshold: int
    commitments: tuple[bytes, ...]
    signature: bytes

    @classmethod
    def of(cls, new: NewShareSet, extras: _Extras) -> "ShareSet":
        extras = replace(extras, authority=new.authority, line=new.line)
        signature = new.signature + (codec.encode(extras) if new.is_certified else b"")
        return cls(new.keyring, new.serial, new.threshold, new.commitments, signature)

    @property
    def extras(self) -> _Extras:
        return codec.decode(_Extras, self.signature[64:]) if self.signature[64:] else _Extras()

    def upgraded(self) -> NewShareSet:
        extras, fields = self.extras, (self.keyring, self.serial, self.threshold, self.commitments)
        return NewShareSet(*fields, self.signature[:64], extras.authority, extras.line)


@dataclass(frozen=True)
class Seat:
    share_set: ShareSet
    index: int
    label: str

    @classmethod
    def of(cls, record: custody.ShareRecord, handover: custody.Handover | None = None) -> "Seat":
        extras = _Extras(signature=record.signature, handover=handover)
        return cls(ShareSet.of(record.share_set, extras), record.holder.index, record.holder.label)

    def upgraded(self, identity: bytes) -> custody.ShareRecord:
        holder = custody.Holder(self.index, identity, self.label)
        return custody.ShareRecord(self.share_set.upgraded(), holder, self.share_set.extras.signature)


@dataclass(frozen=True)
class Retirement:
    ballot: bytes
    successor: ShareSet

    @classmethod
    def of(cls, new: custody.Retirement) -> "Retirement":
        extras = _Extras(signature=new.signature, holders=new.holders)
        return cls(new.ballot, ShareSet.of(new.successor, extras))

    def upgraded(self) -> custody.Retirement:
        extras, successor = self.successor.extras, self.successor.upgraded()
        return custody.Retirement(self.ballot, successor, extras.holders, extras.signature)


@dataclass(frozen=True)
class Info(messages.Reply):
    has_pin: bool
    tries: int
    seat: Seat | None
    erased: bool
    staged: tuple[Seat, ...]
    promised: bytes
    retired: Retirement | None
    keys: tuple[Mark, ...]

    def upgraded(self, identity: bytes) -> messages.Info:
        return messages.Info(
            has_pin=self.has_pin,
            tries=self.tries,
            share=self.seat.upgraded(identity) if self.seat else None,
            handover=self.seat.share_set.extras.handover if self.seat else None,
            erased=self.erased,
            staged=tuple(seat.upgraded(identity) for seat in self.staged),
            promised=self.promised,
            retired=self.retired.upgraded() if self.retired else None,
            keys=self.keys,
        )


@dataclass(frozen=True)
class Attestation:
    """The three packets of an old token's handshake that was made with the signer's challenge."""

    offer: bytes
    keys: bytes
    answer: bytes


def challenge_packet(offer: bytes, challenge: bytes, adapter_key: bytes) -> bytes:
    """The adapter's part. The handshake's second secret names its key, so the answer serves no other adapter."""
    return channel.KEYS + challenge + kem.encrypt(channel.offered_keys(offer)[1], _tie(adapter_key), CONTEXT)


class Challenge:
    """The signer's part: it learns that the adapter with this key has that token on its port."""

    def __init__(self, identity_key: bytes, adapter_key: bytes) -> None:
        secret = os.urandom(32)
        self.ciphertext = kem.encrypt(identity_key, secret, CONTEXT)
        self._secrets = secret + _tie(adapter_key)

    def check(self, attestation: Attestation | None) -> None:
        if attestation is None:
            raise BadInput("it does not prove its identity")
        transcript = attestation.offer + attestation.keys
        channel.Cipher(self._secrets, transcript, CONTEXT, host=True).open(attestation.answer)


def _tie(adapter_key: bytes) -> bytes:
    return hashlib.sha256(b"leafsign adapter 2" + adapter_key).digest()
