"""From a key string to an ordered list of pool positions (RFC 3797 and 3797bis, section 4)."""

import hashlib
import hmac
from bisect import bisect_right
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from leafsign_core.errors import BadInput

METHODS = ("bis", "rfc3797", "bis-table3")
MAX_PICKS = 65_535  # The counter has two bytes.


class Pick(NamedTuple):
    position: int  # In the pool as given, counting from 1.
    hash: bytes
    divisor: int  # How many were left to pick from.


def draw(key: str, pool_size: int, count: int, method: str = "bis") -> list[Pick]:
    """The first `count` picks. Time and memory do not depend on the size of the pool."""
    check_draw(pool_size, count, method)
    if not key or not key.isascii():
        raise BadInput("the key is not a key string", "make it from the sources with `key_string`")
    return list(islice(order(key, pool_size, method), count))


def check_draw(pool_size: int, count: int, method: str) -> None:
    if method not in METHODS:
        raise BadInput(f"there is no method {method!r}", f"choose one of {', '.join(METHODS)}")
    if pool_size < 1:
        raise BadInput("the pool is empty", "a draw needs at least one member")
    most = min(pool_size, MAX_PICKS)
    if not 1 <= count <= most:
        raise BadInput(
            f"cannot pick {count:,} from a pool of {pool_size:,}", f"choose a count from 1 to {most:,}"
        )


def order(key: str, pool_size: int, method: str, chain_value: bytes = b"") -> Iterator[Pick]:
    """Every pick in turn. `chain_value` is for step 5.B, which only `bis` has."""
    encoded = key.encode("ascii")
    taken: list[int] = []  # Ascending, from 0; so `taken[i] - i` members remain before `taken[i]`.
    for counter in range(min(pool_size, MAX_PICKS)):
        digest = _hash(method, encoded, counter.to_bytes(2, "big"), chain_value)
        divisor = pool_size - counter
        remainder = int.from_bytes(digest, "big") % divisor
        skipped = bisect_right(range(counter), remainder, key=lambda i: taken[i] - i)
        taken.insert(skipped, remainder + skipped)
        yield Pick(remainder + skipped + 1, digest, divisor)


def describe_method(method: str, chained: bool = False) -> str:
    if method == "bis":
        return f"bis (HMAC-SHA-256, draft-eastlake-rfc3797bis-06 step {'5.B' if chained else '5.A'})"
    if method == "rfc3797":
        return "rfc3797 (MD5, RFC 3797)"
    return "bis-table3 (SHA-256, as in Table 3 of draft-eastlake-rfc3797bis-06)"


def _hash(method: str, key: bytes, counter: bytes, chain_value: bytes) -> bytes:
    if method == "bis":
        return hmac.digest(key, chain_value + counter * (16 if chain_value else 32), "sha256")
    name = "md5" if method == "rfc3797" else "sha256"
    return hashlib.new(name, counter + key + counter, usedforsecurity=False).digest()
