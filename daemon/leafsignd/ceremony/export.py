"""Export: the keyring as an offline backup, for the opener or a share for each holder."""

import hashlib
from dataclasses import replace
from typing import Any

from leafsign_core import codec
from leafsign_core.custody import ShareRecord
from leafsign_core.link import kem
from leafsign_core.link import messages as m
from leafsign_core.terms import EXPORT_CONTEXT, Proposal
from leafsignd.ceremony.backup import Backup
from leafsignd.ceremony.base import Standing
from leafsignd.ceremony.context import Context
from leafsignd.ceremony.quorum import Quorum
from leafsignd.ceremony.tokens import ForHolder, Script, Token
from leafsignd.policy import Caller


class _Export(Quorum):
    def split(self) -> list[bytes]:
        share_set, seed = self.share_set, bytes(self.require_master().seed.view)
        return Backup(seed, share_set.serial, self.caught_up().marks).split(
            share_set.threshold, share_set.shares
        )


class ExportToOpener(_Export):
    """The shares are encrypted to the ticket of the command that opened it, whichever terminal ends it."""

    def __init__(self, context: Context, proposal: Proposal, opener: Caller) -> None:
        super().__init__(context, proposal, opener)
        kem.encrypt(proposal.ticket, b"", EXPORT_CONTEXT)  # A bad key is refused before any holder comes.

    def particulars(self) -> dict[str, Any]:
        return {"ticket": hashlib.sha256(self.proposal.ticket).digest()}

    def commit(self) -> None:
        super().commit()
        self.sealed_export = kem.encrypt(self.proposal.ticket, codec.encode(self.split()), EXPORT_CONTEXT)


class ExportToEach(_Export):
    """Backup share number i goes through token number i to its holder, and nowhere else."""

    ACT = "to collect a backup share"

    def __init__(self, context: Context, proposal: Proposal, opener: Caller) -> None:
        super().__init__(context, proposal, opener)
        self._backup: list[bytearray] = []  # A backup of many keys outgrows a locked page.

    def needed(self) -> int:
        return self.share_set.shares

    def standing(self) -> Standing:
        return replace(super().standing(), of=2)

    def act(self, token: Token, record: ShareRecord) -> Script[bool]:
        if not self.has_quorum:
            return False
        self._backup = self._backup or list(map(bytearray, self.split()))
        yield m.Deliver(bytes(self._backup[record.holder.index - 1]))
        yield ForHolder("collect")
        return True

    def if_abandoned(self) -> list[str]:
        count, share_set = sum(map(self.has_acted, self.approvals.values())), self.share_set
        worth = "enough to restore" if count >= share_set.threshold else "too few to restore"
        return (
            [f"{count} of {share_set.shares} backup shares were collected, which is {worth}"] if count else []
        )

    def wipe(self) -> None:
        super().wipe()
        while self._backup:
            share = self._backup.pop()
            share[:] = bytes(len(share))
