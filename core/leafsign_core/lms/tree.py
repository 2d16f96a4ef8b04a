"""One LMS tree with its private key (RFC 8554 section 5).

A tree keeps no count: it signs with whichever leaf it is given. Using each leaf once is the caller's job.
"""

import threading

from leafsign_core.errors import BadInput, DaemonError
from leafsign_core.lms.hss import LmsKey
from leafsign_core.lms.kernel import Kernel, active
from leafsign_core.lms.nodes import Builder, Progress, layers
from leafsign_core.lms.ots import I_SIZE, Buffer, u32
from leafsign_core.lms.params import Level

KEPT_HEIGHT = 15  # At most 2**15 nodes in the lowest layer that stays in memory.


def public_key(level: Level, I: bytes, root: bytes) -> bytes:
    """The bare LMS public key."""
    return LmsKey(level, I, root).encode()


def cache_height(level: Level) -> int:
    """How far above the leaves the cached layer lies."""
    return max(0, level.h - KEPT_HEIGHT)


def _check_secret(level: Level, I: bytes, seed: Buffer) -> None:
    if len(I) != I_SIZE or len(seed) != level.n:
        raise BadInput(
            f"a tree cannot have an I of {len(I)} bytes and a SEED of {len(seed)}",
            f"with {level.hash.name}, I has {I_SIZE} bytes and SEED {level.n}",
        )


class Tree:
    """Made by `build` or `from_cache`. Several threads may sign at once.

    The tree refers to the caller's `seed` and never copies it, so zeroing that buffer destroys the key.
    """

    def __init__(self, builder: Builder, cache: bytes) -> None:
        self.level = level = builder.level
        self.I = builder.I
        self.cache = cache
        self._builder = builder
        self._low = cache_height(level)
        *self._upper, self.root = layers(builder.kernel, level, self.I, level.leaves >> self._low, cache)
        self.public_key = public_key(level, self.I, self.root)
        self._subtrees: dict[int, list[bytes]] = {}
        self._rebuilding = threading.Lock()

    @classmethod
    def build(
        cls,
        level: Level,
        I: bytes,
        seed: Buffer,
        *,
        progress: Progress | None = None,
        workers: int | None = None,
        kernel: Kernel | None = None,
    ) -> "Tree":
        """Compute every leaf, by default on all usable cores.

        `progress(done, total)` counts leaves and runs in the calling thread. If it raises, the build stops.
        """
        _check_secret(level, I, seed)
        builder = Builder(kernel or active(), level, I, seed, workers)
        return cls(builder, builder.layer(0, level.leaves, cache_height(level), progress))

    @classmethod
    def from_cache(
        cls, level: Level, I: bytes, seed: Buffer, cache: bytes, root: bytes, *, kernel: Kernel | None = None
    ) -> "Tree":
        """Restore a tree from its `cache`, which must hash to `root`. The SEED is not checked."""
        _check_secret(level, I, seed)
        hint = "the cache holds only public nodes; build the tree again"
        size = (level.leaves >> cache_height(level)) * level.n
        if len(cache) != size:
            raise BadInput(f"the node cache has {len(cache)} bytes instead of {size}", hint)
        tree = cls(Builder(kernel or active(), level, I, seed), bytes(cache))
        if tree.root != root:
            raise BadInput("the node cache does not match the public key", hint)
        return tree

    def sign(self, q: int, C: bytes, Q: bytes) -> bytes:
        """The bare LMS signature by leaf `q`, where Q is the `MessageHash` made with `q` and `C`."""
        level, n = self.level, self.level.n
        if not 0 <= q < level.leaves:
            raise BadInput(f"there is no leaf {q}", f"this tree has leaves 0 to {level.leaves - 1}")
        if len(C) != n or len(Q) != n:
            raise BadInput(f"C has {len(C)} bytes and Q {len(Q)}", f"with {level.hash.name}, both have {n}")
        path = _path(self._upper, q >> self._low, n)
        if self._low:
            index, within = divmod(q, 1 << self._low)
            path = _path(self._subtree(index), within, n) + path
        y = self._builder.kernel.sign(level, self.I, self._builder.seed, q, Q)
        return b"".join((u32(q), u32(level.ots_code), C, y, u32(level.lms_code), *path))

    def _subtree(self, index: int) -> list[bytes]:
        """The layers under cached node `index`, leaves first."""
        with self._rebuilding:
            if index not in self._subtrees:
                level, first = self.level, index << self._low
                leaves = self._builder.layer(first, 1 << self._low, 0)
                *lower, top = layers(self._builder.kernel, level, self.I, level.leaves + first, leaves)
                if top != self.cache[index * level.n : (index + 1) * level.n]:
                    raise DaemonError(
                        "the tree's secret does not give its cached public nodes",
                        "lock and unlock the key; if it happens again, test this machine's memory",
                    )
                # The last one stays too: threads that straddle a boundary would rebuild both in turn.
                self._subtrees = dict([*self._subtrees.items(), (index, lower)][-2:])
            return self._subtrees[index]


def _path(layers: list[bytes], index: int, n: int) -> list[bytes]:
    """The sibling of node `index` in the first layer, then that of each of its ancestors."""
    path = []
    for layer in layers:
        at = (index ^ 1) * n
        path.append(layer[at : at + n])
        index >>= 1
    return path
