"""`leafsign key certificate` and `leafsign key request`. Each is one ordinary signature."""

import os
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from functools import partial

import click

from leafsign import older_outputs
from leafsign.asking import asking, public_key
from leafsign.cli import daemon, values
from leafsign.cli.output import json_option, say_json
from leafsign.cli.saving import save, warn_of_other_key
from leafsign.cli.sign_results import finishing_first, warn_of
from leafsign.messages import Prepared
from leafsign.outputs import Output, require_room
from leafsign_core.encodings import armor, x509
from leafsign_core.encodings.describe import describe
from leafsign_core.errors import BadInput
from leafsign_core.host.options import Command

DAYS = 7305
_LABELS = {"certificate": "CERTIFICATE", "request": "CERTIFICATE REQUEST"}
_name = click.argument("name", default="default")
_subject = click.option("--subject", required=True, help='Such as "CN=Firmware signing,O=Example,C=US".')
_ca = click.option("--ca", is_flag=True, help="For a certificate authority, instead of code signing.")
_format = click.option(
    "--format", "form", type=click.Choice(["pem", "der"], False), default="pem", show_default=True
)
_output = click.option("-o", "--output", default="-", metavar="FILE", help="[default: standard output]")


@click.command(cls=Command)
@_name
@_subject
@click.option(
    "--days", type=click.IntRange(1, 365_000), help=f"How long it is valid from now.  [default: {DAYS}]"
)
@click.option("--not-before", metavar="TIME", help="Such as 1970-01-01, for devices that boot with no clock.")
@click.option("--not-after", metavar="TIME", help="Such as 2060-12-31, or `never`. Instead of --days.")
@_ca
@_format
@_output
@daemon.timeout_option()
@json_option
def certificate(
    name: str,
    subject: str,
    days: int | None,
    not_before: str | None,
    not_after: str | None,
    ca: bool,
    form: str,
    output: str,
    as_json: bool,
) -> None:
    """Make a self-signed X.509 certificate. Uses one signature."""
    from leafsign_core.encodings.certificates import certificate_body
    from leafsign_core.encodings.names import parse_subject

    encoded, (start, end) = parse_subject(subject), _validity(days, not_before, not_after)
    serial = 1 << 126 | int.from_bytes(os.urandom(15))
    _sign(
        name,
        lambda key: certificate_body(key, encoded, serial, start, end, ca),
        "certificate",
        form,
        output,
        as_json,
    )


@click.command(cls=Command)
@_name
@_subject
@_ca
@_format
@_output
@daemon.timeout_option()
@json_option
def request(name: str, subject: str, ca: bool, form: str, output: str, as_json: bool) -> None:
    """Make a certificate request (PKCS #10). Uses one signature."""
    from leafsign_core.encodings.certificates import request_body
    from leafsign_core.encodings.names import parse_subject

    encoded = parse_subject(subject)
    _sign(name, lambda key: request_body(key, encoded, ca), "request", form, output, as_json)


def _validity(days: int | None, not_before: str | None, not_after: str | None) -> tuple[datetime, datetime]:
    """The days count from now, or from a later start: from 1970 they would be over already."""
    if days and not_after is not None:
        raise click.UsageError("give either --days or --not-after")
    now = datetime.now(UTC)
    start = now if not_before is None else values.moment("--not-before", not_before)
    if start.year < 1950:
        raise BadInput(
            "X.509 has no time before 1950", "for a device with no clock, give --not-before 1970-01-01"
        )
    if not_after is None:
        counted_from = max(start, now)
        return start, counted_from + min(timedelta(days or DAYS), values.NEVER - counted_from)
    is_endless = not_after.strip().lower() == "never"  # RFC 5280 section 4.1.2.5.
    end = values.NEVER if is_endless else values.moment("--not-after", not_after, is_end=True)
    if end <= max(start, now):
        earlier = "--not-before" if end <= start and not_before else "now"
        raise BadInput(
            f"--not-after is not later than {earlier}, so the certificate would be of no use",
            "check the dates",
        )
    return start, end


def _sign(name: str, body: Callable[[bytes], bytes], kind: str, form: str, path: str, as_json: bool) -> None:
    output = Output(path, partial(older_outputs.objection_to_document, kind))
    in_json = as_json and output.is_standard_output()
    if form == "der" and not in_json:
        output.refuse_terminal()
    options = asking(daemon.signing(), name, "hss", None, f"X.509 {_LABELS[kind].lower()}", 0, False)
    key = public_key(options.wire, name, "hss")
    to_be_signed = body(key)
    sizes = (
        each["signature_size"]
        for each in options.wire.json("GET", "/v1/status")["keys"]
        if each["name"] == name
    )
    require_room([(output, (len(to_be_signed) + max(sizes, default=0) + 100) * 7 // 5)])
    output.await_reader()
    headers, signature, _ = options.sign(Prepared(to_be_signed))
    with finishing_first():
        document = x509.assemble(to_be_signed, signature)
        pem = armor.pem(_LABELS[kind], document)
        if output.older and older_outputs.older_document(path, kind) not in (None, key):
            warn_of_other_key(output, f"a {kind}")
        if not in_json:
            save(output, [document if form == "der" else pem])
    warn_of(headers)
    if as_json:
        say_json({**describe(document)[0], "output": None if in_json else path, "pem": pem.decode()})
