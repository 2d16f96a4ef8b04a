"""Comparing audit logs with their anchors: the heads that the signers left at the witness.

An anchor names a record that was durable. So a log that is read after the anchor must hold that record.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import Literal, NamedTuple

from leafsign_core.ledger import Chain
from leafsign_core.runs import Run

Kind = Literal["missing", "cut", "differs", "reported", "archived", "revoked"]
_HARMLESS = ("archived", "revoked")


class Finding(NamedTuple):
    """The record with the hash `head` was anchored, and is in none of the logs."""

    kind: Kind
    signer: str
    host: str | None
    head: str
    text: str

    @property
    def is_fault(self) -> bool:
        return self.kind not in _HARMLESS


def compare(runs: Sequence[Run], chains: Sequence[Chain], absent: Collection[str]) -> Iterator[Finding]:
    """`absent` has the hashes that were looked for in the chains, and not found."""
    told = set()
    # Last record first, so that it speaks for a log that is missing as a whole.
    for run in sorted(runs, key=lambda run: (run.signer, run.audit.log, -run.audit.seq)):
        if run.audit.head not in absent:
            continue
        kind, text = _why_absent(run, runs, chains)
        subject = run.audit.head if kind in ("cut", "differs") else (run.signer, run.audit.log)
        if subject not in told:
            told.add(subject)
            yield Finding(kind, run.signer, run.host, run.audit.head, text)
    # The witness keeps only a signer's newest runs. A loss that the daemon noticed stays in its log.
    told = {run.audit.head for run in runs}
    for chain in chains:
        for head, seq in chain.lost_anchors.items():
            if head in absent and head not in told:
                told.add(head)
                newest = next((run for run in reversed(runs) if run.signer == chain.signer), None)
                whose = f"the log of {newest.name}" if newest else f"log {chain.log}"
                text = f"{whose} says in record {seq} that it has lost the anchored record {head}"
                yield Finding("reported", chain.signer, newest.host if newest else None, head, text)


def unanchored(runs: Sequence[Run], chains: Sequence[Chain]) -> list[str]:
    """The ids of the logs that no anchor protects."""
    return sorted({chain.log for chain in chains} - {run.audit.log for run in runs})


def _why_absent(run: Run, runs: Sequence[Run], chains: Sequence[Chain]) -> tuple[Kind, str]:
    log, seq, head = run.audit
    copies = [chain for chain in chains if chain.log == log]
    if not copies:
        if run.revoked:
            return "revoked", f"log {log} of the revoked {run.name} was not given"
        # A daemon begins a new log beside a damaged one. If the start of that is archived, so is all before it.
        later = {each.audit.log for each in runs if each.signer == run.signer and each.run > run.run}
        if min((chain.first for chain in chains if chain.log in later), default=0):
            return "archived", f"log {log} of {run.name} is older than the files that were given"
        return "missing", f"log {log} of {run.name} is missing; it had reached record {seq} ({head})"
    if seq < min(chain.first for chain in copies):
        return "archived", f"record {seq}, an anchor of {run.name}, is older than the files that were given"
    anchor = f"its run {run.run} anchored record {seq} ({head})"
    if seq > (last := max(chain.next for chain in copies) - 1):
        return "cut", f"the log of {run.name} ends at record {last}, but {anchor}"
    return "differs", f"the log of {run.name} has another record where {anchor}"
