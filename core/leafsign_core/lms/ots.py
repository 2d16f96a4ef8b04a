"""The message hash of LM-OTS, and the hashing that the rest of this package shares."""

import hashlib

from leafsign_core.lms.params import Hash, Level

Buffer = bytes | bytearray | memoryview

I_SIZE = 16

# Domain separators (RFC 8554 sections 4.3 and 5.3).
D_PBLC = b"\x80\x80"
D_MESG = b"\x81\x81"
D_LEAF = b"\x82\x82"
D_INTR = b"\x83\x83"


def u32(value: int) -> bytes:
    return value.to_bytes(4, "big")


def H(hash_: Hash, data: Buffer) -> bytes:
    if hash_.shake:
        return hashlib.shake_256(data).digest(hash_.n)
    return hashlib.sha256(data).digest()[: hash_.n]


class MessageHash:
    """Q = H(I || q || D_MESG || C || message), with the message given in pieces."""

    def __init__(self, level: Level, I: bytes, q: int, C: bytes) -> None:
        prefix = I + u32(q) + D_MESG + C
        self._n = level.n
        self._shake = hashlib.shake_256(prefix) if level.hash.shake else None
        self._sha = hashlib.sha256(prefix)

    def update(self, data: Buffer) -> None:
        (self._shake or self._sha).update(data)

    def digest(self) -> bytes:
        return self._shake.digest(self._n) if self._shake else self._sha.digest()[: self._n]
