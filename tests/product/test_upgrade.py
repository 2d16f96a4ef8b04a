"""What the released programs left behind, made here by those programs, works under this tree's."""

import functools
import json
import shutil
import subprocess

import pytest

from leafsign_core.errors import LeafsignError
from leafsign_core.terms import Proposal
from support.release import MixedSite, released_bin, released_keyring

RESHARE = ["reshare", "--threshold", 2, "--shares", 3]
NEW = (1, 3, 4)  # Token 1 stays.


@pytest.fixture
def history():
    return released_keyring()[1].copy()


@pytest.fixture
def stopped():
    """A site with the release's state folder and flash, and nothing running."""
    with MixedSite() as site:
        yield site.load(released_keyring()[0])


def recover(site, *tokens):
    assert site.ceremony(Proposal("recover"), *tokens).state == "done"


def finished(site, *arguments):
    report = json.loads(site.run(*arguments, "--json").stdout)
    assert report["state"] == "done", report
    return report["result"]


def title(path):
    return path.read_bytes().partition(b"\n")[0].decode()


def stored(site):
    files = [*site.state.iterdir(), *site.folder.glob("*.flash")]
    return {path.name: path.read_bytes() for path in files}


def test_state_flash_and_log_upgrade_in_place(stopped, history):
    site, keyring = stopped, stopped.state / "keyring"
    before = keyring.read_bytes()
    site.upgrade()
    assert keyring.read_bytes() == before and not site.status()["signer"]["certified"]
    assert (site.state / "identity").stat().st_mode & 0o777 == 0o600
    assert "trusts it from now on" in site.run("unlock", "--signatures", 1, *site.tokens(0, 1)).stderr
    assert history.sign(site) == 2 and site.status()["signer"]["certified"]
    assert [title(site.rack.flash(n)) for n in range(3)] == [f"leafsign flash {v}" for v in (4, 4, 1)]
    assert title(keyring) == "leafsign keyring 4"
    assert history.unlock_and_sign(site.restart(), 2, 0) == 3  # Token 2 was absent.

    audit_key = released_keyring()[0] / "audit.pem"
    report = json.loads(site.run("audit", "verify", "--public-key", audit_key, "--json").stdout)
    (key,) = report["keys"]
    assert (report["logs"], key["signatures"]["signed"], key["next_safe_leaf"]) == (1, 4, 4)
    assert len(site.records("key")) == 1  # The release's cache was used.


@pytest.mark.long
def test_reshare_binds_version_1_shares_to_the_same_tokens(stopped, history):
    site = stopped.upgrade()
    assert "shares are of version 1" in site.run("status").stdout
    result = finished(site, *RESHARE, *site.tokens(0, 1, new=(0, 1, 2)))
    assert result["holders"] == ["holder 1", "holder 2", "holder 3"]
    assert site.status()["keyring"]["tokens_certified"]
    assert history.unlock_and_sign(site, 0, 2) == 2


@pytest.mark.long
def test_released_backup_restores(history):
    shares = sorted((released_keyring()[0] / "backup").iterdir())
    with MixedSite() as site:
        restore = ["recover", "--backup", shares[0], "--backup", shares[2], "--next-leaf", "default=2"]
        finished(site.upgrade(), *restore, "--threshold", 2, "--shares", 2, *site.tokens(new=(3, 4)))
        assert history.unlock_and_sign(site, 3, 4) == 2


# One-port reshares under the release: the tokens in the order that they come, and what has happened after some.
LEAVERS_RETIRE = [
    (0, None),
    (2, "approved"),
    (3, "one staged"),
    (1, None),
    (4, "staged"),
    (0, "one retired"),
    (2, "disk has the new set"),
    (3, "one in force"),
    (1, "two in force"),
    (4, "all in force"),
    (0, "one erased"),
]
STAYER_RETIRES_FIRST = [(1, "stayer retired"), (0, "stayer retired, disk has the new set")]
STAYER_RETIRES_LAST = [(0, None), (1, "stayer in force")]


def take_turns(site, turns, folder):
    for number, stop in turns:
        site.run("join", *site.tokens(number))
        if stop:
            site.save(folder / stop)


@functools.cache
def reshare_stops(*, stayer_retires=False):
    """A folder with a copy of the disk and the flash at each stop."""
    folder = released_bin() / f"stops-{stayer_retires}"
    for turns in (STAYER_RETIRES_FIRST, STAYER_RETIRES_LAST) if stayer_retires else (LEAVERS_RETIRE,):
        with MixedSite() as site:
            site.load(released_keyring()[0]).start()
            site.run(*RESHARE, *site.tokens(new=NEW))
            if stayer_retires:
                site.run("join", *site.tokens(0, 1))
                site.run("join", *site.tokens(3, 4))
            else:
                site.save(folder / "named")
            take_turns(site, turns, folder)
    return folder


