"""No holder, and no script, can use a key or a token up; and the log knows which leaves are gone."""

import signal

import pytest

from custody.steps import as_json, listed, ports, signs
from leafsign_core import audit
from support.site import PIN, Site
from support.terminal import at_terminal

LEAVES = 1024


def test_one_holder_cannot_use_a_key_up_for_the_others(site):
    public_key = site.init("10/2").client.public_key()
    site.run("unlock", "--signatures", LEAVES, *site.tokens(0))
    said = site.run("cancel").stderr
    assert "for 4 signatures" in site.run("unlock", *site.tokens(1, 2)).stdout
    assert 'wasted 1,024 signatures of key "default" on token "holder 1" only' in said
    assert site.key()["next_leaf"] == 4
    assert "far ahead" in site.run("unlock", *site.tokens(0, 1), status=7).stderr
    site.run("cancel")
    signs(site, public_key, 1, 2)
    assert site.key()["next_leaf"] <= LEAVES // 16


@pytest.mark.parametrize(
    ("shares", "others"),
    [(3, (1, 2)), pytest.param(2, (0, 1), marks=pytest.mark.long)],
    ids=["2 of 3", "2 of 2"],
)
def test_unlocks_with_no_quorum_cost_a_sixteenth_however_often_they_are_repeated(site, shares, others):
    site.init("10/2", shares=shares)
    endings = (lambda: site.run("cancel"), lambda: site.restart(signal.SIGKILL), lambda: site.run("lock"))
    for turn, signatures in enumerate((30, 30, 30, 4, 4, 900)):
        site.run("unlock", "--signatures", signatures, *site.tokens(0), status=None)
        endings[turn % 3]()
    site.run("unlock", "--signatures", 1, *site.tokens(*others))
    assert site.key()["next_leaf"] <= LEAVES // 16 + 1 and site.client.sign(b"image")


def test_one_of_two_holders_cannot_use_a_key_up(site):
    site.init("10/2", shares=2).run("unlock", "--signatures", LEAVES, *site.tokens(0))
    said = site.run("cancel").stderr
    assert "for 4 signatures" in site.run("unlock", *site.tokens(0, 1)).stdout
    assert "no leaf was wasted" in said and site.key()["next_leaf"] == 4


def test_lock_and_cancel_say_what_they_wasted(site):
    site.init("10/2").unlock(10)
    site.client.sign(b"image")
    assert 'wasted 9 signatures of key "default"' in site.run("lock").stderr
    assert "no leaf was wasted" in site.run("lock").stderr
    for command in ("cancel", "lock"):
        site.run("unlock", "--signatures", 7, *site.tokens(0))
        said = site.run(command).stderr
        assert 'wasted 7 signatures of key "default"' in said and "no leaf" not in said
    site.run("unlock")
    assert "no leaf was wasted" in site.run("cancel").stderr


def test_stale_pin_file_never_blocks_a_token(site):
    stale = [*ports(site.init("10/2"), 0), "--pin-file", site.file("stale", b"last year's")]
    commands = [["unlock"], ["token", "check"], ["unlock"], ["unlock"], ["unlock"]]
    for command in commands:
        site.run(*command, *stale, status=7)
    assert listed(site, 0)[0]["tries"] == 2
    for command in (["unlock", "--wait"], ["token", "change-pin", "--new-pin-file", site.rack.pin_file]):
        assert "leafsign token check" in site.run(*command, *stale, status=7).stderr
    at_terminal(site, ["token", "check", *ports(site, 0)], ("(2 tries left)", PIN))
    site.unlock()


def next_safe_leaf(site, *logs):
    (account,) = as_json(site, "audit", "verify", *logs)["keys"]
    return account["next_safe_leaf"]


def test_next_safe_leaf_is_never_below_a_mark_in_the_log(site):
    site.init("10/2").unlock(4)
    with Site(site.rack) as standby:
        standby.start().run("recover", *site.tokens(0, 1))
        standby.unlock(40)
    site.run("unlock", *site.tokens(0))
    site.run("cancel")
    (record,) = site.records("rollback")
    assert next_safe_leaf(site) >= record["mark"] == 44


def test_next_safe_leaf_counts_a_mark_that_the_first_release_recorded(site):
    site.init("10/2").unlock(4)
    site.stop()
    last = site.records()[-1]
    record = {name: last[name] for name in ("v", "log", "time")} | {
        "seq": last["seq"] + 1,
        "prev": last["hash"],
    }
    record |= {
        "event": "rollback",
        "ceremony": "0" * 32,
        "text": "",
        "key": "default",
        "floor": 4,
        "mark": 44,
    }
    assert next_safe_leaf(site, site.state) == 4
    with open(max(site.state.glob("audit-*")), "ab") as log:
        log.write(audit.seal(audit.members(record))[0])
    assert next_safe_leaf(site, site.state) == 44
