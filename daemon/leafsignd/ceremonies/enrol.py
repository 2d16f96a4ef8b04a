"""Init, and recovery from a backup: a seed is dealt to N free tokens, each of which comes once."""

from dataclasses import replace

from leafsign_core.errors import BadInput, TokenError
from leafsign_core.link import messages as m
from leafsign_core.memory import Secret
from leafsign_core.terms import Terms
from leafsignd.ceremonies import visits
from leafsignd.ceremonies.base import Ceremony, Context
from leafsignd.ceremonies.create import describe_key
from leafsignd.ceremonies.intake import Intake, describe_set
from leafsignd.ceremonies.visits import Script, Visitor
from leafsignd.master import Master
from leafsignd.state import Holder, Key, Keyring


class Enrol(Ceremony):
    def __init__(
        self, context: Context, terms: Terms, master: Master, keys: tuple[Key, ...], after: int
    ) -> None:
        """The new set's serial is higher than `after`."""
        super().__init__(context, terms)
        if terms.new_set is None:
            raise BadInput("a new set needs a threshold and a number of shares")
        self.master, self.intake = master, Intake(terms.new_set)
        serial = max(after + 1, int(context.clock()))
        share_set, self._dealt = master.deal(terms.new_set.threshold, terms.new_set.shares, serial)
        self._keyring = Keyring(share_set, keys=keys)

    @property
    def keyring(self) -> Keyring:
        return self._keyring

    def step(self) -> str:
        return "to receive a share"

    def missing(self) -> int:
        return self.intake.terms.shares - len(self.joined)

    def again(self) -> list[Holder]:
        return [holder for holder in self.intake.holders.values() if holder.index not in self.joined]

    def visit(self, token: Visitor) -> Script[str]:
        if token.info.has_pin and token.identity not in self.intake.holders:
            raise in_use(token)
        holder = self.intake.offer(token)
        if holder.index in self.joined:
            return "has already been counted"
        yield from visits.login(token, holder.label)
        holder = self.intake.enrol(token, holder.label)
        seat = m.Seat(self.keyring.share_set, holder.index, holder.label)
        if token.info.has_pin and token.info.seat == seat:  # Its last reply was lost.
            yield from visits.read_share(token, seat)
        else:
            yield from visits.stage(token, seat, self._dealt[holder.index - 1])
            yield m.Activate(
                seat.share_set.id, tuple(m.Mark(key.descriptor, key.floor) for key in self.keyring.keys)
            )
        self.joined[holder.index] = holder
        return f'is now "{holder.label}"'

    def wanted_trees(self) -> list[Key]:
        return list(self.keyring.keys)

    def commit(self) -> None:
        self.save(replace(self.keyring, holders=tuple(self.intake.holders.values())))
        self.result = {"keys": list(self.keyring.by_name)}

    def secrets(self) -> list[Secret]:
        return [*super().secrets(), *self._dealt]


class Init(Enrol):
    def __init__(self, context: Context, terms: Terms) -> None:
        context.store.require_empty()
        if terms.new_key is None:
            raise BadInput("a new keyring needs a key")
        key = Key(describe_key(terms.new_key), terms.new_key.name)
        super().__init__(context, terms, Master(Secret.random(32)), (key,), after=0)

    def describe(self) -> str:
        return f"make a new keyring with {self.terms.new_key}, shared {describe_set(self.intake.terms)}"


def in_use(token: Visitor) -> TokenError:
    return TokenError(
        f"{token} is in use, and is never overwritten",
        "use a blank token; `leafsign recover` brings its keyring back, and `leafsign token reset` frees it",
        code="token-in-use",
    )
