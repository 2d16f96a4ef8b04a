"""Import: a quorum takes over a key that another tool made.

Invariants:
- No token is changed, and no secret is wrapped, until M holders have approved the fingerprint and the first leaf.
- The SEED gives that public key. Tokens keep the first descriptor of a tree, so a wrong one would stay.
- A tree has one id, and so one mark, under any name. Two keys never share an I, since they could share leaves.
- An import is done only when every quorum has a token whose mark is at the first leaf or beyond. Neither the
  disk nor one token can vouch for that, so a repeated import goes to the tokens again.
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
        self._seed, self._nodes, root = Secret.of(secrets[0]), secrets[1], wanted.imported.root
        self._key = Key(wanted, wanted.name, wanted.first_leaf, top=wanted.salt + root)
        self._was_known = self._is_approved = False
        try:
            Tree.from_cache(wanted.params.top, wanted.salt, self._seed.view, self._nodes, root).check_seed()
        except (BadInput, DaemonError):
            raise BadInput("the private key does not give the public key", "check both files") from None
        self._require_one_counter()
        if known := self.keyring.by_id.get(wanted.id):
            self._meet(known.descriptor)
        elif any(key.name == wanted.name for key in self.keyring.keys):
            raise taken(wanted.name, "", "choose another name")
        else:
            self.keyring.with_key(self._key)  # A full keyring is refused before any holder comes.
            if self.keyring.share_set.line:
                self.notice(
                    "this keyring was restored from a backup: if it had this key before that, the key file does "
                    "not count what leafsign signed; cancel, and give --next-leaf as for a restore"
                )

    def _meet(self, earlier: Descriptor) -> None:
        """The disk or a token has the key from an earlier import."""
        self._was_known = True
        if earlier.first_leaf >= self._key.floor:
            return
        if earlier.id in self.context.unlocked:
            raise BadInput(
                f'key "{earlier.name}" is unlocked, and its lease may hold leaves that the old tool has used',
                "run `leafsign lock`, here and on every other signer, then repeat this command",
            )
        self.notice(
            f'key "{earlier.name}" was first imported at leaf {earlier.first_leaf:,}, so a lease may hold leaves '
            "that the old tool has used: lock every other signer, and check the logs for those leaves"
        )

    def _require_one_counter(self) -> None:
        """Before a quorum has given the master seed, a derived key's I is known only if its tree was built here."""
        ours = self._key.descriptor
        for key in self.known().keys:
            theirs, I = key.descriptor, key.descriptor.salt if key.descriptor.imported else key.top[:16]
            if self.master:
                I = self.master.identifier(theirs)
            if ours.salt == I and _choices(theirs) != _choices(ours):
                raise BadInput(
                    f'this key, or one with the same identifier, is in the keyring already, as "{theirs.name}" '
                    f"({theirs.levels}, {theirs.hash}, {theirs.format} format)",
                    "it keeps that name and its one counter; to finish its import or raise its next leaf, "
                    "repeat this command with its name and preset",
                    code="key-exists",
                )

    def particulars(self) -> dict[str, Any]:
        return {"keys": (KeyTerms(self._key.descriptor, self._key.name, self._key.floor),)}

    def needed(self) -> int:
        return self.share_set.witnesses

    def before(self, key: Key) -> Key:
        """A mark at the leaf that the holders approve is not far ahead."""
        key = super().before(key)
        return replace(key, floor=max(key.floor, self._key.floor)) if key.id == self._key.id else key

    def look(self, token: Token) -> None:
        tokens.require_genuine(token, self.keyring.share_set.keyring)
        key = self._key
        for mark in token.info.keys if not self._is_approved else ():
            if mark.descriptor.id != key.id:
                continue
            # These terms have no skip, so the mark of a key that the disk lacks could not be followed.
            if key.id not in self.keyring.by_id and mark.mark > key.floor + key.descriptor.sixteenth:
                raise BadInput(
                    f'{token} has this key already, as "{mark.descriptor.name}", at leaf {mark.mark:,}',
                    "run `leafsign cancel`, then `leafsign recover`, so that this signer learns of it",
                    code="key-exists",
                )
            self._meet(mark.descriptor)
        super().look(token)

    def check(self, token: Token, record: ShareRecord) -> None:
        tokens.refuse_retired(token, record)
        token.require_room_for((*self.known().keys, self._key))
        require_name_free_on(token, self._key, self.keyring)
        self._require_one_counter()

    def act(self, token: Token, record: ShareRecord) -> Script[bool]:
        if not self.has_quorum:
            return False
        descriptor = self.require_master().wrap(self._key.descriptor, self._seed)
        self._require_one_counter()
        # On record before any token is asked: one that never answers may have stored the key all the same.
        self._is_approved = True
        self.save(self.caught_up().with_floor(descriptor, self._key.floor))
        yield m.Reserve(record.share_set.id, (m.Wanted(descriptor, descriptor.first_leaf, 0),))
        return True

    def commit(self) -> None:
        keyring = self.caught_up()
        key = keyring.by_id[self._key.id]
        self.trees.grown.append((replace(key, top=self._key.top), self._nodes))
        self.conclude(keyring)
        self.result = {"keys": [key.name], "first_leaf": key.floor, "again": self._was_known}

    def if_abandoned(self) -> list[str]:
        if not self._is_approved:
            return []
        return [
            f'key "{self._key.name}" is in the keyring, but too few tokens may have it: do not use the old tool, '
            "keep its key file, and repeat the import"
        ]

    def close(self) -> None:
        super().close()
        self._seed.wipe()


def _choices(key: Descriptor) -> tuple[object, ...]:
    return key.id, key.name, key.levels, key.format
