"""`audit show | verify | find | sample | key | anchors`."""

import json
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any

import click
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.mldsa import MLDSA44PublicKey

from leafsign import older_outputs
from leafsign.cli import daemon, values
from leafsign.cli.audit_anchors import anchors
from leafsign.cli.audit_records import Filter, digests_of, find_logs, logs_argument, records, signatures_of
from leafsign.cli.audit_verify import fingerprint, public_key_option, verified, verify
from leafsign.cli.output import json_option, note, say, say_json, warn
from leafsign.cli.saving import save
from leafsign.outputs import Output
from leafsign_core.audit import EVENTS, SIGNED, Record
from leafsign_core.errors import BadInput, InvalidSignature, Locked
from leafsign_core.host.options import Group
from leafsign_core.link.kem import require_post_quantum
from leafsign_core.selection import picks, sources

_key = click.option("--key", "key_name", metavar="NAME", help="Only this key's records.")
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


@click.group(cls=Group, commands=[verify, anchors])
def audit() -> None:
    """Read and check the audit log. Each LOG is a file or a state folder; with none, the daemon's is read."""


@audit.command()
@logs_argument
@_key
@click.option("--event", type=click.Choice(EVENTS, False), help="Only this kind of record.")
@click.option("--since", metavar="TIME", help="Only from this day or time on, such as 2030-01-31. It is UTC.")
@click.option("--until", metavar="TIME", help="Only up to this time, or to the end of this day.")
@click.option("--user", metavar="NAME", help="Only what this Unix user asked for; a name or a number.")
@click.option("--client", metavar="NAME", help="Only what this client asked for, through a proxy.")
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
    client: str | None,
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
    found = records(
        find_logs(logs), Filter(key_name, (event,) if event else (), user, client, start, end, digests)
    )
    for record in deque(found, last) if last else found:
        say_json(record, indent=None) if as_json else say(_line(record))


@audit.command()
@click.argument("file")
@logs_argument
@daemon.timeout_option()
@json_option
def find(file: str, logs: tuple[str, ...], as_json: bool) -> None:
    """Show each time that FILE, or its digest, was signed. FILE may also be a signature or a certificate."""
    matches = signatures_of(file, find_logs(logs))
    _report(matches, matches, as_json)
    if not matches:
        raise InvalidSignature(
            f"the log has no signature of {file}", "try the other signers' logs, and older files"
        )


@audit.command()
@logs_argument
@click.option("--count", type=int, required=True, metavar="K")
@click.option("--source", "numbers", multiple=True, required=True, help="One public source's numbers.")
@click.option(
    "--method", type=click.Choice(picks.METHODS, False), default=picks.METHODS[0], show_default=True
)
@click.option(
    "--pool-size", type=click.IntRange(1), metavar="P", help="The first P signatures. [default: all]"
)
@_key
@public_key_option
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
    key, found = sources.key_string(numbers), find_logs(logs)
    ledger, warnings = verified(found, public_key)
    ledger.accounts()

    def pool() -> Iterator[Record]:
        return filter(ledger.counts, records(found, Filter(key_name, SIGNED)))

    total = sum(1 for _ in pool())
    if pool_size and pool_size > total:
        raise BadInput(
            f"the log has only {total:,} signatures", "check --pool-size, and that all files are given"
        )
    chosen = dict.fromkeys(
        (pick.position for pick in picks.draw(key, pool_size or total, count, method)), Record()
    )
    for position, record in enumerate(pool(), 1):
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
        say_json({"fingerprint": fingerprint(raw), "pem": pem.decode(), "output": None if in_json else path})
    else:
        note(f"audit key {fingerprint(raw)}")


def _report(result: object, found: Iterable[Record], as_json: bool) -> None:
    if as_json:
        say_json(result)
    else:
        for record in found:
            say(_line(record))


def _line(record: Record) -> str:
    fields = [
        f"{name}={_brief(value)}"
        for name, value in _shown(record)
        if name not in _UNSHOWN and value is not None
    ]
    return " ".join((record["time"], f"#{record['seq']}", record["event"], *fields))


def _shown(record: Record) -> Iterator[tuple[str, Any]]:
    for name, value in record.items():
        yield name, value
        if name == "caller" and isinstance(value, dict):
            yield "client", value.get("client")


def _brief(value: Any) -> str:
    if isinstance(value, dict) and "user" in value:
        value = value["user"]
    elif isinstance(value, list):
        value = ",".join(str(each.get("q") if isinstance(each, dict) else each) for each in value)
    plain = isinstance(value, str) and value and not set(value) & set(' "=\\')
    return value if plain else json.dumps(value, ensure_ascii=False)
