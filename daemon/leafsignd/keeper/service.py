"""The keeper without its sockets. All of it runs on one thread, so nothing here needs a lock."""

import contextlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor

from leafsign_core.admin import Opening
from leafsign_core.errors import LeafsignError, Locked, TokenError
from leafsign_core.health import witness_unavailable
from leafsign_core.link import kem
from leafsign_core.storage import Folder, StorageError
from leafsign_core.witness import cluster_of
from leafsignd.boundary.signing import Order
from leafsignd.config import Config
from leafsignd.keeper.audit import AuditLog
from leafsignd.keeper.ceremonies import Ceremonies, Ceremony, StartProcess
from leafsignd.keeper.for_ceremony import ForCeremony
from leafsignd.keeper.records import Entry, Failover, signature_fields
from leafsignd.keeper.refusals import Refusals
from leafsignd.keeper.signer import Fault, Leaves, Signer
from leafsignd.keeper.spare_trees import WHEN_IDLE
from leafsignd.keeper.state_folder import StateFolder
from leafsignd.keeper.summary import Summary
from leafsignd.keyring import Key
from leafsignd.leases import exhausted
from leafsignd.logs import logger
from leafsignd.policy import Caller

CHECKPOINT_SECONDS = 60
QUIET = 32  # With fewer signatures than this between two ticks, there is time to build trees ahead.


class Unrecorded(Exception):
    """Nothing has been spent. The witness has to be told of the key's new lease first."""


