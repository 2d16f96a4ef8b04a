"""Ceremonies that gather the shares of the signer's own set, and how they catch up with what tokens know.

Invariants:
- A token's word changes the terms, before any PIN. It moves a floor only once a quorum has approved them.
- Leaves beyond a sixteenth of a key are skipped only if the terms say so.
- A later set replaces the disk's only if a reshare put it in force, and never without its marks.
- A token's witness rule is stored before its handover is, and a token is given the rule before its share comes
  into force. So whoever can put a set in force, or grant from it, has the rule that the old set had.
"""

from dataclasses import dataclass, field, replace
from typing import Any

from leafsign_core.custody import MAX_REVOCATIONS, Handover, Revocation, ShareRecord
from leafsign_core.errors import NotAllowed, TokenError
from leafsign_core.keyring import MAX_KEYS, Mark, ShareSet, room_for, short
from leafsign_core.link import messages as m
from leafsign_core.terms import KeyTerms, Proposal, Terms
from leafsign_core.witness import WitnessRule, cluster_of
from leafsignd import leases
from leafsignd.ceremony import tokens
from leafsignd.ceremony.base import Ceremony
from leafsignd.ceremony.context import Context
from leafsignd.ceremony.tokens import Script, Token
from leafsignd.keyring import Key, Keyring
from leafsignd.policy import Caller


@dataclass(frozen=True)
class _Heard:
    """From tokens: keys that the disk lacks, far marks that a holder wants followed, and a later set."""

    keys: dict[bytes, Mark] = field(default_factory=dict)
    skips: dict[bytes, int] = field(default_factory=dict)
    share_set: ShareSet | None = None


