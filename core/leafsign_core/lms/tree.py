"""One LMS tree with its private key (RFC 8554 section 5).

A tree keeps no count: it signs with whichever leaf it is given. Using each leaf once is the caller's job.
"""

import threading
from collections.abc import Sequence

from leafsign_core.errors import BadInput, DaemonError
from leafsign_core.lms.hss import LmsKey
from leafsign_core.lms.kernel import Kernel, active
from leafsign_core.lms.nodes import Builder, Progress, layers, share
from leafsign_core.lms.ots import I_SIZE, Buffer, u32
from leafsign_core.lms.params import Level

KEPT_HEIGHT = 15  # At most 2**15 nodes in the lowest layer that stays in memory.
PER_CHAIN = (1, 3)  # Waypoints: the middle of each chain, or its quarters.


def public_key(level: Level, I: bytes, root: bytes) -> bytes:
    """The bare LMS public key."""
    return LmsKey(level, I, root).encode()


def cache_height(level: Level) -> int:
    """How far above the leaves the cached layer lies."""
    return max(0, level.h - KEPT_HEIGHT)


def waypoints_size(level: Level, per_chain: int) -> int:
    """Bytes that hold `per_chain` waypoints for every chain of a tree."""
    if per_chain not in PER_CHAIN or per_chain >= 1 << level.w:
        raise BadInput(
            f"a chain of width {level.w} cannot have {per_chain} waypoints",
            "use 1, or from width 2 on, 1 or 3",
        )
    return level.leaves * level.p * per_chain * level.n


def _check_waypoints(level: Level, waypoints: memoryview) -> None:
    per_chain, rest = divmod(waypoints.nbytes, waypoints_size(level, 1))
    plain = waypoints.format == "B" and waypoints.ndim == 1 and waypoints.contiguous
    if rest or waypoints.readonly or not plain:
        raise BadInput(
            f"this buffer of {waypoints.nbytes} bytes cannot hold the tree's waypoints",
            "pass plain writable bytes, as many as `waypoints_size` says",
        )
    waypoints_size(level, per_chain)


def _check_secret(level: Level, I: bytes, seed: Buffer) -> None:
    if len(I) != I_SIZE or len(seed) != level.n:
        raise BadInput(
            f"a tree cannot have an I of {len(I)} bytes and a SEED of {len(seed)}",
            f"with {level.hash.name}, I has {I_SIZE} bytes and SEED {level.n}",
        )


class Tree:
    """Made by `build` or `from_cache`. Several threads may sign at once.

    The tree refers to the caller's `seed` and `waypoints` and never copies them. Each is enough to forge
    signatures, and zeroing both destroys the key.
    """

    def __init__(self, builder: Builder, cache: bytes, waypoints: memoryview | None = None) -> None:
        self.level = level = builder.level
        self.I = builder.I
        self.cache = cache
        self._builder = builder
        self._waypoints = waypoints
        self._codes = u32(level.ots_code), u32(level.lms_code)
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
        waypoints: memoryview | None = None,
        progress: Progress | None = None,
        workers: int | None = None,
        kernel: Kernel | None = None,
    ) -> "Tree":
        """Compute every leaf, by default on all usable cores.

        `progress(done, total)` counts leaves and runs in the calling thread. If it raises, the build stops.
        `waypoints`, of a `waypoints_size`, receives secret chain values from which signing then starts.
        """
        _check_secret(level, I, seed)
        if waypoints is not None:
            _check_waypoints(level, waypoints)
        builder = Builder(kernel or active(), level, I, seed, workers)
        return cls(
            builder, builder.layer(0, level.leaves, cache_height(level), progress, waypoints), waypoints
        )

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

    def check_seed(self) -> None:
        """Raise DaemonError unless the SEED gives the first cached node. It signs nothing."""
        self._subtree(0)

    def has_path(self, q: int, path: bytes) -> bool:
        """Whether a signature by leaf `q` with this path is from this tree, as far as the cache can tell."""
        return path[self._low * self.level.n :] == b"".join(_path(self._upper, q >> self._low, self.level.n))

    def sign(self, q: int, C: bytes, Q: bytes) -> bytes:
        """The bare LMS signature by leaf `q`, where Q is the `MessageHash` made with `q` and `C`."""
        return self.sign_many(q, (C,), (Q,))[0]

    def sign_many(self, first: int, Cs: Sequence[bytes], Qs: Sequence[bytes]) -> list[bytes]:
        """What `sign` gives for leaves `first`, `first + 1` and so on, each with the next C and Q."""
        level, builder, count = self.level, self._builder, len(Qs)
        n = level.n
        if not len(Cs) == count > 0:
            raise BadInput(
                f"there are {len(Cs)} Cs and {count} Qs", "give one of each for one or more messages"
            )
        if not 0 <= first <= level.leaves - count:
            missing = first if first < 0 else max(first, level.leaves)
            raise BadInput(f"there is no leaf {missing}", f"this tree has leaves 0 to {level.leaves - 1}")
        for each in (*Cs, *Qs):
            if len(each) != n:
                raise BadInput(f"a C or a Q has {len(each)} bytes", f"with {level.hash.name}, both have {n}")
        waypoints = share(self._waypoints, level.leaves, first, count)
        ys = builder.kernel.sign(level, self.I, builder.seed, first, b"".join(Qs), waypoints)
        (ots_code, lms_code), size, signatures = self._codes, level.p * n, []
        for at in range(count):
            q, y = first + at, ys[at * size : (at + 1) * size]
            path = _path(self._upper, q >> self._low, n)
            if self._low:
                index, within = divmod(q, 1 << self._low)
                path = _path(self._subtree(index), within, n) + path
            signatures.append(b"".join((u32(q), ots_code, Cs[at], y, lms_code, *path)))
        return signatures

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
