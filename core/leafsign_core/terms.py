"""What a ceremony is for. A command makes a `Proposal`; the signer turns it into the `Terms` to approve.

Terms are fields, not prose. The holder's command words them, and the token holds the signer to them.
"""

import hashlib
from dataclasses import dataclass
from functools import cached_property

from leafsign_core import codec
from leafsign_core.codec import ensure
from leafsign_core.custody import SHORT_ID, Holder
from leafsign_core.errors import BadInput
from leafsign_core.keyring import MAX_KEYS, Descriptor, Mark, check_identifiers, check_key_name, check_label
from leafsign_core.lms.params import Params
from leafsign_core.witness import CLUSTER_ID

EXPORT_CONTEXT = b"leafsign export 1"
PURPOSES = (
    "init",
    "unlock",
    "key create",
    "key import",
    "reshare",
    "recover",
    "restore",
    "export",
    "revoke",
    "witness drop",
)
FIRST_SHARES = ("init", "restore")  # These deal to blank tokens, and take no share from any.
_OWN_KEYS = {"unlock": MAX_KEYS, "restore": MAX_KEYS, "init": 1, "key create": 1, "key import": 1}


@dataclass(frozen=True)
class NewKey:
    name: str
    hash: str
    levels: str
    format: str

    def __post_init__(self) -> None:
        check_key_name(self.name)
        params = Params.parse(self.levels, self.hash)
        if self.format == "lms" and len(params.levels) > 1:
            raise BadInput("the lms format holds one level", "use a single tree")

    def with_salt(self, salt: bytes) -> Descriptor:
        return Descriptor(self.name, self.hash, self.levels, self.format, salt)


@dataclass(frozen=True)
class NewSet:
    """A new set of shares. `holders` and `selection` come from a verified selection record."""

    threshold: int
    shares: int
    allow_minority: bool = False
    holders: tuple[str, ...] = ()
    selection: str = ""

    def __post_init__(self) -> None:
        if not 1 <= self.threshold <= self.shares <= 255:
            raise BadInput(f"{self} is impossible", "choose 1 <= threshold <= shares <= 255, such as 2 of 3")
        if self.is_minority and not self.allow_minority:
            raise BadInput(
                f"{self} lets two quorums miss each other, so a restored disk or a second signer could reuse a leaf",
                f"use --threshold {self.shares // 2 + 1} or more, or accept that with --allow-minority-quorum",
                code="minority-quorum",
            )
        if self.holders and not len(set(self.holders)) == len(self.holders) == self.shares:
            raise BadInput(
                f"the record selects {len(set(self.holders))} holders for {self.shares} shares",
                "make --shares the number selected",
            )
        for label in self.holders:
            check_label(label)
        ensure(len(self.selection) <= 64 and set(self.selection) <= set("0123456789abcdef"), "digest")

    def __str__(self) -> str:
        return f"{self.threshold} of {self.shares}"

    @property
    def is_minority(self) -> bool:
        return 2 * self.threshold <= self.shares


@dataclass(frozen=True)
class NextLeaf:
    key: str
    leaf: int


@dataclass(frozen=True)
class Proposal:
    """A command's arguments. `purpose` says which other fields count.

    ticket:   the public key that an export is encrypted to; empty if each holder collects one share.
    survived: keys that the command read from tokens of a set that has no quorum left, and the id of
              the keyring that they `survived_in`.
    imported: the key to import. Its secret comes sealed, beside the proposal.
    """

    purpose: str
    new_set: NewSet | None = None
    new_key: NewKey | None = None
    keys: tuple[str, ...] = ()
    signatures: int | None = None
    ticket: bytes = b""
    next_leaves: tuple[NextLeaf, ...] = ()
    survived: tuple[Mark, ...] = ()
    survived_in: bytes = b""
    revoke: bytes = b""
    imported: Descriptor | None = None

    def __post_init__(self) -> None:
        ensure(self.purpose in PURPOSES, "purpose")
        check_identifiers(self.revoke, size=SHORT_ID)


