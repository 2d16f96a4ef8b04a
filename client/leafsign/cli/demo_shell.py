"""The demos' throwaway folder and processes. Each command is shown, then run."""

import contextlib
import os
import secrets
import shlex
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any

from leafsign.cli.output import say, say_json
from leafsign.cli.sign_results import finishing_first
from leafsign_core.errors import DaemonError

_MODULES = {"leafsign": "leafsign", "leafsignd": "leafsignd", "leafsign-token": "leafsign_token"}
Process = subprocess.Popen[bytes]


def heading(text: str) -> None:
    say()
    say(f"# {text}")


def tokens(*numbers: int) -> list[str]:
    return [word for n in numbers for word in ("--token", f"token{n}", "--pin-file", f"pin{n}")]


class Shell:
    def __init__(self, folder: Path, json_output: IO[str] | None) -> None:
        self.folder, self._json_output = folder, json_output
        self.variables: dict[str, str] = {}
        self._started: list[tuple[Process, signal.Signals]] = []
        self._servers: list[Process] = []

    @classmethod
    @contextlib.contextmanager
    def open(cls, as_json: bool) -> Iterator["Shell"]:
        """With `as_json`, all but the result goes to standard error."""
        json_output = sys.stdout if as_json else None
        short = "/tmp" if len(tempfile.gettempdir()) > 60 else None  # A socket's path holds about 100 bytes.
        with (
            contextlib.redirect_stdout(sys.stderr if as_json else sys.stdout),
            tempfile.TemporaryDirectory(prefix="leafsign-", dir=short) as name,
        ):
            shell = cls(Path(name), json_output)
            try:
                yield shell
            finally:
                with finishing_first():
                    for process, ending in shell._started:
                        process.send_signal(ending)
                    for process, _ in shell._started:
                        process.wait()

    def export(self, **variables: str | Path) -> None:
        self.variables |= (added := {name: str(value) for name, value in variables.items()})
        say(f"$ {_exports(added)}")

    def start(self, program: str, *arguments: str, ending: signal.Signals = signal.SIGTERM) -> Process:
        with open(self.folder / "log", "ab") as log:
            process = self._spawn(self._show(program, arguments, " &"), log, ending)
        self._servers.append(process)
        return process

    def start_tokens(self) -> None:
        for n in (1, 2, 3):
            (self.folder / f"pin{n}").write_text(secrets.token_hex(8) + "\n")
            self.start("leafsign-token", "serve", f"token{n}.flash", "--link", f"token{n}")
        self.wait_for("token1", "token2", "token3")

    def wait_for(self, *names: str) -> None:
        self.wait_until(lambda: all((self.folder / name).exists() for name in names))

    def wait_until(self, is_ready: Callable[[], bool]) -> None:
        deadline = time.monotonic() + 60
        while not is_ready():
            if time.monotonic() > deadline or any(each.poll() is not None for each in self._servers):
                log = (self.folder / "log").read_text(errors="replace")
                raise DaemonError("the demo's processes did not start", log.strip()[-2000:])
            time.sleep(0.05)

    def run(self, *arguments: str | Path, status: int = 0, program: str = "leafsign") -> None:
        ended = self._spawn(self._show(program, tuple(map(str, arguments)), ""), sys.stdout).wait()
        if ended != status:
            raise DaemonError(f"that command exited with {ended}, not {status}", "see its message above")
        if status:
            say(f"(exit status {status}, as it should be)")

    def finish(self, result: Mapping[str, object], keep: bool) -> None:
        if self._json_output:
            with contextlib.redirect_stdout(self._json_output):
                say_json({**result, "environment": self.variables if keep else None})
                sys.stdout.flush()
        if keep:
            self._stay()

    def _stay(self) -> None:
        with contextlib.suppress(KeyboardInterrupt):
            heading("Up and unlocked until Ctrl-C. In another shell:")
            say(_exports(self.variables))
            sys.stdout.flush()
            while True:
                signal.pause()

    def _spawn(self, command: list[str], output: IO[Any], ending: signal.Signals = signal.SIGTERM) -> Process:
        with finishing_first():  # Ctrl-C in between would leave a process that nobody knows of.
            process = subprocess.Popen(
                command,
                cwd=self.folder,
                env=os.environ | self.variables,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=subprocess.STDOUT,
            )
            self._started.append((process, ending))
        return process

    def _show(self, program: str, arguments: tuple[str, ...], suffix: str) -> list[str]:
        say(f"$ {shlex.join((os.path.basename(program), *arguments))}{suffix}")
        sys.stdout.flush()
        return [
            *([sys.executable, "-m", _MODULES[program]] if program in _MODULES else [program]),
            *arguments,
        ]


def _exports(variables: dict[str, str]) -> str:
    return "export " + " ".join(f"{name}={shlex.quote(value)}" for name, value in variables.items())
