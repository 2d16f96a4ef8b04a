"""One unlocked key. This is the only place where a leaf is chosen.

Invariants:
- A top-tree leaf comes from a lease, in rising order, and the counter on disk is beyond it first.
- A lower tree exists in this process alone, and its leaves are taken in rising order.
- Leaves sign once, and only after `permit`. Until then nothing is signed for them, not even their tree's key.
- Leaves are taken again only if they were given back: never permitted, and in no claim that may have happened.
- A parent's signature on its child is kept, never made again.
- No signature is returned unless it verifies.
"""

import contextlib
import hashlib
import os
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from leafsign_core.errors import DaemonError, InvalidSignature, Locked
from leafsign_core.keyring import Span
from leafsign_core.lms import hss
from leafsign_core.lms.ots import D_MESG, H, u32
from leafsign_core.lms.params import Params
from leafsign_core.lms.tree import Tree
from leafsignd.keeper.spare_trees import UNDER_LOAD, SecretTree, SpareTrees
from leafsignd.keeper.state_folder import StateFolder
from leafsignd.leases import Lease

# Under load, one flush of the counter covers this many leaves. That wastes nothing more: a crash ends the
# lease anyway.
COUNTER_STRIDE = 1024


class Fault(DaemonError):
    code = "signing-fault"


@dataclass(frozen=True)
class Path:
    """The certified way from the top tree down to a tree: signed public keys, and each leaf's (I, q)."""

    signed_keys: tuple[bytes, ...] = ()
    leaves: tuple[tuple[bytes, int], ...] = ()


class Leaves:
    """The right to make one signature with each of `count` leaves of a tree, from `first`. Any thread may use it."""

    def __init__(self, signer: "Signer", branch: "_Branch", first: int, count: int) -> None:
        self._signer, self._branch, tree = signer, branch, branch.secret.tree
        self._state = "taken"  # Then "claimed" under a witness, and at last "gone": permitted or given back.
        self.is_held = False  # For a message that was hashed for them, and so needs these and no others.
        self._unspent: list[SecretTree] = []
        self.I, self.first, self.count = tree.I, first, count
        self.Cs = [os.urandom(tree.level.n) for _ in range(count)]

    @property
    def path(self) -> tuple[tuple[bytes, int], ...]:
        """The first one's I and q at each level."""
        return (*self._branch.above.leaves, (self.I, self.first))

    @property
    def shared_size(self) -> int:
        """Of the start that all their signatures have in common."""
        return len(hss.encode_signature(self._branch.above.signed_keys, b""))

    def claim(self, values: Sequence[bytes]) -> bytes:
        """All that `permit` would let be signed: these values, and the keys of the trees not yet certified."""
        self.require_unlocked()
        if self._state != "taken":
            raise DaemonError("the witness's answer for this leaf was lost", "send it again", code="busy")
        self._state = "claimed"
        return self._claims(values)

    def unclaim(self) -> None:
        """Only when the claim is known never to happen."""
        if self._state == "claimed":
            self._state = "taken"
            if not self.is_held:
                self.give_back()

    def give_back(self) -> None:
        """Leaves that are claimed go back only if that claim turns out void, and those that are gone never."""
        self.is_held = False
        if self._state == "taken":
            self._state = "gone"
            self._signer.take_back(self._branch, self.first, self.count)

    def permit(self) -> None:
        """Under a witness, only once it has confirmed the claim. On the keeper's own thread."""
        self.require_unlocked()
        if self._state == "gone":
            raise Fault("a leaf was asked to sign twice", "report this, then unlock again")
        self._state, branch = "gone", self._branch
        if parent := branch.parent:
            parent.permit()
            branch.above, branch.parent = parent._certify(branch.secret.tree), None
        self._unspent.append(branch.secret)

    def sign(self, messages: Sequence[bytes]) -> list[bytes]:
        """HSS signatures, one for each leaf."""
        return [hss.encode_signature(self._branch.above.signed_keys, each) for each in self._sign(messages)]

    def sign_hash(self, Q: bytes) -> bytes:
        """For one leaf, and a message that was hashed elsewhere with its I, q and C."""
        (C,) = self.Cs
        with self._spent() as (tree, public_key):
            signature = tree.sign(self.first, C, Q)
            parsed = hss.LmsSignature.parse(signature)
            if (parsed.q, parsed.C) != (self.first, C):
                raise InvalidSignature("the signature is for another hash")
            hss.verify_digest(public_key, Q, signature)
        return hss.encode_signature(self._branch.above.signed_keys, signature)

    def require_unlocked(self) -> None:
        if self._signer.closed:
            raise Locked(
                "the daemon was locked while the message was being signed", "sign again after an unlock"
            )

    def _claims(self, values: Sequence[bytes]) -> bytes:
        parent, tree = self._branch.parent, self._branch.secret.tree
        pairs = enumerate(zip(self.Cs, values, strict=True), self.first)
        own = [self.I + u32(q) + C + hashlib.sha256(value).digest() for q, (C, value) in pairs]
        return b"".join([parent._claims([tree.public_key]) if parent else b"", *own])

    def _certify(self, child: Tree) -> Path:
        (signature,) = self._sign([child.public_key])
        return Path((*self._branch.above.signed_keys, signature + child.public_key), self.path)

    def _sign(self, messages: Sequence[bytes]) -> list[bytes]:
        with self._spent() as (tree, public_key):
            pairs = enumerate(zip(self.Cs, messages, strict=True), self.first)
            Qs = [H(tree.level.hash, self.I + u32(q) + D_MESG + C + message) for q, (C, message) in pairs]
            signatures = tree.sign_many(self.first, self.Cs, Qs)
            hss.verify_many(public_key, messages, signatures)
        return signatures

    @contextlib.contextmanager
    def _spent(self) -> Iterator[tuple[Tree, hss.LmsKey]]:
        secret = self._unspent.pop()
        tree = secret.tree
        try:
            yield tree, hss.LmsKey(tree.level, tree.I, tree.root)
        except (InvalidSignature, DaemonError):
            self.require_unlocked()  # A lock wipes the seed, which is no fault.
            raise Fault(
                "a signature did not verify and was withheld", "test this machine's memory, then unlock again"
            ) from None


