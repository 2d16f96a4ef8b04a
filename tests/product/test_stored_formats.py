"""What a release stored must open in every later one. The files in release-* are never to be rewritten.

Each folder is a throwaway 2-of-3 keyring, stopped halfway through a reshare to tokens 3 and 4, with token 0 retired.
"""

import json
import shutil
from pathlib import Path

import pytest

import leafsign
from support.checker import Checker
from support.site import Site


@pytest.fixture(params=["release-1", "release-2"])
def stored(request):
    return Path(__file__).parent / request.param


@pytest.fixture
def old(stored):
    with Site() as site:
        for flash in stored.glob("*.flash"):
            shutil.copy(flash, site.folder)
        yield site


def signs_with_the_stored_keys(stored, site, *tokens):
    checker = Checker()
    checker.add((stored / "default.pub").read_bytes(), b"image", (stored / "image.sig").read_bytes())
    site.unlock(1, tokens)
    for name in ("default", "boot"):
        public_key, signature = (stored / f"{name}.pub").read_bytes(), site.client.sign(b"new", name)
        leafsign.verify(public_key, b"new", signature)
        assert checker.add(public_key, b"new", signature)[0] == 1


def test_state_log_and_flash_open_and_their_reshare_finishes(stored, old):
    shutil.copytree(stored / "state", old.state)
    old.start().run("reshare", "--threshold", 2, "--shares", 2, *old.tokens(0, 1, new=(3, 4)))
    signs_with_the_stored_keys(stored, old, 3, 4)
    report = json.loads(old.run("audit", "verify", "--public-key", stored / "audit.pem", "--json").stdout)
    assert report["logs"] == 1 and sum(key["signatures"]["signed"] for key in report["keys"]) == 3
    assert not old.records("key")[2:]  # The stored caches were used.


def test_flash_alone_gives_the_same_public_keys(stored, old):
    old.start().run("recover", *old.tokens(1, 2))
    signs_with_the_stored_keys(stored, old, 1, 2)


def test_backup_alone_gives_the_same_public_keys(stored, site):
    shares = [word for share in stored.glob("backup-*") for word in ("--backup", share)]
    leaves = ["--next-leaf", "default=1", "--next-leaf", "boot=1"]
    site.run("recover", *shares, *leaves, "--threshold", 1, "--shares", 1, *site.tokens(new=[0]))
    signs_with_the_stored_keys(stored, site, 0)
