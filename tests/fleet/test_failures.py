"""An etcd that fails, loses what it had, or lies: signing may stop, and no leaf signs twice."""

import base64
import os
import signal
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from leafsign_core import codec
from leafsign_core.errors import DaemonError, LeafsignError
from leafsign_core.lms import hss
from leafsignd.keeper.witness.marks import Marks
from leafsignd.keeper.witness.runs import Run
from support.etcd import Etcd
from support.fleet import Fleet, post
from support.patched import patched
from support.pki import Pki
from support.site import Site, wait_until

CLAIM = base64.b64encode(b"/leafsign/1/" + bytes(64) + b"/requests/")[
    104:112
]  # As it stands in a transaction.


def number(answer):
    assert answer.status == 200, answer
    return hss.Signature.parse(answer.body).number


def health(site):
    try:
        return site.client._wire.json("GET", "/v1/health")["healthy"]
    except LeafsignError as error:
        return error.code


def test_without_a_quorum_signing_is_refused_and_then_resumes_with_the_lease_intact():
    with Etcd(3, options=["--heartbeat-interval=30", "--election-timeout=300"]) as etcd, Fleet(etcd) as fleet:
        (site,) = fleet.unlocked(1, witness=etcd.table(timeout_seconds=1))
        (leader,) = wait_until(lambda: {etcd.leader()} - {None})
        etcd.kill(leader)
        first = wait_until(lambda: (answer := post(site, b"a", "a")).status == 200 and answer)
        left, floor = site.key()["lease_remaining"], site.key()["next_leaf"]

        etcd.kill(other := (leader + 1) % 3)
        for request_id in ("b", None):
            answer = post(site, b"b", request_id)
            assert (answer.status, answer.code) == (503, "witness-unavailable")
        assert wait_until(lambda: health(site) is not True) and health(site) == "witness-unavailable"
        assert site.status()["witness"]["problem"] and not site.status()["locked"]
        assert b"leafsign_witness_available 0.0" in site.admin.request("GET", "/metrics").body
        assert post(site, b"a", "a").body == first.body  # This signer's own answer needs no witness.
        with pytest.raises(DaemonError, match="the witness is unavailable"):
            site.unlock()
        assert site.key()["next_leaf"] == floor

        etcd.start(leader, other, wait=False)
        waited = site.client.sign(b"b", request_id="b", wait=120)
        assert health(site) is True
        # Only the claim that was under way can be lost: the last node may have kept it for the new leader.
        assert left - site.key()["lease_remaining"] == hss.Signature.parse(waited).number - number(first) <= 2
        assert len(site.records("signature")) == 2 and not site.records("lock")


@pytest.fixture
def line(fleet):
    made = fleet.line()
    (made.site,) = fleet.unlocked(1, witness=fleet.etcd.table([made.endpoint], timeout_seconds=30))
    assert number(post(made.site, b"first")) == 0
    return made


def next_claim_is(line, fate):
    fates = iter([fate])
    line.fate = lambda request: next(fates, "pass") if CLAIM in request else "pass"


def test_leaf_whose_claim_got_no_answer_never_signs(line):
    next_claim_is(line, "lose-answer")
    assert number(post(line.site, b"small", "a")) == 2
    next_claim_is(line, "lose-answer")
    assert post(line.site, bytes(50_000), "b").code == "busy"
    assert number(post(line.site, bytes(50_000), "b")) == 4
    assert [record["leaves"][-1]["q"] for record in line.site.records("signature")] == [0, 2, 4]


def test_claim_that_was_fenced_off_costs_no_leaf_and_cannot_happen_later(line):
    for expected, message in enumerate((b"small", bytes(50_000)), 1):
        next_claim_is(line, "hold")
        assert number(post(line.site, message, str(expected))) == expected
        (late,) = line.deliver()
        assert b'"header"' in late and b'"succeeded"' not in late
    assert number(post(line.site, b"more")) == 3


def test_leaf_of_a_large_message_that_gave_up_waiting_goes_back_into_the_lease(fleet):
    line = fleet.line()
    (site,) = fleet.unlocked(1, witness=fleet.etcd.table([line.endpoint], timeout_seconds=1))
    assert number(post(site, b"first")) == 0

    def cut_at_the_claim(request):
        line.is_cut = CLAIM in request
        return "lose-request" if line.is_cut else "pass"

    line.fate = cut_at_the_claim
    assert post(site, bytes(50_000), "a").code == "witness-unavailable"
    line.fate, line.is_cut = lambda request: "pass", False
    wait_until(lambda: health(site) is True)
    assert number(post(site, b"next")) == 1


def test_lock_in_the_middle_of_a_claim_is_no_fault(fleet):
    """Two requests share the claim of a new tree's first leaves."""
    line = fleet.line()
    (site,) = fleet.unlocked(1, witness=fleet.etcd.table([line.endpoint], timeout_seconds=30))
    wait_until(lambda: fleet.contents("/marks"))
    holding, sent = threading.Event(), threading.Event()

    def fate(request):
        holding.set()
        sent.wait()
        if CLAIM in request:
            site.admin.json("POST", "/v1/lock")
        return "pass"

    line.fate = fate
    holding.wait()
    with ThreadPoolExecutor(2) as pool:
        asked = [pool.submit(post, site, b"a", request_id) for request_id in "ab"]
        time.sleep(0.3)
        sent.set()
    assert [each.result().code for each in asked] == ["locked", "locked"]
    assert site.status()["problem"] is None