@dataclass(frozen=True)
class KeyTerms:
    """What is to happen to one key, which this signer calls `name`.

    floor:   the signer takes the leaves from here on to be unused. In a restore, an operator vouched for it.
    skip_to: if not 0, the leaves up to here are given up, to follow a token that is far ahead.
    """

    descriptor: Descriptor
    name: str
    floor: int = 0
    skip_to: int = 0
    signatures: int = 0

    def __post_init__(self) -> None:
        ensure(self.name in (self.descriptor.name, self.descriptor.long_name), "key name")
        ensure(max(self.floor, self.skip_to) <= self.descriptor.params.top.leaves, "leaf")
        ensure(self.floor >= self.descriptor.first_leaf, "leaf")
        ensure(self.signatures <= self.descriptor.params.capacity, "number of signatures")

    @property
    def leaves(self) -> int:
        return -(-self.signatures // self.descriptor.params.per_leaf)

    @property
    def skipped(self) -> int:
        return max(0, self.skip_to - self.floor)

    @property
    def latest_start(self) -> int:
        """A lease starts later than the floor if a token is a little ahead."""
        return max(self.floor, self.skip_to) + self.descriptor.sixteenth


@dataclass(frozen=True)
class Recipient:
    """A token that is to get a share. `named_by` is the Unix user who presented it, if not the opener's."""

    holder: Holder
    named_by: str = ""

    def __post_init__(self) -> None:
        ensure(len(self.named_by) <= 64, "user name")


@dataclass(frozen=True)
class WitnessTerms:
    """The witness that a lease is under, that a restore keeps, or that is to be dropped."""

    cluster: bytes
    adopts: bool = False

    def __post_init__(self) -> None:
        ensure(len(self.cluster) == CLUSTER_ID, "witness")


@dataclass(frozen=True)
class Terms:
    """All that a holder approves. If any field must change, every approval lapses.

    share_set: the set whose shares are given; in `init` and `restore`, the set that is dealt.
    successor: in a reshare that finishes an interrupted one, that one's new set.
    ticket:    the digest of the proposal's.
    """

    purpose: str
    nonce: bytes
    signer: bytes
    opener: str
    keyring: bytes = b""
    share_set: bytes = b""
    keys: tuple[KeyTerms, ...] = ()
    new_set: NewSet | None = None
    recipients: tuple[Recipient, ...] = ()
    successor: bytes = b""
    ticket: bytes = b""
    revoke: bytes = b""
    witness: WitnessTerms | None = codec.optional(None)  # noqa: RUF009

    def __post_init__(self) -> None:
        purpose = self.purpose
        ensure(purpose in PURPOSES and len(self.nonce) == 16 and len(self.signer) == 32, "terms")
        check_identifiers(self.keyring, self.share_set, self.successor, self.ticket)
        check_identifiers(self.revoke, size=SHORT_ID)
        ensure(len({key.descriptor.id for key in self.keys}) == len(self.keys) <= MAX_KEYS, "terms")
        ensure(len(self.opener) <= 64 and len(self.recipients) <= 255, "terms")
        # No field may ride along with a purpose whose wording would not show it.
        ensure(bool(self.new_set) == (purpose in (*FIRST_SHARES, "reshare")), "terms")
        ensure(bool(self.revoke) == (purpose == "revoke"), "terms")
        ensure(purpose == "reshare" or not self.successor, "terms")
        ensure(purpose == "export" or not self.ticket, "terms")
        ensure(purpose in ("reshare", "restore") or not self.recipients, "terms")
        ensure(purpose == "unlock" or not any(key.signatures for key in self.keys), "terms")
        if self.witness and purpose != "unlock":
            ensure(purpose in ("restore", "witness drop") and not self.witness.adopts, "terms")
        # A key that is not the purpose's own is there only to be skipped ahead.
        own = _OWN_KEYS.get(purpose, 0)
        ensure(all(key.skip_to for key in self.keys[own:]) and (self.keys or own != 1), "terms")
        if purpose == "key import":
            key = self.keys[0].descriptor
            ensure(key.imported and self.keys[0] == KeyTerms(key.proposed, key.name, key.first_leaf), "terms")
        elif own == 1 and self.keys[0].descriptor.imported:
            ensure(purpose == "key create" and self.keys[0].floor, "terms")

    @cached_property
    def digest(self) -> bytes:
        return hashlib.sha256(codec.encode(("leafsign terms 2", self))).digest()

    @property
    def holders(self) -> tuple[Holder, ...]:
        return tuple(each.holder for each in self.recipients)

    @property
    def cluster(self) -> bytes:
        return self.witness.cluster if self.witness else b""

    @property
    def adopts(self) -> bool:
        return bool(self.witness and self.witness.adopts)

    @property
    def is_complete(self) -> bool:
        """No share of an existing seed is dealt until every recipient is named."""
        if self.new_set is None or self.purpose == "init" or self.successor:
            return True
        return len(self.recipients) == self.new_set.shares

    @property
    def needs_code(self) -> bool:
        """Whether only the opener's Unix user, and those who were given the opener's code, may take part."""
        if self.purpose == "key create":
            return any(key.floor or key.skip_to for key in self.keys)
        if self.purpose == "unlock":
            return any(key.skip_to or key.leaves > key.descriptor.sixteenth for key in self.keys)
        return True

    def key(self, key_id: bytes) -> KeyTerms | None:
        return next((key for key in self.keys if key.descriptor.id == key_id), None)
