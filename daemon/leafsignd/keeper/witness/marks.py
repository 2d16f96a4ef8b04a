"""Which leaves the witness knows to have been leased. No I/O.

A mark counts only with the keyring's signature, so whoever can write to etcd cannot use a key up.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from leafsign_core.keyring import Span
from leafsign_core.witness import WitnessMark

NAME = "marks"
MAX_GAPS = 16


@dataclass(frozen=True)
class Leased:
    """No unlock that opens from now on gets a leaf below the mark.

    One that is already open may still have its lease in one of the `gaps`: two signers' unlocks need not end in
    the order of their grants.
    """

    top: WitnessMark
    gaps: tuple[Span, ...] = ()


@dataclass(frozen=True)
class Marks:
    keys: tuple[Leased, ...] = ()

    def genuine(self, keyring: bytes) -> dict[bytes, Leased]:
        ordered = sorted(self.keys, key=lambda each: each.top.mark)
        return {each.top.key_id: each for each in ordered if each.top.is_genuine(keyring)}


def with_leases(before: Leased | None, top: WitnessMark, leases: Sequence[Span]) -> Leased | None:
    """None if a lease has leaves that were leased before, or lies beyond `top`."""
    mark, gaps = (before.top.mark, before.gaps) if before else (0, ())
    free = [*gaps, Span(mark, max(mark, top.mark))]
    for lease in leases:
        around = next((each for each in free if each.start <= lease.start and lease.end <= each.end), None)
        if around is None:
            return None
        at = free.index(around)
        free[at : at + 1] = Span(around.start, lease.start), Span(lease.end, around.end)
    highest = before.top if before and mark > top.mark else top
    return Leased(highest, tuple(each for each in free if each.size)[-MAX_GAPS:])
