"""A run is one keeper's time with the witness. Its record there changes with each of its transactions. No I/O."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, replace

from leafsign_core.codec import ensure
from leafsignd.keeper.witness.draft import decoded
from leafsignd.keeper.witness.etcd import Entry

KEPT = 16  # Of each signer's runs.
# Answers lie on shelves. When the newest is full, or this old, another is begun and the oldest is cleared.
SHELVES, SHELF_SECONDS = 8, 3 * 3600 + 1800


@dataclass(frozen=True)
class Anchor:
    """The newest durable record of an audit log."""

    log: str = ""
    seq: int = 0
    head: str = ""


@dataclass(frozen=True)
class Held:
    """A key's latest lease, and how many signatures all its leases have left."""

    key: str
    start: int
    end: int
    left: int


@dataclass(frozen=True)
class Shelf:
    number: int = 0
    size: int = 0
    opened: int = 0

    def is_open(self, now: float, max_bytes: int) -> bool:
        return self.size < max_bytes // SHELVES and abs(now - self.opened) < SHELF_SECONDS

    def next(self, now: float) -> "Shelf":
        return Shelf(self.number + 1, 0, int(now))

    def lease(self, owner: bytes, back: int = 0) -> int:
        """The number of the etcd lease that it is, or that an earlier shelf was. None is used twice."""
        return int.from_bytes(hashlib.sha256(b"%b %d" % (owner, self.number - back)).digest()[:8]) >> 1 | 1


@dataclass(frozen=True)
class Sign:
    """A sign of life, at the time `seen`, in milliseconds."""

    host: str
    seen: int
    state: str
    leases: tuple[Held, ...]
    audit: Anchor

    def __post_init__(self) -> None:
        ensure(self.seen < 1 << 47, "time")


@dataclass(frozen=True)
class Run:
    """`count` is of its transactions, and `digest` is over all that they claimed and wrote."""

    count: int
    digest: bytes
    sign: Sign
    shelf: Shelf

    def __post_init__(self) -> None:
        ensure(max(self.shelf.number, self.shelf.size, self.shelf.opened) < 1 << 62, "shelf")

    def after(self, claims: bytes, sign: Sign, shelf: Shelf) -> "Run":
        return Run(self.count + 1, hashlib.sha256(self.digest + claims).digest(), sign, shelf)

    def stopped(self) -> "Run":
        return self.after(b"stopped", replace(self.sign, state="stopped", leases=()), self.shelf)


def folder_of(signer: bytes) -> str:
    return f"runs/{signer.hex()}/"


def listed(found: Mapping[str, Entry]) -> dict[tuple[str, int], Run | None]:
    """By signer and number, in that order. A record that cannot be read still has its number."""
    runs = {}
    for name, entry in found.items():
        match name.split("/"):
            case ["runs", signer, number] if number.isascii() and number.isdigit() and len(number) < 19:
                runs[signer, int(number)] = decoded(Run, entry.value)
    return dict(sorted(runs.items()))