@dataclass
class _Branch:
    """A tree in use, with `taken` leaves gone. Its `parent` leaf has yet to certify it, which gives `above`."""

    secret: SecretTree
    parent: Leaves | None = None
    above: Path = field(default_factory=Path)
    taken: int = 0

    @property
    def left(self) -> int:
        return self.secret.tree.level.leaves - self.taken


class Signer:
    def __init__(
        self, key_id: bytes, params: Params, top: SecretTree, spares: SpareTrees, stored: StateFolder
    ) -> None:
        self._key_id, self._depth = key_id, len(params.levels)
        self._top, self.spares, self._stored = top, spares, stored
        self._leases: deque[Lease] = deque()
        self._branches: list[_Branch] = []
        self._given_back: deque[tuple[_Branch, int, int]] = deque()
        self.unrecorded: list[Span] = []  # Leases that no witness has been told of.
        self.closed = False
        self.left = 0
        self.allowed = 0  # What `left` was at the latest unlock.

    def add(self, lease: Lease) -> None:
        self._leases.append(lease)
        self.unrecorded.append(lease.span)
        self.allowed = self.left = self.left + lease.left

    def close(self) -> None:
        self.closed, self.left = True, 0
        self._leases.clear()
        self._branches.clear()
        self._given_back.clear()
        self._top.seed.wipe()
        self.spares.close()

    def take(self, most: int, *, busy: bool = False) -> Leaves:
        """The next leaves, at least one. `busy` says that more will be wanted. Raises NotReady before spending any."""
        if self._given_back:
            branch, first, count = self._given_back.popleft()
            if count > most:
                self._given_back.appendleft((branch, first + most, count - most))
            self.left -= min(count, most)
            return Leaves(self, branch, first, min(count, most))
        if not self._leases:
            raise Locked("the lease is used up")
        lease = self._leases[0]
        while self._branches and not self._branches[-1].left:
            self._branches.pop()
        if len(self._branches) + 1 < self._depth:
            self.spares.require(len(self._branches) + 1)
            while len(self._branches) + 1 < self._depth:
                child = self.spares.take(len(self._branches) + 1)
                self._branches.append(_Branch(child, self._next(lease, 1, busy)))
            self.spares.add_one(UNDER_LOAD, self.left - self._branches[-1].left)
        leaves = self._next(lease, min(most, lease.left), busy)
        lease.signatures_taken += leaves.count
        self.left -= leaves.count
        if not lease.left:
            self._leases.popleft()
            self._branches.clear()
        return leaves

    def take_back(self, branch: _Branch, first: int, count: int) -> None:
        if not self.closed:
            self._given_back.append((branch, first, count))
            self.left += count

    def _next(self, lease: Lease, count: int, busy: bool) -> Leaves:
        """The next leaves of the lowest tree in use."""
        if self._branches:
            branch = self._branches[-1]
            first, count = branch.taken, min(count, branch.left)
            branch.taken += count
            return Leaves(self, branch, first, count)
        first = lease.span.start + lease.leaves_taken
        if first + count > lease.span.end:
            raise Fault("a leaf outside the lease was asked for", "report this, then unlock again")
        lease.leaves_taken += count
        keyring = self._stored.require()
        key = keyring.by_id[self._key_id]
        if first + count > key.counter:
            # Durable before the signature exists: a crash here only wastes a leaf.
            counter = min(first + max(count, COUNTER_STRIDE * busy), lease.span.end)
            self._stored.save(keyring.with_key(replace(key, counter=counter)))
        return Leaves(self, _Branch(self._top), first, count)
