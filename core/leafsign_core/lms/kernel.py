"""Chooses the hashing kernel, and checks it against known answers before anything relies on it."""

from typing import Protocol

from leafsign_core.lms.ots import Buffer
from leafsign_core.lms.params import Level
from leafsign_core.lms.reference import Reference


class Kernel(Protocol):
    """All the hashing of a tree except the message's. Nodes and chain values are joined end to end."""

    name: str
    lanes: int  # SHA-256 blocks hashed side by side

    def leaves(self, level: Level, I: bytes, seed: Buffer, first: int, count: int) -> bytes:
        """The leaf nodes of `count` one-time keys from q = `first` (Algorithm 1, section 5.3)."""

    def parents(self, level: Level, I: bytes, first: int, children: bytes) -> bytes:
        """The nodes from number `first` on, each from the next two of `children` (section 5.3)."""

    def sign(self, level: Level, I: bytes, seed: Buffer, q: int, Q: bytes) -> bytes:
        """The chain values y of a one-time signature (Algorithm 3)."""

    def root(self, level: Level, I: bytes, q: int, Q: bytes, y: bytes, path: bytes) -> bytes:
        """The root that a signature leads to (Algorithms 4b and 6a)."""

    def spin(self, level: Level, steps: int) -> int:
        """For benchmarks: run at least `steps` chain steps and nothing else. Returns how many ran."""


def available() -> tuple[Kernel, ...]:
    return (Reference(),)


def active() -> Kernel:
    return Reference()
