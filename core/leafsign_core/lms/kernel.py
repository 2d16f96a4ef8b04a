"""Chooses the hashing kernel, and checks it against known answers before anything relies on it."""

import hashlib
import os
from functools import cache
from typing import Protocol

from leafsign_core.errors import BadInput, DaemonError
from leafsign_core.lms.ots import Buffer
from leafsign_core.lms.params import HASHES, Hash, Level
from leafsign_core.lms.reference import Reference

# What `answer` gives for each hash.
KNOWN_ANSWERS = {
    "sha256": "a2b75ec1b4fcc05f8a8a8c74a7d8c38c",
    "sha256-192": "b32c9a9a174ad28e575ce525f346bab9",
    "shake256": "de96dfc922e1e530f9e9fd8073faad5b",
    "shake256-192": "3b219dc5c7f5276becc6b4aaac396947",
}


class Kernel(Protocol):
    """All the hashing of a tree except the message's. Nodes and chain values are joined end to end."""

    name: str
    lanes: int  # The most blocks hashed side by side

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
    """The C kernels that this processor runs, fastest first."""
    try:
        from leafsign_core.lms.native import KERNELS
    except ImportError as error:
        raise DaemonError(
            "leafsign's C kernel is missing or cannot be loaded",
            "reinstall leafsign on a machine with a C compiler and the Python headers; "
            "until then, LEAFSIGN_KERNEL=hashlib works, many times slower",
            code="kernel-missing",
        ) from error
    return KERNELS


def named(name: str) -> Kernel:
    """One of the `available` kernels, or the reference, `hashlib`."""
    if name == Reference.name:
        return Reference()
    kernels = {each.name: each for each in available()}
    if name not in kernels:
        raise BadInput(
            f"this processor has no kernel named {name!r}",
            f"unset LEAFSIGN_KERNEL, or set it to one of {', '.join([*kernels, Reference.name])}",
        )
    return kernels[name]


@cache
def active() -> Kernel:
    """The kernel in use: the one that LEAFSIGN_KERNEL names, or else the fastest. It has passed `check`."""
    name = os.environ.get("LEAFSIGN_KERNEL")
    kernel = named(name) if name else available()[0]
    check(kernel)
    return kernel


def check(kernel: Kernel) -> None:
    """Raise DaemonError unless the kernel gives the known answers."""
    for name, expected in KNOWN_ANSWERS.items():
        if answer(kernel, HASHES[name]) != expected:
            raise DaemonError(
                f"the {kernel.name} kernel gives wrong answers for {name}",
                "reinstall leafsign and test this machine's hardware; LEAFSIGN_KERNEL selects another kernel",
                code="kernel-failed",
            )


def answer(kernel: Kernel, hash_: Hash) -> str:
    """A digest of what each operation gives on fixed input that fills every lane."""
    level = Level(hash_, 5, 2)
    I, seed, Q = bytes(range(16)), bytes(range(16, 16 + hash_.n)), bytes(range(200, 200 + hash_.n))
    leaves = kernel.leaves(level, I, seed, 0, 16)
    parents = kernel.parents(level, I, 16, leaves * 2)
    y = kernel.sign(level, I, seed, 21, Q)
    root = kernel.root(level, I, 21, Q, y, parents[: 5 * hash_.n])
    return hashlib.sha256(leaves + parents + y + root).hexdigest()[:32]
