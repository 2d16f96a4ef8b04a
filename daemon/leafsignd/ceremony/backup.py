"""What an offline backup holds, and the leaves that an operator must vouch for when no token can."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from leafsign_core import codec
from leafsign_core.errors import BadInput
from leafsign_core.keyring import Mark
from leafsign_core.sharing import rtss
from leafsign_core.terms import Proposal

_TITLE = b"leafsign backup "
_PLAIN, _WITH_IMPORTED_KEYS = b"1\n", b"2\n"


@dataclass(frozen=True)
class Backup:
    """The secret that a backup's shares hold. Its marks are those of the day of export: too low to trust."""

    seed: bytes = field(repr=False)
    serial: int
    keys: tuple[Mark, ...]

    def __post_init__(self) -> None:
        codec.ensure(len(self.seed) == 32, "backup")

    def split(self, threshold: int, count: int) -> list[bytes]:
        version = _WITH_IMPORTED_KEYS if any(each.descriptor.imported for each in self.keys) else _PLAIN
        return [each.encode() for each in rtss.split(_TITLE + version + codec.encode(self), threshold, count)]

    @classmethod
    def combine(cls, shares: Sequence[bytes]) -> "Backup":
        """From the first M. Looking for good shares among bad ones takes long, and is the command's work."""
        parsed = [rtss.Share.parse(share) for share in shares]
        secret = rtss.combine(parsed[: parsed[0].threshold if parsed else 0]).secret
        if not secret.startswith(_TITLE):
            raise BadInput("these shares hold no keyring backup", "use the files of `leafsign share export`")
        if not secret.startswith((_TITLE + _PLAIN, _TITLE + _WITH_IMPORTED_KEYS)):
            raise BadInput(
                "the backup has a format version that this release does not know", "upgrade leafsign"
            )
        return codec.decode(cls, secret[len(_TITLE + _PLAIN) :])


def vouched_floors(known: Mapping[str, Mark], proposal: Proposal) -> dict[str, int]:
    """The proposal's next leaf for each key, by name. None may be missing, or lie below a known mark."""
    given = {each.key: each.leaf for each in proposal.next_leaves}
    if unknown := [name for name in given if name not in known]:
        raise BadInput(
            f'there is no key "{unknown[0][:64]}"',
            "if it was made after the backup, name a token that still knows it with --token",
            code="unknown-key",
        )
    if lacking := [name for name in known if name not in given]:
        raise BadInput(
            "no quorum of tokens can say which leaves have signed; "
            f"add {' '.join(f'--next-leaf {name}=N' for name in lacking)}",
            "N is the highest of the `next safe leaf` that `leafsign audit verify` gives for every signer's log "
            "and the mark that `leafsign token info` gives for every token left; if in doubt, go far higher",
            code="next-leaf-needed",
        )
    for name, mark in known.items():
        leaves = mark.descriptor.params.top.leaves
        if not mark.mark <= given[name] <= leaves:
            raise BadInput(
                f'leaf {given[name]:,} cannot be the next safe leaf of key "{name}"',
                f"leaves below {mark.mark:,} are known to be spent, and the tree ends at {leaves:,}",
            )
    return given
