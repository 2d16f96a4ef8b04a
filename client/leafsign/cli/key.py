"""`key create`, `recover`, `list` and `export`."""

import click

from leafsign.asking import key_route
from leafsign.cli import certificates
from leafsign.cli.output import json_option, say_json
from leafsign.cli.presenting import Presenter, token_options
from leafsign.cli.proposing import key_options, new_key
from leafsign.cli.recover import recover_key
from leafsign.cli.status import any_socket, say_keys
from leafsign.files import refuse_terminal, write_file
from leafsign_core.encodings.keys import FORMATS
from leafsign_core.errors import Locked
from leafsign_core.terms import Proposal


@click.group(commands=[certificates.certificate, certificates.request, recover_key])
def key() -> None:
    """Create, list and export keys."""


@key.command()
@click.argument("name")
@key_options
@token_options()
def create(
    presenter: Presenter, name: str, params: str | None, hash_: str | None, preset: str | None
) -> None:
    """Add a key to the keyring, with a quorum's approval."""
    presenter.run(Proposal("key create", new_key=new_key(name, params, hash_, preset)))


@key.command("list")
@json_option
def list_keys(as_json: bool) -> None:
    """Show each key, and the signatures that it has left."""
    report = any_socket()[1]
    if not report["keyring"]:
        raise Locked(
            report["problem"] or "there is no keyring yet", "run `leafsign init` or `leafsign recover`"
        )
    (say_json if as_json else say_keys)(report["keys"])


@key.command()
@click.argument("name", default="default")
@click.option("--format", "form", type=click.Choice(FORMATS, False), help="[default: hss, or the preset's]")
@click.option("-o", "--output", default="-", metavar="FILE", help="[default: standard output]")
def export(name: str, form: str | None, output: str) -> None:
    """Write a public key. Works while locked."""
    if form not in ("pem", "c"):
        refuse_terminal(output)
    write_file(output, any_socket()[0].request("GET", key_route(name, "public-key", format=form)).body)
