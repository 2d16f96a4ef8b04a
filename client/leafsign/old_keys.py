"""The private key files of other LMS signers, and how far each has got. No I/O, and no error quotes the file.

A reader raises `_NotThisForm` for a file that is not of its form.
"""

import contextlib
import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

from leafsign_core.encodings import armor, der, keys, x509
from leafsign_core.errors import BadInput
from leafsign_core.lms.hss import PublicKey
from leafsign_core.lms.params import LEVELS, MAX_LEVELS, Level, Params

_BOTAN_OIDS = der.oid("1.3.6.1.4.1.25258.1.13"), der.oid("1.3.6.1.4.1.25258.3.13")
_FORMS = "leafsign reads the key files of hash-sigs, wolfBoot, pyhsslms, SPSDK, Bouncy Castle and Botan"
_NEVER_SAVED = (
    "this file's counter is 0, and SPSDK never saves it: each run signs with leaf 0. If that signed two "
    "different images, the key may be forgeable already. leafsign leaves leaf 0 out; name every released "
    "signature with --seen"
)


@dataclass(frozen=True)
class OldKey:
    """`used` counts signatures, made or reserved. `next_leaf` is the first top-tree leaf that is untouched."""

    tool: str
    params: Params
    I: bytes
    seed: bytes = field(repr=False)
    used: int
    next_leaf: int
    doubt: str = ""  # Why its counter cannot be believed.
    other_derivation: str = ""  # What it is, if its SEED does not give the public key.


class _NotThisForm(Exception):
    pass


class _Fields:
    def __init__(self, data: bytes) -> None:
        self.rest = data

    def take(self, size: int) -> bytes:
        taken, self.rest = self.rest[:size], self.rest[size:]
        _need(len(taken) == size)
        return taken

    def number(self, size: int = 4) -> int:
        return int.from_bytes(self.take(size))

    def level_count(self) -> int:
        _need(1 <= (count := self.number()) <= MAX_LEVELS)
        return count

    def level(self) -> Level:
        return _level(self.number(), self.number())

    def counted(self) -> "_Fields":
        return _Fields(self.take(self.number()))

    def end(self) -> None:
        _need(not self.rest)


def _need(condition: object) -> None:
    if not condition:
        raise _NotThisForm


def _level(lms_code: int, ots_code: int) -> Level:
    _need((lms_code, ots_code) in LEVELS)
    return LEVELS[lms_code, ots_code]


