import functools
import os
import tempfile
from pathlib import Path

import pytest

from support.command import in_this_process
from support.site import Site


@pytest.fixture(scope="session")
def daemon():
    with Site() as site:
        yield site.start().init("5/2")


@pytest.fixture
def command(daemon, monkeypatch, capfd):
    """Runs `leafsign` in this process and in a new folder, checks its exit status, and returns what it printed."""
    monkeypatch.chdir(Path(tempfile.mkdtemp(dir=daemon.folder)))
    monkeypatch.setattr(
        "leafsign.cli.key_import.forbid_dumps", lambda: None
    )  # It would last for other tests.
    for name, value in daemon.env.items():
        monkeypatch.setenv(name, value)

    return functools.partial(in_this_process, capfd)


@pytest.fixture
def name():
    return "k" + os.urandom(4).hex()


@pytest.fixture
def take_over(command, daemon, name):
    """`key import`, with two tokens."""

    def call(private="k.prv", public="k.pub", *more, status=0, name=name):
        files = ["--private-key", private, "--public-key", public]
        return command("key", "import", name, *files, *more, *daemon.tokens(0, 1), status=status)

    return call
