"""Robust threshold secret sharing: the format, `split` and `combine` (draft-mcgrew-tss-02, section 4)."""

import hashlib
import hmac
import itertools
import os
import struct
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from leafsign_core.errors import BadInput, InvalidSignature
from leafsign_core.sharing import gf256

HASH_NAMES = ("none", "sha1", "sha256")  # By hash identifier.
_DIGEST_SIZES = (0, 20, 32)

# Identifier, hash, threshold, length, index. The length counts the index and the data.
HEADER = struct.Struct(">16sBBHB")
_MAX_DATA = 0xFFFF - 1
MAX_SHARE = HEADER.size + _MAX_DATA

_ANOTHER_COPY = "check that this is a share, or use another copy of it"


@dataclass(frozen=True, slots=True)
class Share:
    """One well-formed share. `data` is its part of the secret and of the secret's hash."""

    identifier: bytes
    hash_id: int
    threshold: int
    index: int
    data: bytes = field(repr=False)

    def __post_init__(self) -> None:
        if len(self.identifier) != 16:
            raise BadInput("a share's identifier must have 16 bytes", _ANOTHER_COPY)
        if not (0 < self.threshold < 256 and 0 < self.index < 256):
            raise BadInput("a share's threshold and index must be from 1 to 255", _ANOTHER_COPY)
        if not _digest_size(self.hash_id) <= len(self.data) <= _MAX_DATA:
            raise BadInput(f"a share cannot hold {len(self.data):,} bytes of data", _ANOTHER_COPY)

    @classmethod
    def parse(cls, encoded: bytes) -> "Share":
        if len(encoded) < HEADER.size:
            raise BadInput(f"too short for a share ({len(encoded)} bytes)", _ANOTHER_COPY)
        identifier, hash_id, threshold, length, index = HEADER.unpack_from(encoded)
        share = cls(identifier, hash_id, threshold, index, bytes(encoded[HEADER.size :]))
        # Botan before 2.9 wrote the secret's length. With no hash, that would let a stray newline through.
        if length != 1 + len(share.data) and not (hash_id and length == share.secret_size):
            raise BadInput(
                f"the share has {len(encoded):,} bytes, but its header says {HEADER.size - 1 + length:,}",
                _ANOTHER_COPY,
            )
        return share

    def encode(self) -> bytes:
        length = 1 + len(self.data)
        return HEADER.pack(self.identifier, self.hash_id, self.threshold, length, self.index) + self.data

    @property
    def secret_size(self) -> int:
        return len(self.data) - _DIGEST_SIZES[self.hash_id]


@dataclass(frozen=True, slots=True)
class Combined:
    """A rebuilt secret. The tuples hold positions in the sequence given to `combine`."""

    secret: bytes = field(repr=False)
    bad: tuple[int, ...]  # Shares that do not fit, those of another secret included.
    repeated: tuple[int, ...]  # Exact copies of an earlier share.
    verified: bool  # False with no hash and no spare share: any bytes would have been accepted.
    certain: bool  # False if the secret is right, but a different choice of bad shares may explain it too.
    padded: bool  # The padding of Ruby's `tss` was removed.


def max_secret_size(hash_id: int) -> int:
    return _MAX_DATA - _digest_size(hash_id)


def work_limit(threshold: int, length: int) -> int:
    """How many interpolations `combine` may start on shares with `length` bytes of data."""
    # The divisor is roughly the nanoseconds that one takes, so a hopeless search lasts alike at every size.
    return 10**10 // ((threshold + 25) * (length + 64 * threshold + 2048))


