"""How much randomness a draw needs, and whether its sources give it (section 3 of both documents)."""

import math
import re
from collections import Counter
from collections.abc import Sequence

from leafsign_core.errors import BadInput
from leafsign_core.selection.sources import has_letters, values

MAX_BITS = 256
_MOST_SOURCES = 5


def bits_needed(pool_size: int, count: int) -> float:
    """Enough for every set of `count` members to be possible."""
    ways = math.lgamma(pool_size + 1) - math.lgamma(count + 1) - math.lgamma(pool_size - count + 1)
    return max(0.0, ways / math.log(2))


def parse_bits(text: str) -> int:
    """A source's declared entropy, rounded down: a number of bits, or `6/49` for 6 balls out of 49."""
    if found := re.fullmatch(r"([0-9]{1,3})(?:\.[0-9]+)?", text.strip()):
        return min(int(found[1]), MAX_BITS)
    found = re.fullmatch(r"([0-9]{1,3}) *(?:/|of) *([0-9]{1,6})", text.strip())
    if found and 0 < int(found[1]) <= int(found[2]):
        return min(math.comb(int(found[2]), int(found[1])).bit_length() - 1, MAX_BITS)
    raise BadInput(
        f"{text[:40]!r} is not an amount of entropy", "give bits, such as 13, or a lottery, such as 6/49"
    )


def bits_at_most(source: str) -> float:
    """A generous estimate from a value alone: every character random, less what sorting loses."""
    found = values(source)
    if has_letters(source):
        return (len(found[0]) - 1) * math.log2(36)
    digits = max(sum(map(str.isdigit, source)), len(found) * (max(map(len, found)) - 1))
    orders = math.lgamma(len(found) + 1) - sum(math.lgamma(n + 1) for n in Counter(found).values())
    return max(0.0, digits * math.log2(10) - orders / math.log(2))


def warnings(
    pool_size: int, count: int, declared: Sequence[int | None], typed: Sequence[str] = ()
) -> list[str]:
    """Advice on the sources, from each one's declared bits or, failing that, its value."""
    found = []
    needed = bits_needed(pool_size, count)
    if typed or None not in declared:
        given = sum(bits_at_most(typed[n]) if bits is None else bits for n, bits in enumerate(declared))
        if given < min(round(needed, 6), MAX_BITS):
            found.append(
                f"too little entropy: the sources give at most {given:.0f} bits, and {needed:.1f} are "
                "needed for every outcome to be possible"
            )
    else:
        found.append(f"the sources' entropy is not declared (--bits); they must give {needed:.1f} bits")
    if len(declared) > _MOST_SOURCES:
        found.append(f"{len(declared)} sources are more than five: each one can be late or disputed")
    found += [
        f"source {n} has letters, so all of it is one word, unsorted; numbers are safer"
        for n, text in enumerate(typed, 1)
        if has_letters(text)
    ]
    return found
