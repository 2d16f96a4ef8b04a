"""`audit verify`."""

import contextlib
import hashlib
from collections.abc import Iterable, Sequence
from typing import Any

import click
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.mldsa import MLDSA44PublicKey

from leafsign.audit_files import Logs
from leafsign.cli import audit_anchors, daemon, values
from leafsign.cli.audit_anchors import Anchors, Verdict
from leafsign.cli.audit_records import find_logs, logs_argument
from leafsign.cli.output import json_option, note_folded, say, say_json, say_table, warn
from leafsign.files import read_file
from leafsign_core.encodings import armor
from leafsign_core.errors import BadInput, InvalidSignature
from leafsign_core.host.ending import error_fields
from leafsign_core.host.options import Command
from leafsign_core.ledger import Ledger
from leafsign_core.link.kem import require_post_quantum

public_key_option = click.option(
    "--public-key", metavar="FILE", help="The audit key, from `leafsign audit key`."
)


@click.command(cls=Command)
@logs_argument
@public_key_option
@click.option(
    "--head", "heads", metavar="HEX", multiple=True, help="A head that was published: the log must hold it."
)
@click.option("--fleet", is_flag=True, help="The logs must hold every signer's anchors at the witness.")
@click.option(
    "--anchors",
    "saved",
    metavar="FILE",
    help="Like --fleet, with anchors from `leafsign audit anchors --json`.",
)
@click.option(
    "--accept-loss",
    "losses",
    metavar="HEX",
    multiple=True,
    help="An anchor whose record is known to be lost.",
)
@daemon.timeout_option()
@json_option
def verify(
    logs: tuple[str, ...],
    public_key: str | None,
    heads: tuple[str, ...],
    fleet: bool,
    saved: str | None,
    losses: tuple[str, ...],
    as_json: bool,
) -> None:
    """Check the chain, and account for every leased leaf. Give all signers' logs together to check for reuse."""
    published, accepted = _hashes("--head", heads), _hashes("--accept-loss", losses)
    anchors = _anchors(fleet, saved, are_files=bool(logs))
    if accepted and anchors is None:
        raise click.UsageError("--accept-loss goes with --fleet, --anchors or a daemon that has a witness")
    found = find_logs(logs, only_logs=False)
    anchored = [run.audit.head for run in anchors.runs] if anchors else []
    ledger, warnings = verified(found, public_key, published, anchored)
    accounts, verdict = ledger.accounts(), None
    if anchors:
        verdict = audit_anchors.judge(anchors, ledger, found, accepted)
        warnings += verdict.warnings
        if verdict.faults:
            error = audit_anchors.failure(anchors, verdict.faults, are_files=bool(logs))
            _say_faults(error, verdict, warnings, as_json)
            raise error
    if as_json:
        extra = {"anchors": verdict.as_dict()} if verdict else {}
        say_json({**_as_dict(ledger), "keys": accounts, **extra, "warnings": warnings})
        return
    _say_result(ledger, accounts, verdict)
    for text in warnings:
        warn(text)


def verified(
    logs: Logs, key_file: str | None, published: Sequence[str] = (), anchored: Iterable[str] = ()
) -> tuple[Ledger, list[str]]:
    """Those of `anchored` that no log holds are left in the ledger's `awaited`."""
    require_post_quantum()
    trusted = _read_key(key_file) if key_file else logs.public_key
    ledger = Ledger(trusted, [*published, *anchored])
    for file in logs.files:
        ledger.read(file.name, file.lines())
        file.require_a_true_index()
    if not ledger.chains:
        raise InvalidSignature("the log has no records", "check the files; a daemon's log is never empty")
    if logs.head and logs.head not in (chain.head for chain in ledger.chains):
        raise InvalidSignature(
            "the log does not end where the daemon left it", "it was cut or replaced on disk"
        )
    if absent := ledger.awaited.intersection(published):
        raise InvalidSignature(
            f"the log does not hold the head {min(absent)}",
            "it was cut or rewritten since that was published, or not all of its files were given",
        )
    warnings = ledger.gaps()
    if ledger.public_key and not trusted:
        warnings.append(
            f"the checkpoints were checked with the log's own key, {fingerprint(ledger.public_key)}; "
            "only --public-key shows that the whole log was not forged"
        )
    return ledger, warnings


def fingerprint(public_key: bytes) -> str:
    return hashlib.sha256(public_key).hexdigest()[:32]


def _hashes(option: str, texts: Iterable[str]) -> list[str]:
    return [values.digest(option, each, "sha256")[1].hex() for each in texts]


def _anchors(fleet: bool, saved: str | None, *, are_files: bool) -> Anchors | None:
    if saved is not None:
        return audit_anchors.in_file(saved)
    if fleet:
        return audit_anchors.of_fleet()
    return None if are_files else audit_anchors.of_daemon()


def _read_key(path: str) -> bytes:
    data, loaded = read_file(path), None
    with contextlib.suppress(BadInput, ValueError, UnsupportedAlgorithm):
        (block,) = {*armor.unwrap(data)}
        loaded = serialization.load_der_public_key(block)
    if not isinstance(loaded, MLDSA44PublicKey):
        raise BadInput(f"{path} is not an audit key", "write one with `leafsign audit key -o FILE`")
    return loaded.public_bytes_raw()


def _count(ledger: Ledger) -> int:
    return sum(chain.next - chain.first for chain in ledger.chains)


def _as_dict(ledger: Ledger) -> dict[str, Any]:
    return {
        "valid": True,
        "records": _count(ledger),
        "logs": len(ledger.chains),
        "head": ledger.chains[-1].head,
        "heads": [{"log": each.log, "seq": each.next - 1, "hash": each.head} for each in ledger.chains],
    }


def _say_result(ledger: Ledger, accounts: list[dict[str, Any]], verdict: Verdict | None) -> None:
    logs = len(ledger.chains)
    say(f"{_count(ledger):,} records in {logs} log{'s' * (logs > 1)} verify; no leaf signed twice")
    for chain in ledger.chains:
        say(f"head: {chain.head} (record {chain.next - 1} of log {chain.log})")
    if verdict:
        say(verdict.summary())
    rows = [
        (
            each["key"],
            unit.replace("_", " "),
            *(f"{n:,}" for n in each[unit].values()),
            each["next_safe_leaf"],
        )
        for each in accounts
        for unit in ("signatures", "top_leaves")
    ]
    if rows:
        say_table(("KEY", "COUNTING", "LEASED", "SIGNED", "WASTED", "HELD", "NEXT SAFE LEAF"), rows)


def _say_faults(error: InvalidSignature, verdict: Verdict, warnings: list[str], as_json: bool) -> None:
    """All that the error, which tells of the first fault, leaves out."""
    if as_json:
        say_json({"valid": False, "anchors": verdict.as_dict(), "warnings": warnings, **error_fields(error)})
        return
    for text in warnings:
        warn(text)
    for each in verdict.faults[1:]:
        note_folded(f"leafsign: {each.text}")
