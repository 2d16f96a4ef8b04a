"""`audit show | verify | find | sample | key`."""

import contextlib
import hashlib
import json
import os
from collections import deque
from collections.abc import Iterable, Sequence
from typing import Any

import click
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.mldsa import MLDSA44PublicKey

from leafsign import older_outputs
from leafsign.audit_files import Logs, daemon_logs, named_logs
from leafsign.cli import daemon, values
from leafsign.cli.audit_records import Filter, digests_of, records, signatures_of
from leafsign.cli.output import json_option, note, say, say_json, say_table, warn
from leafsign.cli.saving import save
from leafsign.files import read_file
from leafsign.outputs import Output
from leafsign_core.audit import EVENTS, Record
from leafsign_core.encodings import armor
from leafsign_core.errors import BadInput, InvalidSignature, Locked
from leafsign_core.host.options import Group
from leafsign_core.ledger import Ledger
from leafsign_core.link.kem import require_post_quantum
from leafsign_core.selection import picks, sources

_logs = click.argument("logs", nargs=-1, metavar="[LOG]...")
_key = click.option("--key", "key_name", metavar="NAME", help="Only this key's records.")
_public_key = click.option("--public-key", metavar="FILE", help="The audit key, from `leafsign audit key`.")
_UNSHOWN = (
    "v",
    "log",
    "seq",
    "time",
    "event",
    "prev",
    "hash",
    "signature",
    "public_key",
    "key_id",
    "ceremony",
)


@click.group(cls=Group)
def audit() -> None:
    """Read and check the audit log. Each LOG is a file or a state folder; with none, the daemon's is read."""


@audit.command()
@_logs
@_key
@click.option("--event", type=click.Choice(EVENTS, False), help="Only this kind of record.")
@click.option("--since", metavar="TIME", help="Only from this day or time on, such as 2030-01-31. It is UTC.")
@click.option("--until", metavar="TIME", help="Only up to this time, or to the end of this day.")
@click.option("--user", metavar="NAME", help="Only what this Unix user asked for; a name or a number.")
@click.option("--sha256", metavar="HEX", help="Only the records of the file with this digest.")
@click.option("--last", type=click.IntRange(1, 1 << 62), metavar="N", help="Only the last N.")
@daemon.timeout_option()
@click.option("--json", "as_json", is_flag=True, help="Print each record, or the error, as a line of JSON.")
def show(
    logs: tuple[str, ...],
    key_name: str | None,
    event: str | None,
    since: str | None,
    until: str | None,
    user: str | None,
    sha256: str | None,
    last: int | None,
    as_json: bool,
) -> None:
    """List the records."""
    start = None if since is None else values.moment("--since", since)
    end = None if until is None else values.moment("--until", until, is_end=True)
    if start and end and start > end:
        raise BadInput("--since is later than --until", "swap them")
    digests = digests_of(values.digest("--sha256", sha256, "sha256")[1]) if sha256 else ()
    found = records(_find_logs(logs), Filter(key_name, event, user, start, end, digests))
    for record in deque(found, last) if last else found:
        say_json(record, indent=None) if as_json else say(_line(record))


@audit.command()
@_logs
@_public_key
@click.option(
    "--head", "heads", metavar="HEX", multiple=True, help="A head that was published: the log must hold it."
)
@daemon.timeout_option()
@json_option
def verify(logs: tuple[str, ...], public_key: str | None, heads: tuple[str, ...], as_json: bool) -> None:
    """Check the chain, and account for every leased leaf. Give all signers' logs together to check for reuse."""
    published = [values.digest("--head", each, "sha256")[1].hex() for each in heads]
    ledger, warnings = _verified(_find_logs(logs, only_logs=False), public_key, published)
    accounts, count = ledger.accounts(), sum(chain.next - chain.first for chain in ledger.chains)
    if as_json:
        say_json(
            {
                "valid": True,
                "records": count,
                "logs": len(ledger.chains),
                "head": ledger.chains[-1].head,
                "heads": [
                    {"log": each.log, "seq": each.next - 1, "hash": each.head} for each in ledger.chains
                ],
                "keys": accounts,
                "warnings": warnings,
            }
        )
        return
    say(
        f"{count:,} records in {len(ledger.chains)} log{'s' * (len(ledger.chains) > 1)} verify; no leaf signed twice"
    )
    for chain in ledger.chains:
        say(f"head: {chain.head} (record {chain.next - 1} of log {chain.log})")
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
    for text in warnings:
        warn(text)


@audit.command()
@click.argument("file")
@_logs
@daemon.timeout_option()
@json_option
def find(file: str, logs: tuple[str, ...], as_json: bool) -> None:
    """Show each time that FILE, or its digest, was signed. FILE may also be a signature or a certificate."""
    matches = signatures_of(file, _find_logs(logs))
    _report(matches, matches, as_json)
    if not matches:
        raise InvalidSignature(
            f"the log has no signature of {file}", "try the other signers' logs, and older files"
        )


