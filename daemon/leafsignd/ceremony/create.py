"""Key creation: a quorum's tokens learn the descriptor, so that any later quorum knows the key.

A key that a restore left behind comes back the same way, with its old descriptor and a leaf that is vouched for.
"""

import os
from typing import Any

from leafsign_core.custody import ShareRecord
from leafsign_core.errors import BadInput
from leafsign_core.link import messages as m
from leafsign_core.terms import KeyTerms, NewKey, Proposal
from leafsignd.ceremony import tokens
from leafsignd.ceremony.backup import vouched_floors
from leafsignd.ceremony.context import Context
from leafsignd.ceremony.quorum import Quorum
from leafsignd.ceremony.tokens import Script, Token
from leafsignd.keyring import Key, Keyring, require_genuine_key
from leafsignd.policy import Caller

# With this many unfinished keys, tokens wait for the quorum, so that one holder cannot fill the keyring.
MAX_DRAFTS = 8


class CreateKey(Quorum):
    ACT = "to store the key"

    def __init__(self, context: Context, proposal: Proposal, opener: Caller) -> None:
        super().__init__(context, proposal, opener)
        if proposal.new_key:
            self._key, self._floor = self._new_key(proposal.new_key), 0
        elif len(proposal.survived) == 1 and proposal.survived_in == self.share_set.keyring:
            descriptor = proposal.survived[0].descriptor
            require_genuine_key(descriptor, self.share_set.keyring)
            self._key = Key(descriptor, descriptor.name, descriptor.first_leaf, draft=True)
            self._floor = vouched_floors({descriptor.name: proposal.survived[0]}, proposal)[descriptor.name]
            if not self._floor:  # The terms would read as those of a new key.
                raise BadInput("a key is never taken back at leaf 0", "give --next-leaf 1 or more")
        else:
            raise BadInput("that is no key of this keyring", "name a token that this keyring has replaced")
        for key in self.keyring.by_name.values():
            if key.id == self._key.id and key.descriptor.imported:
                raise taken(key.name, "", "to raise its next leaf, repeat its import with --next-leaf")
            if key.name == self._key.name or key.id == self._key.id:
                raise taken(key.name, "", "choose another name")
        self.keyring.with_key(self._key)  # A full keyring is refused before any holder comes.

    def _new_key(self, wanted: NewKey) -> Key:
        # Tokens may hold the descriptor of an attempt that was cut short, and no other signer could tell it
        # from a finished key. So that attempt keeps its name, and can only be finished.
        drafts = (key for key in self.keyring.keys if key.draft and key.name == wanted.name)
        key = next(drafts, Key(wanted.with_salt(os.urandom(16)), wanted.name, draft=True))
        begun = key.descriptor
        if begun != wanted.with_salt(begun.salt):
            where = f" ({begun.levels}, {begun.hash}) on tokens, from an unfinished `key create`"
            raise taken(wanted.name, where, "finish it with the same options, or choose another name")
        return key

    def particulars(self) -> dict[str, Any]:
        return {"keys": (KeyTerms(self._key.descriptor, self._key.name, self._floor),)}

    def needed(self) -> int:
        return self.share_set.witnesses if self._floor else self.share_set.threshold

    def check(self, token: Token, record: ShareRecord) -> None:
        tokens.refuse_retired(token, record)
        token.require_room_for((*self.known().keys, self._key))
        require_name_free_on(token, self._key, self.keyring)

    def act(self, token: Token, record: ShareRecord) -> Script[bool]:
        keyring = self.keyring
        if not self.has_quorum and (
            self.proposal.survived or sum(key.draft for key in keyring.keys) >= MAX_DRAFTS
        ):
            return False
        # A key that is taken back leaves no draft: `key create` would finish that one from leaf 0.
        if self._key.id not in keyring.by_id and not self.proposal.survived:
            self.save(keyring.with_key(self._key))
        yield m.Reserve(record.share_set.id, (m.Wanted(self._key.descriptor, self._floor, 0),))
        return True

    def wanted_trees(self) -> list[Key]:
        return [self._key]

    def commit(self) -> None:
        self.conclude(self.caught_up().with_floor(self._key.descriptor, self._floor))
        self.result = {"keys": [self.keyring.by_id[self._key.id].name]}


def require_name_free_on(token: Token, new: Key, disk: Keyring) -> None:
    for key in (mark.descriptor for mark in token.info.keys):
        if key.name == new.name and key.id != new.id and key.id not in disk.by_id:
            raise taken(new.name, f" on {token}", "run `leafsign cancel`, then `leafsign recover`")


def taken(name: str, where: str, hint: str) -> BadInput:
    return BadInput(f'there is already a key "{name}"{where}', hint, code="key-exists")
