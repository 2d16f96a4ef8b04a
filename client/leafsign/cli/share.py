"""`leafsign share`: split any secret into shares, and get it back. None of this needs the daemon."""

import os
from collections.abc import Sequence
from typing import Any

import click

from leafsign import share_files
from leafsign.cli import backup
from leafsign.cli.output import json_option, note, say, say_json, warn
from leafsign.cli.saving import refuse_sharing, save
from leafsign.files import open_input, read_up_to
from leafsign.outputs import Output
from leafsign_core.errors import BadInput, InvalidSignature, LeafsignError
from leafsign_core.host.ending import error_fields
from leafsign_core.host.options import Group
from leafsign_core.sharing import forms, rtss
from leafsign_core.sharing.scan import scan as scan_stream

_NO_HASH = "these shares have no hash, so a wrong share cannot always be detected"
_VERDICTS = {
    "good": "good",
    "unverified": "read, but nothing can confirm it",
    "repaired": "repaired; the file is damaged, so replace it",
    "repeated": "the same as an earlier share; counted once",
    "foreign": "belongs to another secret",
    "bad": "bad: it does not fit the other shares",
    "suspect": "probably bad: it does not fit the shares that were used",
}

_shares_argument = click.argument("paths", metavar="SHARE...", nargs=-1, required=True)


@click.group(cls=Group, commands=[backup.export])
def share() -> None:
    """Split a secret into shares, and rebuild it."""


@share.command()
@click.argument("file")
@click.option("--threshold", type=int, required=True, metavar="M", help="How many shares rebuild the secret.")
@click.option("--shares", "count", type=int, required=True, metavar="N", help="How many to make, up to 255.")
@click.option("--out", "folder", required=True, metavar="DIR", help="The folder to write them in.")
@click.option(
    "--hash",
    "hash_name",
    type=click.Choice(rtss.HASH_NAMES, case_sensitive=False),
    default="sha256",
    show_default=True,
    help="The hash that detects wrong shares.",
)
@click.option("--bare", is_flag=True, help="Write plain RTSS, as Botan reads it, with no error correction.")
@click.option("--text", is_flag=True, help="Write text with checksums, for paper.")
@json_option
def split(
    file: str, threshold: int, count: int, folder: str, hash_name: str, bare: bool, text: bool, as_json: bool
) -> None:
    """Split FILE into N shares, of which any M rebuild it.

    FILE may be `-` for standard input.
    """
    if bare and text:
        raise BadInput("--bare and --text are different forms", "choose one")
    form = "bare" if bare else "text" if text else "protected"
    hash_id = rtss.HASH_NAMES.index(hash_name)
    share_files.refuse_existing(folder, min(count, 255), form)
    with open_input(file) as stream:
        secret = read_up_to(stream, file, rtss.max_secret_size(hash_id) + 1)
    shares = rtss.split(secret, threshold, count, hash_id)
    paths = share_files.write_shares(folder, shares, form)
    if not secret:
        warn("the secret is empty")
    if threshold == 1:
        warn("with a threshold of 1, every share holds the secret in the clear")
    if not hash_id:
        warn(_NO_HASH)
    if as_json:
        say_json({**_describe(shares[0]), "form": form, "files": list(map(str, paths))})
        return
    for path in paths:
        say(str(path))
    note(f"any {threshold} of these {count} shares rebuild the secret; keep them in different places")


@share.command()
@_shares_argument
@click.option("-o", "--output", required=True, metavar="FILE", help="A new file, or `-` for a pipe.")
@json_option
def combine(paths: tuple[str, ...], output: str, as_json: bool) -> None:
    """Rebuild a secret from its shares, and name any bad ones."""
    target = Output(output, None, private=True)
    target.refuse_terminal("a secret")
    refuse_sharing(target, "secret", as_json)
    secret, report = _rebuild(paths)
    save(target, [secret])
    for entry in report["shares"]:
        if entry["status"] not in ("good", "unverified"):
            warn(f"{entry['file']}: {entry['detail']}")
    if as_json:
        say_json({**report, "output": output})
    elif not target.is_standard_output():
        say(f"wrote the secret ({len(secret):,} bytes) to {output}")


@share.command()
@_shares_argument
@json_option
def check(paths: tuple[str, ...], as_json: bool) -> None:
    """Say whether shares rebuild their secret, without showing it."""
    try:
        _, report = _rebuild(paths)
    except LeafsignError as error:
        if as_json:
            say_json({"recoverable": False, **error_fields(error)})
        raise
    if as_json:
        say_json(report)
        return
    for entry in report["shares"]:
        say(f"{entry['file']}: {entry['detail']}")
    proof = "the spare shares agree" if report["hash"] == "none" else f"its {report['hash']} hash matches"
    if report["verified"]:
        say(f"the secret can be rebuilt: {proof}")
    else:
        say("a secret can be rebuilt, but only a spare share could confirm that it is the right one")


