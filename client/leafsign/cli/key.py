"""`key create`, `import`, `recover`, `list` and `export`."""

import click

from leafsign import older_outputs
from leafsign.asking import check_key, key_route
from leafsign.cli import certificates, daemon
from leafsign.cli.key_import import import_key
from leafsign.cli.output import json_option, say_json
from leafsign.cli.presenting import Presenter, token_options
from leafsign.cli.proposing import key_options, new_key
from leafsign.cli.recover import recover_key
from leafsign.cli.saving import save, warn_of_other_key, warn_of_unknown_content
from leafsign.cli.status import QUICK_SECONDS, say_keys
from leafsign.outputs import Output, require_room
from leafsign_core.encodings import keys
from leafsign_core.errors import Locked
from leafsign_core.host.options import Group
from leafsign_core.terms import Proposal


@click.group(cls=Group, commands=[certificates.certificate, certificates.request, import_key, recover_key])
def key() -> None:
    """Create, import, list and export keys."""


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
@daemon.timeout_option(QUICK_SECONDS)
@json_option
def list_keys(as_json: bool) -> None:
    """Show each key, and the signatures that it has left."""
    report = daemon.any_socket()[1]
    if not report["keyring"]:
        raise Locked(
            report["problem"] or "there is no keyring yet", "run `leafsign init` or `leafsign recover`"
        )
    (say_json if as_json else say_keys)(report["keys"])


@key.command()
@click.argument("name", default="default")
@click.option(
    "--format", "form", type=click.Choice(keys.FORMATS, False), help="[default: hss, or the preset's]"
)
@click.option("-o", "--output", "path", default="-", metavar="FILE", help="[default: standard output]")
@daemon.timeout_option(QUICK_SECONDS)
@json_option
def export(name: str, form: str | None, path: str, as_json: bool) -> None:
    """Write a public key. Works while locked."""
    output = Output(path, older_outputs.objection_to_key)
    in_json = as_json and output.is_standard_output()
    if form not in keys.TEXT_FORMATS and not in_json:
        output.refuse_terminal()
    socket = daemon.any_socket()[0]
    check_key(name, form)
    headers, data, _ = socket.request("GET", key_route(name, "public-key", format=form))
    raw = keys.decode(data)
    if output.older and (old := older_outputs.older_key(path)) != raw:
        warn_of_other_key(output, "the public half") if old else warn_of_unknown_content(output, "public key")
    if not in_json:
        require_room([(output, len(data))])
        save(output, [data])
    if as_json:
        form = headers["leafsign-format"]
        text = data.decode() if form in keys.TEXT_FORMATS else data.hex()
        facts = {"key": name, "format": form, "fingerprint": keys.fingerprint(raw), "public_key": text}
        say_json({**facts, "output": None if in_json else path})
