"""The `leafsignd` command."""

import os
import signal
import sys
from importlib import resources

import click

from leafsign_core.errors import BadInput, LeafsignError
from leafsign_core.link.kem import require_post_quantum
from leafsign_core.lms import kernel
from leafsign_core.memory import forbid_dumps
from leafsign_core.text import printable
from leafsignd import host, logs
from leafsignd.config import ConfigFile
from leafsignd.supervisor import Daemon


@click.command(context_settings={"help_option_names": ["-h", "--help"]})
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
def main(
    state: str | None,
    signing: str,
    admin: str,
    config_path: str | None,
    identity_path: str | None,
    check_config: bool,
    write_units: str | None,
) -> None:
    """The leafsign signing daemon. It starts locked."""
    logs.start()
    try:
        settings = ConfigFile.read(config_path)
        settings.config()
        if write_units:
            _write_units(write_units)
        elif check_config and config_path:
            click.echo(f"{printable(config_path)} is valid")
        elif state and not check_config:
            sys.exit(_serve(os.path.abspath(state), identity_path, signing, admin, settings))
        else:
            raise BadInput(
                f"missing option {'--config' if check_config else '--state'}", "see `leafsignd --help`"
            )
    except LeafsignError as error:
        sys.exit(logs.report(error))


def _serve(state: str, identity_path: str | None, signing: str, admin: str, settings: ConfigFile) -> int:
    if os.path.realpath(signing) == os.path.realpath(admin):
        raise BadInput("--socket and --admin-socket are the same path", "give each its own")
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # Until there is a daemon to reload.
    host.fill_standard_streams()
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


def _write_units(folder: str) -> None:
    try:
        os.makedirs(folder, exist_ok=True)
        for unit in sorted(
            resources.files("leafsignd").joinpath("units").iterdir(), key=lambda each: each.name
        ):
            with open(os.path.join(folder, unit.name), "xb") as copy:
                copy.write(unit.read_bytes())
            click.echo(printable(os.path.join(folder, unit.name)))
    except OSError as error:
        raise BadInput(f"cannot write {error.filename}: {error.strerror}", "choose an empty folder") from None
