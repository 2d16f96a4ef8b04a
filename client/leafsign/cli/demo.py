"""`demo`: the whole path, with real processes and the real commands."""

import contextlib
import os
import secrets
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import click

from leafsign.cli.output import json_option, say, say_json
from leafsign.files import open_input
from leafsign_core.errors import BadInput, DaemonError
from leafsign_core.host.options import Command

_MODULES = {"leafsign": "leafsign", "leafsignd": "leafsignd", "leafsign-token": "leafsign_token"}


@click.command(cls=Command)
@click.argument("file", required=False)
@click.option(
    "--out", default="demo-output", show_default=True, metavar="DIR", help="For the signature and key."
)
@click.option("--keep", is_flag=True, help="Stay up, unlocked, until Ctrl-C.")
@json_option
def demo(file: str | None, out: str, keep: bool, as_json: bool) -> None:
    """Sign FILE, or this machine's Python, with a throwaway daemon and three simulated tokens."""
    image = Path(file or os.path.realpath(sys.executable)).absolute()
    with open_input(image):
        if not image.is_file():
            raise BadInput(f"{image} is not a regular file", "name a firmware image")
    Path(out).mkdir(parents=True, exist_ok=True)
    signature, public_key = Path(out, f"{image.name}.sig").absolute(), Path(out, "default.pub").absolute()
    result, output = (
        {"image": str(image), "signature": str(signature), "public_key": str(public_key)},
        sys.stdout,
    )
    with (
        contextlib.redirect_stdout(sys.stderr if as_json else output),
        tempfile.TemporaryDirectory(prefix="leafsign-", dir=_short_temp()) as name,
        _Shell(Path(name)).open() as shell,
    ):
        _set_up(shell)
        _sign_and_verify(shell, image, signature, public_key)
        if as_json:
            with contextlib.redirect_stdout(output):
                say_json({**result, "environment": shell.sockets if keep else None})
                output.flush()
        if keep:
            _stay(shell)
        _heading("Stop the daemon and the tokens")
    if as_json:
        return
    say(f"signature:  {signature}")
    say(f"public key: {public_key}")
    say("The keyring was a throwaway, and is gone.")


def _short_temp() -> str | None:
    """A socket's path holds about 100 bytes."""
    return "/tmp" if len(tempfile.gettempdir()) > 60 else None


def _tokens(*numbers: int) -> list[str]:
    return [word for n in numbers for word in ("--token", f"token{n}", "--pin-file", f"pin{n}")]


def _set_up(shell: "_Shell") -> None:
    _heading("Start the daemon and three tokens")
    say(f"$ cd {shlex.quote(str(shell.folder))}")
    shell.start("leafsignd", "--state", "state", "--socket", "sign.sock", "--admin-socket", "admin.sock")
    for n in (1, 2, 3):
        (shell.folder / f"pin{n}").write_text(secrets.token_hex(8) + "\n")
        shell.start("leafsign-token", "serve", f"token{n}.flash", "--link", f"token{n}")
    shell.wait_for("admin.sock", "token1", "token2", "token3")
    say(f"$ {shell.exports}")
    _heading("Make a 2-of-3 keyring")
    shell.run("init", "--threshold", "2", "--shares", "3", *_tokens(1, 2, 3))


def _sign_and_verify(shell: "_Shell", image: Path, signature: Path, public_key: Path) -> None:
    _heading("One token does not unlock it")
    shell.run("unlock", *_tokens(1))
    shell.run("sign", image, "-o", signature, status=3)
    _heading("Two do")
    shell.run("join", *_tokens(3))
    _heading("Sign, and verify")
    shell.run("sign", image, "-o", signature)
    shell.run("key", "export", "default", "-o", public_key)
    shell.run("verify", image, "--signature", signature, "--public-key", public_key)
    _heading("A copy with one bit changed is refused")
    with open(shutil.copyfile(image, shell.folder / "changed.bin"), "r+b") as changed:
        first = changed.read(1) or b"\0"
        changed.seek(0)
        changed.write(bytes([first[0] ^ 1]))
    shell.run("verify", "changed.bin", "--signature", signature, "--public-key", public_key, status=1)
    _heading("What is left")
    shell.run("status")


def _stay(shell: "_Shell") -> None:
    with contextlib.suppress(KeyboardInterrupt):
        _heading("Up and unlocked until Ctrl-C. In another shell:")
        say(shell.exports)
        sys.stdout.flush()
        while True:
            signal.pause()


def _heading(text: str) -> None:
    say()
    say(f"# {text}")


class _Shell:
    """Shows each command, then runs it in the demo's folder."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.sockets = {
            "LEAFSIGN_SOCKET": f"{folder}/sign.sock",
            "LEAFSIGN_ADMIN_SOCKET": f"{folder}/admin.sock",
        }
        self.exports = "export " + " ".join(
            f"{name}={shlex.quote(path)}" for name, path in self.sockets.items()
        )
        self._environment = {**os.environ, **self.sockets}
        self._started: list[subprocess.Popen[bytes]] = []

    @contextlib.contextmanager
    def open(self) -> Iterator["_Shell"]:
        try:
            yield self
        finally:
            for process in self._started:
                process.terminate()
            for process in self._started:
                process.wait()

    def start(self, program: str, *arguments: str) -> None:
        command = self._show(program, arguments, " &")
        with open(self.folder / "log", "ab") as log:
            self._started.append(
                subprocess.Popen(command, cwd=self.folder, stdin=subprocess.DEVNULL, stderr=log)
            )

    def wait_for(self, *names: str) -> None:
        deadline = time.monotonic() + 60
        while not all((self.folder / name).exists() for name in names):
            if time.monotonic() > deadline or any(process.poll() is not None for process in self._started):
                raise DaemonError(
                    "the demo's processes did not start", (self.folder / "log").read_text().strip()
                )
            time.sleep(0.05)

    def run(self, *arguments: str | Path, status: int = 0) -> None:
        command = self._show("leafsign", tuple(map(str, arguments)), "")
        ended = subprocess.run(
            command, cwd=self.folder, env=self._environment, stdout=sys.stdout, stderr=subprocess.STDOUT
        ).returncode
        if ended != status:
            raise DaemonError(f"that command exited with {ended}, not {status}", "see its message above")
        if status:
            say(f"(exit status {status}, as it should be)")

    def _show(self, program: str, arguments: tuple[str, ...], suffix: str) -> list[str]:
        say(f"$ {shlex.join((program, *arguments))}{suffix}")
        sys.stdout.flush()
        return [sys.executable, "-m", _MODULES[program], *arguments]
