"""The last programs that knew of no witness. Their formats have today's version numbers, and they speak protocol 2."""

import functools
import os
import subprocess
from dataclasses import replace
from pathlib import Path
from unittest import mock

import pytest

from leafsign_core.storage import Folder
from leafsignd.keeper.state_folder import StateFolder
from support import release

STORED, COMMIT = Path(__file__).parent / "release-7", "7fb3d4e"
_unpack = release.released_bin.__wrapped__


@functools.cache
def earlier_bin():
    with mock.patch.object(release, "COMMIT", COMMIT):
        return _unpack()


@pytest.fixture
def site(monkeypatch):
    monkeypatch.setattr(release, "released_bin", earlier_bin)
    with release.MixedSite() as made:
        yield made


def files(site):
    return [path.read_bytes() for path in (site.state / "keyring", site.rack.flash(0), site.rack.flash(1))]


def test_earlier_programs_refuse_a_flash_or_keyring_with_a_witness_and_leave_it_untouched(site):
    before = files(site.load(STORED))
    token = [earlier_bin() / "leafsign-token", "serve", site.rack.flash(0), "--link", site.folder / "link"]
    done = subprocess.run(token, capture_output=True, text=True, timeout=60)
    assert done.returncode and "is damaged, or is no token's flash" in done.stderr
    site.rack.old.clear()
    assert "keyring is damaged" in site.start().run("unlock", *site.tokens(0, 1), status=6).stderr
    assert files(site) == before


@pytest.mark.long
def test_earlier_daemon_whose_disk_has_no_witness_gets_nothing_from_tokens_that_do(site):
    stored = StateFolder(Folder(os, str(site.load(STORED).state)))
    keys = tuple(replace(key, witnessed=None) for key in stored.keyring.keys)
    stored.save(replace(stored.keyring, keys=keys, witness=None))
    site.rack.old.clear()
    before = files(site.start())
    for command in ("unlock", "recover"):
        assert "invalid Info" in site.run(command, *site.tokens(0, 1), status=7).stderr
    assert files(site) == before


@pytest.mark.long
def test_earlier_tokens_work_as_before_with_no_witness_and_cannot_drop_one(site):
    site.old = False
    site.start().init("5/2", threshold=1, shares=1).unlock(1, (0,))
    assert site.client.sign(b"image")
    assert "too old to remember a witness" in site.run("witness", "drop", *site.tokens(0), status=7).stderr
