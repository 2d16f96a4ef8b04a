"""An offline backup: exporting one, and enrolling new tokens from one."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field

from leafsign_core import codec
from leafsign_core.errors import BadInput
from leafsign_core.keyring import short
from leafsign_core.link import kem
from leafsign_core.link.messages import Mark
from leafsign_core.memory import Secret
from leafsign_core.sharing import rtss
from leafsign_core.terms import EXPORT_CONTEXT, Terms
from leafsignd.ceremonies.base import Ceremony, Context
from leafsignd.ceremonies.enrol import Enrol
from leafsignd.ceremonies.intake import describe_set
from leafsignd.master import Master
from leafsignd.state import Key, Keyring

_TITLE = b"leafsign backup 1\n"


@dataclass(frozen=True)
class Backup:
    """The secret that a backup's shares hold. Its marks are those of the day of export: too low to trust."""

    seed: bytes = field(repr=False)
    serial: int
    keys: tuple[Mark, ...]

    def __post_init__(self) -> None:
        codec.ensure(len(self.seed) == 32, "backup")


class Export(Ceremony):
    """The shares are encrypted to the command that opened the ceremony, whichever terminal ends it."""

    def __init__(self, context: Context, terms: Terms) -> None:
        super().__init__(context, terms)
        context.store.require()
        try:
            self._recipient = bytes.fromhex(terms.recipient)
        except ValueError:
            raise BadInput("invalid recipient") from None
        kem.encrypt(self._recipient, b"", EXPORT_CONTEXT)  # A bad key is refused before any holder comes.

    def describe(self) -> str:
        ticket = short(hashlib.sha256(self._recipient).digest())
        return f"export the master seed as backup shares to {self.terms.destination} (ticket {ticket})"

    def commit(self) -> None:
        keyring = self.keyring
        marks = tuple(Mark(key.descriptor, key.floor) for key in keyring.by_name.values())
        backup = Backup(bytes(self.require_master().seed.view), keyring.share_set.serial, marks)
        shares = rtss.split(
            _TITLE + codec.encode(backup), keyring.share_set.threshold, keyring.share_set.shares
        )
        sealed = kem.encrypt(
            self._recipient, codec.encode([share.encode() for share in shares]), EXPORT_CONTEXT
        )
        self.result = {"recipient": self.terms.recipient, "sealed": sealed.hex()}


class Restore(Enrol):
    """No token vouches for the marks here, so the operator must, key by key."""

    def __init__(self, context: Context, terms: Terms, shares: Sequence[bytes]) -> None:
        backup = _open(shares)
        master = Master(Secret.of(backup.seed))
        disk = context.store.keyring
        if disk and disk.share_set.keyring != master.keyring_id:
            raise BadInput("the backup is of another keyring than this daemon's", "use an empty state folder")
        known = disk or Keyring(master.deal(1, 1, 0)[0])
        for mark in backup.keys:
            known = known.with_floor(mark.descriptor, mark.mark)
        keys = _vouched(known, terms)
        super().__init__(context, terms, master, keys, after=max(backup.serial, known.share_set.serial))
        if context.signers:
            raise BadInput("the daemon is unlocked", "run `leafsign lock` first")

    def describe(self) -> str:
        leaves = ", ".join(f'"{key.name}" from leaf {key.floor:,}' for key in self.keyring.keys)
        return f"restore a backup to new tokens, {describe_set(self.intake.terms)}; sign with {leaves}"


def _open(shares: Sequence[bytes]) -> Backup:
    secret = rtss.combine([rtss.Share.parse(share) for share in shares]).secret
    if not secret.startswith(_TITLE[:-2]):
        raise BadInput("these shares hold no keyring backup", "use the files of `leafsign share export`")
    if not secret.startswith(_TITLE):
        raise BadInput("the backup has a format version that this release does not know", "upgrade leafsign")
    return codec.decode(Backup, secret[len(_TITLE) :])


def _vouched(known: Keyring, terms: Terms) -> tuple[Key, ...]:
    given = {known.named(each.key).name: each.leaf for each in terms.next_leaves}
    if lacking := [name for name in known.by_name if name not in given]:
        raise BadInput(
            "a backup does not know which leaves have signed since it was made; "
            f"add {' '.join(f'--next-leaf {name}=N' for name in lacking)}",
            "N is the highest of the `next safe leaf` that `leafsign audit verify` gives for every signer's log "
            "and the mark that `leafsign token info` gives for every token left; if in doubt, go far higher",
            code="next-leaf-needed",
        )
    for name, key in known.by_name.items():
        if not key.floor <= given[name] <= key.descriptor.params.top.leaves:
            raise BadInput(
                f'leaf {given[name]:,} cannot be the next safe leaf of key "{name}"',
                f"leaves below {key.floor:,} are known to be spent, and the tree ends at "
                f"{key.descriptor.params.top.leaves:,}",
            )
    return tuple(Key(key.descriptor, name, given[name], top=key.top) for name, key in known.by_name.items())
