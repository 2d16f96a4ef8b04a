"""Runs the installed commands as a user would."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path

BIN = Path(sys.executable).parent


def leafsign(*arguments, status=0, env=None, text=True, **options):
    """Run `leafsign`, and check its exit status (None: any) and that it shows no traceback."""
    if "input" not in options:
        options.setdefault("stdin", subprocess.DEVNULL)
    done = subprocess.run(
        [BIN / "leafsign", *map(str, arguments)],
        capture_output=True,
        text=text,
        timeout=options.pop("timeout", 180),
        env={**os.environ, **(env or {})},
        **options,
    )
    errors = done.stderr if text else done.stderr.decode()
    assert "Traceback" not in errors and "internal error" not in errors, errors
    assert status is None or done.returncode == status, (done.returncode, done.stdout, errors)
    return done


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