class Gathering(Ceremony):
    def __init__(self, context: Context, proposal: Proposal, opener: Caller) -> None:
        super().__init__(context, proposal, opener)
        keyring = self.keyring
        if self.certificate is None and (keyring.certificate or keyring.share_set.is_certified):
            raise NotAllowed(
                f"this signer ({short(context.identity.identity)}) is not certified for its keyring",
                "put its identity file back, or have M holders certify it with `leafsign recover`",
                code="not-certified",
            )
        self._before = dict(keyring.by_id)
        # A token that is not on record could be anyone's until it has given its share. What it says stands
        # in `_heard` only until the next token comes.
        self._believed = self._heard = _Heard()
        self._marks: dict[bytes, int] = {}
        self.room_for_keys = MAX_KEYS

    @property
    def share_set(self) -> ShareSet:
        return self._heard.share_set or self.keyring.share_set

    def known(self) -> Keyring:
        """The disk's keyring, with the keys that tokens have shown."""
        return _with_keys(self.keyring, self._heard)

    def is_new(self, key_id: bytes) -> bool:
        """Whether this ceremony has the key from a token, and not from the disk."""
        return key_id in self._heard.keys

    def before(self, key: Key) -> Key:
        """The key as it was before this ceremony asked for any of its leaves."""
        return self._before.get(key.id) or Key(key.descriptor, key.name, key.descriptor.first_leaf)

    def key_terms(self, key: Key, signatures: int = 0) -> KeyTerms:
        skip_to = self._heard.skips.get(key.id, 0)
        return KeyTerms(key.descriptor, key.name, self.before(key).floor, skip_to, signatures)

    def draft_terms(self) -> Terms:
        particulars = self.particulars()
        own = {key.descriptor.id: key for key in particulars.get("keys", ())}
        skipped = (
            self.key_terms(self.known().by_id[key_id]) for key_id in self._heard.skips if key_id not in own
        )
        particulars["keys"] = (*own.values(), *skipped)
        return self.terms_for(self.share_set.keyring, self.share_set.id, **particulars)

    def particulars(self) -> dict[str, Any]:
        """The fields of the terms that belong to this purpose."""
        return {}

    def must_follow(self, key: Key) -> bool:
        """Whether the ceremony is unsafe unless it goes on beyond this key's marks."""
        return False

    def revocations(self) -> tuple[Revocation, ...]:
        return self.keyring.revoked

    def record_of(self, token: Token) -> ShareRecord | None:
        record = token.info.record_in(self.share_set.id)
        return record if record and record.share_set == self.share_set else None

    def look(self, token: Token) -> None:
        tokens.require_genuine(token, self.keyring.share_set.keyring)
        self.learn_rule(token)
        try:
            self.hear(token, self.look_for_later_set(token))
            if record := self.record_of(token):
                self.check(token, record)
        finally:
            self.revise()

    def learn_rule(self, token: Token) -> None:
        """A quorum signed it, so one token's word is enough."""
        theirs, keyring = token.info.witness, self.keyring
        if theirs and keyring.witness and theirs.rivals(keyring.witness):
            if theirs.cluster != self.context.witness:
                self.meet_rival(token, theirs)
                return
            keyring = replace(
                keyring, witness=None
            )  # The tokens settle it: only one can have their majority.
        keyring = keyring.with_witness(theirs)
        if keyring != self.keyring:
            self.save(keyring)
            cluster = cluster_of(theirs)
            did = f"adopted witness {cluster.hex()}" if cluster else "dropped the witness"
            self.notice(f"{token} shows that a quorum has {did}")
            self.meet_rule()

    def meet_rival(self, token: Token, rival: WitnessRule) -> None:
        raise TokenError(
            f"{token} remembers witness {rival.cluster.hex()}, but another quorum adopted "
            f"{cluster_of(self.keyring.witness).hex()} without knowing that",
            "leave that token out, or have a quorum run `leafsign witness drop`, which ends both",
            code="rival-witness",
        )

    def meet_rule(self) -> None:
        """Visits under way have confirmed an older one, so they start over."""
        self.round += 1

    def check(self, token: Token, record: ShareRecord) -> None:
        """Refuse a token of the set before its holder types a PIN."""

    def look_for_later_set(self, token: Token) -> ShareSet | None:
        """Adopt a set whose handover is signed. Return one of version 1, which the token must first prove."""
        record, handover = token.info.in_force, token.info.handover
        if record is None or not record.share_set.follows(self.keyring.share_set):
            return None
        theirs = record.share_set
        if theirs.is_minority:
            raise TokenError(
                f"{token} shows a reshare to {theirs}, and a minority quorum cannot tell all that set has granted",
                f"run `leafsign cancel`, then `leafsign recover` with {theirs.witnesses} of its tokens",
            )
        if not (theirs.is_certified and handover):
            return theirs
        self._adopt(token, handover)
        return None

    def hear(self, token: Token, later: ShareSet | None = None, record: ShareRecord | None = None) -> None:
        """Let the terms take in the keys and marks of a token that has `record`, or else a share of the set."""
        self._heard = replace(self._believed, share_set=later)
        record = record or self.record_of(token)
        try:
            if record:
                on_record = self._is_on_record(token, record)
                self._heard = self._with_word_of(token, self._heard)
                if on_record:
                    self._believed = self._heard
        except TokenError:
            self._heard = self._believed
            self.revise()
            raise

    def admit(self, token: Token, record: ShareRecord) -> Script[None]:
        """Take the holder's approval and the token's share, and put the share in force if it is only staged."""
        handover = self.keyring.handover
        if record in token.info.staged:
            self.require_heir(token)
        yield from self.approve(token, record.holder.label)
        share = yield from tokens.read_share(token, record, handover.seal if handover else b"")
        self._is_on_record(token, record)  # Another token may have shown this share meanwhile.
        self.believe(token)
        if record.share_set != self.keyring.share_set:
            marks = tuple(Mark(each.descriptor, each.mark) for each in token.info.keys)
            self._adopt(token, Handover(record.share_set, marks))
        keyring = self.with_confirmed(self.keyring, record.holder)
        self.save(replace(keyring, revoked=self._revocations_with(token)))
        if record in token.info.staged:
            yield from self.activate(token, record)
        self.shares[record.holder.index] = share

    def believe(self, token: Token) -> None:
        """The token has given a right share, so its marks count."""
        self._believed = self._heard = replace(self._with_word_of(token, self._believed), share_set=None)
        known = self.known()
        for mark in token.info.keys:
            key, free = known.by_id[mark.descriptor.id], mark.first_free(self.nonce)
            before = self.before(key)
            if self.is_new(key.id) and key.id not in self._marks:
                self.notice(f'learnt key "{key.name}" from {token}')
                self.notice_oddities(key)
            if key.draft or self._is_beyond_terms(key, free, self._heard):
                continue
            self._marks[key.id] = max(free, self._marks.get(key.id, 0))
            if (
                before.floor < free
                and not leases.is_stray(before, free)
                and not leases.is_far_ahead(before, free)
            ):
                self.notice(
                    f'{token} is ahead of this disk on key "{key.name}" (leaf {free:,}, not {before.floor:,}): '
                    "the disk was restored from a backup, or another signer is in use; carrying on beyond its mark",
                    "rollback",
                    key=key.name,
                    key_id=key.id.hex(),
                    floor=before.floor,
                    mark=free,
                )

    def activate(self, token: Token, record: ShareRecord) -> Script[None]:
        # A set of version 1 has no handover. The floors stand in, as they were before this ceremony's grants.
        floors = tuple(Mark(key.descriptor, self.highest_mark(key)) for key in self.keyring.by_name.values())
        handover = self.keyring.handover or Handover(record.share_set, floors)
        token.require_able_to_read(mark.descriptor for mark in handover.keys)
        yield m.Activate(handover)
        marks = tuple(Mark(each.descriptor, each.mark) for each in token.info.keys)
        token.info = replace(
            token.info, share=record, erased=False, staged=(), retired=None, promised=b"", keys=marks
        )

    def highest_mark(self, key: Key) -> int:
        learnt = self._heard.keys.get(key.id)  # A key is never taken from a token without its mark.
        return max(self.before(key).floor, self._marks.get(key.id, 0), learnt.mark if learnt else 0)

    def caught_up(self) -> Keyring:
        """The keyring beyond the marks of the tokens that approved. Only for when they are a quorum."""
        keyring = self.known()
        for key in list(keyring.by_name.values()):
            followed = leases.following(self.before(key), self.highest_mark(key))
            keyring = keyring.with_key(
                replace(key, floor=max(key.floor, followed.floor), wasted=followed.wasted)
            )
        return keyring

    def _is_on_record(self, token: Token, record: ShareRecord) -> bool:
        if record.share_set.is_certified:
            return True
        holder = (
            self.keyring.holder(record.holder.index) if record.share_set == self.keyring.share_set else None
        )
        if holder and holder.identity != token.identity:
            raise tokens.impostor(holder.label)
        return holder is not None

    def _with_word_of(self, token: Token, heard: _Heard) -> _Heard:
        disk = self.keyring.by_id
        new = {
            mark.descriptor.id: Mark(
                mark.descriptor, max(mark.first_free(self.nonce), mark.descriptor.first_leaf)
            )
            for mark in token.info.keys
            if (key := disk.get(mark.descriptor.id)) is None or (key.draft and mark.mark)
        }
        heard = replace(
            heard,
            keys=heard.keys | {key_id: mark for key_id, mark in new.items() if key_id not in heard.keys},
            skips=dict(heard.skips),
        )
        descriptors = [each.descriptor for each in self.keyring.keys] + [
            each.descriptor for each in heard.keys.values()
        ]
        if new and room_for(descriptors) > self.room_for_keys:
            raise TokenError(
                f"{token} knows more keys than there is room for", "leave it out", code="too-many-keys"
            )
        known = _with_keys(self.keyring, heard)
        for mark in token.info.keys:
            key, free = known.by_id[mark.descriptor.id], mark.first_free(self.nonce)
            follows = heard.share_set or key.id in new or self.must_follow(key)
            if follows and self._is_beyond_terms(key, free, heard):
                if not token.choices.accept_skip:
                    skipped = mark.mark - self.before(key).floor
                    raise tokens.far_ahead(token, key.name, key.descriptor.params.top.leaves, skipped)
                heard.skips[key.id] = free
        return heard

    def _is_beyond_terms(self, key: Key, mark: int, heard: _Heard) -> bool:
        if skip_to := heard.skips.get(key.id):
            return mark > skip_to + key.descriptor.sixteenth
        return leases.is_far_ahead(self.before(key), mark)

    def _adopt(self, token: Token, handover: Handover) -> None:
        self.notice(
            f"{token} shows a reshare to {handover.share_set} that this disk did not know of", "rollback"
        )
        self.save(self.keyring.with_handover(handover))
        if handover.share_set.is_certified:  # One of version 1 is already in the terms, with the old floors.
            self._before = dict(self.keyring.by_id)

    def _revocations_with(self, token: Token) -> tuple[Revocation, ...]:
        known, keyring = self.keyring.revoked, self.share_set.keyring
        new = (each for each in token.info.revoked if each not in known and each.is_genuine(keyring))
        return (*known, *new)[:MAX_REVOCATIONS]


def _with_keys(keyring: Keyring, heard: _Heard) -> Keyring:
    for mark in heard.keys.values():
        keyring = keyring.with_floor(mark.descriptor, 0)
    return keyring
