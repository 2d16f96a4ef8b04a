"""Checking audit logs: the chain, its checkpoints, and that every leased leaf is accounted for, once."""

import base64
import hashlib
from array import array
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from cryptography.exceptions import InvalidSignature as BadCheckpoint
from cryptography.hazmat.primitives.asymmetric.mldsa import MLDSA44PublicKey

from leafsign_core import audit
from leafsign_core.audit import Record
from leafsign_core.errors import BadInput, InvalidSignature

_ALTERED = "treat the log as altered from there on, and compare it with a copy kept elsewhere"
_REUSED = "stop signing with this key, and treat it as compromised"
_PAGE = 256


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


class Ledger:
    """Give it each log's files in order. Without `public_key`, the first checkpoint's key must sign them all."""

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
        # Eight bytes for each leaf seen: a digest of what it signed.
        self._signed: dict[tuple[str, int], array[int]] = {}

    def read(self, name: str, lines: Iterable[tuple[int, bytes]]) -> None:
        chain = None
        for number, line in lines:
            try:
                record = audit.decode(line)
                chain = chain or self._chain_for(name, record)
                self._follow(chain, record)
            except (InvalidSignature, BadInput) as error:
                if not line.endswith(b"\n") and not line.endswith(b'"}') and len(line) < audit.MAX_LINE:
                    self.warnings.append(f"{name} ends in a torn line, which was left out")
                    return
                raise type(error)(f"{name}, line {number}: {error}", error.hint or _ALTERED) from None
            except (LookupError, TypeError, ValueError, OverflowError):
                raise InvalidSignature(f"{name}, line {number}: the record is malformed", _ALTERED) from None

    def accounts(self) -> list[dict[str, Any]]:
        """For each key, what became of the leased signatures and of the leased top-tree leaves."""
        by_key: dict[str, list[_Lease]] = {}
        for lease in sorted(self._leases.values(), key=lambda lease: lease.start):
            earlier = by_key.setdefault(lease.key_id, [])
            if earlier and earlier[-1].end > lease.start:
                raise InvalidSignature(
                    f'two leases of key "{lease.key}" both hold leaf {lease.start}', _REUSED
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
        found = list(self.warnings)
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
        return found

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

    def _follow(self, chain: Chain, record: Record) -> None:
        if (record["log"], record["seq"], record["prev"]) != (chain.log, chain.next, chain.head):
            raise InvalidSignature("the record does not follow on from the one before")
        chain.next, chain.head = chain.next + 1, record["hash"]
        chain.unauthenticated += 1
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
            case "mark" | "rollback" if "mark" in record:
                self._spent(record, int(record["mark"]))
            case "start" | "lock":
                for lease in chain.held:
                    lease.over = True
                chain.held, chain.leases_unknown = [], False
            case "repair":
                self.warnings.append(f"{chain.files[-1]}, record {record['seq']}: {record['problem']}")

    def _spent(self, record: Record, below: int) -> None:
        key = (str(record.get("key_id", "")), str(record["key"]))
        self._marks[key] = max(below, self._marks.get(key, 0))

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
        leaves = record["leaves"]
        # An upper leaf signs the next tree. The last one signs once, so any second record of it is a reuse.
        values = [*(leaf["I"] for leaf in leaves[1:]), record["hash"]]
        first_use = [self._use(record["key"], *each) for each in zip(leaves, values, strict=True)]
        q = leaves[0]["q"]
        lease = next((e for e in chain.held if e.key_id == record["key_id"] and e.start <= q < e.end), None)
        if lease is None and not chain.leases_unknown:
            raise InvalidSignature(f"leaf {q} is outside every lease that this signer held")
        if lease is None:
            self._without_lease += 1
            self._spent(record, q + 1)
            return
        lease.leaves_used += first_use[0]
        lease.signed += first_use[-1]
        if lease.signed > lease.signatures:
            raise InvalidSignature("the lease made more signatures than its holders allowed")

    def _use(self, key: str, leaf: Record, value: object) -> bool:
        """False if the same use has been seen before, as in a copy of one log."""
        number, place = divmod(leaf["q"], _PAGE)
        if (leaf["I"], number) not in self._signed:
            self._signed[leaf["I"], number] = array("Q", bytes(8 * _PAGE))
        page = self._signed[leaf["I"], number]
        digest = int.from_bytes(hashlib.sha256(repr(value).encode()).digest()[:8]) | 1
        before, page[place] = page[place], digest
        if before not in (0, digest):
            raise InvalidSignature(
                f'leaf {leaf["q"]} of tree {leaf["I"]} (key "{key}") signed twice', _REUSED
            )
        return not before


def _split(leases: list[_Lease], rows: list[tuple[int, int]]) -> dict[str, int]:
    unused = [(leased - used, lease.over) for (leased, used), lease in zip(rows, leases, strict=True)]
    return {
        "leased": sum(leased for leased, _ in rows),
        "signed": sum(used for _, used in rows),
        "wasted": sum(count for count, over in unused if over),
        "held": sum(count for count, over in unused if not over),
    }