def split(
    secret: bytes | bytearray | memoryview,
    threshold: int,
    shares: int,
    hash_id: int = 2,
    *,
    identifier: bytes | None = None,
    random: Callable[[int], bytes] = os.urandom,
) -> list[Share]:
    """Shares 1 to `shares`, of which any `threshold` rebuild `secret`."""
    if not 1 <= threshold <= shares <= 255:
        raise BadInput(
            f"cannot split {threshold} of {shares}",
            "choose 1 to 255 shares, and a threshold from 1 to the number of shares",
        )
    secret = bytes(secret)
    if len(secret) > max_secret_size(hash_id):
        raise BadInput(
            f"the secret is larger than the {max_secret_size(hash_id):,} bytes that a share can hold",
            "encrypt it, and split the encryption key",
        )
    if identifier is None:
        identifier = random(16)
    message = secret + _digest(hash_id, secret)
    length, degree = len(message), threshold - 1
    noise = random(length * degree)
    polynomial = [gf256.row(message), *(gf256.row(noise[k::degree]) for k in range(degree))]
    return [
        Share(identifier, hash_id, threshold, index, gf256.evaluate(polynomial, index, length))
        for index in range(1, shares + 1)
    ]


def combine(shares: Sequence[Share], *, names: Sequence[str] = (), allow_padding: bool = False) -> Combined:
    """Rebuild the secret, and check every spare share against it.

    Errors call the shares by their `names`. `allow_padding` also accepts what Ruby's `tss` writes.
    """
    if not shares:
        raise BadInput("no shares were given", "name the shares to combine")
    originals = _originals(shares)
    distinct = [at for at, original in enumerate(originals) if at == original]
    members = _main_set(shares, distinct, names)
    fit, certain = _search({at: shares[at] for at in members}, allow_padding)
    first = shares[members[0]]
    return Combined(
        fit.secret,
        bad=tuple([at for at, original in enumerate(originals) if original not in fit.agreeing]),
        repeated=tuple([at for at, original in enumerate(originals) if at != original]),
        verified=first.hash_id != 0 or len(fit.agreeing) > first.threshold,
        certain=certain,
        padded=len(fit.secret) != first.secret_size,
    )


def _originals(shares: Sequence[Share]) -> list[int]:
    """For each share, the position where it first appears."""
    seen: dict[int, list[int]] = {}
    originals = []
    for at, share in enumerate(shares):
        for other in seen.setdefault(share.index, []):
            if hmac.compare_digest(shares[other].encode(), share.encode()):
                originals.append(other)
                break
        else:
            seen[share.index].append(at)
            originals.append(at)
    return originals


def _main_set(shares: Sequence[Share], distinct: list[int], names: Sequence[str]) -> list[int]:
    """The largest group of shares with one header, if it is a quorum and no other secret could be meant."""
    groups: dict[tuple[bytes, int, int, int], list[int]] = {}
    for at in distinct:
        share = shares[at]
        groups.setdefault((share.identifier, share.hash_id, share.threshold, len(share.data)), []).append(at)
    main, *others = sorted(groups.values(), key=len, reverse=True)
    first = shares[main[0]]
    have = len({shares[at].index for at in main})

    def listed(group: list[int]) -> str:
        return ", ".join(names[at] if names else f"number {at + 1}" for at in group)

    for group in others:
        other = shares[group[0]]
        foreign = other.identifier != first.identifier
        if have < first.threshold or len(group) == len(main) or (foreign and len(group) >= other.threshold):
            cause = "are of different secrets" if foreign else "differ in threshold, hash or length"
            raise BadInput(
                f"the shares {cause}: " + " against ".join(map(listed, [main, *others])),
                f"give shares of one secret only; that of {listed(main[:1])} needs {first.threshold}",
            )
    if have < first.threshold:
        repeats = " (the same share counts once)" if have < len(shares) else ""
        raise BadInput(
            f"too few shares: {have} of the {first.threshold} needed{repeats}",
            f"add {first.threshold - have} more of the same secret",
        )
    return main


class _Fit(NamedTuple):
    """One polynomial: its secret, and the positions of the shares that lie on it."""

    secret: bytes
    agreeing: frozenset[int]


