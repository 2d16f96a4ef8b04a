"""The magic number and the repetition code that protect a stored share (draft-mcgrew-tss-02, section 5)."""

import contextlib
import hmac
import struct
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from leafsign_core.errors import BadInput
from leafsign_core.sharing import gf256
from leafsign_core.sharing.rtss import HEADER, MAX_SHARE, Share

MAGIC = bytes.fromhex("f628f91b52023d11")
MAX_COPIES = 255  # Later copies do not vote.

_REPETITION = 1
_FIELDS = struct.Struct(">III")  # Encoding type, data length, redundancy length.
BODY = len(MAGIC) + _FIELDS.size


class Recovered(NamedTuple):
    share: Share
    size: int  # How many bytes the record takes.
    damaged: bool  # Only the hash check in `combine` can tell whether the repair is right.


def encode(data: bytes, copies: int = 3) -> bytes:
    """The magic number, the header and an odd number of copies of `data`."""
    return MAGIC + _FIELDS.pack(_REPETITION, len(data), len(data) * (copies - 1)) + data * copies


def majority(copies: Sequence[bytes | memoryview]) -> bytes:
    """Each bit as most of an odd number of copies have it, with no branch on any of them."""
    length, needed = len(copies[0]), len(copies) // 2 + 1
    # at_least[k] has the bits that are set in k or more of the copies so far. AND and OR keep the marker.
    at_least: list[int] = [gf256.row(b"\xff" * length), *[gf256.row(bytes(length))] * needed]
    for copy in copies:
        bits = gf256.row(bytes(copy))
        for k in range(needed, 0, -1):
            at_least[k] |= at_least[k - 1] & bits
    return at_least[needed].to_bytes(length + 1)[1:]


def recover(record: bytes | memoryview) -> Recovered:
    """The share whose magic number is, or was, at the start of `record`. Anything may follow it."""
    if len(record) < BODY + HEADER.size:
        raise BadInput("the share is cut short", "use another copy of it")
    kind, length, redundancy = _FIELDS.unpack_from(record, len(MAGIC))
    body = memoryview(record)[BODY:]
    stated = 0
    if kind == _REPETITION and length and redundancy % (2 * length) == 0:
        stated = 1 + redundancy // length
    for copies in _layouts(body, length, redundancy, stated):
        with contextlib.suppress(BadInput):
            # The header first: most wrong layouts end here, before their data is touched.
            inner = HEADER.unpack(majority([copy[: HEADER.size] for copy in copies]))[3]
            if inner != len(copies[0]) - (HEADER.size - 1):
                continue
            data = majority(copies)
            size = len(data) * len(copies)
            as_stated = (len(data), len(copies)) == (length, min(stated, MAX_COPIES))
            intact = as_stated and record[: len(MAGIC)] == MAGIC
            intact &= hmac.compare_digest(data * len(copies), body[:size])
            return Recovered(Share.parse(data), BODY + size, not intact)
    if kind != _REPETITION:
        raise BadInput(
            f"the share is damaged, or has an unknown kind of error correction ({kind})",
            "use another copy of it, or the program that wrote it",
        )
    raise BadInput("the share is cut short or damaged beyond repair", "use another copy of it")


def _layouts(body: memoryview, length: int, redundancy: int, stated: int) -> Iterator[list[memoryview]]:
    """Ways to cut `body` into copies, best first. `stated` is the header's count, or 0 if it is senseless."""
    if stated > 1 and (copies := _cut(body, length, stated)):
        yield copies
    # The code does not cover its own header. But the length is on record in several places, and a guess is
    # borne out when two copies start alike.
    inner = HEADER.unpack_from(body)[3] + HEADER.size - 1
    for guess in dict.fromkeys((length, redundancy // 2, inner, len(body) // 3)):
        copies = _cut(body, guess, 3)
        if len({bytes(copy[: HEADER.size]) for copy in copies}) < len(copies):
            yield copies
    if stated and (copies := _cut(body, length, 1)):
        yield copies


def _cut(body: memoryview, length: int, count: int) -> list[memoryview]:
    """The largest odd number of whole copies that are there, up to `count`."""
    if not HEADER.size <= length <= MAX_SHARE:
        return []
    count = min(count, MAX_COPIES, len(body) // length)
    return [body[k * length : (k + 1) * length] for k in range((count - 1) | 1)]
