"""The public facts about a keyring that daemon and tokens both keep: its keys and its set of shares."""

import functools
import hashlib
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from leafsign_core import codec
from leafsign_core.codec import ensure
from leafsign_core.errors import BadInput
from leafsign_core.lms.hss import LmsKey, PublicKey
from leafsign_core.lms.params import Params

MAX_KEYS = 256
_parse_params = functools.lru_cache(MAX_KEYS)(Params.parse)


def check_key_name(name: str) -> None:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._-]{0,47}", name):
        raise BadInput(f"{name[:60]!r} is not a key name", "use up to 48 letters, digits, '.', '_' and '-'")


def check_label(label: str) -> None:
    if not (0 < len(label) <= 200 and label.strip() and label.isprintable()):
        raise BadInput(f"{label[:60]!r} is not a holder's label", "use 1 to 200 printable characters")


def check_identifiers(*identifiers: bytes, size: int = 32) -> None:
    """Each has this size, or is absent."""
    ensure(all(len(each) in (0, size) for each in identifiers), "identifier")


def short(identifier: bytes) -> str:
    """Enough of an identifier to tell it from others."""
    return identifier[:8].hex()


def shown(identifier: bytes) -> str:
    """Enough of an identifier that nobody can make another one look like it: for what holders compare."""
    return identifier[:16].hex()


@dataclass(frozen=True)
class Imported:
    """What the master seed cannot give of a key that another tool made.

    first_leaf: the top-tree leaves below it are the old tool's.
    wrapped:    the top tree's SEED, encrypted under the master seed.
    signature:  the keyring's, on the whole descriptor. It and `wrapped` are empty until a quorum has approved.
    """

    root: bytes
    first_leaf: int
    wrapped: bytes = b""
    signature: bytes = b""


@dataclass(frozen=True)
class Descriptor:
    """All that a key is, apart from the master seed. `format` is its default output form.

    The `salt` of an imported key is its top tree's I.
    """

    name: str
    hash: str
    levels: str
    format: str
    salt: bytes
    imported: Imported | None = codec.optional(None)  # noqa: RUF009

    def __post_init__(self) -> None:
        check_key_name(self.name)
        ensure(len(self.salt) == 16 and self.format in ("hss", "lms"), "descriptor")
        ensure((str(self.params), self.params.top.hash.name) == (self.levels, self.hash), "descriptor")
        if imported := self.imported:
            top = self.params.top
            ensure(len(imported.root) == top.n and imported.first_leaf < top.leaves, "descriptor")
            ensure(
                (len(imported.wrapped), len(imported.signature)) in ((0, 0), (top.n + 16, 64)), "descriptor"
            )

    @cached_property
    def params(self) -> Params:
        return _parse_params(self.levels, self.hash)

    @cached_property
    def id(self) -> bytes:
        if self.imported:  # The tree alone, so that it has one mark on each token, whatever it is called.
            return hashlib.sha256(b"leafsign imported key 1\n" + self.public_key[4:]).digest()
        # Spelt out, not left to the codec: every public key ever made depends on these bytes.
        text = "\n".join(("leafsign key 1", self.name, self.hash, self.levels, self.format, self.salt.hex()))
        return hashlib.sha256(text.encode()).digest()

    @property
    def public_key(self) -> bytes:
        """The raw HSS form, of an imported key. For any other, only the master seed gives it."""
        assert self.imported
        return PublicKey(
            len(self.params.levels), LmsKey(self.params.top, self.salt, self.imported.root)
        ).encode()

    @property
    def first_leaf(self) -> int:
        return self.imported.first_leaf if self.imported else 0

    @property
    def proposed(self) -> "Descriptor":
        """As it was before a quorum approved it."""
        return replace(self, imported=self.imported and Imported(self.imported.root, self.first_leaf))

    def statement(self, wrapped: bytes) -> bytes:
        return statement("imported key", self.proposed, wrapped)

    def is_genuine(self, keyring: bytes) -> bool:
        """The id of any other key covers all its fields, so it needs no signature."""
        imported = self.imported
        return not imported or is_signed(keyring, self.statement(imported.wrapped), imported.signature)

    @property
    def long_name(self) -> str:
        """What a signer calls this key if another one has its name."""
        return f"{self.name}.{self.id[:4].hex()}"

    @property
    def sixteenth(self) -> int:
        """The most top-tree leaves that can be lost without a quorum's saying so."""
        return self.params.top.leaves // 16