def _counted(tool: str, levels: Sequence[Level], I: bytes, seed: bytes, used: int) -> OldKey:
    """Of a tool that keeps one count. It certifies the current lower tree as soon as it loads the key."""
    params = Params(tuple(levels))
    return OldKey(tool, params, I, seed, used, used // params.per_leaf + (len(levels) > 1))


def _hash_sigs(fields: _Fields) -> OldKey:
    """wolfSSL's is the same, and wolfBoot adds the public key."""
    tool = "wolfBoot" if len(fields.rest) == 64 + 60 else "hash-sigs"
    used, codes = fields.number(8), fields.take(8).rstrip(b"\xff")
    _need(codes)
    levels = [_level(code >> 4, code & 15) for code in codes]
    seed = fields.take(levels[0].n)
    if fields.rest or len(seed) != 32:
        I = fields.take(16)
        _need(tool == "wolfBoot" or not fields.rest)
        return _counted(tool, levels, I, seed, used)

    def from_master(use: int, value: bytes) -> bytes:
        return hashlib.sha256(bytes(20) + b"\xfe\xfe" + bytes([use]) + value).digest()

    middle = from_master(0, seed)
    key = _counted(tool, levels, from_master(2, middle)[:16], from_master(1, middle), used)
    return replace(key, other_derivation="a hash-sigs build with SECRET_METHOD 1")


def _pyhsslms_tree(fields: _Fields) -> tuple[Level, bytes, bytes, int]:
    level = fields.level()
    tree = level, fields.take(level.n), fields.take(16), fields.number()
    fields.end()
    return tree


def _pyhsslms(fields: _Fields) -> OldKey:
    """Each tree's `q` is its next leaf. So that of an upper tree is beyond the one that signed its child."""
    count, remaining = fields.level_count(), fields.number()
    if remaining != 0x11111111:  # Before version 2, the file had the top tree alone.
        level, seed, I, q = _pyhsslms_tree(fields)
        params = Params((level,) * count)
        signed = max(0, params.capacity - remaining)
        # Each run of that version began a lower tree of its own, so every earlier one counts as full.
        q = max(q, -(-signed // params.per_leaf))
        other = "pyhsslms before version 2, which numbers its hash chains from 1"
        return OldKey("pyhsslms", params, I, seed, q * params.per_leaf, q, other_derivation=other)
    trees = [_pyhsslms_tree(fields.counted())]
    while len(trees) < count:
        fields.counted()  # The parent's signature.
        trees.append(_pyhsslms_tree(fields.counted()))
    fields.end()
    used = 0
    for number, (level, _, _, q) in enumerate(trees, 1):
        used = used * level.leaves + q - (number < count)
    _, seed, I, q = trees[0]
    return OldKey("pyhsslms", Params(tuple(tree[0] for tree in trees)), I, seed, used, q)


def _spsdk(fields: _Fields) -> OldKey:
    """One tree of pyhsslms, with nothing around it."""
    level, seed, I, q = _pyhsslms_tree(fields)
    return OldKey("SPSDK", Params((level,)), I, seed, max(q, 1), max(q, 1), "" if q else _NEVER_SAVED)


def _botan(fields: _Fields) -> OldKey:
    count, used = fields.level_count(), fields.number(8)
    levels = [fields.level() for _ in range(count)]
    seed, I = fields.take(levels[0].n), fields.take(16)
    fields.end()
    return _counted("Botan", levels, I, seed, used)


def _bouncy_castle_tree(fields: _Fields) -> OldKey:
    _need(fields.number() == 0)
    level, I, q, end, seed = (
        fields.level(),
        fields.take(16),
        fields.number(),
        fields.number(),
        fields.counted().rest,
    )
    if len(seed) != level.n:
        raise _cannot(f"a Bouncy Castle key with a secret of {len(seed)} bytes for a hash of {level.n}")
    if end != level.leaves:
        raise _a_shard()
    return OldKey("Bouncy Castle", Params((level,)), I, seed, q, q)


def _bouncy_castle(fields: _Fields) -> OldKey:
    _need(fields.number() == 0)
    count, used, end, is_shard = fields.level_count(), fields.number(8), fields.number(8), fields.number(1)
    _need(is_shard <= 1)
    top, *lower = (_bouncy_castle_tree(fields) for _ in range(count))
    key = _counted(top.tool, [each.params.top for each in (top, *lower)], top.I, top.seed, used)
    if end != key.params.capacity:
        raise _a_shard()
    return replace(key, next_leaf=max(key.next_leaf, top.next_leaf))


def _a_shard() -> BadInput:
    return BadInput(
        "it is a Bouncy Castle shard, and the leaves after it belong to another file",
        "import the file that has the key's last leaves, and destroy all the others",
    )


def _cannot(what: str) -> BadInput:
    return BadInput(
        f"it is {what}; leafsign cannot continue that derivation",
        "leafsign derives one-time keys as RFC 8554's Appendix A does; keep this key in its own tool",
        code="other-derivation",
    )


def not_its_key(key: OldKey) -> BadInput:
    """For a key whose identifier and parameters are the public key's, but whose tree is not."""
    if key.other_derivation:
        return _cannot(f"a key of {key.other_derivation}")
    return BadInput(
        "its tree does not give the public key",
        f"one of the files is damaged, or this {key.tool} does not derive one-time keys as RFC 8554's Appendix A does",
    )


_READERS: tuple[Callable[[_Fields], OldKey], ...] = (
    _pyhsslms,
    _spsdk,
    _hash_sigs,
    _botan,
    _bouncy_castle,
    _bouncy_castle_tree,
)


def _contents(data: bytes) -> Iterator[bytes]:
    """The file's bytes, and what its text or its PKCS #8 holds."""
    yield data
    blocks = []
    with contextlib.suppress(BadInput):
        blocks = armor.unwrap(data, private=True)
    for block in blocks:
        yield block
        if block[:1] == bytes([der.SEQUENCE]):
            yield from _in_pkcs8(block)


def _in_pkcs8(block: bytes) -> Iterator[bytes]:
    try:
        first, second, *rest = der.parse(block).fields(2)
        is_encrypted = (first.tag, second.tag) == (der.SEQUENCE, der.OCTETS)
        if not is_encrypted:
            if first.tag != der.INTEGER or not rest:
                return
            algorithm = second.fields(1)[0].raw() if second.tag == der.SEQUENCE else b""
            key = rest[0].value(der.OCTETS) if algorithm in (x509.HSS_OID, *_BOTAN_OIDS) else None
            inner = der.parse(key).value(der.OCTETS) if key and key[0] == der.OCTETS else key
    except BadInput:
        return
    if is_encrypted:
        raise BadInput("it is encrypted", "decrypt it with its own tool, and pipe that to `--private-key -`")
    if inner is None:
        raise BadInput("it is a private key of another algorithm than LMS", "check that it is the right file")
    yield from (inner, inner[4:])  # Bouncy Castle puts the number of levels first.


def read(data: bytes, public: PublicKey) -> OldKey:
    """Some forms have no header, so the public key's identifier picks among them."""
    found = []
    for contents in _contents(data):
        for reader in _READERS:
            with contextlib.suppress(_NotThisForm):
                found.append(reader(_Fields(contents)))
    if not found:
        raise _unknown(data)
    ours = (each for each in found if each.I == public.top.I)  # A PEM file may hold older copies too.
    key = max(ours, key=lambda each: (each.next_leaf, each.used), default=None)
    if key is None:
        raise BadInput(f"it is a {found[0].tool} key, but not the one of that public key", "check both files")
    if len({level.hash for level in key.params.levels}) > 1:
        raise BadInput(
            "its levels use different hashes, and a leafsign key has one", "keep it in its own tool"
        )
    if (key.params.top, len(key.params.levels)) != (public.top.level, public.levels):
        raise BadInput(
            f"its levels are {key.params}, but the public key has {public.levels} with {public.top.level} on top",
            "give the public key file that the old tool wrote",
        )
    return key


def _unknown(data: bytes) -> BadInput:
    if len(data) >= 48 and set(data[:48]) == {0xFF}:
        return BadInput(
            "its own tool has erased it, because it has no leaves left", "there is nothing to import"
        )
    try:
        keys.decode(data)
    except BadInput:
        return BadInput(f"it is not a private key file that leafsign knows ({len(data):,} bytes)", _FORMS)
    return BadInput("it is a public key", "--private-key and --public-key may be swapped")
