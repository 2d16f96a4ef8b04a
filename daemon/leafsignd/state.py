"""What the daemon keeps on disk about a keyring. Nothing here is secret."""

from dataclasses import dataclass, replace
from functools import cached_property

from leafsign_core.codec import ensure
from leafsign_core.errors import BadInput
from leafsign_core.keyring import MAX_KEYS, Descriptor, ShareSet, check_label
from leafsign_core.link.messages import Span
from leafsign_core.lms.hss import LmsKey, PublicKey


@dataclass(frozen=True)
class Holder:
    """The token, known by its identity, that has share number `index`."""

    index: int
    identity: bytes
    label: str

    def __post_init__(self) -> None:
        check_label(self.label)


@dataclass(frozen=True)
class Key:
    """A key, and how far into its top tree this daemon has got.

    floor:   the end of everything that this daemon has asked for, been granted, or seen as a mark.
    lease:   the latest lease. It is a record only: no lease outlives its process.
    counter: every leaf that has signed here lies below it.
    top:     the top tree's I and root; empty until the tree has been built.
    draft:   `key create` was begun here and not finished. It is not listed or unlocked.
    """

    descriptor: Descriptor
    name: str
    floor: int = 0
    lease: Span | None = None
    counter: int = 0
    top: bytes = b""
    draft: bool = False

    def __post_init__(self) -> None:
        level = self.descriptor.params.top
        ensure(self.counter <= self.floor <= level.leaves, "counter")
        ensure(self.lease is None or self.lease.end <= self.floor, "lease")
        ensure(len(self.top) in (0, 16 + level.n), "public key")

    @property
    def id(self) -> bytes:
        return self.descriptor.id

    @property
    def takes_hours(self) -> bool:
        """Such a tree is built only when asked for by name: it may be a mistake that was cancelled."""
        return not self.top and self.descriptor.params.top.h > 20

    @cached_property
    def public_key(self) -> bytes:
        """The raw HSS form."""
        if not self.top:
            raise BadInput(
                f'key "{self.name}" is known from a token, but its tree has not been built here',
                f"run `leafsign unlock --key {self.name}`",
                code="key-not-built",
            )
        params = self.descriptor.params
        return PublicKey(len(params.levels), LmsKey(params.top, self.top[:16], self.top[16:])).encode()


@dataclass(frozen=True)
class Keyring:
    """`holders` are those that this daemon has met; after a recovery the others join as they appear."""

    share_set: ShareSet
    holders: tuple[Holder, ...] = ()
    keys: tuple[Key, ...] = ()
    audit_key: bytes = b""

    def __post_init__(self) -> None:
        ensure(len(self.keys) <= MAX_KEYS, f"keyring: it has room for {MAX_KEYS} keys")

    @cached_property
    def by_id(self) -> dict[bytes, Key]:
        return {key.id: key for key in self.keys}

    @cached_property
    def by_name(self) -> dict[str, Key]:
        return {key.name: key for key in self.keys if not key.draft}

    def named(self, name: str) -> Key:
        if name not in self.by_name:
            raise BadInput(
                f'there is no key "{name[:64]}"',
                "see `leafsign key list`; `leafsign unlock` learns keys made elsewhere from the tokens",
                code="unknown-key",
            )
        return self.by_name[name]

    def holder(self, index: int) -> Holder | None:
        return next((holder for holder in self.holders if holder.index == index), None)

    def with_holder(self, holder: Holder) -> "Keyring":
        return self if self.holder(holder.index) else replace(self, holders=(*self.holders, holder))

    def with_key(self, key: Key) -> "Keyring":
        old = self.by_id.get(key.id, key)
        ensure(key.floor >= old.floor and key.counter >= old.counter, "change: a floor or counter would fall")
        return replace(self, keys=tuple({**self.by_id, key.id: key}.values()))

    def with_floor(self, descriptor: Descriptor, floor: int) -> "Keyring":
        """Know this key from now on, with a floor at least this high."""
        key = self.by_id.get(descriptor.id)
        if key is None or key.draft:
            # Two ceremonies that never met can each have made a key of one name. Neither may be lost.
            name = descriptor.name
            if name in self.by_name:
                name = f"{name}.{descriptor.id[:4].hex()}"
            return self.with_key(Key(descriptor, name, floor))
        return self.with_key(replace(key, floor=floor)) if floor > key.floor else self
