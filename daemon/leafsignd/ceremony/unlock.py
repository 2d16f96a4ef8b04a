"""Unlock: a quorum grants leaves, and the daemon gets a lease.

The first unlock of a signer with a witness adopts it. No lease takes effect under a witness until every quorum
has a token that remembers it.
"""

from dataclasses import replace
from typing import Any

from leafsign_core.custody import Holder, ShareRecord
from leafsign_core.errors import BadInput, NotAllowed, TokenError
from leafsign_core.link import messages as m
from leafsign_core.terms import KeyTerms, Proposal, WitnessTerms
from leafsign_core.text import quoted
from leafsign_core.witness import cluster_of
from leafsignd import leases
from leafsignd.ceremony import tokens
from leafsignd.ceremony.context import Context
from leafsignd.ceremony.tokens import Script, Token
from leafsignd.ceremony.witness import WitnessQuorum, witness_required
from leafsignd.keyring import Key, Keyring
from leafsignd.leases import LeaseRequest, exhausted
from leafsignd.policy import Caller


class Unlock(WitnessQuorum):
    ACT = "to grant the lease"

    def __init__(self, context: Context, proposal: Proposal, opener: Caller) -> None:
        super().__init__(context, proposal, opener)
        self._requests: dict[bytes, LeaseRequest] = {}
        self._early: dict[bytes, Holder] = {}  # The tokens that were asked to grant ahead of a quorum.
        if proposal.signatures == 0:
            raise BadInput("--signatures must be at least 1")
        keys = self._wanted()
        usable = [key for key in keys if self._unleased(key)]
        if not usable or (proposal.keys and usable != keys):
            raise exhausted(next(key.name for key in keys if key not in usable))
        for key in usable:
            if proposal.signatures and proposal.signatures > self._unleased(key):
                raise BadInput(
                    f'key "{key.name}" has only {self._unleased(key):,} signatures left to lease',
                    "ask for fewer, or choose keys with --key; what a lease leaves unused is wasted",
                )
        for key in usable:
            context.keeper.expect(key)
        # Not yet a refusal: the first token may show that another signer's quorum has dropped the witness.
        if error := self._lacks_witness():
            self.notice(f"{error}: tokens are refused, unless one shows that the witness was dropped")

    def particulars(self) -> dict[str, Any]:
        keys = (self.key_terms(key, self._signatures(key)) for key in self._wanted())
        cluster = self.context.witness
        witness = WitnessTerms(cluster, adopts=not cluster_of(self.found)) if cluster else None
        return {"keys": tuple(key for key in keys if key.signatures), "witness": witness}

    def needed(self) -> int:
        spreading = self.terms.adopts or self.keyring.witness_pending
        return self.share_set.witnesses if spreading else self.share_set.threshold

    def must_follow(self, key: Key) -> bool:
        return (
            key.name in self.proposal.keys
            if self.proposal.keys
            else not key.takes_hours or key in self._wanted()
        )

    def check(self, token: Token, record: ShareRecord) -> None:
        tokens.refuse_retired(token, record)
        if error := self._lacks_witness():
            raise error
        if self.context.witness:
            token.require_able_to_remember()
        token.require_room_for(self._wanted())

    def _lacks_witness(self) -> NotAllowed | None:
        required, own = cluster_of(self.keyring.witness), self.context.witness
        return witness_required(required, own) if required and required != own else None

    def floor_before(self, key: Key) -> int:
        return self.before(key).floor

    def lapse(self) -> None:
        super().lapse()
        self._requests = {}

    def has_acted(self, holder: Holder) -> bool:
        requests = self._requests.values()
        return super().has_acted(holder) and all(each.covered_by(holder.index) for each in requests)

    def act(self, token: Token, record: ShareRecord) -> Script[bool]:
        if self.terms.adopts:
            if not self.has_quorum:
                return False
            yield from self.decide(token, self.terms.cluster)
        requests, index = (
            [self._request(key) for key in self.terms.keys if key.signatures],
            record.holder.index,
        )
        keyring = self._with_floors(requests) if self.has_quorum else self._with_early_grant(token, requests)
        if keyring is None:
            return False
        # Durable before the token is asked, so that an abandoned ceremony is not later taken for a rollback.
        self.save(keyring)
        if not self.has_quorum:
            self._early[token.identity] = record.holder
        reply = yield m.Reserve(record.share_set.id, tuple(each.wanted for each in requests))
        for request, grant in zip(requests, reply.grants, strict=False):
            request.grants[index] = grant
        if not all(request.covered_by(index) for request in requests):
            raise TokenError(f"{token} did not grant the leaves that it showed as free", "leave it out")
        return True

    def _request(self, key: KeyTerms) -> LeaseRequest:
        """It starts beyond the mark of every token that has approved."""
        start = max(self.highest_mark(self.known().by_id[key.descriptor.id]), key.skip_to)
        request = self._requests.setdefault(
            key.descriptor.id, LeaseRequest(key.descriptor, start, key.signatures)
        )
        if start > request.start:
            self.round += 1
            request.start = start
        return request

    def _with_floors(self, requests: list[LeaseRequest]) -> Keyring:
        keyring = self.caught_up()
        for request in requests:
            keyring = keyring.with_floor(request.descriptor, request.span.end)
        return keyring

    def _with_early_grant(self, token: Token, requests: list[LeaseRequest]) -> Keyring | None:
        keyring, share_set = self.keyring, self.share_set
        if any(key.skip_to or self.is_new(key.descriptor.id) for key in self.terms.keys):
            return None  # One token's word gives up no leaves, and adds no key.
        others_suffice = len({*self._early, token.identity}) <= share_set.shares - share_set.threshold
        for request in requests:
            key = keyring.by_id[request.descriptor.id]
            after = leases.with_early_grant(
                self.before(key),
                request.span,
                may_stray=not token.choices.stays,
                others_suffice=others_suffice,
            )
            if after is None:
                return None
            risen = {
                name: max(getattr(key, name), getattr(after, name)) for name in ("floor", "wasted", "stray")
            }
            keyring = keyring.with_key(replace(key, **risen))
        return keyring

    def wanted_trees(self) -> list[Key]:
        keys = [self.keyring.by_id[key_id] for key_id, each in self._requests.items() if each.span.size]
        if not keys:
            raise exhausted(self._wanted()[0].name)
        for key in keys:
            self.context.keeper.expect(key)
        return [key for key in keys if key.id not in self.context.unlocked]

    def commit(self) -> None:
        if self.context.witness != self.terms.cluster:
            raise NotAllowed(
                "this signer's witness changed after the holders had approved",
                "run `leafsign unlock` again",
                code="witness-required",
            )
        keyring = replace(self._with_floors(list(self._requests.values())), witness_pending=False)
        indexes = [holder.index for holder in self.approvals.values()]
        granted = {
            key_id: request.lease(indexes, keyring.share_set.threshold)
            for key_id, request in self._requests.items()
            if request.span.size
        }
        for key_id, lease in granted.items():
            keyring = keyring.with_key(replace(keyring.by_id[key_id], lease=lease.span))
        self.conclude(keyring)
        for key_id, lease in granted.items():
            _, seed = self.require_master().top_secret(keyring.by_id[key_id].descriptor)
            self.context.keeper.lease(key_id, lease, seed)
        self.result = {"leases": [lease.facts(keyring.by_id[key_id]) for key_id, lease in granted.items()]}

    def if_abandoned(self) -> list[str]:
        found = []
        if self.has_decided:
            found.append(
                f"witness {cluster_of(self.keyring.witness).hex()} is adopted here, but too few tokens may know "
                "that: unlock again, or run `leafsign witness drop`"
            )
        for key in self.keyring.by_name.values():
            before, per_leaf = self.before(key), key.descriptor.params.per_leaf
            if lost := key.floor - before.floor:
                found.append(f'wasted {lost * per_leaf:,} signatures of key "{key.name}"')
            if key.stray > max(before.stray, key.floor):
                found.append(
                    f'wasted {(key.stray - key.floor) * per_leaf:,} signatures of key "{key.name}" on token '
                    f"{', '.join(quoted(each.label) for each in self._early.values())} only, which is now far "
                    "ahead: unlock with the others, who lost nothing, then reset it and run `leafsign reshare`"
                )
        return found

    def _wanted(self) -> list[Key]:
        keyring = self.known()
        usual = [name for name, key in keyring.by_name.items() if not key.takes_hours]
        return [keyring.named(name) for name in dict.fromkeys(self.proposal.keys or usual or keyring.by_name)]

    def _unleased(self, key: Key) -> int:
        params, terms = key.descriptor.params, self.key_terms(key)
        return (params.top.leaves - max(terms.floor, terms.skip_to)) * params.per_leaf

    def _signatures(self, key: Key) -> int:
        params = key.descriptor.params
        return min(self.proposal.signatures or params.default_lease * params.per_leaf, self._unleased(key))
