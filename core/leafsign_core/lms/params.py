"""Parameter sets and their typecodes (RFC 8554 sections 4.1 and 5.1, RFC 9858)."""

import re
from dataclasses import dataclass
from functools import cached_property

from leafsign_core.errors import BadInput

WIDTHS = (1, 2, 4, 8)
HEIGHTS = (5, 10, 15, 20, 25)
MAX_LEVELS = 8
DEFAULT_PARAMS = "15/8,10/8"


@dataclass(frozen=True)
class Hash:
    """A hash function cut to `n` bytes, with the typecodes of its first width and its first height."""

    name: str
    shake: bool
    n: int
    first_ots_code: int
    first_lms_code: int


HASHES = {
    each.name: each
    for each in (
        Hash("sha256", False, 32, 1, 5),
        Hash("sha256-192", False, 24, 5, 10),
        Hash("shake256", True, 32, 9, 15),
        Hash("shake256-192", True, 24, 13, 20),
    )
}


@dataclass(frozen=True)
class Level:
    """One tree's parameters: its hash, its height `h` and its Winternitz width `w`."""

    hash: Hash
    h: int
    w: int

    def __str__(self) -> str:
        return f"{self.h}/{self.w}"

    @cached_property
    def n(self) -> int:
        return self.hash.n

    @cached_property
    def ots_code(self) -> int:
        return self.hash.first_ots_code + WIDTHS.index(self.w)

    @cached_property
    def lms_code(self) -> int:
        return self.hash.first_lms_code + HEIGHTS.index(self.h)

    @cached_property
    def p(self) -> int:
        """Chains in a one-time key: those of the digest, then those of the checksum (Appendix B)."""
        u = 8 * self.n // self.w
        return u + -(-((u << self.w) - u).bit_length() // self.w)

    @cached_property
    def ls(self) -> int:
        """How far the checksum is shifted left."""
        return 16 - (self.p * self.w - 8 * self.n)

    @cached_property
    def leaves(self) -> int:
        return 1 << self.h

    @cached_property
    def public_key_size(self) -> int:
        return 24 + self.n

    @cached_property
    def signature_size(self) -> int:
        return 12 + self.n * (self.p + 1 + self.h)


# Every level, by its LMS and LM-OTS typecodes. A tree and its one-time keys use one hash.
LEVELS = {
    (level.lms_code, level.ots_code): level
    for level in (Level(each, h, w) for each in HASHES.values() for h in HEIGHTS for w in WIDTHS)
}


@dataclass(frozen=True)
class Params:
    """A key's levels, top first."""

    levels: tuple[Level, ...]

    @classmethod
    def parse(cls, spec: str, hash_name: str = "sha256") -> "Params":
        """Read the `15/8,10/8` notation: height/width for each level."""
        hash_ = HASHES.get(hash_name.lower())
        if hash_ is None:
            raise BadInput(f"unknown hash {hash_name!r}", f"choose from {', '.join(HASHES)}")
        levels = []
        for part in spec.split(","):
            match = re.fullmatch(r"\s*h?([0-9]{1,2})\s*/\s*w?([0-9])\s*", part.lower())
            if not match or int(match[1]) not in HEIGHTS or int(match[2]) not in WIDTHS:
                raise BadInput(
                    f"{part.strip()!r} is not a level",
                    "write height/width, as in 15/8,10/8: height 5, 10, 15, 20 or 25; width 1, 2, 4 or 8",
                )
            levels.append(Level(hash_, int(match[1]), int(match[2])))
        if len(levels) > MAX_LEVELS:
            raise BadInput(f"{len(levels)} levels are too many", f"HSS allows at most {MAX_LEVELS}")
        return cls(tuple(levels))

    def __str__(self) -> str:
        return ",".join(map(str, self.levels))

    @property
    def top(self) -> Level:
        return self.levels[0]

    @cached_property
    def per_leaf(self) -> int:
        """Signatures under one top-tree leaf."""
        return 1 << sum(level.h for level in self.levels[1:])

    @property
    def capacity(self) -> int:
        return self.top.leaves * self.per_leaf

    @property
    def default_lease(self) -> int:
        """Top-tree leaves in a default lease: 1/1024 of the tree, and at least 4 signatures' worth."""
        return max(self.top.leaves // 1024, -(-4 // self.per_leaf))

    @property
    def signature_size(self) -> int:
        """Bytes in the HSS form; the bare LMS form of a single tree has 4 fewer."""
        signatures = sum(level.signature_size for level in self.levels)
        return 4 + signatures + sum(level.public_key_size for level in self.levels[1:])
