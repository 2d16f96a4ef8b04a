"""What the daemon keeps on disk about a keyring. Nothing here is secret."""

from dataclasses import dataclass, replace
from functools import cached_property

from leafsign_core.codec import ensure, optional
from leafsign_core.custody import Certificate, Handover, Holder, Revocation
from leafsign_core.errors import BadInput, TokenError
from leafsign_core.keyring import MAX_KEYS, Descriptor, Mark, ShareSet, Span, room_for
from leafsign_core.lms.hss import LmsKey, PublicKey
from leafsign_core.witness import WitnessMark, WitnessRule, newest


@dataclass(frozen=True)
class Key:
    """A key, and how far into its top tree this daemon has got.

    floor:   this daemon leases no leaf below it. Every lease that it has had, or has heard of, lies below.
    lease:   the latest lease. It is a record only: no lease outlives its process.
    counter: every leaf that has signed here lies below it.
    top:     the top tree's I and root; empty until the tree has been built.
    draft:   `key create` was begun here and not finished. It is not listed or unlocked.
    wasted:  the leaves below the floor that were lost to unlocks that never had a quorum.
    stray:   the end of the latest grant that a token made ahead of its quorum, with the floor left behind.
    witnessed: the keyring's word, for the witness, on the floor at the latest ceremony under one.
    """

    descriptor: Descriptor
    name: str
    floor: int = 0
    lease: Span | None = None
    counter: int = 0
    top: bytes = b""
    draft: bool = False
    wasted: int = 0
    stray: int = 0
    witnessed: WitnessMark | None = optional(None)  # noqa: RUF009

    def __post_init__(self) -> None:
        level = self.descriptor.params.top
        ensure(max(self.counter, self.descriptor.first_leaf) <= self.floor <= level.leaves, "counter")
        ensure(self.lease is None or self.lease.end <= self.floor, "lease")
        ensure(len(self.top) in (0, 16 + level.n), "public key")

    @property
    def id(self) -> bytes:
        return self.descriptor.id

    @property
    def witnessed_mark(self) -> int:
        return self.witnessed.mark if self.witnessed else 0

    @property
    def takes_hours(self) -> bool:
        """Such a key is built only when asked for by name: it may be a mistake that was cancelled."""
        return not self.top and any(level.h > 20 for level in self.descriptor.params.levels)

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
class Confirmation:
    """Share number `index` was last seen to be right at `time`. Its token has said that it is `anchored`, or not."""

    index: int
    time: int
    anchored: bool = optional(False)

    def __post_init__(self) -> None:
        ensure(self.time < 1 << 37, "time")


@dataclass(frozen=True)
class Keyring:
    """`holders` are those that this daemon has met; after a recovery the others join as they appear.

    `handover` put the set in force, and `certificate` is this signer's. A set of version 1 has no handover.
    `witness` is the newest rule that this daemon has made or met. It is `witness_pending` while a minority
    quorum could still miss every token that has it.
    """

    share_set: ShareSet
    holders: tuple[Holder, ...] = ()
    keys: tuple[Key, ...] = ()
    audit_key: bytes = b""
    handover: Handover | None = None
    confirmed: tuple[Confirmation, ...] = ()
    certificate: Certificate | None = None
    revoked: tuple[Revocation, ...] = ()
    witness: WitnessRule | None = optional(None)  # noqa: RUF009
    witness_pending: bool = optional(False)

    def __post_init__(self) -> None:
        ensure(
            room_for(key.descriptor for key in self.keys) <= MAX_KEYS,
            f"keyring: it has room for {MAX_KEYS} keys",
        )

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

    def certificate_of(self, signer: bytes) -> Certificate | None:
        """None in a keyring that was copied from another signer."""
        found = self.certificate
        return found if found and (found.signer, found.line) == (signer, self.share_set.line) else None

    def holder(self, index: int) -> Holder | None:
        return next((holder for holder in self.holders if holder.index == index), None)

    @property
    def marks(self) -> tuple[Mark, ...]:
        return tuple(Mark(key.descriptor, key.floor) for key in self.by_name.values())

    @property
    def anchored(self) -> tuple[int, ...]:
        """The numbers of the shares that have been seen in a TPM. No token ever leaves one.

        Not identities: the holder of a share of version 1 could claim another token's.
        """
        return tuple(each.index for each in self.confirmed if each.anchored)

    def with_confirmed(self, holder: Holder, now: float, anchored: bool) -> "Keyring":
        """This holder's token has just shown that it has its share."""
        holders = self.holders if self.holder(holder.index) else (*self.holders, holder)
        others = (each for each in self.confirmed if each.index != holder.index)
        latest = Confirmation(holder.index, int(now), anchored or holder.index in self.anchored)
        confirmed = sorted((*others, latest), key=lambda each: each.index)
        return replace(self, holders=holders, confirmed=tuple(confirmed))

    def with_handover(self, handover: Handover) -> "Keyring":
        """A set is never taken without its marks."""
        keyring = self
        if handover.share_set != self.share_set:
            keyring = replace(self, share_set=handover.share_set, holders=(), confirmed=())
        if handover.share_set.line != self.share_set.line:
            keyring = replace(keyring, witness=None, witness_pending=False)
        for mark in handover.keys:
            keyring = keyring.with_floor(mark.descriptor, mark.mark)
        return replace(keyring, handover=handover if handover.share_set.is_certified else None)

    def with_witness(self, rule: WitnessRule | None) -> "Keyring":
        """Unchanged, unless the rule is this line's, genuine and newer."""
        if rule is None or newest(self.witness, rule) == self.witness or not rule.binds(self.share_set):
            return self
        return replace(self, witness=rule, witness_pending=bool(rule.cluster) and self.share_set.is_minority)

    def with_key(self, key: Key) -> "Keyring":
        old = self.by_id.get(key.id, key)
        ensure(key.floor >= old.floor and key.counter >= old.counter, "change: a floor or counter would fall")
        return replace(self, keys=tuple({**self.by_id, key.id: key}.values()))

    def with_floor(self, descriptor: Descriptor, floor: int) -> "Keyring":
        """Know this key from now on, with a floor at least this high."""
        require_genuine_key(descriptor, self.share_set.keyring)
        key, floor = self.by_id.get(descriptor.id), max(floor, descriptor.first_leaf)
        if key is None or key.draft:
            # Two ceremonies that never met can each have made a key of one name. Neither may be lost.
            name = descriptor.long_name if descriptor.name in self.by_name else descriptor.name
            return self.with_key(Key(descriptor, name, floor))
        return self.with_key(replace(key, floor=floor)) if floor > key.floor else self


def require_genuine_key(descriptor: Descriptor, keyring: bytes) -> None:
    if not descriptor.is_genuine(keyring):
        raise TokenError(
            f'a token shows an imported key "{descriptor.name}" that no quorum of this keyring imported',
            "leave that token out",
            code="false-key",
        )
