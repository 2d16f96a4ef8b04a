"""ASN.1 elements: written as DER, read as BER.

`cryptography` reads only DER that is whole in memory. CMS from other tools has indefinite lengths, and may
hold an image.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count, islice

from leafsign_core.encodings.message import SMALL, Source, pieces
from leafsign_core.errors import BadInput, OverLimit

BOOLEAN, INTEGER, BITS, OCTETS, NULL, OID = 1, 2, 3, 4, 5, 6
UTC_TIME, GENERALIZED_TIME = 0x17, 0x18
CONSTRUCTED, SEQUENCE, SET, CONTEXT = 0x20, 0x30, 0x31, 0xA0
_MAX_DEPTH, _MAX_FIELDS = 24, 256
# Elements in a file. An image inside it may come in further pieces, of this many bytes on average.
MAX_ELEMENTS, MIN_PIECE = 20_000, 512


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


def _too_many() -> OverLimit:
    return OverLimit(
        f"its ASN.1 is over the limit of {MAX_ELEMENTS:,} elements, and {_MAX_FIELDS} in one list",
        "check that it is the right file",
    )


def _bounded(number: int, bytes_covered: int) -> None:
    if number > MAX_ELEMENTS + bytes_covered // MIN_PIECE:
        raise _too_many()


@dataclass(frozen=True)
class Node:
    """One element, by its place in `source`. The body lies in [body, body_end).

    All the elements of a file share `taken`, which counts the fields that have been asked for.
    """

    source: Source
    tag: int
    start: int
    body: int
    body_end: int
    end: int
    depth: int
    taken: Iterator[int]

    def raw(self, limit: int = SMALL) -> bytes:
        """The whole element, as it was encoded."""
        if self.end - self.start > limit:
            raise OverLimit(
                f"its ASN.1 has a field of over {limit:,} bytes", "check that it is the right file"
            )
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
        found = list(islice(self._children(), _MAX_FIELDS + 1))
        if len(found) > _MAX_FIELDS or any(next(self.taken) > MAX_ELEMENTS for _ in found):
            raise _too_many()
        if not least <= len(found) <= most:
            raise malformed("has the wrong number of fields")
        return found

    def octets(self) -> Iterator[bytes]:
        """The value of an OCTET STRING of any size, which BER may cut into parts."""
        for number, part in enumerate(self._parts()):
            _bounded(number, part.start - self.start)
            if part.tag != OCTETS | CONSTRUCTED:
                part._expect(OCTETS)
                yield from pieces(self.source, part.body, part.body_end)

    def _parts(self) -> Iterator["Node"]:
        yield self
        for child in self._children() if self.tag == OCTETS | CONSTRUCTED else ():
            yield from child._parts()

    def _expect(self, tag: int) -> None:
        if self.tag != tag:
            raise malformed(f"has tag {self.tag:#04x} at byte {self.start}, where {tag:#04x} belongs")

    def _children(self) -> Iterator["Node"]:
        at = self.body
        while at < self.body_end:
            child = _read(self.source, at, self.body_end, self.depth + 1, self.taken)
            yield child
            at = child.end


def parse(source: Source) -> Node:
    """The one element that fills `source`."""
    node = _read(source, 0, len(source), 0, count())
    if node.end != len(source):
        raise malformed(f"is followed by {len(source) - node.end:,} trailing bytes")
    return node


def _read(source: Source, start: int, limit: int, depth: int, taken: Iterator[int]) -> Node:
    tag, body, end = _head(source, start, limit, depth)
    if end is not None:
        return Node(source, tag, start, body, end, end, depth, taken)
    at, unclosed, numbers = body, 1, count()
    while unclosed:
        _bounded(next(numbers), at - body)
        found, inside, end = _head(source, at, limit, depth + unclosed)
        unclosed += 1 if end is None else -(found == 0 and end == at + 2)
        at = inside if end is None else end
    return Node(source, tag, start, body, at - 2, at, depth, taken)


def _head(source: Source, start: int, limit: int, depth: int) -> tuple[int, int, int | None]:
    """An element's tag, where its body starts, and where it ends if its length is stated."""
    head = source[start : min(start + 10, limit)]
    if len(head) < 2:
        raise malformed("is cut short")
    tag, length, body = head[0], head[1], start + 2
    if (
        depth > _MAX_DEPTH
        or tag & 0x1F == 0x1F
        or length > 0x88
        or (length == 0x80 and not tag & CONSTRUCTED)
    ):
        raise malformed(f"is unreadable at byte {start}")
    if length == 0x80:
        return tag, body, None
    if length > 0x80:
        body += length - 0x80
        length = int.from_bytes(head[2 : body - start])
    if body + length > limit:
        raise malformed(f"is cut short by {body + length - limit:,} bytes")
    return tag, body, body + length
