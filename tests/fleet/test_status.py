"""What `status` and `audit verify` say about the witness, when it is there and when it is not."""

import json
import signal

from leafsign.cli import status_fleet
from leafsign_core.runs import Anchor, Fleet, HeldLease, Run
from support.site import wait_until

PARAMS = "5/2,5/2"
RUN = Run(
    "ab" * 32, 1, "signer-1", "unlocked", "2030-01-01T00:00:00+00:00", 0.5, False, (), Anchor("1", 1, "2")
)


def listed(site):
    return json.loads(site.run("status", "--fleet", "--json").stdout)["fleet"]["signers"]


def test_fleet_lists_each_signers_newest_run_with_its_leases(fleet):
    a, b = fleet.add(params=PARAMS), fleet.add()
    fleet.await_anchor(b)
    b.restart()
    a.unlock(40)
    a.client.sign(b"one")
    wait_until(lambda: [lease["left"] for run in fleet.runs() for lease in run["leases"]] == [39])
    fleet.await_anchor(b)
    ids = [site.status()["signer"]["id"] for site in (a, b)]
    assert len(fleet.runs()) == 3 and sorted(run["signer"] for run in listed(b)) == sorted(ids)
    done = a.run("status", "--fleet", "--check")
    own, other = (
        next(line.split() for line in done.stdout.splitlines() if line.startswith(each[:16])) for each in ids
    )
    assert (own[1], own[4], own[-3:]) == ("(this)", "unlocked", ["default", "0-1", "39"])
    assert (other[3], other[-3:]) == ("locked", ["-"] * 3) and not done.stderr
    cluster = a.status()["witness"]["cluster"]
    assert f"witness:  etcd cluster {cluster} at {fleet.etcd.endpoints[0]}\n" in done.stdout
    assert "the keyring requires it" in done.stdout


def test_unreachable_or_unconfigured_witness_is_never_taken_for_a_check(own_fleet):
    site = own_fleet.add(params=PARAMS)
    site.unlock(5)
    own_fleet.etcd.kill(0)
    wait_until(lambda: site.status()["witness"]["problem"])
    assert "not usable: " in site.run("status").stdout
    for command in (("status", "--fleet"), ("audit", "verify", "--fleet", site.state)):
        assert json.loads(site.run(*command, "--json", status=6).stdout)["code"] == "witness-unavailable"
    done = site.run("audit", "verify")
    assert "anchors: not checked" in done.stdout and "a cut tail could go unseen" in done.stderr
    site.config.write_text("")
    site.restart(signal.SIGKILL)
    assert site.run("status").stderr.count("requires the witness") == 1
    anchors = json.loads(site.run("audit", "verify", "--json").stdout)["anchors"]
    assert not anchors["checked"] and "no [witness] table" in anchors["problem"]


def test_without_a_witness_nothing_is_said_of_one(site):
    site.init("5/2")
    for command in (["status"], ["audit", "verify"], ["audit", "verify", "--json"]):
        done = site.run(*command)
        assert "witness" not in done.stdout + done.stderr and "anchors" not in done.stdout + done.stderr
    for command in (("status", "--fleet"), ("audit", "verify", "--fleet"), ("audit", "anchors")):
        assert json.loads(site.run(*command, "--json", status=2).stdout)["code"] == "no-witness"
    site.run("audit", "verify", "--accept-loss", "0" * 64, status=2)


def test_older_run_is_listed_only_while_it_is_alive(capsys):
    killed, stopped = RUN._replace(silent_seconds=600), RUN._replace(run=2, state="stopped")
    clone, newest = RUN._replace(run=3), RUN._replace(run=4, silent_seconds=7300)
    current = Fleet("c", [killed, stopped, clone, newest]).current()
    assert current.runs == [clone, newest]
    status_fleet.say_fleet(current, "")
    (warning,) = capsys.readouterr().err.splitlines()
    assert 'signer abababababababab on "signer-1" has been silent for 2 h' in warning


def test_text_from_etcd_cannot_steer_the_terminal_or_pose_as_a_row(capsys):
    text = 'x"  locked\n\x1b[2J\u202e' + "y" * 5000
    run = RUN._replace(host=text, state=text, silent_seconds=60, leases=(HeldLease(text, 0, 1, 1),))
    status_fleet.say_fleet(Fleet("c", [run]), "")
    printed = "".join(capsys.readouterr())
    assert printed.replace("\n", "").isprintable() and printed.count("\n") == 4 and len(printed) < 1000
    assert printed.count('"x\\" locked') == 4
