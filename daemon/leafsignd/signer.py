"""One unlocked key. This is the only place where a leaf is chosen.

Invariants:
- A top-tree leaf comes from a lease, in rising order, and the counter on disk is beyond it first.
- A lower tree exists in this process alone, and its leaves are taken in rising order.
- A Leaf signs once. A parent's signature on its child is kept, never made again.
- No signature is returned unless it verifies.
"""

import os
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, replace

from leafsign_core.errors import DaemonError, InvalidSignature, Locked
from leafsign_core.lms import hss
from leafsign_core.lms.ots import MessageHash
from leafsign_core.lms.params import Params
from leafsign_core.lms.tree import Tree
from leafsignd.leases import Lease
from leafsignd.store import Store
from leafsignd.trees import Nursery, SecretTree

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


class Leaf:
    """The right to make one signature."""

    def __init__(self, secret: SecretTree, q: int, above: Path) -> None:
        self._unspent = [secret]
        self._level, self._I, self._q = secret.tree.level, secret.tree.I, q
        self._C = os.urandom(self._level.n)
        self._above = above
        self.position = (*above.leaves, (self._I, q))

    def digest(self, chunks: Iterable[bytes]) -> bytes:
        """Q for a message. Any thread may call this."""
        hasher = MessageHash(self._level, self._I, self._q, self._C)
        for chunk in chunks:
            hasher.update(chunk)
        return hasher.digest()

    def sign(self, Q: bytes, Q_again: bytes) -> bytes:
        """The HSS signature, verified against `Q_again`."""
        return hss.encode_signature(self._above.signed_keys, self._spend(Q, Q_again))

    def certify(self, child: Tree) -> Path:
        signature = self._spend(self.digest([child.public_key]), self.digest([child.public_key]))
        return Path((*self._above.signed_keys, signature + child.public_key), self.position)

    def _spend(self, Q: bytes, Q_again: bytes) -> bytes:
        secret = self._unspent.pop()
        tree = secret.tree
        try:
            signature = tree.sign(self._q, self._C, Q)
            hss.verify_digest(hss.LmsKey(tree.level, tree.I, tree.root), Q_again, signature)
        except (InvalidSignature, DaemonError):
            raise Fault(
                "a signature did not verify and was withheld", "test this machine's memory, then unlock again"
            ) from None
        return signature


@dataclass
class _Branch:
    """A certified lower tree, with `taken` leaves gone."""

    secret: SecretTree
    above: Path
    taken: int = 0


class Signer:
    def __init__(
        self, key_id: bytes, params: Params, top: SecretTree, nursery: Nursery, store: Store
    ) -> None:
        self._key_id, self._depth = key_id, len(params.levels)
        self._top, self._nursery, self._store = top, nursery, store
        self._leases: deque[Lease] = deque()
        self._branches: list[_Branch] = []
        self.closed = False
        self.left = 0
        self.allowed = 0  # What `left` was at the latest unlock.

    def add(self, lease: Lease) -> None:
        self._leases.append(lease)
        self.allowed = self.left = self.left + lease.left

    def close(self) -> None:
        self.closed, self.left = True, 0
        self._leases.clear()
        self._top.seed.wipe()
        self._nursery.close()

    def take(self, *, busy: bool = False) -> Leaf:
        """The next leaf. `busy` says that other requests are waiting. Raises NotReady before spending any."""
        if not self._leases:
            raise Locked("the lease is used up")
        lease = self._leases[0]
        while self._branches and self._branches[-1].taken == self._branches[-1].secret.tree.level.leaves:
            self._branches.pop()
        self._nursery.require(len(self._branches) + 1)
        while len(self._branches) + 1 < self._depth:
            child = self._nursery.take(len(self._branches) + 1)
            self._branches.append(_Branch(child, self._next(lease, busy).certify(child.tree)))
        leaf = self._next(lease, busy)
        lease.signatures_taken += 1
        self.left -= 1
        if not lease.left:
            self._leases.popleft()
            self._branches.clear()
        return leaf

    def _next(self, lease: Lease, busy: bool) -> Leaf:
        """The next leaf of the lowest certified tree."""
        if self._branches:
            branch = self._branches[-1]
            branch.taken += 1
            return Leaf(branch.secret, branch.taken - 1, branch.above)
        q = lease.span.start + lease.leaves_taken
        if q >= lease.span.end:
            raise Fault("a leaf outside the lease was asked for", "report this, then unlock again")
        lease.leaves_taken += 1
        keyring = self._store.require()
        key = keyring.by_id[self._key_id]
        if q >= key.counter:
            # Durable before the signature exists: a crash here only wastes a leaf.
            counter = min(q + (COUNTER_STRIDE if busy else 1), lease.span.end)
            self._store.save(keyring.with_key(replace(key, counter=counter)))
        return Leaf(self._top, q, Path())
