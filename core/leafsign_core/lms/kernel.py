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
    "sha256": "820d2aaf43f21760ee2dd2ac080086e7",
    "sha256-192": "132c5dd135fce548c12f64eef1a2dc79",
    "shake256": "3a881a046ff16ef6eb4e6a4e4a0b4671",
    "shake256-192": "d3e2b1017023185543231be67b2b2703",
}


class Kernel(Protocol):
    """All the hashing of a tree except the message's. Nodes, digests and chain values are joined end to end.

    `waypoints` holds 1 or 3 evenly spaced values of each chain of just the leaves in the call: by leaf, then
    chain, then position. Its size says how many.
    """

    name: str
    lanes: int  # The most blocks hashed side by side

    def leaves(
        self,
        level: Level,
        I: bytes,
        seed: Buffer,
        first: int,
        count: int,
        waypoints: memoryview | None = None,
    ) -> bytes:
        """The leaf nodes of `count` one-time keys from q = `first` (Algorithm 1, section 5.3).

        Writes their `waypoints`.
        """

    def parents(self, level: Level, I: bytes, first: int, children: bytes) -> bytes:
        """The nodes from number `first` on, each from the next two of `children` (section 5.3)."""

    def sign(
        self, level: Level, I: bytes, seed: Buffer, first: int, Q: bytes, waypoints: memoryview | None = None
    ) -> bytes:
        """The chain values y with which the leaves from `first` each sign the next digest in Q (Algorithm 3)."""

    def roots(self, level: Level, I: bytes, qs: tuple[int, ...], Q: bytes, y: bytes, paths: bytes) -> bytes:
        """The root that each signature leads to, given its leaf number in `qs` (Algorithms 4b and 6a)."""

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
    n, per_leaf = hash_.n, level.p * hash_.n
    I, seed, waypoints = bytes(range(16)), bytes(range(16, 16 + n)), memoryview(bytearray(16 * per_leaf))
    leaves = kernel.leaves(level, I, seed, 0, 16, waypoints)
    parents = kernel.parents(level, I, 16, leaves * 2)
    Q = leaves[: 6 * n]  # More signatures than the C code has in hand at once.
    y = kernel.sign(level, I, seed, 11, Q[n:], waypoints[11 * per_leaf :]) + kernel.sign(
        level, I, seed, 21, Q[:n]
    )
    roots = kernel.roots(level, I, (11, 12, 13, 14, 15, 21), Q, y, (leaves + parents)[: 6 * level.h * n])
    return hashlib.sha256(leaves + parents + y + roots).hexdigest()[:32]
