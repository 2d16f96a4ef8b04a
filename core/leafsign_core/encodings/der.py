"""ASN.1 elements: written as DER, read as BER.

`cryptography` reads only DER that is whole in memory. CMS from other tools has indefinite lengths, and may
hold an image.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from leafsign_core.encodings.message import SMALL, Source, pieces
from leafsign_core.errors import BadInput

BOOLEAN, INTEGER, BITS, OCTETS, NULL, OID = 1, 2, 3, 4, 5, 6
UTC_TIME, GENERALIZED_TIME = 0x17, 0x18
CONSTRUCTED, SEQUENCE, SET, CONTEXT = 0x20, 0x30, 0x31, 0xA0
_MAX_DEPTH, _MAX_FIELDS = 24, 256


def element(tag: int, *parts: bytes) -> bytes:
    body = b"".join(parts)
    if len(body) < 0x80:
        return bytes([tag, len(body)]) + body
    length = len(body).to_bytes((len(body).bit_length() + 7) // 8)
    return bytes([tag, 0x80 | len(length)]) + length + body


def sequence(*parts: bytes) -> bytes:
    return element(SEQUENCE, *parts)


def set_of(*parts: bytes, tag: int = SET) -> bytes:
    return element(tag, *sorted(parts))


def integer(value: int) -> bytes:
    return element(INTEGER, value.to_bytes(value.bit_length() // 8 + 1))


def bits(value: bytes) -> bytes:
    return element(BITS, b"\0", value)


def oid(dotted: str) -> bytes:
    first, second, *rest = map(int, dotted.split("."))
    return element(OID, *map(_base128, (40 * first + second, *rest)))


def _base128(arc: int, more: int = 0) -> bytes:
    return (_base128(arc >> 7, 0x80) if arc >> 7 else b"") + bytes([arc & 0x7F | more])


def malformed(problem: str) -> BadInput:
    return BadInput(f"its ASN.1 {problem}", "check that it is the right file, and copy it again")


@dataclass(frozen=True)
class Node:
    """One element, by its place in `source`. The body lies in [body, body_end)."""

    source: Source
    tag: int
    start: int
    body: int
    body_end: int
    end: int
    depth: int

    def raw(self) -> bytes:
        """The whole element, as it was encoded."""
        if self.end - self.start > SMALL:
            raise malformed("has an oversized field")
        return self.source[self.start : self.end]

    def value(self, tag: int) -> bytes:
        self._expect(tag)
        return self.raw()[self.body - self.start : self.body_end - self.start]

    def bits(self) -> bytes:
        value = self.value(BITS)
        if value[:1] != b"\0":
            raise malformed("has a bit string that is not whole bytes")
        return value[1:]

    def fields(self, least: int = 0, most: int = _MAX_FIELDS, tag: int = SEQUENCE) -> list["Node"]:
        self._expect(tag)
        found = list(islice(self._children(), most + 1))
        if not least <= len(found) <= most:
            raise malformed("has the wrong number of fields")
        return found

    def octets(self) -> Iterator[bytes]:
        """The value of an OCTET STRING of any size, which BER may cut into parts."""
        if self.tag == OCTETS | CONSTRUCTED:
            for part in self._children():
                yield from part.octets()
        else:
            self._expect(OCTETS)
            yield from pieces(self.source, self.body, self.body_end)

    def _expect(self, tag: int) -> None:
        if self.tag != tag:
            raise malformed(f"has tag {self.tag:#04x} at byte {self.start}, where {tag:#04x} belongs")

    def _children(self) -> Iterator["Node"]:
        at = self.body
        while at < self.body_end:
            child = _read(self.source, at, self.body_end, self.depth + 1)
            yield child
            at = child.end


def parse(source: Source) -> Node:
    """The one element that fills `source`."""
    node = _read(source, 0, len(source), 0)
    if node.end != len(source):
        raise malformed(f"is followed by {len(source) - node.end:,} trailing bytes")
    return node


def _read(source: Source, start: int, limit: int, depth: int) -> Node:
    head = source[start : min(start + 10, limit)]
    if len(head) < 2:
        raise malformed("is cut short")
    tag, length, body = head[0], head[1], start + 2
    if depth > _MAX_DEPTH or tag & 0x1F == 0x1F or length > 0x88:
        raise malformed(f"is unreadable at byte {start}")
    if length == 0x80:
        if not tag & CONSTRUCTED:
            raise malformed(f"is unreadable at byte {start}")
        at = body
        while source[at : min(at + 2, limit)] != b"\0\0":
            at = _read(source, at, limit, depth + 1).end
        return Node(source, tag, start, body, at, at + 2, depth)
    if length > 0x80:
        body += length - 0x80
        length = int.from_bytes(head[2 : body - start])
    if body + length > limit:
        raise malformed(f"is cut short by {body + length - limit:,} bytes")
    return Node(source, tag, start, body, body + length, body + length, depth)