def room_for(descriptors: Iterable[Descriptor]) -> int:
    """How many keys' room these take, in a keyring or a token. An imported key takes that of two."""
    return sum({each.id: 2 if each.imported else 1 for each in descriptors}.values())


@dataclass(frozen=True)
class Span:
    """The top-tree leaves [start, end)."""

    start: int
    end: int

    def __post_init__(self) -> None:
        ensure(self.start <= self.end <= 1 << 25, "range of leaves")

    @property
    def size(self) -> int:
        return self.end - self.start


@dataclass(frozen=True)
class Mark:
    """No leaf below `mark` will be granted again, except [since, mark) to the ceremony `nonce` that has it."""

    descriptor: Descriptor
    mark: int
    nonce: bytes = b""
    since: int = 0

    def __post_init__(self) -> None:
        ensure(self.since <= self.mark <= self.descriptor.params.top.leaves, "mark")
        if imported := self.descriptor.imported:
            ensure(imported.wrapped and imported.first_leaf <= self.mark, "mark")

    def first_free(self, nonce: bytes) -> int:
        """The lowest leaf that the token would grant to this ceremony."""
        return self.since if nonce == self.nonce else self.mark


@dataclass(frozen=True)
class ShareSet:
    """One sharing of the master seed.

    keyring:   an Ed25519 public key derived from the master seed. `signature` is by that key, so anyone can
               check a set that they have never seen.
    authority: the digest of the key that certifies signers; empty in a set of version 1.
    line:      0, or the serial of the set that a backup was restored to. A reshare stays in its line.
    """

    keyring: bytes
    serial: int
    threshold: int
    commitments: tuple[bytes, ...]
    signature: bytes
    authority: bytes = b""
    line: int = 0

    def __post_init__(self) -> None:
        ensure(1 <= self.threshold <= self.shares <= 255 and self.line <= self.serial < 1 << 63, "share set")
        ensure(all(len(each) == 32 for each in (self.keyring, *self.commitments)), "share set")
        ensure(len(self.authority) == 32 or (self.authority, self.line) == (b"", 0), "share set")

    def __str__(self) -> str:
        return f"{self.threshold} of {self.shares}"

    @cached_property
    def id(self) -> bytes:
        terms = ("leafsign set 1", self.keyring, self.serial, self.threshold, self.commitments)
        return hashlib.sha256(codec.encode(terms)).digest()

    @property
    def shares(self) -> int:
        return len(self.commitments)

    @property
    def witnesses(self) -> int:
        """The fewest tokens that form a quorum and share a token with every other quorum."""
        return max(self.threshold, self.shares - self.threshold + 1)

    @property
    def is_minority(self) -> bool:
        return self.witnesses > self.threshold

    @property
    def is_certified(self) -> bool:
        """Whether each of its tokens has the keyring's signature on its identity."""
        return bool(self.authority)

    @property
    def statement(self) -> bytes:
        return statement("set", self.id, self.authority, self.line) if self.is_certified else self.id

    def is_genuine(self) -> bool:
        return is_signed(self.keyring, self.statement, self.signature)

    def follows(self, earlier: "ShareSet") -> bool:
        """Whether reshares could lead from that set to this one."""
        return (self.keyring, self.line) == (earlier.keyring, earlier.line) and self.serial > earlier.serial


def survives_one_bad_token(threshold: int, shares: int) -> bool:
    """Whether any two quorums share two tokens, so that one may be rolled back or dishonest."""
    return 2 * threshold - shares >= 2


def statement(kind: str, *fields: object) -> bytes:
    """The bytes that are signed to say one kind of thing about these fields."""
    return codec.encode((f"leafsign {kind} 2", *fields))


def commitment(share: bytes) -> bytes:
    """A public value that only this share gives. It is a public key, so a token can prove that it has it."""
    return _share_key(share).public_key().public_bytes_raw()


def prove(share: bytes, challenge: bytes) -> bytes:
    return _share_key(share).sign(challenge)


def _share_key(share: bytes) -> Ed25519PrivateKey:
    return Ed25519PrivateKey.from_private_bytes(hashlib.sha256(b"leafsign share 1" + share).digest())


def is_signed(public_key: bytes, message: bytes, signature: bytes) -> bool:
    try:
        Ed25519PublicKey.from_public_bytes(public_key).verify(signature, message)
    except (InvalidSignature, ValueError):
        return False
    return True
