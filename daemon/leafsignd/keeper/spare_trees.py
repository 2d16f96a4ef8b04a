"""Trees with their secrets, and the spare lower trees that are built ahead of need."""

import hashlib
import os
import weakref
from collections import deque
from concurrent.futures import CancelledError, Executor, Future, wait
from dataclasses import dataclass

from leafsign_core import memory
from leafsign_core.lms.params import Level, Params
from leafsign_core.lms.tree import Tree, waypoints_size
from leafsign_core.memory import Secret

# The lowest level has this many spares ready or growing. An idle signer builds on, up to the second number.
UNDER_LOAD, WHEN_IDLE = 2, 7
# Waypoints make signing quicker, and are as secret as the seed. A key's trees have at most this much.
WAYPOINT_BYTES = 32 << 20


@dataclass(eq=False)
class SecretTree:
    """A tree, and the secrets that it refers to. Wiping those destroys the key."""

    tree: Tree
    seed: Secret
    waypoints: Secret | None = None


class NotReady(Exception):
    """Nothing has been spent. Wait for `future`, then ask again."""

    def __init__(self, future: Future[SecretTree]) -> None:
        self.future = future


class SpareTrees:
    """Each lower level has at least one spare. A lower tree is random and is never stored.

    Further spares, and waypoints, are made only while `reserve` bytes of locked memory stay free.

    Two copies of a machine may draw the same seeds. A tree's one-time keys also depend on its I, and that on
    `run_id`, which under a witness no two copies keep.
    """

    def __init__(self, params: Params, builders: Executor, reserve: int, run_id: bytes = b"") -> None:
        self._run_id = run_id
        self._levels, self._builders, self._reserve = params.levels, builders, reserve
        self._secrets: weakref.WeakSet[Secret] = weakref.WeakSet()
        self._closed = False
        self._lowest = len(params.levels) - 1
        self._spares: dict[int, deque[Future[SecretTree]]] = {
            depth: deque() for depth in range(1, len(params.levels))
        }
        for depth in self._spares:
            self._plant(depth)

    @property
    def next(self) -> list[Future[SecretTree]]:
        return [spares[0] for spares in self._spares.values()]

    @property
    def growing(self) -> bool:
        return not all(spares[-1].done() for spares in self._spares.values())

    def require(self, first_depth: int) -> None:
        """Raise NotReady unless this level and all below it have their spare."""
        for spare in self.next[first_depth - 1 :]:
            if not spare.done():
                raise NotReady(spare)

    def take(self, depth: int) -> SecretTree:
        if len(self._spares[depth]) == 1:
            self._plant(depth)
        return self._spares[depth].popleft().result()

    def add_one(self, most: int, signatures: int) -> bool:
        """Start another lowest tree, unless there are `most`, or enough for so many signatures."""
        level = self._levels[-1]
        wanted = min(most, -(-min(signatures, most << 10) // level.leaves))
        if (
            not self._lowest
            or len(self._spares[self._lowest]) >= wanted
            or memory.lockable() <= self._reserve
        ):
            return False
        self._plant(self._lowest)
        return True

    def close(self) -> None:
        self._closed = True
        for secret in list(self._secrets):
            secret.wipe()
        self._spares = {}

    def _plant(self, depth: int) -> None:
        level, spares = self._levels[depth], self._spares[depth]
        seed, waypoints = Secret.random(level.n), self._waypoints(level) if depth == self._lowest else None
        self._secrets.update(filter(None, (seed, waypoints)))
        before = spares[-1] if spares and not spares[-1].done() else None
        spares.append(self._builders.submit(self._grow, level, seed, waypoints, before))

    def _waypoints(self, level: Level) -> Secret | None:
        """Three on each chain if all the key's trees could have as many; else one. Short chains need none."""
        if level.w < 8:
            return None
        share = min(WAYPOINT_BYTES, memory.limit() - self._reserve) // (WHEN_IDLE + 1)
        size = waypoints_size(level, 3 if waypoints_size(level, 3) <= share else 1)
        return (
            Secret(size)
            if size <= min(WAYPOINT_BYTES // WHEN_IDLE, memory.lockable() - self._reserve)
            else None
        )

    def _grow(
        self, level: Level, seed: Secret, waypoints: Secret | None, before: Future[SecretTree] | None
    ) -> SecretTree:
        """One tree after another, each on all cores."""
        wait([before] if before else [])
        try:
            tree = Tree.build(
                level,
                hashlib.sha256(self._run_id + os.urandom(16)).digest()[:16],
                seed.view,
                waypoints=waypoints.view if waypoints else None,
                progress=self._stop_if_closed,
            )
        finally:
            if waypoints and self._closed:  # Some were written after `close`.
                waypoints.wipe()
        return SecretTree(tree, seed, waypoints)

    def _stop_if_closed(self, done: int, total: int) -> None:
        if self._closed:
            raise CancelledError
