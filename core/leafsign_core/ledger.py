"""Checking audit logs: the chain, its checkpoints, and that every leased leaf is accounted for, once."""

import base64
import itertools
import re
from array import array
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from cryptography.exceptions import InvalidSignature as BadCheckpoint
from cryptography.hazmat.primitives.asymmetric.mldsa import MLDSA44PublicKey

from leafsign_core import audit
from leafsign_core.audit import Record
from leafsign_core.errors import BadInput, InvalidSignature
from leafsign_core.leaf_uses import REUSED, LeafUses, Use, require_true_leaves, uses_in

_ALTERED = "treat the log as altered from there on, and compare it with a copy kept elsewhere"
_LOST_ANCHOR = re.compile(r"(?=.*(?:anchor|witness)).*\b([0-9a-f]{64})\b")


@dataclass
class _Lease:
    key: str
    key_id: str
    start: int
    end: int
    signatures: int
    signed: int = 0
    leaves_used: int = 0
    over: bool = False

    def holds(self, key_id: str, q: int) -> bool:
        return self.key_id == key_id and self.start <= q < self.end

    def count(self, first_use: list[bool]) -> None:
        self.leaves_used += first_use[0]
        self.signed += first_use[-1]
        if self.signed > self.signatures:
            raise InvalidSignature("the lease made more signatures than its holders allowed")


class _Failover(NamedTuple):
    where: str
    hash: str
    key: str
    key_id: str
    uses: list[Use]


@dataclass
class Chain:
    """One signer's log, as far as it has been read."""

    log: str
    first: int
    next: int
    head: str
    files: list[str] = field(default_factory=list)
    unauthenticated: int = 0
    signatures_since_checkpoint: int = 0
    lease_since_checkpoint: bool = False
    # A log that is given from its middle can have signatures whose lease is in a file that was left out.
    leases_unknown: bool = False
    held: list[_Lease] = field(default_factory=list)
    signer: str = ""
    witnessed: bool = False
    # The hashes that the daemon found anchored but not in its log, each with the record that says so.
    lost_anchors: dict[str, int] = field(default_factory=dict)
    trail: "array[int]" = field(default_factory=lambda: array("Q"))  # The start of each record's hash.

    def parts_from(self, other: "Chain") -> int | None:
        """The first record that both have, and in which they differ."""
        if self.log != other.log:
            return None
        shared = range(max(self.first, other.first), min(self.next, other.next))
        return next((n for n in shared if self.trail[n - self.first] != other.trail[n - other.first]), None)

    def goes_on_in(self, other: "Chain") -> bool:
        """Whether this is just an earlier copy of the other."""
        return self.log == other.log and self.next < other.next and self.parts_from(other) is None


