"""`audit anchors`, and the anchors that `audit verify` checks: where they come from, and what it says of them."""

import json
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import click

from leafsign.audit_files import Logs
from leafsign.cli import daemon, status_fleet
from leafsign.cli.output import json_option, say_json, say_table
from leafsign.files import read_file
from leafsign_core.anchors import Finding, compare, unanchored
from leafsign_core.errors import BadInput, InvalidSignature, LeafsignError
from leafsign_core.host.options import Command
from leafsign_core.ledger import Ledger
from leafsign_core.runs import Fleet, Run
from leafsign_core.text import decode_text, quoted

_ACCEPT = "if those records are lost for good, add `--accept-loss` with that hash"
_FORKED = (
    "the log was cut or rewritten, its disk was restored, or a clone of the machine has the other branch"
)
_COPIED = (
    "if the files are copies, they may just be older than the anchors: run "
    "`leafsign audit anchors --json > FILE`, then copy them again, and verify with `--anchors FILE`"
)


class Anchors(NamedTuple):
    """Read these before the logs: a log is then never behind its anchors, unless it was cut."""

    runs: Sequence[Run] = ()
    own: str | None = None  # The only signer whose log must be there. None means all of them.
    are_live: bool = False  # Whether copies of logs are likely to be older.
    problem: str | None = None  # Why there are none.


class Verdict(NamedTuple):
    runs: Sequence[Run]
    findings: list[Finding]
    faults: list[Finding]
    held: int
    warnings: list[str]
    problem: str | None = None

    def as_dict(self) -> dict[str, Any]:
        return {
            "checked": not self.problem,
            "problem": self.problem,
            "signers": sorted({run.signer for run in self.runs}),
            "anchors": len(self.runs),
            "held": self.held,
            "findings": [{**each._asdict(), "fault": each in self.faults} for each in self.findings],
        }

    def summary(self) -> str:
        if self.problem:
            return "anchors: not checked"
        signers = len({run.signer for run in self.runs})
        return f"anchors: {self.held} of {len(self.runs)} found, for {signers} signer{'s' * (signers != 1)}"


@click.command(cls=Command)
@daemon.timeout_option()
@json_option
def anchors(as_json: bool) -> None:
    """List the heads that the signers have left at the witness. Save them with --json, for `verify --anchors`."""
    fleet = _ask()
    if as_json:
        say_json(fleet.as_dict())
        return
    rows = ((run.signer[:16], run.run, quoted(run.host[:64]), *run.audit) for run in fleet.runs)
    say_table(("SIGNER", "RUN", "HOST", "LOG", "RECORD", "HEAD"), rows)


def of_fleet() -> Anchors:
    return Anchors(_ask().runs, are_live=True)


def of_daemon() -> Anchors | None:
    """None if it has no witness, and needs none."""
    report = daemon.admin().json("GET", "/v1/status")
    if lacking := status_fleet.lacking_witness(report):
        return Anchors(problem=lacking)
    if not (report.get("witness") and report["keyring"]):
        return None
    try:
        return Anchors(status_fleet.ask(report).runs, report["signer"]["id"])
    except LeafsignError as error:
        return Anchors(problem=str(error))


def in_file(path: str) -> Anchors:
    hint = "write one with `leafsign audit anchors --json > FILE`"
    try:
        return Anchors(Fleet.parse(json.loads(decode_text(read_file(path, 64 << 20), path, hint=hint))).runs)
    except (ValueError, RecursionError):
        raise BadInput(f"{path} is not a list of anchors", hint) from None


def judge(given: Anchors, ledger: Ledger, logs: Logs, accepted: Collection[str]) -> Verdict:
    """`ledger` has read `logs`, and awaited every anchor's head."""
    if given.problem:
        warning = f"the anchors were not checked, so a cut tail could go unseen: {given.problem}"
        return Verdict((), [], [], 0, [warning], given.problem)
    ids = {chain.log for chain in ledger.chains}
    runs = [run for run in given.runs if given.own in (None, run.signer) or run.audit.log in ids]
    lost = {head for chain in ledger.chains for head in chain.lost_anchors}
    absent = ledger.awaited | logs.lacking(lost - {run.audit.head for run in runs})
    findings = list(compare(runs, ledger.chains, absent))
    faults = [each for each in findings if each.is_fault and each.head not in accepted]
    warnings = [
        each.text + "; this loss was accepted" * each.is_fault for each in findings if each not in faults
    ]
    warnings += [
        f"the witness has no anchor for log {log}, so a cut tail could go unseen there"
        for log in unanchored(runs, ledger.chains)
    ]
    return Verdict(runs, findings, faults, sum(run.audit.head not in absent for run in runs), warnings)


def failure(given: Anchors, faults: Sequence[Finding], *, are_files: bool) -> InvalidSignature:
    """About the first of them."""
    first = faults[0]
    if first.kind == "missing":
        hint = "give every signer's files, archives too, with --fleet; revoke a signer that is gone"
    elif first.kind == "cut" and given.are_live and are_files:
        hint = f"{_COPIED}; otherwise the tail was cut"
    else:
        hint = f"{_FORKED}; give any other copy too, with --fleet"
    more = f" (and {len(faults) - 1} more)" if faults[1:] else ""
    return InvalidSignature(first.text + more, f"{hint}; {_ACCEPT}")


def _ask() -> Fleet:
    return status_fleet.ask(daemon.admin().json("GET", "/v1/status"))
