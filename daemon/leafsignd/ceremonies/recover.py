"""Recovery: enough tokens to meet every past quorum rebuild the keyring file."""

from dataclasses import replace

from leafsign_core.errors import TokenError
from leafsign_core.link import messages as m
from leafsign_core.terms import Terms
from leafsignd import leases
from leafsignd.ceremonies import visits
from leafsignd.ceremonies.base import NOT_IN_FORCE, Ceremony, Context
from leafsignd.ceremonies.visits import Script, Visitor
from leafsignd.state import Holder, Key, Keyring


class Recover(Ceremony):
    """Changes no token, and changes the disk only once it has enough tokens that it believes.

    On an empty disk every mark is far ahead, so here a token is measured against the other tokens too.
    """

    def __init__(self, context: Context, terms: Terms) -> None:
        super().__init__(context, terms)
        self._base = context.store.keyring
        self._tokens: dict[int, Visitor] = {}

    def describe(self) -> str:
        return "rebuild this daemon's keyring from the tokens"

    def missing(self) -> int:
        if self._base is None:
            return 1
        believed = [self._tokens[holder.index] for holder in self.present()]
        # A share that was never put in force has no marks yet; those of its set are on a token where it was.
        has_marks = any(
            token.info.seat and token.info.seat.share_set == self._base.share_set for token in believed
        )
        return max(self._base.share_set.witnesses - len(believed), 0 if has_marks else 1)

    def present(self) -> list[Holder]:
        return [holder for index, holder in self.joined.items() if not self._doubt(self._tokens[index])]

    def again(self) -> list[Holder]:
        return super().again() if self._base and len(self.joined) >= self._base.share_set.witnesses else []

    def visit(self, token: Visitor) -> Script[str]:
        base = self._base or self._first(token)
        seat = visits.require_seat(base, token) if base else None
        if base is None or seat is None:
            return NOT_IN_FORCE
        if seat.share_set.id == base.share_set.id and seat.index in self.joined:
            return self._second_look(token, seat)
        share = yield from visits.read_share(token, seat)
        if self._base is None or seat.share_set.id != base.share_set.id:
            self._base = replace(base, share_set=seat.share_set, holders=())
            self._tokens.clear()
            self.start_over()
        self.shares[seat.index], self._tokens[seat.index] = share, token
        self.joined[seat.index] = token.holder(seat)
        if self.again() and self.missing():
            self.round += 1
        return "accepted"

    def _first(self, token: Visitor) -> Keyring | None:
        seat = token.info.seat
        if not token.info.has_pin:
            raise TokenError(
                f"{token} holds no share", "present a token of the current set", code="blank-token"
            )
        return (
            Keyring(seat.share_set)
            if seat and not token.info.erased and seat.share_set.is_genuine()
            else None
        )

    def _second_look(self, token: Visitor, seat: m.Seat) -> str:
        known = self._tokens[seat.index]
        if known.identity == token.identity and token.holder(seat) in self.again():
            doubt = self._doubt(known)
            if doubt and not token.accept_skip:
                raise doubt
            known.accept_skip = True
            return "accepted, with its skip"
        return "has already been counted"

    def _doubt(self, token: Visitor) -> TokenError | None:
        floors = {key.id: key.floor for key in self._base.keys} if self._base else {}
        others = [mark for other in self._tokens.values() if other is not token for mark in other.info.keys]
        for mark in () if token.accept_skip else token.info.keys:
            seen = [other.mark for other in others if other.descriptor == mark.descriptor]
            floor = floors.get(mark.descriptor.id, max(seen, default=0))
            if leases.is_far_ahead(mark.descriptor, mark.mark, floor):
                return visits.far_ahead(token, mark, floor)
        return None

    def prepare(self) -> None:
        assert self._base is not None
        disk, believed = self.context.store.keyring, self.present()
        keyring = replace(self._base, keys=disk.keys) if disk else self._base  # Signing may have gone on.
        marks = [mark for holder in believed for mark in self._tokens[holder.index].info.keys]
        # Where two keys claim one name, the one that has been used keeps it, then the one more tokens know.
        known = [mark.descriptor for mark in marks]
        for mark in sorted(marks, key=lambda mark: (-mark.mark, -known.count(mark.descriptor))):
            keyring = keyring.with_floor(mark.descriptor, mark.mark)
        for holder in believed:
            keyring = keyring.with_holder(holder)
        for key in keyring.by_name.values():
            self.notice_oddities(key)
        if any(self._tokens[holder.index].info.retired for holder in believed):
            self.notice("a reshare has retired these tokens: finish it, or recover with the new set's tokens")
        self.context.store.save(keyring)
        super().prepare()

    def wanted_trees(self) -> list[Key]:
        return [key for key in self.keyring.by_name.values() if not key.takes_hours]

    def commit(self) -> None:
        super().commit()
        self.result = {"keys": list(self.keyring.by_name)}
