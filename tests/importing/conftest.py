import os
import tempfile
from pathlib import Path

import pytest

from leafsign.cli import run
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

    def call(*arguments, status=0):
        result = run(list(map(str, arguments)))
        printed = capfd.readouterr()
        assert result == status and "internal error" not in printed.err, printed
        assert not status or printed.err.splitlines()[-1].startswith("hint: "), printed
        return printed

    return call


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
