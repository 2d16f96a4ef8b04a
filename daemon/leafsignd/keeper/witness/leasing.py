"""Leases at the witness, and the witness's marks on the disk. Neither side is ever lowered."""

from collections.abc import Mapping
from dataclasses import replace

from leafsign_core.keyring import Span
from leafsignd.keeper.service import Service
from leafsignd.keeper.signer import Signer
from leafsignd.keeper.witness import marks
from leafsignd.keeper.witness.draft import Draft, Step
from leafsignd.keeper.witness.etcd import Entry
from leafsignd.keeper.witness.marks import Leased, Marks


class Reconcile(Step):
    """Record this signer's new leases, raise the witness's marks to its own, and read the rest.

    Until a key's lease is recorded, it signs nothing: see `Signer.unrecorded`.
    """

    def __init__(self, service: Service, at_opening: Mapping[bytes, int]) -> None:
        """`at_opening` are the witness's marks when the latest unlock was opened."""
        self._service, self._at_opening = service, at_opening
        self.leased: dict[bytes, Leased] = {}
        self.lacking: list[str] = []  # Keys whose marks were raised with no lease.
        self.overlapping: list[str] = []  # Keys with a lease that the witness refuses.
        self._recording: list[tuple[Signer, list[Span]]] = []

    def plan(self, draft: Draft) -> None:
        keyring, stored = self._service.stored.require(), draft.get(marks.NAME, Marks) or Marks()
        self.leased = leased = stored.genuine(keyring.share_set.keyring)
        self.lacking, self.overlapping, self._recording = [], [], []
        for key in keyring.keys:
            signer, theirs = self._service.signers.get(key.id), leased.get(key.id)
            leases = list(signer.unrecorded) if signer else []
            if not leases and key.witnessed_mark <= (theirs.top.mark if theirs else 0):
                continue
            after = key.witnessed and marks.with_leases(theirs, key.witnessed, leases)
            if not after or any(each.start < self._at_opening.get(key.id, 0) for each in leases):
                self.overlapping.append(key.name)
                continue
            leased[key.id] = after
            if signer and leases:
                self._recording.append((signer, leases))
            else:
                self.lacking.append(key.name)
        if self._recording or self.lacking:
            draft.put(marks.NAME, Marks(tuple(leased.values())))

    def done(self, found: Mapping[str, Entry] | None) -> bool:
        for signer, leases in self._recording:
            del signer.unrecorded[: len(leases)]
        return True

    def raise_floors(self) -> None:
        """Not under an open ceremony, whose holders have approved the floors as they are."""
        service, keyring = self._service, self._service.stored.require()
        risen = [
            replace(key, floor=max(key.floor, theirs.top.mark), witnessed=theirs.top)
            for key in keyring.by_name.values()
            if (theirs := self.leased.get(key.id)) and theirs.top.mark > key.witnessed_mark
        ]
        if service.ceremonies.current or not risen:
            return
        before = keyring.by_id
        for key in risen:
            keyring = keyring.with_key(key)
        service.stored.save(keyring)
        for key in risen:
            if key.floor > before[key.id].floor:
                service.log.append("mark", ceremony=None, key=key.name, key_id=key.id.hex(), mark=key.floor)
        service.log.flush()