# At each stop: the tokens' states; the tokens that recover a lost disk; and a quorum to try before the reshare is
# finished, with the disk kept and with it lost.
STOPS = {
    "named": ("ready ready ready blank blank", (0, 2), None, None),
    "approved": ("ready ready ready blank blank", (0, 2), None, None),
    "one staged": ("ready ready ready staged blank", (0, 2), None, None),
    "staged": ("ready ready ready staged staged", (0, 1), (0, 1), None),
    "one retired": ("retired ready ready staged staged", (0, 2), (1, 2), (1, 2)),
    "disk has the new set": ("retired ready retired staged staged", (0, 2), (3, 4), None),
    "one in force": ("retired ready retired ready staged", (3, 4), (4, 1), (4, 1)),
    "two in force": ("retired ready retired ready staged", (0, 2), (4, 1), (1, 3)),
    "all in force": ("retired ready retired ready ready", (1, 4), None, (3, 4)),
    "one erased": ("erased ready retired ready ready", (3, 4), None, None),
    "stayer retired": ("ready retired ready staged staged", (1, 2), (0, 2), (0, 2)),
    "stayer retired, disk has the new set": ("retired retired ready staged staged", (0, 1), (1, 3), None),
    "stayer in force": ("retired ready ready staged staged", (1, 3), (3, 4), (3, 4)),
}
QUICK = [("one in force", "lost")]  # The stored files of release-1 have "one retired".


def upgraded_at(site, stop, disk):
    site.load(reshare_stops(stayer_retires=stop.startswith("stayer")) / stop, disk=disk == "kept").upgrade()
    states, recovering = STOPS[stop][:2]
    ports = site.tokens(*range(5))[:-2]
    listed = json.loads(site.run("token", "list", *ports, "--json").stdout)
    assert [each["state"] for each in listed] == states.split()
    if disk == "lost":
        recover(site, *recovering)
    return site


@pytest.mark.parametrize(
    ("stop", "disk"),
    [
        pytest.param(stop, disk, marks=() if (stop, disk) in QUICK else pytest.mark.long)
        for stop in STOPS
        for disk in ("kept", "lost")
    ],
)
def test_same_command_finishes_a_reshare_of_the_release(stop, disk, history):
    with MixedSite() as site:
        upgraded_at(site, stop, disk)
        finished(site, *RESHARE, *site.tokens(0, 1, 2, new=NEW))
        assert history.unlock_and_sign(site, 3, 4) == 2
        with pytest.raises(LeafsignError):
            site.unlock(1, (0, 2))


@pytest.mark.parametrize(
    ("stop", "disk", "quorum"),
    [
        pytest.param(stop, disk, quorum, marks=() if stop == "disk has the new set" else pytest.mark.long)
        for stop, (_, _, *quorums) in STOPS.items()
        for disk, quorum in zip(("kept", "lost"), quorums, strict=True)
        if quorum
    ],
)
def test_a_quorum_signs_before_the_reshare_is_finished(stop, disk, quorum, history):
    with MixedSite() as site:
        first = history.unlock_and_sign(upgraded_at(site, stop, disk), *quorum)
        finished(site, *RESHARE, *site.tokens(0, 1, 2, new=NEW))
        recover(site.lose_disk(), 4, 3)
        assert history.unlock_and_sign(site, 3, 4) > first >= 2


@pytest.mark.long
def test_finishing_a_minority_reshare_of_the_release_goes_beyond_what_its_new_set_signed(stopped, history):
    site, command = stopped.start(), ["reshare", "--threshold", 2, "--shares", 4, "--allow-minority-quorum"]
    site.run(*command, *site.tokens(new=(3, 4, 5, 6)))
    for turn in ((0, 1), (3, 4, 5, 6), (0, 1), (3, 4)):
        site.run("join", *site.tokens(*turn))
    site.run("cancel")
    assert history.unlock_and_sign(site, 3, 4) == 2
    recover(site.upgrade().lose_disk(), 0, 1)
    assert "more token" in site.run(*command, *site.tokens(0, 1, new=(5, 6))).stdout
    finished(site, "join", *site.tokens(0, 1, 4, 5, 6))
    assert history.unlock_and_sign(site, 5, 6) == 3


