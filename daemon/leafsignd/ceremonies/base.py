"""What all ceremonies share, and the gathering of a quorum that most begin with."""

import os
from collections.abc import Callable
from concurrent.futures import CancelledError, Executor
from dataclasses import dataclass, field, replace
from functools import partial

from leafsign_core.errors import BadInput, DaemonError, TokenError
from leafsign_core.link import messages as m
from leafsign_core.lms.tree import Tree
from leafsign_core.memory import Secret
from leafsign_core.terms import Terms
from leafsignd import leases
from leafsignd.audit import AuditLog
from leafsignd.ceremonies import visits
from leafsignd.ceremonies.visits import Script, Visitor
from leafsignd.master import Master
from leafsignd.signer import Signer
from leafsignd.state import Holder, Key, Keyring
from leafsignd.store import Store
from leafsignd.trees import SecretTree

NOT_IN_FORCE = "holds a share that is not in force here; it counts once a token shows that set in force"


@dataclass
class Context:
    store: Store
    log: AuditLog
    clock: Callable[[], float]
    builders: Executor
    signers: dict[bytes, Signer] = field(default_factory=dict)


class Ceremony:
    """Tokens `visit` until none is `missing`. Then come `prepare`, `build` (on any thread) and `commit`.

    Visits may interleave. When `round` rises, tokens that have been may be wanted again, and any other visit
    under way must start over, because what it read at its start may no longer hold.
    """

    def __init__(self, context: Context, terms: Terms) -> None:
        self.context, self.terms = context, terms
        self.nonce = os.urandom(16)
        self.round = 0
        self.notices: list[str] = []
        self.result: dict[str, object] = {}
        self.progress: tuple[str, int, int] | None = None
        self.closed = False
        self.shares: dict[int, Secret] = {}
        self.joined: dict[int, Holder] = {}
        self.master: Master | None = None
        self._jobs: list[tuple[Key, bytes, Secret]] = []
        self._built: list[tuple[Key, bytes]] = []
        self.trees: dict[bytes, SecretTree] = {}

    @property
    def keyring(self) -> Keyring:
        return self.context.store.require()

    def describe(self) -> str:
        raise NotImplementedError

    def step(self) -> str:
        """What the missing tokens are wanted for."""
        return "to approve"

    def missing(self) -> int:
        return max(0, self.keyring.share_set.threshold - len(self.present()))

    def present(self) -> list[Holder]:
        """Those who have done the current step."""
        return list(self.joined.values())

    def again(self) -> list[Holder]:
        """Those who have been, and are wanted once more."""
        present = self.present()
        return [holder for holder in self.joined.values() if holder not in present]

    def visit(self, token: Visitor) -> Script[str]:
        """Returns what came of it, in words that follow the token's name."""
        seat = visits.require_seat(self.keyring, token)
        if seat is None:
            return NOT_IN_FORCE
        if seat.share_set.id == self.keyring.share_set.id and token.holder(seat) in self.present():
            return "has already been counted"
        self.check(token, seat)
        yield from self.admit(token, seat)
        yield from self.act(token, seat)
        self.joined[seat.index] = token.holder(seat)
        return "accepted"

    def check(self, token: Visitor, seat: m.Seat) -> None:
        """Refuse a token before its holder types a PIN."""

    def caught_up(self, token: Visitor) -> None:
        """The disk has just learnt this token's keys and marks."""

    def act(self, token: Visitor, seat: m.Seat) -> Script[None]:
        yield from ()

    def admit(self, token: Visitor, seat: m.Seat) -> Script[None]:
        """Take the token's share, and make the disk know all that the token knows."""
        theirs = seat.share_set
        if theirs.id != self.keyring.share_set.id and theirs.witnesses > theirs.threshold:
            raise TokenError(
                f"{token} shows a reshare to {theirs}, and a minority quorum cannot tell all that set has granted",
                f"run `leafsign cancel`, then `leafsign recover` with {theirs.witnesses} of its tokens",
            )
        for mark in token.info.keys:
            floor = self.floor(mark.descriptor.id)
            if (
                leases.is_far_ahead(mark.descriptor, mark.first_free(self.nonce), floor)
                and not token.accept_skip
            ):
                raise visits.far_ahead(token, mark, floor)
        share = yield from visits.read_share(token, seat)
        self._catch_up(token, seat)
        self.caught_up(token)
        if seat in token.info.staged:
            # The floors are at or above all that earlier sets granted: no set is saved without its marks.
            yield m.Activate(
                seat.share_set.id, tuple(m.Mark(k.descriptor, self.floor(k.id)) for k in self.keyring.keys)
            )
            token.info = m.Info(has_pin=True, seat=seat, keys=token.info.keys)
        self.shares[seat.index] = share

    def floor(self, key_id: bytes) -> int:
        """The lowest leaf that this ceremony takes to be unused."""
        key = self.keyring.by_id.get(key_id)
        return key.floor if key else 0

    def start_over(self) -> None:
        """The set of shares has changed under the ceremony."""
        self.shares.clear()
        self.joined.clear()
        self.round += 1

    def notice(self, text: str, event: str = "", **fields: object) -> None:
        if text not in self.notices:
            self.notices.append(text)
            self.context.log.append(event or "notice", ceremony=self.nonce.hex(), text=text, **fields)

    def notice_oddities(self, key: Key) -> None:
        if key.name != key.descriptor.name:
            self.notice(
                f'two keys are called "{key.descriptor.name}", and one is "{key.name}" here: compare their '
                "fingerprints with the devices' before you sign"
            )
        if key.takes_hours:
            self.notice(
                f'key "{key.name}" takes hours to build; `leafsign unlock --key {key.name}` does that'
            )

    def _catch_up(self, token: Visitor, seat: m.Seat) -> None:
        keyring = self.keyring
        if seat.share_set.id != keyring.share_set.id:
            keyring = replace(keyring, share_set=seat.share_set, holders=())
            self.notice(
                f"{token} shows a reshare to {seat.share_set} that this disk did not know of", "rollback"
            )
        for mark in token.info.keys:
            key, free = keyring.by_id.get(mark.descriptor.id), mark.first_free(self.nonce)
            if key and key.draft and not mark.mark:
                continue
            keyring = keyring.with_floor(mark.descriptor, free)
            name, floor = keyring.by_id[mark.descriptor.id].name, self.floor(mark.descriptor.id)
            if key is None or key.draft:
                self.notice(f'learnt key "{name}" from {token}')
                self.notice_oddities(keyring.by_id[mark.descriptor.id])
            if free > floor:
                self.notice(
                    f'{token} is ahead of this disk on key "{name}" (leaf {free:,}, not {floor:,}): the disk '
                    "was restored from a backup, or another signer is in use; carrying on beyond its mark",
                    "rollback",
                    key=name,
                    floor=floor,
                    mark=free,
                )
        changed_set = keyring.share_set.id != self.keyring.share_set.id
        self.context.store.save(keyring.with_holder(token.holder(seat)))
        if changed_set:
            self.start_over()

    def wanted_trees(self) -> list[Key]:
        return []

    def require_master(self) -> Master:
        if self.master is None:
            self.master = Master.combine(self.keyring.share_set, self.shares.values())
        return self.master

    def prepare(self) -> None:
        master = self.require_master()
        self._jobs = [(key, *master.top_secret(key.descriptor)) for key in self.wanted_trees()]

    def build(self) -> None:
        """The slow part. It changes nothing outside the ceremony, and stops soon after `close`."""
        for key, I, seed in list(self._jobs):
            tree = self._load(key, I, seed)
            if tree is None:
                tree = self._grow(key, I, seed)
                if key.top and key.top != I + tree.root:
                    raise DaemonError(f'key "{key.name}" came out different', "test this machine's memory")
                self._built.append((key, tree.cache))
            self.trees[key.id] = SecretTree(tree, seed)

    def _load(self, key: Key, I: bytes, seed: Secret) -> Tree | None:
        nodes = self.context.store.load_nodes(key)
        try:
            return Tree.from_cache(key.descriptor.params.top, I, seed.view, nodes, key.top[16:])
        except BadInput:
            return None

    def _grow(self, key: Key, I: bytes, seed: Secret) -> Tree:
        def report(done: int, total: int) -> None:
            self.progress = (key.name, done, total)
            if self.closed:
                raise CancelledError

        level = key.descriptor.params.top
        build = partial(Tree.build, level, I, seed.view, progress=report)
        # The builders have low priority, which only helps while there are requests to make way for.
        return self.context.builders.submit(build).result() if self.context.signers else build()

    def commit(self) -> None:
        self.save(self.keyring)

    def save(self, keyring: Keyring) -> None:
        """Store the keyring with the public keys that were built, then their caches."""
        for key, _ in self._built:
            tree = self.trees[key.id].tree
            keyring = keyring.with_key(replace(keyring.by_id[key.id], top=tree.I + tree.root))
        if not keyring.audit_key:
            keyring = replace(keyring, audit_key=self.require_master().audit_key().public)
        self.context.store.save(keyring)
        for key, nodes in self._built:
            self.context.store.save_nodes(key, nodes)
            public_key = keyring.by_id[key.id].public_key.hex()
            self.context.log.append("key", key=key.name, key_id=key.id.hex(), public_key=public_key)

    def hand_over(self, key_id: bytes) -> SecretTree:
        """A tree that is to outlive the ceremony."""
        self._jobs = [job for job in self._jobs if job[0].id != key_id]
        return self.trees.pop(key_id)

    def secrets(self) -> list[Secret]:
        held = [*self.shares.values(), *(seed for _, _, seed in self._jobs)]
        return [*held, self.master.seed] if self.master else held

    def close(self) -> None:
        self.closed = True
        for secret in self.secrets():
            secret.wipe()
        self.trees, self._built = {}, []


def refuse_retired(token: Visitor, seat: m.Seat) -> None:
    if token.info.retired and seat == token.info.seat:
        successor = token.info.retired.successor
        raise TokenError(
            f"{token} was retired by a reshare to {successor}",
            "present tokens of the new set, or run the same `leafsign reshare` again to finish it",
            code="token-retired",
        )
