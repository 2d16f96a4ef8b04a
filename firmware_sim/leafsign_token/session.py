"""A token's rules, for one conversation with one host.

Invariants:
- A mark only rises, and is in flash before the grant that raised it is answered.
- Grants to different ceremonies never overlap.
- Only a share that is in force and not retired grants.
- The PIN counter drops in flash before the PIN is compared.
"""

from dataclasses import replace
from typing import Any

from leafsign_core.errors import BadInput
from leafsign_core.keyring import MAX_KEYS, prove
from leafsign_core.link import messages as m
from leafsign_core.storage import Damaged, StorageError
from leafsign_token.flash import Contents, Flash, PinKey

MAX_STAGED = 32


class _Refused(Exception):
    pass


class Session:
    """A token has one session at a time, so what its Info said holds until this session changes it."""

    def __init__(self, flash: Flash) -> None:
        self._flash = flash
        self._key: PinKey | None = None
        self._broken = False

    @property
    def info(self) -> m.Info:
        return self._flash.contents.info

    def handle(self, request: m.Request) -> m.Reply:
        try:
            _need(not self._broken, "flash")
            _need(self._key or isinstance(request, m.Login | m.Reset), "no-login")
            reply: m.Reply | None = getattr(self, HANDLERS[type(request)])(request)
            return reply or m.Done()
        except _Refused as refused:
            return m.Refusal(str(refused), self.info.tries)
        except BadInput:
            return m.Refusal("malformed", self.info.tries)
        except (StorageError, Damaged):
            self._broken = True
            return m.Refusal("flash", self.info.tries)

    def _login(self, request: m.Login) -> None:
        self._key = None
        vault = self._flash.contents.vault
        if vault is None:
            self._key = PinKey(request.pin)
            return
        _need(self.info.tries, "blocked")
        # Cutting the power on seeing a wrong guess must not save the try.
        self._write(tries=self.info.tries - 1)
        key = PinKey(request.pin, vault.stretch)
        _need(key.open(vault) is not None, "wrong-pin" if self.info.tries else "blocked")
        self._write(tries=m.PIN_TRIES)
        self._key = key

    def _change_pin(self, request: m.ChangePin) -> None:
        shares = self._shares()
        _need(shares, "wrong-set")
        self._key = PinKey(request.pin)
        self._write(shares)

    def _reset(self, request: m.Reset) -> None:
        self._flash.write(Contents())
        self._broken = True  # This session belongs to the identity that is gone.

    def _stage(self, request: m.Stage) -> None:
        new = request.seat.share_set
        info = self.info if self.info.has_pin else m.Info()
        _need(all(seat.share_set.keyring == new.keyring for seat in info.seats), "in-use")
        _need(info.seat is None or info.seat.share_set.serial < new.serial, "in-use")
        staged = (*(seat for seat in info.staged if seat.share_set.id != new.id), request.seat)
        _need(len(staged) <= MAX_STAGED, "full")
        self._write({**self._shares(), new.id: request.share}, info, staged=staged)
        self._flash.reload()  # So that the host reads back what the flash holds, not what was sent.

    def _read_share(self, request: m.ReadShare) -> m.Share:
        return m.Share(self._share(request.set_id))

    def _prove(self, request: m.Prove) -> m.Proof:
        return m.Proof(prove(self._share(request.set_id), request.challenge))

    def _activate(self, request: m.Activate) -> None:
        seat = self.info.seat_in(request.set_id)
        _need(seat in self.info.staged, "wrong-set")
        marks: dict[bytes, m.Mark] = {}
        for each in sorted((*self.info.keys, *request.keys), key=lambda each: each.mark):
            marks[each.descriptor.id] = m.Mark(each.descriptor, each.mark)
        _need(len(marks) <= MAX_KEYS, "full")
        info = m.Info(seat=seat, keys=tuple(marks.values()))
        self._write({request.set_id: self._share(request.set_id)}, info)

    def _reserve(self, request: m.Reserve) -> m.Grants:
        self._need_in_force(request.set_id)
        _need(self.info.retired is None, "retired")
        marks = {each.descriptor.id: each for each in self.info.keys}
        grants = []
        for want in request.wants:
            old = marks.get(want.descriptor.id) or m.Mark(want.descriptor, 0)
            leaves = want.descriptor.params.top.leaves
            start = min(max(old.first_free(request.nonce), want.floor), leaves)
            grant = m.Span(start, min(start + want.size, leaves))
            marks[want.descriptor.id] = m.Mark(
                want.descriptor, max(old.mark, grant.end), request.nonce, start
            )
            grants.append(grant)
        _need(len(marks) <= MAX_KEYS, "full")
        self._write(keys=tuple(marks.values()))
        return m.Grants(tuple(grants))

    def _promise(self, request: m.Promise) -> None:
        self._need_in_force(request.set_id)
        _need(request.ballot >= self.info.promised, "superseded")
        self._write(promised=request.ballot)

    def _retire(self, request: m.Retire) -> None:
        self._need_in_force(request.set_id)
        _need(request.retirement.ballot >= self.info.promised, "superseded")
        self._write(promised=request.retirement.ballot, retired=request.retirement)

    def _erase(self, request: m.Erase) -> None:
        self._need_in_force(request.set_id)
        shares = self._shares()
        del shares[request.set_id]
        self._write(shares, erased=True)

    def _need_in_force(self, set_id: bytes) -> None:
        seat = self.info.seat
        _need(seat and seat.share_set.id == set_id and not self.info.erased, "wrong-set")

    def _shares(self) -> dict[bytes, bytes]:
        vault = self._flash.contents.vault
        return (self._key.open(vault) if self._key and vault else None) or {}

    def _share(self, set_id: bytes) -> bytes:
        shares = self._shares()
        _need(set_id in shares, "wrong-set")
        return shares[set_id]

    def _write(
        self, shares: dict[bytes, bytes] | None = None, info: m.Info | None = None, **changes: Any
    ) -> None:
        """One atomic update. A token with no share left has no PIN either."""
        old = self._flash.contents
        vault = old.vault
        if shares is not None:
            vault = self._key.seal(shares) if self._key and shares else None
        info = replace(info or old.info, has_pin=vault is not None, **changes)
        self._flash.write(Contents(old.identity_seed, info, vault))


HANDLERS: dict[type[m.Request], str] = {
    m.Login: "_login",
    m.ChangePin: "_change_pin",
    m.Reset: "_reset",
    m.Stage: "_stage",
    m.ReadShare: "_read_share",
    m.Prove: "_prove",
    m.Activate: "_activate",
    m.Reserve: "_reserve",
    m.Promise: "_promise",
    m.Retire: "_retire",
    m.Erase: "_erase",
}


def _need(condition: object, reason: str) -> None:
    if not condition:
        raise _Refused(reason)
