"""The `leafsignd` command."""

import json
import os
import signal
import sys
from importlib import resources

import click

from leafsign_core.errors import BadInput
from leafsign_core.host.ending import run_server
from leafsign_core.host.options import Command
from leafsign_core.link.kem import require_post_quantum
from leafsign_core.lms import kernel
from leafsign_core.memory import forbid_dumps
from leafsign_core.text import printable
from leafsignd import host, logs
from leafsignd.config import ConfigFile
from leafsignd.supervisor import Daemon


@click.command(cls=Command, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="leafsign")
@click.option("--state", metavar="DIR", help="The state folder; made if need be.")
@click.option("--socket", "signing", metavar="PATH", default="/run/leafsign/sign.sock", show_default=True)
@click.option(
    "--admin-socket", "admin", metavar="PATH", default="/run/leafsign/admin.sock", show_default=True
)
@click.option(
    "--config", "config_path", metavar="FILE", help="Policy and limits, in TOML; SIGHUP reloads it."
)
@click.option(
    "--identity",
    "identity_path",
    metavar="FILE",
    help="The signer's identity key; made if need be. [default: in DIR]",
)
@click.option("--check-config", is_flag=True, help="Check the --config file, and exit.")
@click.option("--write-units", metavar="DIR", help="Copy the systemd, udev and sample files here, and exit.")
@click.option("--json", "as_json", is_flag=True, help="Print the result, or the error, as JSON.")
def leafsignd(
    state: str | None,
    signing: str,
    admin: str,
    config_path: str | None,
    identity_path: str | None,
    check_config: bool,
    write_units: str | None,
    as_json: bool,
) -> None:
    """The leafsign signing daemon. It starts locked."""
    logs.start()
    settings = ConfigFile.read(config_path)
    settings.config()
    if write_units:
        written = _write_units(write_units)
        click.echo(json.dumps({"files": written}) if as_json else "\n".join(map(printable, written)))
    elif check_config and config_path:
        valid = {"config": config_path, "valid": True}
        click.echo(json.dumps(valid) if as_json else f"{printable(config_path)} is valid")
    elif state and not check_config:
        sys.exit(_serve(os.path.abspath(state), identity_path, signing, admin, settings))
    else:
        raise click.UsageError(f"missing option {'--config' if check_config else '--state'}")


def main(arguments: list[str] | None = None, prog_name: str = "leafsignd") -> None:
    run_server(leafsignd, prog_name, arguments)


def _serve(state: str, identity_path: str | None, signing: str, admin: str, settings: ConfigFile) -> int:
    if os.path.realpath(signing) == os.path.realpath(admin):
        raise BadInput("--socket and --admin-socket are the same path", "give each its own")
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # Until there is a daemon to reload.
    forbid_dumps()
    inherited = host.inherited_sockets()
    kernel.active()  # Find out now, not in the middle of a ceremony, if it does not work.
    require_post_quantum()
    host.raise_limits()
    lock = host.claim_state_folder(state)
    with host.listen(signing, 0o660, inherited) as first, host.listen(admin, 0o600, inherited) as second:
        if inherited:
            raise BadInput(f"the activated socket {min(inherited)} is neither --socket nor --admin-socket")
        return Daemon(state, lock, identity_path, settings, first, second).run()


def _write_units(folder: str) -> list[str]:
    units = {
        os.path.join(folder, each.name): each
        for each in resources.files("leafsignd").joinpath("units").iterdir()
    }
    for path in filter(os.path.lexists, units):
        raise BadInput(f"{path} already exists", "choose an empty folder")
    os.makedirs(folder, exist_ok=True)
    for path, unit in units.items():
        with open(path, "xb") as copy:
            copy.write(unit.read_bytes())
    return sorted(units)