class Ledger:
    """Give it each log's files in order, then ask for `accounts` and `gaps`.

    Without `public_key`, the first checkpoint's key must sign them all.
    """

    def __init__(self, public_key: bytes | None, awaited: Iterable[str] = ()) -> None:
        self.public_key = public_key
        self.awaited = set(awaited)  # The hashes of records that have not been met yet.
        self.chains: list[Chain] = []
        self.warnings: list[str] = []
        self._leases: dict[str, _Lease] = {}
        # By key id and name, the highest leaf that any record shows as spent. Older records give no id.
        self._marks: dict[tuple[str, str], int] = {}
        self._without_lease = 0
        self._file_starts: set[tuple[str, str]] = set()
        self._uses = LeafUses()
        # These wait for the end: the maker's lease, and its own record, may be in a log that is yet to come.
        self._failovers: list[_Failover] = []
        self._made_elsewhere = 0
        self._sole_failovers: set[str] = set()

    def read(self, name: str, lines: Iterable[tuple[int, bytes]]) -> None:
        chain = None
        for number, line in lines:
            try:
                record = audit.decode(line)
                chain = chain or self._chain_for(name, record)
                self._follow(chain, record, number)
            except (InvalidSignature, BadInput) as error:
                if not line.endswith(b"\n") and not line.endswith(b'"}') and len(line) < audit.MAX_LINE:
                    self.warnings.append(f"{name} ends in a torn line, which was left out")
                    return
                raise type(error)(f"{name}, line {number}: {error}", error.hint or _ALTERED) from None
            except (LookupError, TypeError, ValueError, OverflowError):
                raise InvalidSignature(f"{name}, line {number}: the record is malformed", _ALTERED) from None

    def accounts(self) -> list[dict[str, Any]]:
        """For each key, what became of the leased signatures and of the leased top-tree leaves."""
        self._count_failovers()
        for chain in self.chains:
            # When one copy of a cloned machine locks, the other still holds the lease.
            if chain.witnessed and not any(map(chain.goes_on_in, self.chains)):
                for lease in chain.held:
                    lease.over = False
        by_key: dict[str, list[_Lease]] = {}
        for lease in sorted(self._leases.values(), key=lambda lease: lease.start):
            earlier = by_key.setdefault(lease.key_id, [])
            if earlier and earlier[-1].end > lease.start:
                raise InvalidSignature(
                    f'two leases of key "{lease.key}" both hold leaf {lease.start}', REUSED
                )
            earlier.append(lease)
        names = {key_id: leases[0].key for key_id, leases in by_key.items()}
        names |= {key_id: name for key_id, name in self._marks if key_id and key_id not in names}
        names |= {name: name for key_id, name in self._marks if not key_id and name not in names.values()}
        return [self._account(key_id, name, by_key.get(key_id, [])) for key_id, name in names.items()]

    def _account(self, key_id: str, name: str, leases: list[_Lease]) -> dict[str, Any]:
        marks = (
            leaf
            for (its_id, its_name), leaf in self._marks.items()
            if its_id == key_id or (its_id, its_name) == ("", name)
        )
        return {
            "key": name,
            "signatures": _split(leases, [(lease.signatures, lease.signed) for lease in leases]),
            "top_leaves": _split(leases, [(lease.end - lease.start, lease.leaves_used) for lease in leases]),
            "next_safe_leaf": max((*marks, *(lease.end for lease in leases))),
        }

    def gaps(self) -> list[str]:
        """What these files cannot show."""
        self._count_failovers()
        found = [*self.warnings, *self._forks()]
        for chain in self.chains:
            if chain.first:
                found.append(f"{chain.files[0]} starts at record {chain.first}; earlier files were not given")
            if chain.unauthenticated:
                found.append(
                    f"no checkpoint covers the last {chain.unauthenticated} records of {chain.files[-1]} "
                    f"({chain.signatures_since_checkpoint} of them signatures)"
                )
        if self._without_lease:
            found.append(f"{self._without_lease} signatures belong to a lease in a file that was not given")
        if self._made_elsewhere:
            found.append(
                f"{self._made_elsewhere} signatures came through the witness from a lease in a log that was not "
                "given, and are not counted"
            )
        return found

    def counts(self, record: Record) -> bool:
        """Whether this record stands for a signature. A `failover` does only where nothing else records it."""
        self._count_failovers()
        return record["event"] == "signature" or record["hash"] in self._sole_failovers

    def _forks(self) -> Iterator[str]:
        for one, other in itertools.combinations(self.chains, 2):
            if (one.witnessed or other.witnessed) and (seq := one.parts_from(other)) is not None:
                yield (
                    f"{one.files[-1]} and {other.files[-1]} are one log that forks at record {seq}: "
                    "the machine was cloned, or its disk was restored"
                )

    def _chain_for(self, name: str, record: Record) -> Chain:
        start = (record["log"], record["prev"])
        same_log = [chain for chain in self.chains if chain.log == record["log"]]
        chain = next((chain for chain in same_log if chain.head == record["prev"]), None)
        if chain is None:
            # A second chain of one log is a copy, or a restored folder's: it starts where another file does.
            if same_log and record["seq"] and start not in self._file_starts:
                raise InvalidSignature("the file does not follow on from the one before; records are missing")
            first = record["seq"]
            chain = Chain(record["log"], first, first, record["prev"] if first else audit.FIRST_PREV)
            chain.leases_unknown = first > 0
            self.chains.append(chain)
        chain.files.append(name)
        self._file_starts.add(start)
        return chain

    def _follow(self, chain: Chain, record: Record, line: int) -> None:
        if (record["log"], record["seq"], record["prev"]) != (chain.log, chain.next, chain.head):
            raise InvalidSignature("the record does not follow on from the one before")
        chain.next, chain.head = chain.next + 1, record["hash"]
        chain.unauthenticated += 1
        chain.trail.append(int(chain.head[:16], 16))
        self.awaited.discard(chain.head)
        match record["event"]:
            case "checkpoint":
                self._checkpoint(chain, record)
            case "lease":
                start, end, count = (int(record[name]) for name in ("start", "end", "signatures"))
                lease = _Lease(str(record["key"]), str(record["key_id"]), start, end, count)
                chain.held.append(self._leases.setdefault(record["hash"], lease))
                chain.lease_since_checkpoint = True
            case "signature":
                self._signature(chain, record)
            case "failover":
                require_true_leaves(record)
                where, key = f"{chain.files[-1]}, line {line}", (str(record["key"]), str(record["key_id"]))
                self._failovers.append(_Failover(where, chain.head, *key, uses_in(record)))
            case "mark" | "rollback" if "mark" in record:
                self._spent(str(record.get("key_id", "")), str(record["key"]), int(record["mark"]))
            case "start" | "lock":
                for lease in chain.held:
                    lease.over = True
                chain.held, chain.leases_unknown = [], False
                chain.signer = str(record.get("signer", chain.signer))
            case "repair":
                self._warn(chain, record)
                if lost := _LOST_ANCHOR.match(str(record["problem"])):
                    chain.lost_anchors.setdefault(lost[1], record["seq"])
            case "witness":
                chain.witnessed = True
                if record.get("problem"):
                    self._warn(chain, record)

    def _warn(self, chain: Chain, record: Record) -> None:
        self.warnings.append(f"{chain.files[-1]}, record {record['seq']}: {record['problem']}")

    def _spent(self, key_id: str, key: str, below: int) -> None:
        self._marks[key_id, key] = max(below, self._marks.get((key_id, key), 0))

    def _checkpoint(self, chain: Chain, record: Record) -> None:
        claimed = base64.b64decode(record["public_key"])
        self.public_key = self.public_key or claimed
        if claimed != self.public_key:
            raise InvalidSignature("the checkpoint is by another audit key")
        try:
            key = MLDSA44PublicKey.from_public_bytes(self.public_key)
            key.verify(base64.b64decode(record["signature"]), audit.checkpoint_message(record["prev"]))
        except BadCheckpoint:
            raise InvalidSignature(
                "the checkpoint does not verify: records before it were rewritten"
            ) from None
        chain.unauthenticated = chain.signatures_since_checkpoint = 0
        chain.lease_since_checkpoint = False

    def _signature(self, chain: Chain, record: Record) -> None:
        chain.signatures_since_checkpoint += 1
        if chain.lease_since_checkpoint or chain.signatures_since_checkpoint > audit.CHECKPOINT_EVERY:
            raise InvalidSignature("a checkpoint is missing before this signature")
        uses, key, key_id = uses_in(record), str(record["key"]), str(record["key_id"])
        first_use, q = self._uses.add(key, uses), uses[0].q
        if lease := next((each for each in chain.held if each.holds(key_id, q)), None):
            lease.count(first_use)
        elif chain.leases_unknown:
            self._without_lease += 1
            self._spent(key_id, key, q + 1)
        else:
            raise InvalidSignature(f"leaf {q} is outside every lease that this signer held")

    def _count_failovers(self) -> None:
        failovers, self._failovers = self._failovers, []
        for each in failovers:
            try:
                self._count_failover(each)
            except InvalidSignature as error:
                raise InvalidSignature(f"{each.where}: {error}", error.hint or _ALTERED) from None

    def _count_failover(self, failover: _Failover) -> None:
        first_use, q = self._uses.add(failover.key, failover.uses), failover.uses[0].q
        if not first_use[-1]:
            return
        self._sole_failovers.add(failover.hash)
        if lease := next((each for each in self._leases.values() if each.holds(failover.key_id, q)), None):
            lease.count(first_use)
        else:
            self._made_elsewhere += 1
            self._spent(failover.key_id, failover.key, q + 1)


def _split(leases: list[_Lease], rows: list[tuple[int, int]]) -> dict[str, int]:
    unused = [(leased - used, lease.over) for (leased, used), lease in zip(rows, leases, strict=True)]
    return {
        "leased": sum(leased for leased, _ in rows),
        "signed": sum(used for _, used in rows),
        "wasted": sum(count for count, over in unused if over),
        "held": sum(count for count, over in unused if not over),
    }
