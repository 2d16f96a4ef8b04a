"""The `leafsign-token` command."""

import os
import signal
import sys

import click
import filelock

from leafsign_core.errors import LeafsignError, TokenError
from leafsign_core.link.messages import Limits
from leafsign_core.memory import forbid_dumps
from leafsign_core.storage import Folder
from leafsign_core.text import printable
from leafsign_token import ports
from leafsign_token.device import Device
from leafsign_token.flash import Flash


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="leafsign")
def main() -> None:
    """Firmware for a leafsign token."""


@main.command()
@click.argument("flash_file")
@click.option("--link", metavar="PATH", help="Make a pseudo-terminal, and a symbolic link to it here.")
@click.option("--port", metavar="DEVICE", help="Use this serial port, such as /dev/ttyGS0.")
def serve(flash_file: str, link: str | None, port: str | None) -> None:
    """Be the token whose flash is FLASH_FILE; a new file makes a blank token."""
    if bool(link) == bool(port):
        raise click.UsageError("give one of --link and --port")
    forbid_dumps()
    for stop in (signal.SIGTERM, signal.SIGINT):
        signal.signal(stop, lambda *_: sys.exit(0))
    try:
        folder, name = os.path.split(os.path.realpath(flash_file))
        _claim(os.path.join(folder, name))
        device = Device(Flash(Folder(os, folder), name), Limits())
        if link:
            ports.serve_link(device, link)
        elif port:
            ports.serve_port(device, port)
    except LeafsignError as error:
        click.echo(f"leafsign-token: {printable(str(error))}\nhint: {error.hint}", err=True)
        sys.exit(TokenError.exit_status)


def _claim(path: str) -> None:
    """Two processes on one flash would each grant the same leaves. The lock lasts as long as the process."""
    try:
        fd = os.open(f"{path}.lock", os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
        claimed = filelock.lock_descriptor(fd, blocking=False)
    except OSError as error:
        raise TokenError(
            f"cannot use {path}: {error.strerror}", "check the folder and its permissions"
        ) from None
    if not claimed:
        raise TokenError(f"another leafsign-token is serving {path}", "stop it first")
