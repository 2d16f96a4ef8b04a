"""Answers one ceremony's requests. `boundary/ceremony.py` says what each is for."""

import json
import re
from collections.abc import Callable
from concurrent.futures import Executor, Future
from dataclasses import replace

from leafsign_core.errors import BadInput, DaemonError
from leafsign_core.lms.tree import Tree
from leafsign_core.memory import Secret
from leafsignd.audit_key import AuditKey
from leafsignd.boundary.ceremony import Situation
from leafsignd.config import Config
from leafsignd.keeper.audit import AuditLog
from leafsignd.keeper.signer import Signer
from leafsignd.keeper.spare_trees import SecretTree, SpareTrees
from leafsignd.keeper.state_folder import StateFolder
from leafsignd.keyring import Key, Keyring
from leafsignd.leases import Lease

_LOG_SEARCH = 64 << 20
_KEYRING_IN_LOG = re.compile(rb'"state":"done","keyring":"([0-9a-f]{64})"')
# Locked memory that is kept free for seeds: this much, and four pages for each key.
_RESERVE = 256 << 10


class ForCeremony:
    """What the ceremony hands over waits here, and `take_effect` passes it on. `close` wipes the rest."""

    def __init__(
        self,
        stored: StateFolder,
        log: AuditLog,
        signers: dict[bytes, Signer],
        builders: Executor,
        config: Callable[[], Config],
        witness: Callable[[], bytes] = bytes,
        run_id: Callable[[], bytes] = bytes,
    ) -> None:
        self._config, self._witness, self._run_id = config, witness, run_id
        self._stored, self._log, self._signers, self._builders = stored, log, signers, builders
        self.if_abandoned: tuple[str, ...] = ()  # From its last report or save.
        self._told: Situation | None = None
        self._spares: dict[bytes, SpareTrees] = {}
        self._tops: dict[bytes, Future[SecretTree | None]] = {}
        self._leases: dict[bytes, tuple[Lease, Secret]] = {}
        self._audit_seed: Secret | None = None

    def situation(self) -> Situation | None:
        anchored_only = self._config().require_anchored_tokens
        now = Situation(self._stored.keyring, tuple(self._signers), anchored_only, self._witness())
        told, self._told = self._told, now
        return None if told == now else now

    def keyring_id(self) -> bytes:
        if self._stored.keyring:
            return self._stored.keyring.share_set.keyring
        lines = (line for _, line in self._log.newest(_LOG_SEARCH)) if self._stored.damage else ()
        found = next(filter(None, map(_KEYRING_IN_LOG.search, lines)), None)
        return bytes.fromhex(found[1].decode()) if found else b""

    def require_keyring(self) -> None:
        self._stored.require()

    def require_empty(self) -> None:
        self._stored.require_empty()

    def save(self, keyring: Keyring, if_abandoned: tuple[str, ...]) -> None:
        self._stored.save(keyring)
        self.if_abandoned = if_abandoned
        self._told = self._told and replace(self._told, keyring=keyring)

    def has_nodes(self, key: Key) -> bool:
        return bool(self._tops[key.id].result() if key.id in self._tops else self._load_top(key))

    def save_nodes(self, key: Key, nodes: bytes) -> None:
        self._stored.save_nodes(key, nodes)

    def record(self, event: str, fields: str) -> None:
        self._log.append(event, **json.loads(fields))

    def flush(self) -> None:
        self._log.flush()

    def expect(self, key: Key) -> None:
        if key.id not in self._signers and key.id not in self._spares:
            reserve = _RESERVE + (16 << 10) * len(self._stored.require().keys)
            self._tops[key.id] = self._builders.submit(self._load_top, key)
            self._spares[key.id] = SpareTrees(key.descriptor.params, self._builders, reserve, self._run_id())

    def lease(self, key_id: bytes, lease: Lease, seed: Secret) -> None:
        self._leases[key_id] = (lease, seed)

    def audit_key(self, seed: Secret) -> None:
        self._audit_seed = seed

    @property
    def first_trees(self) -> list[Future[SecretTree]]:
        return [tree for spares in self._spares.values() for tree in spares.next]

    def take_effect(self, ceremony_id: str) -> None:
        """The ceremony has stored its floors. Each lease goes on the record before it can sign."""
        keyring = self._stored.require()
        tops = {
            key_id: self._top(keyring.by_id[key_id]) for key_id in self._leases.keys() - self._signers.keys()
        }
        if self._audit_seed and not self._log.key:
            self._log.key, self._audit_seed = AuditKey(self._audit_seed), None
        for key_id, (lease, seed) in self._leases.items():
            key = keyring.by_id[key_id]
            self._log.append("lease", ceremony=ceremony_id, key_id=key_id.hex(), **lease.facts(key))
            if top := tops.get(key_id):
                top.seed.view[:] = seed.view
                spares = self._spares.pop(key_id)
                self._signers[key_id] = Signer(key_id, key.descriptor.params, top, spares, self._stored)
            self._signers[key_id].add(lease)

    def close(self) -> None:
        for spares in self._spares.values():
            spares.close()
        for seed in filter(None, (self._audit_seed, *(seed for _, seed in self._leases.values()))):
            seed.wipe()
        self._spares, self._tops, self._leases, self._audit_seed = {}, {}, {}, None

    def _top(self, key: Key) -> SecretTree:
        top = self._tops[key.id].result() or self._load_top(key)
        if top is None:
            raise DaemonError(f'the node cache of key "{key.name}" cannot be read back', "check the disk")
        return top

    def _load_top(self, key: Key) -> SecretTree | None:
        """From the node cache. Its seed is blank until there is a lease."""
        level, nodes = key.descriptor.params.top, self._stored.load_nodes(key)
        seed = Secret(level.n)
        try:
            return SecretTree(Tree.from_cache(level, key.top[:16], seed.view, nodes, key.top[16:]), seed)
        except BadInput:
            return None
