"""The top trees that a ceremony must build from the seed, because the signer has no cache of them."""

from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError
from dataclasses import replace

from leafsign_core.admin import Progress
from leafsign_core.errors import DaemonError
from leafsign_core.lms.tree import Tree
from leafsign_core.memory import Secret
from leafsignd.ceremony.master import Master
from leafsignd.keyring import Key, Keyring


class TopTrees:
    """`plan`, then `build` on any thread. `grown` has each key, with its public key, and its node cache."""

    def __init__(self) -> None:
        self._jobs: list[tuple[Key, bytes, Secret]] = []
        self._closed = False
        self.grown: list[tuple[Key, bytes]] = []
        self.progress: Progress | None = None

    def plan(self, master: Master, keys: Iterable[Key], has_nodes: Callable[[Key], bool]) -> None:
        jobs = ((key, *master.top_secret(key.descriptor)) for key in keys)
        self._jobs = [(key, I, seed) for key, I, seed in jobs if key.top[:16] != I or not has_nodes(key)]

    def build(self) -> None:
        """The slow part. It changes nothing outside this object, and stops soon after `close`."""
        for key, I, seed in list(self._jobs):
            tree = self._grow(key, I, seed)
            imported = key.descriptor.imported
            if key.top not in (b"", I + tree.root) or (imported and imported.root != tree.root):
                raise DaemonError(f'key "{key.name}" came out different', "test this machine's memory")
            self.grown.append((replace(key, top=I + tree.root), tree.cache))

    def with_public_keys(self, keyring: Keyring) -> Keyring:
        for key, _ in self.grown:
            keyring = keyring.with_key(replace(keyring.by_id[key.id], top=key.top))
        return keyring

    def close(self) -> None:
        self._closed = True
        for _, _, seed in self._jobs:
            seed.wipe()
        self._jobs, self.grown = [], []

    def _grow(self, key: Key, I: bytes, seed: Secret) -> Tree:
        def report(done: int, total: int) -> None:
            self.progress = Progress(key.name, done, total)
            if self._closed:
                raise CancelledError

        return Tree.build(key.descriptor.params.top, I, seed.view, progress=report)
