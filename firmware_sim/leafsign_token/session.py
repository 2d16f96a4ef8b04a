"""What a token does to its flash, once the gate has allowed it. One conversation with one host.

Invariants:
- A mark never falls and is never forgotten, except by Reset, which ends the token's identity too.
- A mark is in flash before the grant that raised it is answered. Grants to different ceremonies never overlap.
- Only a share that is in force and not retired grants.
- A witness rule gives way only to a newer one.
- No PIN is tested without a try being counted.
"""

import logging
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from leafsign_core.custody import Revocation, unseal_share
from leafsign_core.errors import DaemonError
from leafsign_core.keyring import Mark, Span, commitment, prove, room_for
from leafsign_core.link import messages as m
from leafsign_core.link.gate import Gate
from leafsign_core.link.messages import need
from leafsign_core.text import printable
from leafsign_core.witness import WitnessRule, newest
from leafsign_token.flash import Contents, Flash, FlashError, PinKey


def refusal_reason(error: FlashError | DaemonError) -> str:
    """The host gets one word. The token's own output has the rest."""
    logging.getLogger("leafsign-token").error("%s\nhint: %s", printable(str(error)), printable(error.hint))
    return error.code if isinstance(error, FlashError) else "flash"


class Session(Gate):
    """A token has one session at a time, so what its greeting said holds until this session changes it."""

    features = (m.IMPORTED_KEYS, m.WITNESS)

    def __init__(self, flash: Flash, limits: m.Limits) -> None:
        super().__init__(flash.key.identity, flash.key)
        self._flash, self._limits = flash, limits
        self._pin_key: PinKey | None = None
        self._nonce, self._signers = b"", self.info.signers
        self._broken = ""  # Once set, the reason for refusing the rest of the conversation.

    @property
    def info(self) -> m.Info:
        return self._flash.contents.info

    @property
    def greeting(self) -> m.Greeting:
        return m.Greeting(self.info, self._limits, self._flash.anchor)

    def handle(self, request: m.Request) -> m.Reply:
        try:
            if not self._broken:
                return super().handle(request)
        except (FlashError, DaemonError) as error:
            self._broken = refusal_reason(error)
        return m.Refusal(self._broken, self.info.tries)

    def carry_out(self, request: m.Request, nonce: bytes) -> m.Reply:
        self._nonce = nonce
        return _HANDLERS[type(request)](self, request) or m.Done()

    def remember_signer(self, signer: bytes, verdict: str, authority: bytes) -> None:
        info = self.info
        self._signers = info.signers if signer in info.signers else (*info.signers, signer)[-m.MAX_SIGNERS :]
        if verdict != "blank":  # A blank token remembers its signer with its first share.
            adopted = signer if verdict == "adopted" else info.adopted
            self._write(signers=self._signers, adopted=adopted, authority=info.authority or authority)

    def remember_revocations(self, revoked: list[Revocation]) -> None:
        if self.info.records:
            self._write(
                revoked=tuple(dict.fromkeys((*self.info.revoked, *revoked)))[: self._limits.revocations]
            )

    def remember_witness(self, rule: WitnessRule) -> None:
        if self.info.records:
            self._write(witness=newest(self.info.witness, rule))

    def _login(self, request: m.Login) -> None:
        self._pin_key = None
        if self._flash.contents.vault is None:
            self._pin_key = self._flash.new_pin(request.pin)
            return
        need(self.info.tries, "blocked")
        self._pin_key = self._flash.log_in(request.pin)
        need(self._pin_key, "wrong-pin" if self.info.tries else "blocked")

    def _change_pin(self, request: m.ChangePin) -> None:
        if self._pin_key is None or not self._shares():
            raise m.Refused("wrong-set")
        self._pin_key = self._flash.change_pin(self._pin_key, request.pin)

    def _reset(self, request: m.Reset) -> None:
        self._flash.reset()
        self._broken = "flash"  # This session belongs to the identity that is gone.

    def _prove(self, request: m.Prove) -> m.Proof:
        return m.Proof(prove(self._share(request.set_id), request.challenge))

    def _read_share(self, request: m.ReadShare) -> m.Share:
        return m.Share(self._share(request.set_id))

    def _reserve(self, request: m.Reserve) -> m.Grants:
        self._need_in_force(request.set_id)
        need(self.info.retired is None, "retired")
        marks = {each.descriptor.id: each for each in self.info.keys}
        grants = []
        for wanted in request.wanted:
            # An imported key may come under another name. The first descriptor stays, with the wrapped secret.
            old = marks.get(wanted.descriptor.id) or Mark(wanted.descriptor, wanted.descriptor.first_leaf)
            key = old.descriptor
            start = min(max(old.first_free(self._nonce), wanted.floor), key.params.top.leaves)
            grant = Span(start, min(start + wanted.size, key.params.top.leaves))
            marks[key.id] = Mark(key, max(old.mark, grant.end), self._nonce, start)
            grants.append(grant)
        self._need_room(marks.values())
        self._write(keys=tuple(marks.values()))
        return m.Grants(tuple(grants))

    def _promise(self, request: m.Promise) -> None:
        self._need_in_force(request.set_id)
        need(request.ballot >= self.info.promised, "superseded")
        self._write(promised=request.ballot)

    def _stage(self, request: m.Stage) -> m.Share:
        new, info = request.record.share_set, self.info
        need(info.share is None or new.follows(info.share.share_set), "in-use")
        need(all(each.share_set.line == new.line for each in info.staged), "in-use")
        staged = (*(each for each in info.staged if each.share_set.id != new.id), request.record)
        need(len(staged) <= self._limits.staged and new.shares <= self._limits.shares, "full")
        self._write({**self._shares(), new.id: request.sealed}, staged=staged, signers=self._signers)
        self._flash.read_back()  # So that the signer gets back what the flash holds, not what was sent.
        return m.Share(self._share(new.id))

    def _retire(self, request: m.Retire) -> None:
        self._need_in_force(request.set_id)
        need(request.retirement.ballot >= self.info.promised, "superseded")
        self._write(promised=request.retirement.ballot, retired=request.retirement)

    def _activate(self, request: m.Activate) -> None:
        handover, info = request.handover, self.info
        record = info.record_in(handover.share_set.id)
        if record is None or record not in info.staged:
            raise m.Refused("wrong-set")
        share = unseal_share(handover.seal, record.holder.index, self._share(record.share_set.id))
        need(commitment(share) == record.commitment, "wrong-set")
        marks: dict[bytes, Mark] = {}
        for each in sorted((*info.keys, *handover.keys), key=lambda each: each.mark):
            marks[each.descriptor.id] = Mark(each.descriptor, each.mark)
        self._need_room(marks.values())
        self._write(
            {record.share_set.id: share},
            share=record,
            handover=handover if record.share_set.is_certified else None,
            keys=tuple(marks.values()),
            erased=False,
            staged=(),
            promised=b"",
            retired=None,
        )

    def _erase(self, request: m.Erase) -> None:
        # A share staged for a set before the one now in force can never be used either.
        later = request.handover.share_set
        staged = tuple(each for each in self.info.staged if each.share_set.serial >= later.serial)
        self._write(
            {each.share_set.id: self._share(each.share_set.id) for each in staged}, staged=staged, erased=True
        )

    def _revoke(self, request: m.Revoke) -> None:
        self.remember_revocations([request.revocation])
        need(request.revocation in self.info.revoked, "full")

    def _need_room(self, marks: Iterable[Mark]) -> None:
        need(room_for(each.descriptor for each in marks) <= self._limits.keys, "full")

    def _need_in_force(self, set_id: bytes) -> None:
        need(self.info.in_force and self.info.in_force.share_set.id == set_id, "wrong-set")

    def _shares(self) -> dict[bytes, bytes]:
        vault = self._flash.contents.vault
        return (self._pin_key.open(vault) if self._pin_key and vault else None) or {}

    def _share(self, set_id: bytes) -> bytes:
        shares = self._shares()
        need(set_id in shares, "wrong-set")
        return shares[set_id]

    def _write(self, shares: dict[bytes, bytes] | None = None, **changes: Any) -> None:
        """One atomic update. A token with no share left has no PIN either."""
        old = self._flash.contents
        vault = old.vault
        if shares is not None:
            vault = self._pin_key.seal(shares) if self._pin_key and shares else None
        new = Contents(old.identity_seed, replace(old.info, has_pin=vault is not None, **changes), vault)
        if new != old:
            self._flash.write(new, self._pin_key)


_HANDLERS: dict[type[m.Request], Callable[[Session, Any], m.Reply | None]] = {
    m.Login: Session._login,
    m.ChangePin: Session._change_pin,
    m.Reset: Session._reset,
    m.Prove: Session._prove,
    m.ReadShare: Session._read_share,
    m.Reserve: Session._reserve,
    m.Promise: Session._promise,
    m.Stage: Session._stage,
    m.Retire: Session._retire,
    m.Activate: Session._activate,
    m.Erase: Session._erase,
    m.Revoke: Session._revoke,
}
