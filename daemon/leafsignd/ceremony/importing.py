"""Import: a quorum takes over a key that another tool made.

Invariants:
- No token is changed, and no secret is wrapped, until M holders have approved the fingerprint and the first leaf.
- The SEED gives that public key. Tokens keep the first descriptor of a tree, so a wrong one would stay.
- A tree has one id, and so one mark, under any name. Two keys never share an I, since they could share leaves.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from leafsign_core.codec import ensure
from leafsign_core.custody import ShareRecord
from leafsign_core.errors import BadInput, DaemonError
from leafsign_core.keyring import Descriptor
from leafsign_core.link import messages as m
from leafsign_core.lms.tree import Tree
from leafsign_core.memory import Secret
from leafsign_core.terms import KeyTerms, Proposal
from leafsignd.ceremony import tokens
from leafsignd.ceremony.context import Context
from leafsignd.ceremony.create import require_name_free_on, taken
from leafsignd.ceremony.quorum import Quorum
from leafsignd.ceremony.tokens import Script, Token
from leafsignd.keyring import Key
from leafsignd.policy import Caller


class ImportKey(Quorum):
    """For a key that the keyring has already, it can only raise the next leaf, or finish an import."""

    ACT = "to store the key"

    def __init__(
        self, context: Context, proposal: Proposal, opener: Caller, secrets: Sequence[bytes]
    ) -> None:
        super().__init__(context, proposal, opener)
        wanted = proposal.imported
        if wanted is None or wanted.imported is None or wanted != wanted.proposed:
            raise BadInput("an import needs a key", "run `leafsign key import`")
        ensure(len(secrets) == 2 and len(secrets[0]) == wanted.params.top.n, "secret")
        self._seed, self._nodes = Secret.of(secrets[0]), secrets[1]
        self._key = Key(wanted, wanted.name, wanted.first_leaf, top=wanted.salt + wanted.imported.root)
        try:
            Tree.from_cache(
                wanted.params.top, wanted.salt, self._seed.view, self._nodes, wanted.imported.root
            ).check_seed()
        except (BadInput, DaemonError):
            raise BadInput("the private key does not give the public key", "check both files") from None
        self._require_one_counter()
        if known := self.keyring.by_id.get(wanted.id):
            self._require_a_rise(known)
        elif any(key.name == wanted.name for key in self.keyring.keys):
            raise taken(wanted.name, "", "choose another name")
        else:
            self.keyring.with_key(self._key)  # A full keyring is refused before any holder comes.

    def _require_a_rise(self, known: Key) -> None:
        if known.floor >= self._key.floor:
            raise self._already(known.descriptor, known.floor)
        if known.id in self.context.unlocked:
            raise BadInput(
                f'key "{known.name}" is unlocked, and its lease may hold leaves that the old tool has used',
                "run `leafsign lock`, here and on every other signer, then repeat this command",
            )
        self.notice(
            f'key "{known.name}" is in the keyring already: this raises its next leaf from {known.floor:,}. '
            "A signer that has it unlocked keeps its lease, so lock every other signer"
        )

    def _require_one_counter(self) -> None:
        """Before a quorum has given the master seed, a derived key's I is known only if its tree was built here."""
        ours = self._key.descriptor
        for key in self.known().keys:
            theirs = key.descriptor
            I = (
                self.master.identifier(theirs)
                if self.master
                else theirs.salt
                if theirs.imported
                else key.top[:16]
            )
            if ours.salt == I and _choices(theirs) != _choices(ours):
                raise BadInput(
                    f'this key, or one with the same identifier, is in the keyring already, as "{theirs.name}" '
                    f"({theirs.levels}, {theirs.hash}, {theirs.format} format)",
                    f"{self._how_to_sign_with(theirs)}; "
                    "to raise its next leaf, repeat the import with its name and preset",
                    code="key-exists",
                )

    def _how_to_sign_with(self, key: Descriptor) -> str:
        if known := self.keyring.by_id.get(key.id):
            return f"to sign with it, run `leafsign unlock --key {known.name}`"
        return "to sign with it on this signer, run `leafsign recover`, then `leafsign unlock`"

    def _already(self, key: Descriptor, leaf: int, where: str = "") -> BadInput:
        return BadInput(
            f'this key has been imported already, as "{key.name}", and its next leaf{where} is {leaf:,}',
            f"it keeps that one counter: {self._how_to_sign_with(key)}, and destroy the old private key file",
            code="key-exists",
        )

    def particulars(self) -> dict[str, Any]:
        return {"keys": (KeyTerms(self._key.descriptor, self._key.name, self._key.floor),)}

    def needed(self) -> int:
        """So that every later quorum has a token that knows the first leaf."""
        return self.share_set.witnesses

    def look(self, token: Token) -> None:
        tokens.require_genuine(token, self.keyring.share_set.keyring)
        for mark in token.info.keys:
            if mark.descriptor.id == self._key.id and mark.mark > self._key.floor:
                raise self._already(mark.descriptor, mark.mark, f" on {token}")
        super().look(token)

    def check(self, token: Token, record: ShareRecord) -> None:
        tokens.refuse_retired(token, record)
        token.require_room_for((*self.known().keys, self._key))
        require_name_free_on(token, self._key, self.keyring)
        self._require_one_counter()

    def act(self, token: Token, record: ShareRecord) -> Script[bool]:
        if not self.has_quorum:
            return False
        descriptor = self._wrapped()
        self._require_one_counter()
        yield m.Reserve(record.share_set.id, (m.Wanted(descriptor, descriptor.first_leaf, 0),))
        return True

    def _wrapped(self) -> Descriptor:
        return self.require_master().wrap(self._key.descriptor, self._seed)

    def commit(self) -> None:
        keyring = self.caught_up().with_floor(self._wrapped(), self._key.floor)
        key = keyring.by_id[self._key.id]
        self.trees.grown.append((replace(key, top=self._key.top), self._nodes))
        self.conclude(keyring)
        self.result = {"keys": [key.name], "first_leaf": key.floor}

    def if_abandoned(self) -> list[str]:
        if not any(map(self.has_acted, self.approvals.values())):
            return []
        return [f'a token has stored key "{self._key.name}": do not use the old tool, and repeat the import']

    def close(self) -> None:
        super().close()
        self._seed.wipe()


def _choices(key: Descriptor) -> tuple[object, ...]:
    return key.id, key.name, key.levels, key.format