@share.command()
@click.argument("image")
@click.option(
    "--out", "folder", metavar="DIR", help="Save the shares here. Without it, they are only listed."
)
@json_option
def scan(image: str, folder: str | None, as_json: bool) -> None:
    """Recover shares from a damaged disk image.

    IMAGE may be a file, a device, or `-` for standard input. Bare and text shares are not found.
    """
    if folder is not None:
        share_files.check_destination(folder)
    entries, found, unreadable = [], 0, 0
    with open_input(image) as stream:
        for offset, record in scan_stream(iter(lambda: stream.read(1 << 20), b"")):
            if record is None:
                unreadable += 1
                continue
            found += 1
            entry = {"offset": offset, "index": record.share.index, **_describe(record.share)}
            entry |= {"damaged": record.damaged, "file": _save(record.share, offset, folder)}
            if as_json:
                entries.append(entry)
            else:
                say(_scan_line(entry))
    if as_json:
        say_json({"shares": entries, "unreadable": unreadable})
    if unreadable:
        warn(f"magic numbers with no readable share after them: {unreadable:,}")
    if not found:
        raise InvalidSignature(
            f"found no share in {image}",
            "only shares in the default form can be found, on a disk that is not encrypted or compressed",
            code="no-shares",
        )
    if folder is None:
        note("nothing was saved: add `--out DIR`, on another disk")


def _describe(one: rtss.Share) -> dict[str, Any]:
    return {
        "identifier": one.identifier.hex(),
        "threshold": one.threshold,
        "hash": rtss.HASH_NAMES[one.hash_id],
        "secret_bytes": one.secret_size,
    }


def _rebuild(paths: Sequence[str]) -> tuple[bytes, dict[str, Any]]:
    """The secret, and a report with nothing secret in it. A spare that cannot be read stops nothing."""
    readings: dict[int, forms.Reading] = {}
    failures: dict[int, BadInput] = {}
    for at, path in enumerate(paths):
        try:
            readings[at] = share_files.examine_share(path)
        except BadInput as error:
            if path != "-" and (os.path.isdir(path) or not os.path.exists(path)):
                raise  # A slip on the command line, not a bad share.
            failures[at] = error
    shares = [reading.share for reading in readings.values()]
    try:
        result = rtss.combine(shares, names=[paths[at] for at in readings], allow_padding=True)
    except LeafsignError as error:
        if not failures:
            raise
        causes = [*failures.values(), *([error] if shares else [])]
        raise type(error)("; ".join(map(str, causes)), causes[0].hint, code=error.code) from None

    used = next(one for position, one in enumerate(shares) if position not in result.bad)
    entries: dict[int, dict[str, Any]] = {
        at: {"status": "unreadable", "detail": str(error).removeprefix(f"{paths[at]}: ")}
        for at, error in failures.items()
    }
    for position, (at, reading) in enumerate(readings.items()):
        status = _status(result, position, reading, used.identifier)
        entries[at] = {"status": status, "detail": _VERDICTS[status]}
        entries[at] |= {"index": reading.share.index, "form": reading.form}
    if not used.hash_id:
        warn(_NO_HASH)
        if any(reading.form == "ruby" for reading in readings.values()):
            warn("with no hash, any padding that Ruby's `tss` added stays on the secret")
    if result.padded:
        note("removed the padding that Ruby's `tss` added after hashing the secret")
    return result.secret, {
        "recoverable": True,
        "verified": result.verified,
        **_describe(used),
        "secret_bytes": len(result.secret),
        "shares": [{"file": path, **entries[at]} for at, path in enumerate(paths)],
    }


def _status(result: rtss.Combined, position: int, reading: forms.Reading, identifier: bytes) -> str:
    if reading.share.identifier != identifier:
        return "foreign"
    if position in result.bad:
        return "bad" if result.certain else "suspect"
    if position in result.repeated:
        return "repeated"
    if reading.damaged:
        return "repaired"
    return "good" if result.verified else "unverified"


def _save(found: rtss.Share, offset: int, folder: str | None) -> str | None:
    if folder is None:
        return None
    name = f"{found.identifier[:4].hex()}-share-{found.index}-at-{offset}.rtss"
    return str(share_files.write_private(folder, {name: forms.write(found, "protected")})[0])


def _scan_line(entry: dict[str, Any]) -> str:
    line = "byte {offset}: share {index} of secret {identifier}, any {threshold} needed".format_map(entry)
    return (
        line + (", damaged" if entry["damaged"] else "") + (f" -> {entry['file']}" if entry["file"] else "")
    )
