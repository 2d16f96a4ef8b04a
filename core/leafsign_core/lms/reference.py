"""The kernel's work in plain `hashlib`: slow, readable, and what the C code is tested against.

Unlike the C kernel, it leaves copies of the SEED in freed memory.
"""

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


class Reference:
    """See `kernel.Kernel` for what each method returns."""

    name = "hashlib"
    lanes = 1

    def leaves(self, level: Level, I: bytes, seed: Buffer, first: int, count: int) -> bytes:
        def end(q: int, i: int) -> bytes:
            return _chain(level, I, q, i, _secret(level, I, seed, q, i), 0, 2**level.w - 1)

        return b"".join(
            _leaf(level, I, q, [end(q, i) for i in range(level.p)]) for q in range(first, first + count)
        )

    def parents(self, level: Level, I: bytes, first: int, children: bytes) -> bytes:
        pair = 2 * level.n
        return b"".join(
            H(level.hash, I + u32(r) + D_INTR + children[at : at + pair])
            for r, at in enumerate(range(0, len(children), pair), first)
        )

    def sign(self, level: Level, I: bytes, seed: Buffer, q: int, Q: bytes) -> bytes:
        return b"".join(
            _chain(level, I, q, i, _secret(level, I, seed, q, i), 0, a)
            for i, a in enumerate(digits(level, Q))
        )

    def root(self, level: Level, I: bytes, q: int, Q: bytes, y: bytes, path: bytes) -> bytes:
        n = level.n
        ends = [
            _chain(level, I, q, i, y[i * n : (i + 1) * n], a, 2**level.w - 1)
            for i, a in enumerate(digits(level, Q))
        ]
        node, r = _leaf(level, I, q, ends), level.leaves + q
        for at in range(0, len(path), n):
            sibling = path[at : at + n]
            node = self.parents(level, I, r // 2, sibling + node if r % 2 else node + sibling)
            r //= 2
        return node

    def spin(self, level: Level, steps: int) -> int:
        value = bytes(level.n)
        for done in range(0, steps, 256):
            value = _chain(level, bytes(16), 0, 0, value, 0, min(256, steps - done))
        return steps
