"""Packets on a noisy serial line: COBS between zero bytes, with a CRC."""

import zlib
from typing import NamedTuple

from cobs import cobs

VERSION = 2
MAX_FRAME = 8 << 10
TO_TOKEN, TO_HOST = 0x3E, 0x3C  # A line that echoes must not pass a request off as its reply.


class Frame(NamedTuple):
    """A reply repeats its request's `tag`, which tells it from a late reply to an earlier request."""

    direction: int
    tag: bytes
    packet: bytes
    version: int = VERSION

    def encode(self) -> bytes:
        body = bytes((self.version, self.direction)) + self.tag + self.packet
        # The leading zero ends whatever noise came before.
        return b"\0" + bytes(cobs.encode(body + zlib.crc32(body).to_bytes(4))) + b"\0"


class FrameReader:
    """Finds the whole frames in a stream, and drops everything else."""

    def __init__(self, limit: int = MAX_FRAME) -> None:
        self._limit, self._partial = limit, b""

    def feed(self, data: bytes) -> list[Frame]:
        *pieces, partial = (self._partial + data).split(b"\0")
        self._partial = partial if len(partial) <= self._limit else b""
        return [frame for piece in pieces if len(piece) <= self._limit and (frame := _decode(piece))]


def _decode(piece: bytes) -> Frame | None:
    try:
        body: bytes = cobs.decode(piece)
    except cobs.DecodeError:
        return None
    if len(body) < 10 or zlib.crc32(body[:-4]).to_bytes(4) != body[-4:]:
        return None
    return Frame(body[1], body[2:6], body[6:-4], body[0])
