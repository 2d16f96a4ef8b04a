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
    """Record this signer's new leases, put back the marks that the witness lacks, and read the rest.

    Until a key's lease is recorded, it signs nothing: see `Signer.unrecorded`.
    """

    def __init__(self, service: Service) -> None:
        self._service = service
        self.leased: dict[bytes, Leased] = {}
        self.lacking: list[str] = []  # Keys whose marks were put back.
        self.overlapping: list[str] = []  # Keys with a lease that the witness refuses.
        self._recording: list[tuple[Signer, list[Span]]] = []

    def plan(self, draft: Draft) -> None:
        keyring, stored = self._service.stored.require(), draft.get(marks.NAME, Marks) or Marks()
        self.leased = leased = stored.genuine(keyring.share_set.keyring)
        self.lacking, self.overlapping, self._recording = [], [], []
        for key in keyring.keys:
            signer, theirs, top = self._service.signers.get(key.id), leased.get(key.id), key.witnessed
            if signer and signer.unrecorded:
                if after := top and marks.with_leases(theirs, top, signer.unrecorded):
                    leased[key.id] = after
                    self._recording.append((signer, list(signer.unrecorded)))
                else:
                    self.overlapping.append(key.name)
            elif top and top.mark > (theirs.top.mark if theirs else 0):
                leased[key.id] = Leased(top)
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
            if (theirs := self.leased.get(key.id))
            and theirs.top.mark > (key.witnessed.mark if key.witnessed else 0)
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
