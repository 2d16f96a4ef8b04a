"""The top trees that a ceremony needs, from their caches or from the seed."""

from collections.abc import Iterable
from concurrent.futures import CancelledError, Executor
from dataclasses import replace
from functools import partial

from leafsign_core.admin import Progress
from leafsign_core.errors import BadInput, DaemonError
from leafsign_core.lms.tree import Tree
from leafsign_core.memory import Secret
from leafsignd.master import Master
from leafsignd.state import Key, Keyring
from leafsignd.store import Store
from leafsignd.trees import SecretTree


class TopTrees:
    """`plan`, then `build` on any thread. `grown` has the node cache of each tree that had none."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._builders: Executor | None = None
        self._jobs: list[tuple[Key, bytes, Secret]] = []
        self._trees: dict[bytes, SecretTree] = {}
        self._closed = False
        self.grown: list[tuple[Key, bytes]] = []
        self.progress: Progress | None = None

    def plan(self, master: Master, keys: Iterable[Key], builders: Executor | None) -> None:
        """With `builders`, the work goes to their low-priority threads."""
        self._jobs = [(key, *master.top_secret(key.descriptor)) for key in keys]
        self._builders = builders

    def build(self) -> None:
        """The slow part. It changes nothing outside this object, and stops soon after `close`."""
        for key, I, seed in list(self._jobs):
            tree = self._load(key, I, seed)
            if tree is None:
                tree = self._grow(key, I, seed)
                if key.top and key.top != I + tree.root:
                    raise DaemonError(f'key "{key.name}" came out different', "test this machine's memory")
                self.grown.append((key, tree.cache))
            self._trees[key.id] = SecretTree(tree, seed)

    def with_public_keys(self, keyring: Keyring) -> Keyring:
        for key, _ in self.grown:
            tree = self._trees[key.id].tree
            keyring = keyring.with_key(replace(keyring.by_id[key.id], top=tree.I + tree.root))
        return keyring

    def take(self, key_id: bytes) -> SecretTree:
        """A tree that is to outlive the ceremony."""
        self._jobs = [job for job in self._jobs if job[0].id != key_id]
        return self._trees.pop(key_id)

    def close(self) -> None:
        self._closed = True
        for _, _, seed in self._jobs:
            seed.wipe()
        self._jobs, self._trees, self.grown = [], {}, []

    def _load(self, key: Key, I: bytes, seed: Secret) -> Tree | None:
        nodes = self._store.load_nodes(key)
        try:
            return Tree.from_cache(key.descriptor.params.top, I, seed.view, nodes, key.top[16:])
        except BadInput:
            return None

    def _grow(self, key: Key, I: bytes, seed: Secret) -> Tree:
        def report(done: int, total: int) -> None:
            self.progress = Progress(key.name, done, total)
            if self._closed:
                raise CancelledError

        build = partial(Tree.build, key.descriptor.params.top, I, seed.view, progress=report)
        return self._builders.submit(build).result() if self._builders else build()
