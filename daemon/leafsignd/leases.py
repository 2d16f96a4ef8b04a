"""How grants become a lease. No I/O.

A token's grants to different ceremonies never overlap, and a lease lies inside one grant of each token in
its quorum. Two majorities share a token, so two leases never overlap, whatever any disk says.

A token may grant before its quorum is there, so that its holder need not come twice. If the quorum never
comes, those leaves are lost. All such losses together cost the other holders at most a sixteenth of a key:
`Key.wasted` counts them.
"""

from collections.abc import Collection
from dataclasses import dataclass, field, replace

from leafsign_core.errors import KeyExhausted
from leafsign_core.keyring import Descriptor, Span
from leafsign_core.link.messages import Wanted
from leafsignd.keyring import Key


@dataclass
class Lease:
    """Top-tree leaves, and how many signatures the holders allowed on them. Lives in memory only."""

    span: Span
    signatures: int
    leaves_taken: int = 0
    signatures_taken: int = 0

    @property
    def left(self) -> int:
        return self.signatures - self.signatures_taken

    def facts(self, key: Key) -> dict[str, object]:
        """As the audit log and the holders are told it."""
        return {
            "key": key.name,
            "start": self.span.start,
            "end": self.span.end,
            "signatures": self.signatures,
        }


@dataclass
class LeaseRequest:
    """One ceremony's request for one key's leaves, and what each token, by share number, has granted."""

    descriptor: Descriptor
    start: int
    signatures: int
    grants: dict[int, Span] = field(default_factory=dict)

    @property
    def span(self) -> Span:
        params = self.descriptor.params
        size = -(-self.signatures // params.per_leaf)
        return Span(self.start, min(self.start + size, params.top.leaves))

    @property
    def wanted(self) -> Wanted:
        return Wanted(self.descriptor, self.start, self.span.size)

    def covered_by(self, index: int) -> bool:
        grant, span = self.grants.get(index), self.span
        return grant is not None and grant.start <= span.start and span.end <= grant.end

    def lease(self, indexes: Collection[int], threshold: int) -> Lease:
        """The lease is inside every grant of the quorum, or there is none."""
        if sum(map(self.covered_by, set(indexes))) < threshold:
            raise AssertionError("a lease needs the grants of a quorum")
        return Lease(self.span, min(self.signatures, self.span.size * self.descriptor.params.per_leaf))


def is_stray(key: Key, mark: int) -> bool:
    """Could this mark come from a stray grant? A later one may have been asked for, and never made."""
    return 0 <= key.stray - mark <= max(key.descriptor.sixteenth, key.descriptor.params.default_lease)


def is_far_ahead(key: Key, mark: int) -> bool:
    """Would following this mark give up more leaves than may go without a quorum's saying so?"""
    return mark - key.floor > max(0, key.descriptor.sixteenth - (key.wasted if is_stray(key, mark) else 0))


def following(key: Key, mark: int) -> Key:
    """The key once a quorum has gone on from this mark."""
    gap = max(0, mark - key.floor)
    return replace(key, floor=key.floor + gap, wasted=key.wasted + (gap if is_stray(key, mark) else 0))


def with_early_grant(key: Key, span: Span, *, may_stray: bool, others_suffice: bool) -> Key | None:
    """The key once a token has granted `span` ahead of its quorum; None if the token must wait for it.

    While the loss fits the sixteenth, the floor moves past the grant. Beyond that the token strays: it alone
    goes ahead, and loses its use for this key if the quorum never comes. So it may stray only if the others
    still make a quorum, or on a key so small that a default lease is over a sixteenth.
    """
    allowance, cost = key.descriptor.sixteenth, span.end - key.floor
    if key.wasted + cost <= allowance:
        return replace(key, floor=span.end, wasted=key.wasted + cost)
    small = span.size <= key.descriptor.params.default_lease and not key.wasted
    large = span.size > allowance > key.wasted and key.stray <= key.floor and others_suffice
    return replace(key, stray=max(key.stray, span.end)) if may_stray and (small or large) else None


def exhausted(name: str) -> KeyExhausted:
    return KeyExhausted(
        f'key "{name}" has no leaves left',
        "it will never sign again; make another with `leafsign key create`",
    )


def is_low(left: int, total: int) -> bool:
    return left * 10 <= total or left <= 1 < total
