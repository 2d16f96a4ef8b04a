"""Unlock: a quorum grants leaves, and the daemon gets a lease."""

from dataclasses import replace

from leafsign_core.errors import BadInput, KeyExhausted, TokenError
from leafsign_core.link import messages as m
from leafsign_core.terms import Terms
from leafsignd.ceremonies.base import Ceremony, Context, refuse_retired
from leafsignd.ceremonies.visits import Script, Visitor
from leafsignd.leases import Bid
from leafsignd.signer import Signer
from leafsignd.state import Holder, Key
from leafsignd.trees import Nursery


def exhausted(name: str) -> KeyExhausted:
    return KeyExhausted(
        f'key "{name}" has no leaves left',
        "it will never sign again; make another with `leafsign key create`",
    )


class Unlock(Ceremony):
    def __init__(self, context: Context, terms: Terms) -> None:
        super().__init__(context, terms)
        self._bids: dict[bytes, Bid] = {}
        self._nurseries: dict[bytes, Nursery] = {}
        if terms.signatures == 0:
            raise BadInput("--signatures must be at least 1")
        keys = self._wanted()
        usable = [key for key in keys if self._unleased(key)]
        if not usable or (terms.keys and usable != keys):
            raise exhausted(next(key.name for key in keys if key not in usable))
        for key in usable:
            if terms.signatures and terms.signatures > self._unleased(key):
                raise BadInput(
                    f'key "{key.name}" has only {self._unleased(key):,} signatures left to lease',
                    "ask for fewer, or choose keys with --key; what a lease leaves unused is wasted",
                )
        # Lower trees need no share, so they grow while the holders type.
        for key in usable:
            self._nurse(key)

    def describe(self) -> str:
        parts = [
            f'{self._signatures(key):,} signatures with key "{key.name}" (of {self._unleased(key):,} left)'
            for key in self._wanted()
            if self._unleased(key)
        ]
        return f"unlock {'' if self.terms.keys else 'every key, '}allowing {'; '.join(parts) or 'nothing'}"

    def floor(self, key_id: bytes) -> int:
        # The disk's floor is already beyond what this ceremony itself has asked for.
        return self._bids[key_id].start if key_id in self._bids else super().floor(key_id)

    def present(self) -> list[Holder]:
        bids = self._bids.values()
        return [holder for index, holder in self.joined.items() if all(bid.covered_by(index) for bid in bids)]

    def check(self, token: Visitor, seat: m.Seat) -> None:
        refuse_retired(token, seat)

    def start_over(self) -> None:
        super().start_over()
        for bid in self._bids.values():
            bid.grants.clear()

    def caught_up(self, token: Visitor) -> None:
        before = [bid.start for bid in self._bids.values()]
        for mark in token.info.keys:
            if bid := self._bids.get(mark.descriptor.id):
                bid.start = max(bid.start, mark.first_free(self.nonce))
        for key in self._wanted():
            if key.id not in self._bids:
                self._bids[key.id] = Bid(key.descriptor, key.floor, self._signatures(key))
        if before and before != [bid.start for bid in self._bids.values()]:
            self.round += 1

    def act(self, token: Visitor, seat: m.Seat) -> Script[None]:
        bids, keyring = list(self._bids.values()), self.keyring
        for bid in bids:
            keyring = keyring.with_floor(bid.descriptor, bid.span.end)
        # Recorded before it is asked for, so that an abandoned ceremony is not later taken for a rollback.
        self.context.store.save(keyring)
        reply = yield m.Reserve(seat.share_set.id, self.nonce, tuple(bid.want for bid in bids))
        for bid, grant in zip(bids, reply.grants, strict=False):
            bid.grants[seat.index] = grant
        if not all(bid.covered_by(seat.index) for bid in bids):
            raise TokenError(f"{token} did not grant the leaves that it showed as free", "leave it out")

    def wanted_trees(self) -> list[Key]:
        keys = [self.keyring.by_id[key_id] for key_id, bid in self._bids.items() if bid.span.size]
        if not keys:
            raise exhausted(self._wanted()[0].name)
        for key in keys:
            self._nurse(key)
        return [key for key in keys if key.id not in self.context.signers]

    def build(self) -> None:
        super().build()
        for nursery in list(self._nurseries.values()):
            for spare in nursery.spares.values():
                spare.result()

    def commit(self) -> None:
        keyring, context = self.keyring, self.context
        bids = {key_id: bid for key_id, bid in self._bids.items() if bid.span.size}
        leases = {key_id: bid.lease(self.joined, keyring.share_set.threshold) for key_id, bid in bids.items()}
        for key_id, lease in leases.items():
            keyring = keyring.with_key(replace(keyring.by_id[key_id], lease=lease.span))
        self.save(keyring)
        granted = []
        for key_id, lease in leases.items():
            key = keyring.by_id[key_id]
            facts = {
                "key": key.name,
                "start": lease.span.start,
                "end": lease.span.end,
                "signatures": lease.left,
            }
            context.log.append("lease", ceremony=self.nonce.hex(), key_id=key_id.hex(), **facts)
            if key_id not in context.signers:
                parts = (self.hand_over(key_id), self._nurseries.pop(key_id), context.store)
                context.signers[key_id] = Signer(key_id, key.descriptor.params, *parts)
            context.signers[key_id].add(lease)
            granted.append(facts)
        self.result = {"leases": granted}

    def close(self) -> None:
        super().close()
        for nursery in self._nurseries.values():
            nursery.close()

    def _wanted(self) -> list[Key]:
        keyring = self.keyring
        usual = [name for name, key in keyring.by_name.items() if not key.takes_hours]
        return [keyring.named(name) for name in dict.fromkeys(self.terms.keys or usual or keyring.by_name)]

    def _unleased(self, key: Key) -> int:
        params = key.descriptor.params
        return (params.top.leaves - self.floor(key.id)) * params.per_leaf

    def _signatures(self, key: Key) -> int:
        params = key.descriptor.params
        return min(self.terms.signatures or params.default_lease * params.per_leaf, self._unleased(key))

    def _nurse(self, key: Key) -> None:
        if key.id not in self.context.signers and key.id not in self._nurseries:
            self._nurseries[key.id] = Nursery(key.descriptor.params, self.context.builders)
