"""How grants become a lease. No I/O.

A token's grants to different ceremonies never overlap, and a lease lies inside one grant of each token in
its quorum. Two majorities share a token, so two leases never overlap, whatever any disk says.
"""

from collections.abc import Collection
from dataclasses import dataclass, field

from leafsign_core.keyring import Descriptor
from leafsign_core.link.messages import Span, Want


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


@dataclass
class Bid:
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
    def want(self) -> Want:
        return Want(self.descriptor, self.start, self.span.size)

    def covered_by(self, index: int) -> bool:
        grant, span = self.grants.get(index), self.span
        return grant is not None and grant.start <= span.start and span.end <= grant.end

    def lease(self, indexes: Collection[int], threshold: int) -> Lease:
        """The lease is inside every grant of the quorum, or there is none."""
        if sum(map(self.covered_by, set(indexes))) < threshold:
            raise AssertionError("a lease needs the grants of a quorum")
        return Lease(self.span, min(self.signatures, self.span.size * self.descriptor.params.per_leaf))


def is_far_ahead(descriptor: Descriptor, mark: int, floor: int) -> bool:
    """Would following this mark skip more than a sixteenth of the key?"""
    return (mark - floor) * 16 > descriptor.params.top.leaves


def is_low(left: int, total: int) -> bool:
    return left * 10 <= total or left <= 1 < total
