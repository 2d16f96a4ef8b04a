"""The daemon without its sockets. All of it runs on one thread, so nothing here needs a lock."""

import contextlib
import logging
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor

from leafsign_core.errors import LeafsignError, Locked
from leafsign_core.link import kem
from leafsign_core.storage import Folder, StorageError
from leafsign_core.terms import Proposal
from leafsignd.audit import AuditLog
from leafsignd.ceremonies.base import Ceremony, Context
from leafsignd.ceremonies.registry import Ceremonies
from leafsignd.ceremonies.unlock import exhausted
from leafsignd.config import Config
from leafsignd.policy import Caller, Quotas
from leafsignd.refusals import Refusals
from leafsignd.retries import Retries
from leafsignd.signer import Fault, Leaf, Signer
from leafsignd.state import Key
from leafsignd.store import Store

logger = logging.getLogger("leafsignd")
CHECKPOINT_SECONDS = 60


class Service:
    def __init__(
        self,
        folder: Folder,
        identity: kem.PrivateKey,
        config: Config,
        clock: Callable[[], float],
        builders: Executor,
    ) -> None:
        self.config, self.clock = config, clock
        self.store = Store(folder)
        self.log = AuditLog(folder, clock, config.limits.audit_file_bytes)
        self.signers: dict[bytes, Signer] = {}
        self.context = Context(self.store, self.log, clock, builders, identity, self.signers)
        self.ceremonies = Ceremonies(self.context)
        self.retries = Retries(self.log, clock)
        self.refusals = Refusals(self.log, clock)
        self.failure = ""
        self._quotas = Quotas()
        self._active_at = self._checkpoint_at = clock()
        self.log.append("start", problem=self.store.damage or None, signer=identity.identity.hex())
        self.log.flush()

    @contextlib.contextmanager
    def guard(self) -> Iterator[None]:
        """Everything that writes runs inside this: a failed write or a faulty signature locks the daemon."""
        try:
            yield
        except (StorageError, Fault) as error:
            if self.signers or self.ceremonies.current or not self.failure:
                self.failure = str(error)
                logger.error("locking: %s", error)
                with contextlib.suppress(StorageError):
                    self.lock(str(error), error=error)
            raise

    def lock(
        self, reason: str, caller: Caller | None = None, error: LeafsignError | None = None
    ) -> list[str]:
        """Wipe every secret. Returns what that wasted, in words: the rest of each lease, and of a ceremony."""
        ceremony = self.ceremonies.current
        wasted = [
            f'wasted {signer.left:,} signatures of key "{self.store.require().by_id[key_id].name}"'
            for key_id, signer in self.signers.items()
            if signer.left
        ]
        for signer in self.signers.values():
            signer.close()
        self.signers.clear()
        try:
            self.ceremonies.end("failed" if error else "cancelled", error)
            self.refusals.summarise(last_chance=True)
            self.log.append("lock", reason=reason, caller=caller.record() if caller else None)
            self.log.checkpoint()
        finally:
            self._drop_audit_key()
        self.log.flush()
        return [*wasted, *(ceremony.left_behind if ceremony else ())]

    def open_ceremony(self, proposal: Proposal, caller: Caller, backup: Sequence[bytes] = ()) -> Ceremony:
        if self.log.failure:
            self.log.reopen()
            self.retries = Retries(self.log, self.clock)
            self.log.append("lock", reason=self.failure, caller=None)
        return self.ceremonies.open(proposal, caller, self.config.limits.ceremony_seconds, backup)

    def commit_ceremony(self, ceremony: Ceremony) -> None:
        try:
            self.ceremonies.commit(ceremony)
        except LeafsignError as error:
            ceremony.state, ceremony.error = "failed", error
            raise
        finally:
            if not self.signers:
                self._drop_audit_key()
        if ceremony.state == "done":
            self.failure, self._active_at = "", self.clock()

    def reconfigure(self, config: Config) -> None:
        self.config, self.log.file_bytes = config, config.limits.audit_file_bytes
        self.log.append("reload")
        self.log.flush()

    def tick(self) -> None:
        """Call about once a second, then flush the log."""
        now, idle = self.clock(), self.config.lock_after_idle_seconds
        self.ceremonies.expire()
        under_way = self.ceremonies.current and self.ceremonies.current.touched  # Anyone can open one.
        if self.signers and idle and not under_way and now - self._active_at >= idle:
            self.lock(f"idle for {idle} s")
        if not self.log.failure:
            self.refusals.summarise()
            if now - self._checkpoint_at >= CHECKPOINT_SECONDS and self.log.unchecked_signatures:
                self._checkpoint_at = now
                self.log.checkpoint()

    def unleased(self, key: Key) -> int:
        """Signatures that future unlocks can still allow, counting those that an open one is asking for."""
        params, ceremony = key.descriptor.params, self.ceremonies.current
        floor = ceremony.floor_before(key) if ceremony else key.floor
        return (params.top.leaves - floor) * params.per_leaf

    def ready_signer(self, key: Key, caller: Caller) -> Signer:
        """The key's signer, if this caller could have a leaf now."""
        signer = self.signers.get(key.id)
        if signer is None or not signer.left:
            raise self._why_not(key, signer)
        self._quotas.check(key.name, caller, self.config.policy.require(key.name, caller), self.clock())
        return signer

    def take_leaf(self, key: Key, caller: Caller, *, busy: bool = False) -> tuple[Signer, Leaf]:
        """Call only with the whole message in hand."""
        signer = self.ready_signer(self.store.require().by_id[key.id], caller)
        leaf = signer.take(busy=busy)
        self._active_at = self.clock()
        self._quotas.charge(key.name, caller, self.config.policy.require(key.name, caller), self._active_at)
        return signer, leaf

    def sign(
        self, signer: Signer, leaf: Leaf, digests: Sequence[bytes], caller: Caller, facts: dict[str, object]
    ) -> bytes:
        """Sign and record. The signature may leave only after the log has been flushed."""
        if signer.closed:
            raise Locked(
                "the daemon was locked while the message was being hashed", "sign again after an unlock"
            )
        signature = leaf.sign(digests[0], digests[-1])
        leaves = [{"I": I.hex(), "q": q} for I, q in leaf.position]
        place = self.log.append("signature", signature, caller=caller.record(), **facts, leaves=leaves)
        if request_id := facts.get("request_id"):
            self.retries.remember(caller.uid, str(request_id), place)
        return signature

    def _why_not(self, key: Key, signer: Signer | None) -> LeafsignError:
        if not self.unleased(key):
            return exhausted(key.name)
        share_set = self.store.require().share_set
        hint = f"ask {share_set.threshold} of the {share_set.shares} holders to run `leafsign unlock --key {key.name}`"
        if signer:
            used = f"{signer.allowed:,} of {signer.allowed:,} signatures"
            return Locked(f'key "{key.name}" has used up its lease ({used})', hint, code="lease-used-up")
        return Locked(
            f'key "{key.name}" is locked' + (f" because: {self.failure}" if self.failure else ""), hint
        )

    def _drop_audit_key(self) -> None:
        key, self.log.key = self.log.key, None
        if key:
            key.wipe()
