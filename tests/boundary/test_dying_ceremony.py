"""A ceremony's process dies in the middle of a step. What holders are then told must be true."""

import pytest

from leafsign.ceremony.admin import Admin
from support.patched import patched
from support.site import Site

# The process dies at its close, or just after it records an event, if the file names that.
DYING = """
import os, pathlib
from leafsignd.ceremony.conductor import Conductor
from leafsignd.ceremony.context import Context

def die(point, file=pathlib.Path({path!r})):
    if file.read_text() == point:
        file.write_text("")
        os.kill(os.getpid(), 9)

close, record = Conductor.close, Context.record
Conductor.close = lambda *arguments: die("close") or close(*arguments)
Context.record = lambda self, event, **fields: record(self, event, **fields) or die(event)
"""


@pytest.fixture
def mortal():
    with Site() as site:
        yield site.start(*patched(DYING.format(path=str(site.file("die", b"")))))


def test_holders_are_not_told_to_reset_the_tokens_of_a_set_that_was_stored(mortal):
    mortal.file("die", b"key")
    init = ["init", "--threshold", 1, "--shares", 1, "--params", "5/2", *mortal.tokens(0)]
    said = mortal.run(*init, status=6).stderr
    assert "reset none" in said and "reset those" not in said
    mortal.unlock(1, [0])
    assert mortal.client.sign(b"image")


def test_death_after_a_save_or_after_the_commit_is_reported_as_it_was(mortal):
    mortal.init("10/2").file("die", b"mark")
    mortal.run("unlock", "--signatures", 7, *mortal.tokens(0, 1), status=6)
    assert "wasted 7 signatures" in mortal.records("ceremony")[-1]["left_behind"]
    mortal.file("die", b"close")
    mortal.run("unlock", "--signatures", 5, *mortal.tokens(0, 1))
    assert mortal.key()["lease_remaining"] == 5 and not (mortal.folder / "die").read_text()


def test_process_that_dies_before_its_ceremony_is_replaced(site):
    backup_key = Admin(site.admin).sealing_keys
    first = backup_key()
    assert backup_key() == first
    site.kill("ceremony")
    assert backup_key() != first
    site.kill("ceremony")
    site.init()
