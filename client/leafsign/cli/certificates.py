"""`leafsign key certificate` and `leafsign key request`. Each is one ordinary signature."""

import os
from collections.abc import Callable
from datetime import UTC, datetime, timedelta

import click

import leafsign
from leafsign.files import create_output, refuse_terminal
from leafsign_core.encodings import armor, x509

_name = click.argument("name", default="default")
_subject = click.option("--subject", required=True, help='Such as "CN=Firmware signing,O=Example,C=US".')
_ca = click.option("--ca", is_flag=True, help="For a certificate authority, instead of code signing.")
_format = click.option(
    "--format", "form", type=click.Choice(["pem", "der"]), default="pem", show_default=True
)
_output = click.option("-o", "--output", default="-", metavar="FILE", help="[default: standard output]")


@click.command()
@_name
@_subject
@click.option(
    "--days", type=click.IntRange(1, 365_000), default=7305, show_default=True, help="How long it is valid."
)
@_ca
@_format
@_output
def certificate(name: str, subject: str, days: int, ca: bool, form: str, output: str) -> None:
    """Make a self-signed X.509 certificate. Uses one signature."""
    from leafsign_core.encodings.certificates import certificate_body, parse_subject

    encoded, now = parse_subject(subject), datetime.now(UTC)
    serial = 1 << 126 | int.from_bytes(os.urandom(15))

    def body(key: bytes) -> bytes:
        return certificate_body(key, encoded, serial, now, now + timedelta(days), ca)

    _sign(name, body, "CERTIFICATE", form, output)


@click.command()
@_name
@_subject
@_ca
@_format
@_output
def request(name: str, subject: str, ca: bool, form: str, output: str) -> None:
    """Make a certificate request (PKCS #10). Uses one signature."""
    from leafsign_core.encodings.certificates import parse_subject, request_body

    encoded = parse_subject(subject)
    _sign(name, lambda key: request_body(key, encoded, ca), "CERTIFICATE REQUEST", form, output)


def _sign(name: str, body: Callable[[bytes], bytes], pem_label: str, form: str, output: str) -> None:
    if form == "der":
        refuse_terminal(output)
    client = leafsign.Client()
    to_be_signed = body(client.public_key(name, format="hss"))
    with create_output(output) as out:  # Opened first, so that a bad path costs no leaf.
        signature = client.sign(to_be_signed, name, format="hss", label=f"X.509 {pem_label.lower()}")
        document = x509.assemble(to_be_signed, signature)
        out.write(document if form == "der" else armor.pem(pem_label, document))
