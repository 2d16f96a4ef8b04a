"""What a release stored must open in every later one. The files in release-* are never to be rewritten.

The first two are throwaway 2-of-3 keyrings, stopped halfway through a reshare to tokens 3 and 4, with token 0
retired. The third has a summary, and the records of a batch. The fourth has tokens that are anchored in the
emulator's state beside them: 0 wholly, with one wrong PIN counted, and 1 before its PIN has followed. The fifth
is a log with its indexes, a reused signature, and a file that was rotated from outside. The sixth has an
imported key on a disk, in a backup, and on two tokens, of which 1 is anchored in the emulator's state beside it.
The seventh has a witness on a disk and on three tokens, of which 2 is anchored in the same way.
"""

import base64
import contextlib
import json
import os
import shutil
from datetime import datetime
from pathlib import Path

import pytest

import leafsign
from leafsign_core import audit_index
from leafsign_core.storage import Folder
from leafsign_core.terms import Proposal
from leafsignd.keeper.audit import AuditLog
from leafsignd.keeper.retries import first_answer
from leafsignd.keeper.state_folder import StateFolder
from leafsignd.keeper.summary import Summary
from leafsignd.policy import Caller, KeyPolicy, Policy
from support.checker import Checker
from support.command import leafsign as command
from support.site import Site
from support.swtpm import Swtpm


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


def test_summary_gives_its_quota_and_its_batch():
    stored, rules = Path(__file__).parent / "release-3", KeyPolicy(quota=5)
    with Site() as site:
        folder = Folder(os, str(shutil.copytree(stored / "state", site.state)))
        then = datetime.fromisoformat(site.records()[-1]["time"]).timestamp()
        log = AuditLog(folder, lambda: then, 1 << 20)
        summary = Summary(folder, log, lambda: then, Policy({"default": rules}))
        assert summary.unsaved == 0  # Nothing came from the log instead.
        assert summary.quotas.allowance("default", Caller(0), rules, then, 5) == 2
        signature, _ = first_answer(summary.retries.find(0, "lot 1", 2), {})
        leafsign.verify((stored / "default.pub").read_bytes(), b"c", signature)
        site.start().run("audit", "verify", "--public-key", stored / "audit.pem")


def test_anchored_flash_opens_in_its_tpm():
    stored = Path(__file__).parent / "release-4"
    with Swtpm() as tpm, Site() as site:
        tpm.reboot((stored / "tpm.state").read_bytes())
        site.rack.tpm = tpm
        shutil.copytree(stored / "state", site.state)
        for flash in stored.glob("*.flash"):
            shutil.copy(flash, site.folder)
        assert [each["anchored"] for each in site.start().status()["keyring"]["confirmations"]] == [
            True,
            False,
        ]
        listed = json.loads(site.run("token", "list", *site.tokens(0, 1)[:4], "--json").stdout)
        assert [(each["tries"], each["moving_to_tpm"]) for each in listed] == [(4, False), (5, True)]
        site.unlock(1)
        public_key, signature = (stored / "default.pub").read_bytes(), site.client.sign(b"new")
        leafsign.verify(public_key, b"new", signature)
        assert Checker().add(public_key, b"new", signature)[0] == 1


def test_indexed_and_rotated_log_is_verified_and_searched(tmp_path):
    stored = Path(__file__).parent / "release-5"
    with open(stored / "state/audit-000002.jsonl", "rb") as file:
        assert audit_index.load(Folder(os, str(stored / "state")), file)
    report = command("audit", "verify", stored / "state", "--public-key", stored / "audit.pem", "--json")
    assert json.loads(report.stdout)["keys"][0]["signatures"]["signed"] == 6
    (tmp_path / "fw.bin").write_bytes(b"image")
    (record,) = json.loads(command("audit", "find", tmp_path / "fw.bin", stored / "state", "--json").stdout)
    assert (record["file"], base64.b64decode(record["signature"])) == (
        "fw.bin",
        (stored / "fw.bin.sig").read_bytes(),
    )


@pytest.mark.parametrize("source", ["disk", "flash", "backup"])
def test_imported_key_goes_on_from_each_place_that_stores_it(source):
    stored = Path(__file__).parent / "release-6"
    with Swtpm() as tpm, Site() as site:
        if source == "disk":
            shutil.copytree(stored / "state", site.state)
        site.start()
        if source == "backup":
            shares = [word for share in stored.glob("backup-*") for word in ("--backup", share)]
            leaves = ["--next-leaf", "default=1", "--next-leaf", "rom=4"]
            site.run("recover", *shares, *leaves, "--threshold", 2, "--shares", 2, *site.tokens(new=[0, 1]))
        else:
            for flash in stored.glob("*.flash"):
                shutil.copy(flash, site.folder)
            site.rack.ports(0)
            tpm.reboot((stored / "tpm.state").read_bytes())
            site.rack.tpm = tpm
        if source == "flash":
            site.run("recover", *site.tokens(0, 1))
        site.unlock(1, keys=("rom",))
        public_key, signature = (stored / "rom.pub").read_bytes(), site.client.sign(b"new", "rom")
        leafsign.verify(public_key, b"new", signature)
        assert Checker().add(public_key, b"new", signature) == [4]


def test_keyring_keeps_its_witness_and_the_signed_mark():
    keyring = StateFolder(Folder(os, str(Path(__file__).parent / "release-7/state"))).require()
    mark = keyring.named("default").witnessed
    assert keyring.witness.cluster.hex() == "c1057e12c1057e12" and keyring.witness.binds(keyring.share_set)
    assert mark.mark == 2 and mark.is_genuine(keyring.share_set.keyring)


@pytest.mark.parametrize("source", ["disk", "flash", "anchored flash"])
def test_stored_witness_is_required_until_it_is_dropped(source):
    stored, cluster = Path(__file__).parent / "release-7", "c1057e12c1057e12"
    with contextlib.ExitStack() as stack:
        tpm = stack.enter_context(Swtpm()) if source == "anchored flash" else None
        site, last = stack.enter_context(Site()), 2 if tpm else 1
        for flash in stored.glob("*.flash"):
            shutil.copy(flash, site.folder)
        site.rack.ports(0)
        if tpm:
            tpm.reboot((stored / "tpm.state").read_bytes())
            site.rack.tpm = tpm
        tokens, info = site.tokens(0, last), ["token", "info", *site.tokens(last)[:2]]
        if source == "disk":
            shutil.copytree(stored / "state", site.state)
        site.start()
        if source != "disk":
            site.ceremony(Proposal("recover"), 0, last)
        assert f"witness:  {cluster}" in site.run(*info).stdout
        assert (
            json.loads(site.run("unlock", *tokens, "--json", status=4).stdout)["code"] == "witness-required"
        )
        assert f"dropped witness {cluster}" in site.run("witness", "drop", *tokens).stdout
        assert "witness:  dropped" in site.run(*info).stdout
        site.unlock(1, (0, last))
        public_key, signature = (stored / "default.pub").read_bytes(), site.client.sign(b"new")
        leafsign.verify(public_key, b"new", signature)
        assert Checker().add(public_key, b"new", signature) == [2]
