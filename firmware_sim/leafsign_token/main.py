"""The `leafsign-token` command."""

import logging
import os
import sys

import click
import filelock

from leafsign_core.errors import LeafsignError, TokenError
from leafsign_core.host import ending
from leafsign_core.host.options import Group
from leafsign_core.host.remedies import own_place_remedy
from leafsign_core.link.kem import require_post_quantum
from leafsign_core.link.messages import MOVING, Limits
from leafsign_core.memory import forbid_dumps
from leafsign_core.storage import Folder
from leafsign_token import ports
from leafsign_token.device import Device
from leafsign_token.flash import Flash


@click.group(cls=Group, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="leafsign")
def token() -> None:
    """Firmware for a leafsign token."""


def main(arguments: list[str] | None = None, prog_name: str = "leafsign-token") -> None:
    ending.run_server(token, prog_name, arguments)


@token.command()
@click.argument("flash_file")
@click.option("--link", metavar="PATH", help="Make a pseudo-terminal, and a symbolic link to it here.")
@click.option("--port", metavar="DEVICE", help="Use this serial port, such as /dev/ttyGS0.")
@click.option(
    "--tpm", "tcti", metavar="TCTI", help="Anchor the token in this TPM 2.0, such as device:/dev/tpmrm0."
)
@click.option("--json", "as_json", is_flag=True, help="Print an error as JSON too.")
def serve(flash_file: str, link: str | None, port: str | None, tcti: str | None, as_json: bool) -> None:
    """Be the token whose flash is FLASH_FILE; a new file makes a blank token.

    With --tpm, a file that is not anchored yet moves into that TPM for good.
    """
    if bool(link) == bool(port):
        raise click.UsageError("give one of --link and --port")
    forbid_dumps()
    logging.basicConfig(format="leafsign-token: %(message)s")
    ending.stop_on_signals()
    try:
        require_post_quantum()
        if link:
            ports.check_link(link)  # Before the flash can move into a TPM.
        folder, name = os.path.split(os.path.realpath(flash_file))
        _claim(os.path.join(folder, name))
        device = Device(_open(Folder(os, folder), name, tcti), Limits())
        if link:
            ports.serve_link(device, link)
        elif port:
            ports.serve_port(device, port)
    except KeyboardInterrupt:
        pass
    except LeafsignError as error:
        failure = TokenError(str(error), error.hint, code=error.code)
        sys.exit(ending.report("leafsign-token", failure, as_json=as_json))


def _open(folder: Folder, name: str, tcti: str | None) -> Flash:
    if tcti is None:
        return Flash(folder, name)
    try:
        from leafsign_token.tpm.access import Tpm
        from leafsign_token.tpm.flash import AnchoredFlash
    except ImportError as error:
        raise TokenError(
            f"--tpm needs the library tpm2-pytss, which does not load: {error}",
            "install leafsign's Debian package, or libtss2-dev and then leafsign's extra: `pip install '.[tpm]'`",
        ) from None
    flash = AnchoredFlash(folder, name, Tpm(tcti))
    if indexes := flash.indexes():
        click.echo(f"leafsign-token: its NV indexes in the TPM are {indexes}", err=True)
    if flash.anchor == MOVING:
        click.echo(
            "leafsign-token: the flash is now tied to this TPM, and its PIN follows at the next right one\n"
            "hint: run `leafsign token check` to finish the move, and destroy every copy of the file made before that; "
            "if this file is itself a backup, it has old marks: do not use it",
            err=True,
        )
    return flash


def _claim(path: str) -> None:
    """Two processes on one flash would each grant the same leaves. The lock lasts as long as the process."""
    try:
        fd = os.open(f"{path}.lock", os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
        claimed = filelock.lock_descriptor(fd, blocking=False)
    except OSError as error:
        raise TokenError(
            f"cannot use {path}: {error.strerror}", own_place_remedy(error, f"{path}.lock")
        ) from None
    if not claimed:
        raise TokenError(f"another leafsign-token is serving {path}", "stop it first")
