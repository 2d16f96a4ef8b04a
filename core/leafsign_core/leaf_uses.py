"""Which leaves the audit records show as used, and for what."""

import base64
import hashlib
from array import array
from collections.abc import Sequence
from typing import NamedTuple

from leafsign_core.audit import Record
from leafsign_core.errors import InvalidSignature
from leafsign_core.lms import hss

REUSED = "stop signing with this key, and treat it as compromised"
_PAGE = 256


class Use(NamedTuple):
    """One leaf of one signature. `digest` is eight bytes, never zero, that stand for what the leaf signed."""

    I: str
    q: int
    digest: int


def uses_in(record: Record) -> list[Use]:
    """Top first. An upper leaf signs the next tree. The last may be recorded again only with the same signature."""
    leaves = record["leaves"]
    values = [*(leaf["I"] for leaf in leaves[1:]), f"{record['sha256']} {record['signature']}"]
    digests = (int.from_bytes(hashlib.sha256(repr(each).encode()).digest()[:8]) | 1 for each in values)
    return [Use(str(leaf["I"]), int(leaf["q"]), digest) for leaf, digest in zip(leaves, digests, strict=True)]


def require_true_leaves(record: Record) -> None:
    """For a signature that came from elsewhere: or it could be counted under a leaf that it does not use."""
    try:
        parsed = hss.Signature.parse(base64.b64decode(record["signature"]))
    except InvalidSignature as error:
        raise InvalidSignature(str(error)) from None  # Its hint is about a signature's file.
    leaves = record["leaves"]
    named = [leaf["q"] for leaf in leaves], [leaf["I"] for leaf in leaves[1:]]
    if named != ([each.q for each in parsed.signatures], [each.I.hex() for each in parsed.keys]):
        raise InvalidSignature("the record names other leaves than its signature uses")


class LeafUses:
    """Eight bytes for each leaf seen."""

    def __init__(self) -> None:
        self._pages: dict[tuple[str, int], array[int]] = {}

    def add(self, key: str, uses: Sequence[Use]) -> list[bool]:
        """For each, False if the same use has been seen before, as in a copy of one log. Raises for a reuse."""
        return [self._add(key, each) for each in uses]

    def _add(self, key: str, use: Use) -> bool:
        number, place = divmod(use.q, _PAGE)
        if (use.I, number) not in self._pages:
            self._pages[use.I, number] = array("Q", bytes(8 * _PAGE))
        page = self._pages[use.I, number]
        before, page[place] = page[place], use.digest
        if before not in (0, use.digest):
            raise InvalidSignature(f'leaf {use.q} of tree {use.I} (key "{key}") signed twice', REUSED)
        return not before
