"""Runs the installed commands as a user would."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path

from support import forked

BIN = Path(sys.executable).parent
# Tests save time that a benchmark must not.
QUICK = "PYTEST_VERSION" in os.environ
_PLAIN = {"LEAFSIGN_SOCKET", "LEAFSIGN_ADMIN_SOCKET", "LEAFSIGN_TOKENS"}


def leafsign(*arguments, status=0, env=None, text=True, **options):
    """Run `leafsign`, and check its exit status (None: any) and that it shows no traceback."""
    command, timeout, env = [BIN / "leafsign", *map(str, arguments)], options.pop("timeout", 180), env or {}
    if QUICK and options.keys() <= {"cwd"} and env.keys() <= _PLAIN and sum(map(len, command[1:])) < 50_000:
        done = forked.run(command, {**os.environ, **env}, options.get("cwd"), timeout)
        if text:
            done.stdout, done.stderr = done.stdout.decode(), done.stderr.decode()
    else:
        if "input" not in options:
            options.setdefault("stdin", subprocess.DEVNULL)
        env = {**os.environ, **env}
        done = subprocess.run(command, capture_output=True, text=text, timeout=timeout, env=env, **options)
    errors = done.stderr if text else done.stderr.decode()
    assert "Traceback" not in errors and "internal error" not in errors, errors
    assert status is None or done.returncode == status, (done.returncode, done.stdout, errors)
    return done


def in_this_process(capfd, *arguments, status=0):
    """Run `leafsign`, check its exit status and that an error has a hint, and return what it printed."""
    from leafsign.cli import run

    result = run(list(map(str, arguments)))
    printed = capfd.readouterr()
    assert result == status and "internal error" not in printed.err, printed
    assert not status or printed.err.splitlines()[-1].startswith("hint: "), printed
    return printed


@contextlib.contextmanager
def running(command, **options):
    """A process that is stopped when the block ends. `Popen` would wait for it, and so hang a test that fails."""
    with subprocess.Popen(command, **options) as process:
        try:
            yield process
        finally:
            process.terminate()
            try:
                process.wait(60)
            finally:
                process.kill()
