"""Polynomials over GF(256) whose coefficients are whole byte strings (draft-mcgrew-tss-02, section 3).

Two kinds of value meet here. Share indexes, and the weights made from them, are public: they may index the
tables and steer loops. A `Row` is secret: it is one big integer with a byte to a lane, and is only ever
shifted, masked, XORed or multiplied by a constant, all lanes at once.
"""

import functools
from collections.abc import Sequence
from typing import NewType

Row = NewType("Row", int)

_REDUCE = 0x1B  # x^8 = x^4 + x^3 + x + 1, as in AES.


def _powers_of_three() -> list[int]:
    powers = [1]
    for _ in range(254):
        last = powers[-1]
        powers.append(last ^ (last << 1 & 0xFF) ^ (last >> 7) * _REDUCE)
    return powers


# For public values only.
_EXP = _powers_of_three()
_LOG = [0, *map(_EXP.index, range(1, 256))]


def row(data: bytes) -> Row:
    # Python drops an integer's leading zeros. The marker keeps its size from depending on the data.
    return Row(int.from_bytes(b"\x01" + data))


def evaluate(coefficients: Sequence[Row], x: int, length: int) -> bytes:
    """The value at `x`, which is not 0, of the polynomial with these coefficients, lowest degree first."""
    powers = [_EXP[_LOG[x] * degree % 255] for degree in range(len(coefficients))]
    return _weighted_sum(coefficients, powers, length)


def interpolate(indexes: tuple[int, ...], values: Sequence[Row], x: int, length: int) -> bytes:
    """The value at `x` of the polynomial that takes `values` at the distinct `indexes`."""
    if x in indexes:
        return _weighted_sum(values, [int(index == x) for index in indexes], length)
    distances = [_LOG[x ^ index] for index in indexes]
    product = sum(distances)
    weights = [_EXP[(product - d - e) % 255] for d, e in zip(distances, _denominators(indexes), strict=True)]
    return _weighted_sum(values, weights, length)


@functools.lru_cache(maxsize=64)
def _denominators(indexes: tuple[int, ...]) -> list[int]:
    """The logarithm of each Lagrange denominator. An index paired with itself adds `_LOG[0]`, which is 0."""
    return [sum([_LOG[i ^ j] for j in indexes]) for i in indexes]


@functools.lru_cache(maxsize=8)
def _masks(length: int) -> tuple[int, int, int]:
    """A full guard lane above the marker, then bit 0 and bits 0 to 6 of every lane."""
    ones = int.from_bytes(b"\x01" * (length + 2))
    return 0xFF << 8 * (length + 1), ones, ones * 0x7F


def _weighted_sum(rows: Sequence[Row], weights: Sequence[int], length: int) -> bytes:
    """Horner's rule over the bits of the public weights. The guard lane fixes the size of every step."""
    guard, ones, low_bits = _masks(length)
    terms = list(zip(rows, weights, strict=True))
    total = guard
    for bit in reversed(range(max(weights).bit_length())):
        total = ((total & low_bits) << 1) ^ ((total >> 7 & ones) * _REDUCE) | guard
        for value, weight in terms:
            if weight >> bit & 1:
                total ^= value
    return total.to_bytes(length + 2)[2:]
