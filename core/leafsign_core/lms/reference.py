"""The kernel's work in plain `hashlib`: slow, readable, and what the C code is tested against.

Unlike the C kernel, it leaves copies of the SEED and of waypoints in freed memory.
"""

from collections.abc import Iterator

from leafsign_core.lms.ots import D_INTR, D_LEAF, D_PBLC, Buffer, H, u32
from leafsign_core.lms.params import Level


def digits(level: Level, Q: bytes) -> list[int]:
    """Q and its checksum as `p` digits of `w` bits (sections 3.1.3 and 4.4)."""
    top = 2**level.w - 1

    def split(data: bytes) -> list[int]:
        return [byte >> shift & top for byte in data for shift in range(8 - level.w, -1, -level.w)]

    checksum = sum(top - digit for digit in split(Q)) << level.ls
    return split(Q + checksum.to_bytes(2, "big"))[: level.p]


def _chain(level: Level, I: bytes, q: int, i: int, value: bytes, start: int, end: int) -> bytes:
    prefix = I + u32(q) + i.to_bytes(2, "big")
    for j in range(start, end):
        value = H(level.hash, prefix + bytes([j]) + value)
    return value


def _secret(level: Level, I: bytes, seed: Buffer, q: int, i: int) -> bytes:
    """The start of chain `i` (Appendix A)."""
    return H(level.hash, I + u32(q) + i.to_bytes(2, "big") + b"\xff" + seed)


def _leaf(level: Level, I: bytes, q: int, ends: list[bytes]) -> bytes:
    K = H(level.hash, I + u32(q) + D_PBLC + b"".join(ends))
    return H(level.hash, I + u32(level.leaves + q) + D_LEAF + K)


def _root(level: Level, I: bytes, q: int, Q: bytes, y: bytes, path: bytes) -> bytes:
    values = zip(_split(y, level.n), digits(level, Q), strict=True)
    ends = [_chain(level, I, q, i, value, a, 2**level.w - 1) for i, (value, a) in enumerate(values)]
    node, r = _leaf(level, I, q, ends), level.leaves + q
    for sibling in _split(path, level.n):
        node = H(level.hash, I + u32(r // 2) + D_INTR + (sibling + node if r % 2 else node + sibling))
        r //= 2
    return node


def _split(data: bytes, size: int) -> list[bytes]:
    return [data[at : at + size] for at in range(0, len(data), size)]


def _stops(
    level: Level, waypoints: memoryview | None, count: int, leaf: int, i: int
) -> Iterator[tuple[int, memoryview]]:
    """The position and the memory of each waypoint on chain `i` of one of `count` leaves."""
    if waypoints:
        n, per_chain = level.n, len(waypoints) // (count * level.p * level.n)
        for k in range(per_chain):
            at = ((leaf * level.p + i) * per_chain + k) * n
            yield (k + 1) * 2**level.w // (per_chain + 1), waypoints[at : at + n]


class Reference:
    """See `kernel.Kernel` for what each method returns."""

    name = "hashlib"
    lanes = 1

    def leaves(
        self,
        level: Level,
        I: bytes,
        seed: Buffer,
        first: int,
        count: int,
        waypoints: memoryview | None = None,
    ) -> bytes:
        def end(q: int, i: int) -> bytes:
            value, j = _secret(level, I, seed, q, i), 0
            for position, kept in _stops(level, waypoints, count, q - first, i):
                value, j = _chain(level, I, q, i, value, j, position), position
                kept[:] = value
            return _chain(level, I, q, i, value, j, 2**level.w - 1)

        return b"".join(
            _leaf(level, I, q, [end(q, i) for i in range(level.p)]) for q in range(first, first + count)
        )

    def parents(self, level: Level, I: bytes, first: int, children: bytes) -> bytes:
        pair = 2 * level.n
        return b"".join(
            H(level.hash, I + u32(r) + D_INTR + children[at : at + pair])
            for r, at in enumerate(range(0, len(children), pair), first)
        )

    def sign(
        self, level: Level, I: bytes, seed: Buffer, first: int, Q: bytes, waypoints: memoryview | None = None
    ) -> bytes:
        Qs = _split(Q, level.n)

        def y(q: int, i: int, a: int) -> bytes:
            value, j = _secret(level, I, seed, q, i), 0
            for position, kept in _stops(level, waypoints, len(Qs), q - first, i):
                if position <= a:
                    value, j = bytes(kept), position
            return _chain(level, I, q, i, value, j, a)

        return b"".join(
            y(q, i, a) for q, each in enumerate(Qs, first) for i, a in enumerate(digits(level, each))
        )

    def roots(self, level: Level, I: bytes, qs: tuple[int, ...], Q: bytes, y: bytes, paths: bytes) -> bytes:
        n = level.n
        signatures = zip(qs, _split(Q, n), _split(y, level.p * n), _split(paths, level.h * n), strict=True)
        return b"".join(_root(level, I, *each) for each in signatures)

    def spin(self, level: Level, steps: int) -> int:
        value = bytes(level.n)
        for done in range(0, steps, 256):
            value = _chain(level, bytes(16), 0, 0, value, 0, min(256, steps - done))
        return steps