@pytest.mark.parametrize("how", ["emptied", "restored"])
def test_witness_that_lost_its_memory_is_noticed_and_lowers_nothing(own_fleet, how):
    etcd = own_fleet.etcd
    (running,), stopped = own_fleet.unlocked(1), own_fleet.add()
    snapshot = etcd.snapshot() if how == "restored" else None
    stopped.unlock()
    assert [number(post(site, b"a")) for site in (running, stopped)] == [0, 32]
    stopped.stop()
    etcd.restore(snapshot)

    answer = post(running, b"b")
    assert answer.code == "locked" and how in answer.detail
    assert how in running.status()["problem"] and len(running.records("signature")) == 1
    wait_until(lambda: how in (running.records("witness")[1:] or [{}])[0].get("problem", ""))
    own = [run for run in own_fleet.runs(running) if run["signer"] == running.status()["signer"]["id"]]
    assert [run["state"] for run in own] == ["stopped", "locked"]  # No snapshot finds its record again.

    stopped.start()
    wait_until(lambda: "have been put back" in stopped.log())
    assert "emptied or restored" in stopped.records("witness")[-1]["problem"]
    (marks,) = (codec.decode(Marks, each) for each in own_fleet.contents("/marks").values())
    assert marks.keys[0].top.mark == stopped.key()["next_leaf"] == 2
    running.unlock()
    assert number(post(running, b"b")) == 64


def test_another_cluster_with_the_same_data_is_not_the_witness(own_fleet):
    (site,), etcd = own_fleet.unlocked(1), own_fleet.etcd
    post(site, b"a")
    os.kill(keeper := site.processes()["keeper"], signal.SIGSTOP)
    etcd.token = "another"
    etcd.restore(etcd.snapshot())
    os.kill(keeper, signal.SIGCONT)
    answer = post(site, b"b")
    assert answer.code == "locked" and "another etcd cluster" in answer.detail


def test_ousted_signer_counts_as_having_no_witness_until_it_has_joined_again(line, fleet):
    """So no unlock opens, whose trees would be named for the run that its twin goes on with."""
    ((name, value),) = fleet.contents("/runs/").items()
    line.fate = lambda request: "lose-request" if b"range_end" in request else "pass"
    fleet.etcd.put(name, codec.encode(replace(codec.decode(Run, value), count=1 << 20)))
    wait_until(lambda: "another copy" in (line.site.status()["problem"] or ""))
    assert line.site.status()["witness"]["cluster"] is None
    line.fate = lambda request: "pass"
    line.site.unlock()
    assert number(post(line.site, b"a")) == 32


def test_whoever_writes_to_etcd_cannot_use_a_key_up(fleet):
    (site,) = fleet.unlocked(1)
    post(site, b"a")
    ((name, value),) = fleet.contents("/marks").items()
    (leased,) = codec.decode(Marks, value).keys
    forged = Marks((replace(leased, top=replace(leased.top, mark=1023)),))
    for floor, false in enumerate((codec.encode(forged), b"\xff no record"), 2):
        fleet.etcd.put(name, false)
        site.unlock()
        assert site.key()["next_leaf"] == floor


def test_witness_over_mutual_tls(tmp_path):
    pki, other = Pki(tmp_path / "ours"), Pki(tmp_path / "other")
    with Etcd(tls=pki) as etcd, Fleet(etcd) as fleet:
        (site,) = fleet.unlocked(1)
        assert number(post(site, b"a", "a")) == 0
        certificate, key = other.issue("signer")
        wrong = {
            "not from `ca`": etcd.table(ca=other.ca, timeout_seconds=1),
            "refused this signer's certificate|connection broke": etcd.table(
                certificate=certificate, key=key, timeout_seconds=1
            ),
        }
        for cause, table in wrong.items():
            site.config.write_text(table)
            with pytest.raises(DaemonError, match=cause):
                site.restart().unlock()


def test_daemon_that_cannot_use_its_witness_does_not_start(tmp_path):
    table = '[witness]\nendpoints = ["https://127.0.0.1:1"]\n'
    (tmp_path / "text").write_text("no certificate")
    cases = [
        (table + f'ca = "{tmp_path}/none"', (), "No such file"),
        (table + f'certificate = "{tmp_path}/text"', (), "not PEM"),
        (table, patched("import sys; sys.modules['etcd3gw'] = None"), "`fleet` extra"),
    ]
    for config, wrapper, cause in cases:
        with Site() as site:
            site.config.write_text(config)
            done = subprocess.run([*wrapper, *site.command()], capture_output=True, text=True, timeout=60)
            assert done.returncode == 2 and cause in done.stderr and "Traceback" not in done.stderr


def test_reload_cannot_take_the_witness_away(fleet):
    (site,) = fleet.unlocked(1)
    site.reload("")
    assert "a reload cannot change the [witness] table" in site.log()
    assert number(post(site, b"a", "a")) == 0 and fleet.contents("/requests/")
