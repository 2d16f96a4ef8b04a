"""`demo`: the whole path, with real processes and the real commands."""

import os
import shlex
import shutil
import sys
from pathlib import Path

import click

from leafsign.cli.demo_shell import Shell, heading, tokens
from leafsign.cli.output import json_option, say
from leafsign.files import open_input
from leafsign_core.errors import BadInput
from leafsign_core.host.options import Command


@click.command(cls=Command)
@click.argument("file", required=False)
@click.option(
    "--out", default="demo-output", show_default=True, metavar="DIR", help="For the signature and key."
)
@click.option("--keep", is_flag=True, help="Stay up, unlocked, until Ctrl-C.")
@click.option("--fleet", is_flag=True, help="Show a failover instead. It needs etcd and HAProxy.")
@json_option
def demo(file: str | None, out: str, keep: bool, fleet: bool, as_json: bool) -> None:
    """Sign FILE, or this machine's Python, with a throwaway daemon and three simulated tokens."""
    if fleet:
        if (
            file
            or click.get_current_context().get_parameter_source("out") != click.core.ParameterSource.DEFAULT
        ):
            raise click.UsageError("--fleet signs images of its own, and takes no FILE or --out")
        from leafsign.cli.demo_fleet import show_failover

        return show_failover(keep, as_json)
    image = Path(file or os.path.realpath(sys.executable)).absolute()
    with open_input(image):
        if not image.is_file():
            raise BadInput(f"{image} is not a regular file", "name a firmware image")
    Path(out).mkdir(parents=True, exist_ok=True)
    signature, public_key = Path(out, f"{image.name}.sig").absolute(), Path(out, "default.pub").absolute()
    result = {"image": str(image), "signature": str(signature), "public_key": str(public_key)}
    with Shell.open(as_json) as shell:
        _set_up(shell)
        _sign_and_verify(shell, image, signature, public_key)
        shell.finish(result, keep)
        heading("Stop the daemon and the tokens")
    if as_json:
        return
    say(f"signature:  {signature}")
    say(f"public key: {public_key}")
    say("The keyring was a throwaway, and is gone.")


def _set_up(shell: Shell) -> None:
    heading("Start the daemon and three tokens")
    say(f"$ cd {shlex.quote(str(shell.folder))}")
    shell.start("leafsignd", "--state", "state", "--socket", "sign.sock", "--admin-socket", "admin.sock")
    shell.start_tokens()
    shell.wait_for("admin.sock")
    shell.export(
        LEAFSIGN_SOCKET=shell.folder / "sign.sock", LEAFSIGN_ADMIN_SOCKET=shell.folder / "admin.sock"
    )
    heading("Make a 2-of-3 keyring")
    shell.run("init", "--threshold", "2", "--shares", "3", *tokens(1, 2, 3))


def _sign_and_verify(shell: Shell, image: Path, signature: Path, public_key: Path) -> None:
    heading("One token does not unlock it")
    shell.run("unlock", *tokens(1))
    shell.run("sign", image, "-o", signature, status=3)
    heading("Two do")
    shell.run("join", *tokens(3))
    heading("Sign, and verify")
    shell.run("sign", image, "-o", signature)
    shell.run("key", "export", "default", "-o", public_key)
    shell.run("verify", image, "--signature", signature, "--public-key", public_key)
    heading("A copy with one bit changed is refused")
    with open(shutil.copyfile(image, shell.folder / "changed.bin"), "r+b") as changed:
        first = changed.read(1) or b"\0"
        changed.seek(0)
        changed.write(bytes([first[0] ^ 1]))
    shell.run("verify", "changed.bin", "--signature", signature, "--public-key", public_key, status=1)
    heading("What is left")
    shell.run("status")
