"""Key creation: a quorum's tokens learn the descriptor, so that any later quorum knows the key."""

import os

from leafsign_core.errors import BadInput
from leafsign_core.keyring import Descriptor
from leafsign_core.link import messages as m
from leafsign_core.terms import KeyTerms, Terms
from leafsignd.ceremonies.base import Ceremony, Context, refuse_retired
from leafsignd.ceremonies.visits import Script, Visitor
from leafsignd.state import Key


def describe_key(terms: KeyTerms, salt: bytes | None = None) -> Descriptor:
    return Descriptor(terms.name, terms.hash, terms.levels, terms.format, salt or os.urandom(16))


class CreateKey(Ceremony):
    def __init__(self, context: Context, terms: Terms) -> None:
        super().__init__(context, terms)
        if terms.new_key is None:
            raise BadInput("key creation needs a key")
        if terms.new_key.name in self.keyring.by_name:
            raise _taken(terms.new_key.name, "", "choose another name")
        # Tokens may hold the descriptor of an attempt that was cut short, and no other signer could tell it
        # from a finished key. So that attempt keeps its name, and can only be finished.
        wanted = terms.new_key
        drafts = (key for key in self.keyring.keys if key.draft and key.name == wanted.name)
        self._key = next(drafts, Key(describe_key(wanted), wanted.name, draft=True))
        begun = self._key.descriptor
        if begun != describe_key(wanted, begun.salt):
            where = f" ({begun.levels}, {begun.hash}) on tokens, from an unfinished `key create`"
            raise _taken(wanted.name, where, "finish it with the same options, or choose another name")

    def describe(self) -> str:
        return f"create {self.terms.new_key}"

    def check(self, token: Visitor, seat: m.Seat) -> None:
        refuse_retired(token, seat)
        for mark in token.info.keys:
            if mark.descriptor.name == self._key.name and mark.descriptor.id not in self.keyring.by_id:
                raise _taken(self._key.name, f" on {token}", "run `leafsign cancel`, then `leafsign recover`")

    def act(self, token: Visitor, seat: m.Seat) -> Script[None]:
        if self._key.id not in self.keyring.by_id:
            self.context.store.save(self.keyring.with_key(self._key))
        yield m.Reserve(seat.share_set.id, self.nonce, (m.Want(self._key.descriptor, 0, 0),))

    def wanted_trees(self) -> list[Key]:
        return [self._key]

    def commit(self) -> None:
        self.save(self.keyring.with_floor(self._key.descriptor, 0))
        self.result = {"keys": [self.keyring.by_id[self._key.id].name]}


def _taken(name: str, where: str, hint: str) -> BadInput:
    return BadInput(f'there is already a key "{name}"{where}', hint, code="key-exists")