@audit.command()
@_logs
@click.option("--count", type=int, required=True, metavar="K")
@click.option("--source", "numbers", multiple=True, required=True, help="One public source's numbers.")
@click.option(
    "--method", type=click.Choice(picks.METHODS, False), default=picks.METHODS[0], show_default=True
)
@click.option(
    "--pool-size", type=click.IntRange(1), metavar="P", help="The first P signatures. [default: all]"
)
@_key
@_public_key
@daemon.timeout_option()
@json_option
def sample(
    logs: tuple[str, ...],
    count: int,
    numbers: tuple[str, ...],
    method: str,
    pool_size: int | None,
    key_name: str | None,
    public_key: str | None,
    as_json: bool,
) -> None:
    """Pick signatures to spot-check, as `leafsign draw run` would. Announce P before the sources are known."""
    key, found = sources.key_string(numbers), _find_logs(logs)
    ledger, warnings = _verified(found, public_key)
    ledger.accounts()
    total = sum(1 for _ in records(found, Filter(key_name, "signature")))
    if pool_size and pool_size > total:
        raise BadInput(
            f"the log has only {total:,} signatures", "check --pool-size, and that all files are given"
        )
    chosen = dict.fromkeys(
        (pick.position for pick in picks.draw(key, pool_size or total, count, method)), Record()
    )
    for position, record in enumerate(records(found, Filter(key_name, "signature")), 1):
        if position in chosen:
            chosen[position] = {"position": position, **record}
    for text in warnings:
        warn(text)
    if not as_json:
        say(f"method: {picks.describe_method(method)}")
        say(f"key:    {key}")
        say(f"pool:   the first {pool_size or total:,} signatures")
    result = {"method": method, "key": key, "pool_size": pool_size or total, "picks": list(chosen.values())}
    _report(result, chosen.values(), as_json)


@audit.command()
@click.option("-o", "--output", "path", default="-", metavar="FILE", help="[default: standard output]")
@daemon.timeout_option()
@json_option
def key(path: str, as_json: bool) -> None:
    """Write the public key that checks this keyring's logs. Keep it away from the signer."""
    require_post_quantum()
    output = Output(path, older_outputs.objection_to_audit_key)
    raw = bytes.fromhex(daemon.admin().json("GET", "/v1/audit")["public_key"])
    if not raw:
        raise Locked("there is no keyring yet", "run `leafsign init` or `leafsign recover`")
    form = (serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo)
    pem, in_json = (
        MLDSA44PublicKey.from_public_bytes(raw).public_bytes(*form),
        as_json and output.is_standard_output(),
    )
    if output.older and older_outputs.older_audit_key(path) != raw:
        warn(f"replacing {path}, which was the audit key of another keyring")
    if not in_json:
        save(output, [pem])
    if as_json:
        say_json({"fingerprint": _fingerprint(raw), "pem": pem.decode(), "output": None if in_json else path})
    else:
        note(f"audit key {_fingerprint(raw)}")


def _find_logs(paths: Sequence[str], *, only_logs: bool = True) -> Logs:
    logs = named_logs(paths, only_logs=only_logs) if paths else daemon_logs(daemon.admin())
    for name in logs.unread:
        warn(f"{name} is left out, because only gzip is read; unpack it to include it")
    for path in paths:
        if os.path.isfile(path) and not os.path.getsize(path):
            warn(f"{path} is empty")
    return logs


def _verified(logs: Logs, key_file: str | None, published: Sequence[str] = ()) -> tuple[Ledger, list[str]]:
    require_post_quantum()
    trusted = _read_key(key_file) if key_file else logs.public_key
    ledger = Ledger(trusted, published)
    for file in logs.files:
        ledger.read(file.name, file.lines())
        file.require_a_true_index()
    if not ledger.chains:
        raise InvalidSignature("the log has no records", "check the files; a daemon's log is never empty")
    if logs.head and logs.head not in (chain.head for chain in ledger.chains):
        raise InvalidSignature(
            "the log does not end where the daemon left it", "it was cut or replaced on disk"
        )
    if ledger.awaited:
        raise InvalidSignature(
            f"the log does not hold the head {min(ledger.awaited)}",
            "it was cut or rewritten since that was published, or not all of its files were given",
        )
    warnings = ledger.gaps()
    if ledger.public_key and not trusted:
        warnings.append(
            f"the checkpoints were checked with the log's own key, {_fingerprint(ledger.public_key)}; "
            "only --public-key shows that the whole log was not forged"
        )
    return ledger, warnings


def _read_key(path: str) -> bytes:
    data, loaded = read_file(path), None
    with contextlib.suppress(BadInput, ValueError, UnsupportedAlgorithm):
        (block,) = {*armor.unwrap(data)}
        loaded = serialization.load_der_public_key(block)
    if not isinstance(loaded, MLDSA44PublicKey):
        raise BadInput(f"{path} is not an audit key", "write one with `leafsign audit key -o FILE`")
    return loaded.public_bytes_raw()


def _fingerprint(public_key: bytes) -> str:
    return hashlib.sha256(public_key).hexdigest()[:32]


def _report(result: object, found: Iterable[Record], as_json: bool) -> None:
    if as_json:
        say_json(result)
    else:
        for record in found:
            say(_line(record))


def _line(record: Record) -> str:
    fields = [
        f"{name}={_brief(value)}"
        for name, value in record.items()
        if name not in _UNSHOWN and value is not None
    ]
    return " ".join((record["time"], f"#{record['seq']}", record["event"], *fields))


def _brief(value: Any) -> str:
    if isinstance(value, dict) and "user" in value:
        value = value["user"]
    elif isinstance(value, list):
        value = ",".join(str(each.get("q") if isinstance(each, dict) else each) for each in value)
    plain = isinstance(value, str) and value and not set(value) & set(' "=\\')
    return value if plain else json.dumps(value, ensure_ascii=False)
