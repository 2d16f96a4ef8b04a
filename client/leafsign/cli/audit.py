"""`audit show | verify | find | sample | key`."""

import base64
import hashlib
import json
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any

import click
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.mldsa import MLDSA44PublicKey

from leafsign.audit_files import Logs, find_logs
from leafsign.cli.output import json_option, note, say, say_json, say_table, warn
from leafsign.files import open_input, read_file, write_file
from leafsign_core.audit import Record, decode
from leafsign_core.errors import BadInput, InvalidSignature, Locked
from leafsign_core.ledger import Ledger
from leafsign_core.link.kem import require_post_quantum
from leafsign_core.presets import PREHASHES
from leafsign_core.selection import picks, sources
from leafsign_core.text import decode_text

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


@click.group()
def audit() -> None:
    """Read and check the audit log. Each LOG is a file or a state folder; with none, the daemon's is read."""


@audit.command()
@_logs
@_key
@click.option("--event", help="Only this kind of record, such as signature or refusal.")
@click.option("--last", type=click.IntRange(1), metavar="N", help="Only the last N.")
@click.option("--json", "as_json", is_flag=True, help="Print each record as a line of JSON.")
def show(
    logs: tuple[str, ...], key_name: str | None, event: str | None, last: int | None, as_json: bool
) -> None:
    """List the records."""
    records = _records(find_logs(logs), key_name, event)
    for record in deque(records, last) if last else records:
        say(json.dumps(record) if as_json else _line(record))


@audit.command()
@_logs
@_public_key
@json_option
def verify(logs: tuple[str, ...], public_key: str | None, as_json: bool) -> None:
    """Check the chain, and account for every leased leaf. Give all signers' logs together to check for reuse."""
    ledger, warnings = _verified(find_logs(logs), public_key)
    accounts, count = ledger.accounts(), sum(chain.next - chain.first for chain in ledger.chains)
    if as_json:
        say_json(
            {
                "valid": True,
                "records": count,
                "logs": len(ledger.chains),
                "keys": accounts,
                "warnings": warnings,
            }
        )
        return
    say(
        f"{count:,} records in {len(ledger.chains)} log{'s' * (len(ledger.chains) > 1)} verify; no leaf signed twice"
    )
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
@json_option
def find(file: str, logs: tuple[str, ...], as_json: bool) -> None:
    """Show each time that FILE, or its digest, was signed. FILE may also be an hss or lms signature."""
    found = find_logs(logs)
    hashers, head = [hashlib.new(name) for name in PREHASHES], b""
    with open_input(file) as stream:
        while chunk := stream.read(1 << 20):
            head = head or chunk
            for hasher in hashers:
                hasher.update(chunk)
    wanted = [hashers[0].hexdigest(), *(hashlib.sha256(hasher.digest()).hexdigest() for hasher in hashers)]
    wanted += [base64.b64encode(prefix + head).decode() for prefix in (b"", bytes(4))]
    records = _records(found, None, "signature")
    matches = [each for each in records if each.get("sha256") in wanted or each.get("signature") in wanted]
    _report(matches, matches, as_json)
    if not matches:
        raise InvalidSignature(
            f"the log has no signature of {file}", "try the other signers' logs, and older files"
        )


@audit.command()
@_logs
@click.option("--count", type=int, required=True, metavar="K")
@click.option("--source", "values", multiple=True, required=True, help="One public source's numbers.")
@click.option(
    "--method", type=click.Choice(picks.METHODS, False), default=picks.METHODS[0], show_default=True
)
@click.option(
    "--pool-size", type=click.IntRange(1), metavar="P", help="The first P signatures. [default: all]"
)
@_key
@_public_key
@json_option
def sample(
    logs: tuple[str, ...],
    count: int,
    values: tuple[str, ...],
    method: str,
    pool_size: int | None,
    key_name: str | None,
    public_key: str | None,
    as_json: bool,
) -> None:
    """Pick signatures to spot-check, as `leafsign draw run` would. Announce P before the sources are known."""
    key, found = sources.key_string(values), find_logs(logs)
    ledger, warnings = _verified(found, public_key)
    ledger.accounts()
    total = sum(1 for _ in _records(found, key_name, "signature"))
    if pool_size and pool_size > total:
        raise BadInput(
            f"the log has only {total:,} signatures", "check --pool-size, and that all files are given"
        )
    chosen = dict.fromkeys(
        (pick.position for pick in picks.draw(key, pool_size or total, count, method)), Record()
    )
    for position, record in enumerate(_records(found, key_name, "signature"), 1):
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
@click.option("-o", "--output", default="-", metavar="FILE", help="[default: standard output]")
def key(output: str) -> None:
    """Write the public key that checks this keyring's logs. Keep it away from the signer."""
    require_post_quantum()
    raw = find_logs(()).public_key
    if raw is None:
        raise Locked("there is no keyring yet", "run `leafsign init` or `leafsign recover`")
    form = (serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo)
    write_file(output, MLDSA44PublicKey.from_public_bytes(raw).public_bytes(*form))
    note(f"audit key {_fingerprint(raw)}")


def _verified(logs: Logs, key_file: str | None) -> tuple[Ledger, list[str]]:
    require_post_quantum()
    trusted = _read_key(key_file) if key_file else logs.public_key
    ledger = Ledger(trusted)
    for file in logs.files:
        ledger.read(file.name, file.lines())
    if not ledger.chains:
        raise InvalidSignature("the log has no records", "check the files; a daemon's log is never empty")
    if logs.head and logs.head not in (chain.head for chain in ledger.chains):
        raise InvalidSignature(
            "the log does not end where the daemon left it", "it was cut or replaced on disk"
        )
    warnings = ledger.gaps()
    if ledger.public_key and not trusted:
        warnings.append(
            f"the checkpoints were checked with the log's own key, {_fingerprint(ledger.public_key)}; "
            "only --public-key shows that the whole log was not forged"
        )
    return ledger, warnings


def _read_key(path: str) -> bytes:
    text = decode_text(read_file(path), path)
    try:
        loaded = serialization.load_pem_public_key(
            "\n".join(filter(None, map(str.strip, text.split("\n")))).encode()
        )
    except (ValueError, UnsupportedAlgorithm):
        loaded = None
    if not isinstance(loaded, MLDSA44PublicKey):
        raise BadInput(f"{path} is not an audit key", "write one with `leafsign audit key -o FILE`")
    return loaded.public_bytes_raw()


def _fingerprint(public_key: bytes) -> str:
    return hashlib.sha256(public_key).hexdigest()[:32]


def _records(logs: Logs, key_name: str | None, event: str | None) -> Iterator[Record]:
    """A damaged line is reported and passed over, so that it hides no other."""
    for file in logs.files:
        for number, line in file.lines():
            try:
                record = decode(line)
            except InvalidSignature as error:
                warn(f"{file.name}, line {number}: {error}")
                continue
            except BadInput as error:
                raise BadInput(f"{file.name}, line {number}: {error}", error.hint) from None
            if key_name in (None, record.get("key")) and event in (None, record["event"]):
                yield record


def _report(result: object, records: Iterable[Record], as_json: bool) -> None:
    if as_json:
        say_json(result)
    else:
        for record in records:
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