def test_standby_of_the_release_needs_recover_once_tokens_have_served_the_primary(stopped, history):
    primary = stopped
    with MixedSite(primary.rack) as standby:
        standby.start().run("recover", *standby.tokens(0, 1))
        assert history.unlock_and_sign(standby, 0, 1) == 2
        assert history.unlock_and_sign(primary.upgrade(), 0, 1) == 3
        refused = standby.upgrade().run("unlock", *standby.tokens(1, 2), status=7).stderr
        assert "not certified" in refused and "leafsign recover" in refused
        recover(standby, 1, 2)
        assert history.unlock_and_sign(standby, 1, 2) == 4
        assert history.unlock_and_sign(primary, 2, 0) == 5
        assert len(standby.records("key")) == 1  # Its tree was not built again.
        assert "no leaf signed twice" in primary.run("audit", "verify", primary.state, standby.state).stdout


@pytest.mark.parametrize("copied", ["before the upgrade", "after it"])
def test_copy_of_the_keyring_unlocks_no_other_daemon(stopped, history, copied):
    site = stopped.upgrade()
    history.unlock_and_sign(site, 0, 1)
    source = site.state if copied == "after it" else released_keyring()[0] / "state"
    with MixedSite(site.rack, old=False) as other:
        other.state.mkdir(0o700)
        shutil.copy(source / "keyring", other.state)
        other.start()
        before = [site.rack.flash(number).read_bytes() for number in (0, 1)]
        # Token 2 has not met the real signer, but every quorum has a token that has.
        for quorum in ((0, 1), (2, 0)):
            other.run("unlock", *other.tokens(*quorum), status=4 if copied == "after it" else 7)
        assert other.status()["locked"]
        assert [site.rack.flash(number).read_bytes() for number in (0, 1)] == before
    assert history.unlock_and_sign(site, 2, 1) > 2


@pytest.mark.long
def test_state_backup_from_before_the_upgrade_is_restored_with_recover(stopped, history):
    site = stopped.upgrade()
    history.unlock_and_sign(site, 0, 1)
    site.stop()
    shutil.rmtree(site.state)
    shutil.copytree(released_keyring()[0] / "state", site.state)
    assert "leafsign recover" in site.start().run("unlock", *site.tokens(1, 2), status=7).stderr
    recover(site, 1, 2)
    assert history.unlock_and_sign(site, 1, 2) == 3


def test_recover_still_stops_at_a_token_that_is_far_ahead(stopped):
    site = stopped.upgrade()
    site.unlock(100, (1, 2))
    assert "far ahead" in site.lose_disk().run("recover", *site.tokens(0, 1), status=7).stderr


def test_old_command_is_told_to_upgrade_before_any_pin(stopped, history):
    site = stopped.upgrade(tokens=False)
    site.rack.upgrade(1)
    old_token, new_token = site.tokens(0)[:2], site.tokens(1)[:2]
    before = [site.rack.flash(number).read_bytes() for number in (0, 1)]
    for command in (["unlock"], ["join"], ["share", "export", "--out", "safe"]):
        assert "older than the daemon" in site.run_old(*command, *old_token, status=2).stderr
    assert "upgrade leafsign" in site.run_old("token", "check", *new_token, status=7).stderr
    assert [site.rack.flash(number).read_bytes() for number in (0, 1)] == before

    # A build machine's command need not be upgraded.
    site.unlock(1, (0, 1))
    site.run_old("sign", site.file("image", b"image"))
    site.run_old("key", "export", "default", "-o", "default.pub")
    assert (site.folder / "default.pub").read_bytes() == history.public_key


def test_new_command_and_new_token_refuse_the_old_daemon_before_any_pin(stopped):
    site = stopped.start()
    site.rack.upgrade(0)
    before = site.rack.flash(0).read_bytes()
    assert "upgrade leafsign" in site.run_old("unlock", *site.tokens(0)[:2], status=7).stderr
    site.old = False
    assert "this command's release" in site.run("unlock", *site.tokens(0)[:2], status=2).stderr
    assert site.rack.flash(0).read_bytes() == before
    site.env["LEAFSIGN_ADMIN_SOCKET"] = ""  # As on a build machine that was upgraded first.
    assert "locked" in site.run("status").stdout


def test_old_programs_leave_new_files_untouched(stopped, history):
    site = stopped.upgrade()
    history.unlock_and_sign(site, 0, 1)
    site.stop()
    site.rack.unplug(0, 1)
    before, site.old = stored(site), True
    token = [released_bin() / "leafsign-token", "serve", site.rack.flash(0), "--link", site.folder / "link"]
    for command in (site.command(), token):
        done = subprocess.run(command, capture_output=True, text=True, timeout=60)
        assert done.returncode and "format version that this release does not know" in done.stderr
    assert stored(site) == before
