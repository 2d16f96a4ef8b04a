"""Slips that people make in pipelines. None may lose a file or a leaf, and each gets a cause and a next step."""

import contextlib
import functools
import os
import subprocess
import tempfile
from pathlib import Path

import pytest

from support.command import BIN, in_this_process
from support.site import Site


@pytest.fixture(scope="session")
def daemon():
    """Keys `default` and `other` have two levels, `single` and `spare` have one, and `locked` stays locked."""
    with Site() as site:
        site.start().init("10/2,5/2", "sha256-192")
        for name, params in {"other": "10/2,5/2", "single": "10/2", "spare": "10/2", "locked": "5/2"}.items():
            site.create(name, params, "sha256-192")
        site.unlock(1000, keys=("default", "other", "single", "spare"))
        site.socket.chmod(0o666)
        yield site


@pytest.fixture
def here(daemon, monkeypatch):
    """The working folder: a new one, with `fw.bin` and `default.pub`. No draft may be left in it."""
    folder = Path(tempfile.mkdtemp(dir=daemon.folder))
    folder.chmod(0o755)
    monkeypatch.chdir(folder)
    for name, value in daemon.env.items():
        monkeypatch.setenv(name, value)
    (folder / "fw.bin").write_bytes(os.urandom(300))
    (folder / "default.pub").write_bytes(daemon.client.public_key())
    yield folder
    assert not list(folder.rglob(".leafsign-*"))


@pytest.fixture
def command(here, capfd):
    """Runs `leafsign` in this process, checks its exit status, and returns what it printed."""

    return functools.partial(in_this_process, capfd)


@pytest.fixture
def shell(here):
    """Runs a line of bash, in which `leafsign` is the installed command."""

    def call(line, status=0, prefix=()):
        done = subprocess.run(
            [*prefix, "bash", "-c", line],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            env={**os.environ, "PATH": f"{BIN}:{os.environ['PATH']}"},
            timeout=120,
        )
        said = done.stderr.decode()
        assert done.returncode == status and "Traceback" not in said and "internal error" not in said, said
        return said

    return call


@pytest.fixture
def spending(daemon):
    @contextlib.contextmanager
    def exactly(count):
        def left():
            return sum(key["lease_remaining"] for key in daemon.status()["keys"])

        before = left()
        yield
        assert before - left() == count

    return exactly