class Service:
    def __init__(
        self,
        folder: Folder,
        identity: bytes,
        config: Config,
        clock: Callable[[], float],
        builders: Executor,
        start_ceremony: StartProcess,
    ) -> None:
        self.config, self.clock = config, clock
        self.signer_key = kem.PrivateKey(identity).public
        self.signer_id = kem.identity_of(self.signer_key)
        self.stored = StateFolder(folder)
        self.log = AuditLog(folder, clock, config.limits.audit_file_bytes)
        self.signers: dict[bytes, Signer] = {}
        self.ceremonies = Ceremonies(
            start_ceremony,
            lambda: ForCeremony(
                self.stored,
                self.log,
                self.signers,
                builders,
                lambda: self.config,
                lambda: self.witness_id,
                lambda: self.run_id,
            ),
            identity,
            self.log,
            clock,
        )
        self.refusals = Refusals(self.log, clock)
        self.counts: Counter[tuple[str, str]] = Counter()  # As in `boundary.signing.Count`.
        self.failure = ""
        self.witness_id = b""  # The cluster that the witness is, once it has answered.
        self.run_id = b""  # Under a witness, what sets this keeper apart from a copy that it has parted from.
        self.witness_problem: Callable[[], str | None] = lambda: None
        self.confinement: tuple[str, ...] | None = None  # The front's, once there is one.
        self._active_at = self._checkpoint_at = clock()
        self._taken_since_tick = 0
        self.summary = Summary(folder, self.log, clock, config.policy)
        if self.summary.lost:
            self.log.report_lost(self.summary.lost)
        self.log.append("start", problem=self.stored.damage or None, signer=self.signer_id.hex())
        self.log.flush()

    @contextlib.contextmanager
    def guard(self) -> Iterator[None]:
        """Everything that writes runs inside this: a failed write or a faulty signature locks the daemon."""
        try:
            yield
        except (StorageError, Fault) as error:
            if self.signers or self.ceremonies.current or not self.failure:
                self.fail(error)
            raise

    def fail(self, error: LeafsignError) -> None:
        """Lock, and keep saying why."""
        self.failure = str(error)
        logger.error("locking: %s", error)
        with contextlib.suppress(StorageError):
            self.lock(str(error), error=error)

    def lock(
        self, reason: str, caller: Caller | None = None, error: LeafsignError | None = None
    ) -> list[str]:
        """Wipe every secret. Returns what that wasted, in words: the rest of each lease, and of a ceremony."""
        ceremony = self.ceremonies.current
        wasted = [
            f'wasted {signer.left:,} signatures of key "{self.stored.require().by_id[key_id].name}"'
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
        if not error:
            self.summary.save(self.config.policy)
        return [*wasted, *(ceremony.report.view.left_behind if ceremony else ())]

    def reopen_log(self) -> None:
        if self.log.failure:
            self.log.reopen()
            self.summary = Summary(self.stored.folder, self.log, self.clock, self.config.policy)
            self.log.append("lock", reason=self.failure, caller=None)

    def open_ceremony(self, opening: Opening, caller: Caller) -> Ceremony:
        if opening.proposal.purpose == "unlock" and self.config.witness and not self.witness_id:
            raise witness_unavailable("it has not answered yet")
        self.reopen_log()
        return self.ceremonies.open(opening, caller, self.config.limits.ceremony_seconds)

    def commit_ceremony(self, ceremony: Ceremony) -> None:
        """Unless it was ended while its trees were being built."""
        if ceremony is not self.ceremonies.current:
            return
        try:
            self.ceremonies.commit(ceremony)
        except LeafsignError as error:
            ceremony.fail(error)
            raise
        finally:
            if not self.signers:
                self._drop_audit_key()
        self.failure, self._active_at = "", self.clock()

    def reconfigure(self, config: Config) -> None:
        stricter = config.require_anchored_tokens and not self.config.require_anchored_tokens
        self.config, self.log.file_bytes = config, config.limits.audit_file_bytes
        if stricter and self.ceremonies.current and self.ceremonies.current.state == "open":
            cause = "the policy now requires anchored tokens, and others may have taken part"
            self.ceremonies.end("failed", TokenError(cause, "start it again", code="not-anchored"))
        self.log.append("reload")
        self.log.flush()

    def tick(self) -> None:
        """Call about twice a second, then flush the log."""
        now, idle, ceremonies = self.clock(), self.config.lock_after_idle_seconds, self.ceremonies
        ceremonies.refresh()
        ceremonies.expire()
        under_way = ceremonies.current and ceremonies.current.report.touched  # Anyone can open one.
        if self.signers and idle and not under_way and now - self._active_at >= idle:
            self.lock(f"idle for {idle} s")
        if self.signers and cluster_of(self.stored.require().witness) not in (b"", self.witness_id):
            self.fail(Locked("the keyring has taken a witness that this signer does not use"))
        if not self.log.failure:
            self.log.notice_changes()
            self.refusals.summarise()
            if now - self._checkpoint_at >= CHECKPOINT_SECONDS and self.log.unchecked_signatures:
                self._checkpoint_at = now
                self.log.checkpoint()
            if self.summary.is_due:
                self.summary.save(self.config.policy)
        taken, self._taken_since_tick, signers = self._taken_since_tick, 0, self.signers.values()
        if taken < QUIET and not any(each.spares.growing for each in signers):
            any(each.spares.add_one(WHEN_IDLE, each.left) for each in signers)

    def unleased(self, key: Key) -> int:
        """Signatures that future unlocks can still allow, counting those that an open one is asking for."""
        params, ceremony = key.descriptor.params, self.ceremonies.current
        floor = ceremony.floor_before(key) if ceremony else key.floor
        return (params.top.leaves - floor) * params.per_leaf

    def allowance(self, name: str, caller: Caller, wanted: int = 1) -> tuple[Signer, int]:
        """The key's signer, and how many of the wanted leaves this caller could have now. Raises if none."""
        key = self.stored.require().named(name)
        rules, signer = self.config.policy.require(name, caller), self.signers.get(key.id)
        if signer is None or not signer.left:
            raise self.why_not(key)
        return signer, self.summary.quotas.allowance(name, caller, rules, self.clock(), wanted)

    def take(self, order: Order, most: int, *, busy: bool = False) -> Leaves:
        """With no witness: leaves that may sign at once."""
        if self.config.witness:
            raise Fault("a leaf was asked for behind the witness's back", "report this, then unlock again")
        leaves = self.reserve(order, most, busy=busy)
        self.spend(order, leaves)
        return leaves

    def reserve(self, order: Order, most: int, *, busy: bool = False) -> Leaves:
        """Call only with the whole messages in hand."""
        signer, allowed = self.allowance(order.key, order.caller, most)
        if self.config.witness and signer.unrecorded:
            raise Unrecorded
        return signer.take(allowed, busy=busy)

    def spend(self, order: Order, leaves: Leaves) -> None:
        leaves.permit()
        self._active_at, rules = self.clock(), self.config.policy.rules(order.key)
        self._taken_since_tick += leaves.count
        self.summary.quotas.charge(order.key, order.caller.account, rules, self._active_at, leaves.count)

    def record(self, leaves: Leaves, entries: Sequence[Entry], signatures: Sequence[bytes]) -> None:
        """The signatures may leave only after the log has been flushed."""
        leaves.require_unlocked()
        log, retries, now = self.log, self.summary.retries, self.clock()
        for (order, index, _), fields, signature in zip(
            entries, signature_fields(leaves.path, entries), signatures, strict=True
        ):
            place = log.append_json("signature", fields, signature)
            if order.request_id:
                retries.remember(order.caller.account, order.request_id, index, place, now)
        self.summary.unsaved += leaves.count
        self.counts["signatures", entries[0][0].key] += leaves.count

    def record_failover(self, entry: Entry, failover: Failover, signature: bytes) -> None:
        """Its maker may have died before its own record, so this one is whole."""
        order, index, _ = entry
        self.counts["replays", order.key] += 1
        if failover.seq is not None:
            return self.refusals.record(
                "replay", order.caller, "replay", request_id=order.request_id, of=failover.seq
            )
        (fields,) = signature_fields(failover.path, [entry])
        place = self.log.append_json("failover", f'{fields},"signer":"{failover.signer.hex()}"', signature)
        self.summary.retries.remember(
            order.caller.account, order.request_id or "", index, place, self.clock()
        )
        self.summary.unsaved += 1

    def why_not(self, key: Key) -> LeafsignError:
        """For a key that has no leaves at hand."""
        if not self.unleased(key):
            return exhausted(key.name)
        share_set = self.stored.require().share_set
        hint = f"ask {share_set.threshold} of the {share_set.shares} holders to run `leafsign unlock --key {key.name}`"
        if signer := self.signers.get(key.id):
            used = f"{signer.allowed:,} of {signer.allowed:,} signatures"
            return Locked(f'key "{key.name}" has used up its lease ({used})', hint, code="lease-used-up")
        return Locked(
            f'key "{key.name}" is locked' + (f" because: {self.failure}" if self.failure else ""), hint
        )

    def _drop_audit_key(self) -> None:
        key, self.log.key = self.log.key, None
        if key:
            key.wipe()
