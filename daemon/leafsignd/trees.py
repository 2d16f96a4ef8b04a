"""Trees with their secrets, and the spare lower trees that are built ahead of need."""

import os
import weakref
from concurrent.futures import CancelledError, Executor, Future
from dataclasses import dataclass

from leafsign_core.lms.params import Level, Params
from leafsign_core.lms.tree import Tree
from leafsign_core.memory import Secret


@dataclass(eq=False)
class SecretTree:
    """A tree, and the seed that it refers to. Wiping the seed destroys the key."""

    tree: Tree
    seed: Secret


class NotReady(Exception):
    """Nothing has been spent. Wait for `future`, then ask again."""

    def __init__(self, future: Future[SecretTree]) -> None:
        self.future = future


class Nursery:
    """Keeps one spare tree growing for each lower level. A lower tree is random and is never stored."""

    def __init__(self, params: Params, builders: Executor) -> None:
        self._levels = params.levels
        self._builders = builders
        self._seeds: weakref.WeakSet[Secret] = weakref.WeakSet()
        self._closed = False
        self.spares = {depth: self._plant(level) for depth, level in enumerate(params.levels) if depth}

    def require(self, first_depth: int) -> None:
        """Raise NotReady unless this level and all below it have their spare."""
        for depth in range(first_depth, len(self._levels)):
            if not self.spares[depth].done():
                raise NotReady(self.spares[depth])

    def take(self, depth: int) -> SecretTree:
        spare, self.spares[depth] = self.spares[depth], self._plant(self._levels[depth])
        return spare.result()

    def close(self) -> None:
        self._closed = True
        for seed in list(self._seeds):
            seed.wipe()

    def _plant(self, level: Level) -> Future[SecretTree]:
        seed = Secret.random(level.n)
        self._seeds.add(seed)
        return self._builders.submit(self._grow, level, seed)

    def _grow(self, level: Level, seed: Secret) -> SecretTree:
        return SecretTree(Tree.build(level, os.urandom(16), seed.view, progress=self._stop_if_closed), seed)

    def _stop_if_closed(self, done: int, total: int) -> None:
        if self._closed:
            raise CancelledError