def _search(shares: dict[int, Share], allow_padding: bool) -> tuple[_Fit, bool]:
    """The polynomial that most shares lie on, and whether it is sure to be the only such."""
    first = next(iter(shares.values()))
    threshold, length = first.threshold, len(first.data)
    rows = {at: gf256.row(share.data) for at, share in shares.items()}
    # With no hash, one more share stands in for it as the quick test of a subset.
    size = threshold if first.hash_id else min(threshold + 1, len(shares))
    budget = work_limit(threshold, length)
    fits: list[_Fit] = []

    def value(base: tuple[int, ...], x: int) -> bytes:
        return gf256.interpolate(
            tuple([shares[at].index for at in base]), [rows[at] for at in base], x, length
        )

    def agrees(base: tuple[int, ...], at: int) -> bool:
        return at in base or hmac.compare_digest(value(base, shares[at].index), shares[at].data)

    for subset in _subsets(list(shares), size):
        budget -= 1
        if budget < 0:
            break
        base = subset[:threshold]
        if len({shares[at].index for at in subset}) < size or any(f.agreeing >= set(base) for f in fits):
            continue
        if not agrees(base, subset[-1]):
            continue
        secret = _checked_secret(value(base, 0), first.hash_id, allow_padding)
        if secret is None:
            continue
        fit = _Fit(secret, frozenset([at for at in shares if agrees(base, at)]))
        # Two polynomials have fewer than `threshold` shares in common, so no other can fit as many.
        if 2 * len(fit.agreeing) >= len(shares) + threshold:
            return fit, True
        fits.append(fit)
        budget -= len(shares)

    # A matching hash does not clear the subset: the errors of two shares can cancel in the secret.
    if not (first.hash_id and fits):
        raise _no_fit(first, len(shares), gave_up=budget < 0)
    best, *rest = sorted(fits, key=lambda fit: len(fit.agreeing), reverse=True)
    if not all(hmac.compare_digest(fit.secret, best.secret) for fit in rest):
        raise InvalidSignature(
            "the shares rebuild different secrets under one identifier",
            "find out where each share came from, and give those of one secret only",
            code="bad-shares",
        )
    return best, budget >= 0 and all(len(fit.agreeing) < len(best.agreeing) for fit in rest)


def _subsets(positions: list[int], size: int) -> Iterator[tuple[int, ...]]:
    """Every subset, using up the early shares first: `e` bad ones cost at most C(size + e, e) tries."""
    for last in range(size - 1, len(positions)):
        for rest in itertools.combinations(positions[:last], size - 1):
            yield (*rest, positions[last])


def _no_fit(first: Share, count: int, gave_up: bool) -> InvalidSignature:
    hint = "add another share, or another copy of one"
    if not first.hash_id:
        cause = "the shares disagree, and they have no hash to tell which are right"
    elif gave_up:
        cause = f"found no {first.threshold} good shares among the {count} within the limit on work"
        hint = "name the shares that you trust most first, or leave doubtful ones out"
    elif count == first.threshold:
        cause = "the rebuilt secret fails its hash check: at least one share is damaged"
    else:
        cause = f"no {first.threshold} of the {count} shares pass the hash check: too many are damaged"
    return InvalidSignature(cause, hint, code="bad-shares")


def _checked_secret(message: bytes, hash_id: int, allow_padding: bool) -> bytes | None:
    """The secret in `secret || hash`, or None if the hash is wrong."""
    size = len(message) - _DIGEST_SIZES[hash_id]
    secret, digest = message[:size], message[size:]
    if hmac.compare_digest(_digest(hash_id, secret), digest):
        return secret
    if allow_padding and size and size % 16 == 0:
        # Ruby's `tss` hashes, then pads as in PKCS#7. Each length is tried, so the last byte steers nothing.
        start = hashlib.new(HASH_NAMES[hash_id], secret[:-16])
        for pad in range(1, 17):
            state = start.copy()
            state.update(secret[-16:-pad])
            if hmac.compare_digest(bytes([pad]) * pad + state.digest(), message[size - pad :]):
                return secret[:-pad]
    return None


def _digest(hash_id: int, secret: bytes) -> bytes:
    return hashlib.new(HASH_NAMES[hash_id], secret).digest() if hash_id else b""


def _digest_size(hash_id: int) -> int:
    if not 0 <= hash_id < len(_DIGEST_SIZES):
        raise BadInput("unknown hash: shares have none (0), SHA-1 (1) or SHA-256 (2)", _ANOTHER_COPY)
    return _DIGEST_SIZES[hash_id]
