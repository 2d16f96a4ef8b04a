"""`audit verify` and its relatives, on the logs and anchors that real signers leave."""

import base64
import json
import os
import shutil
import signal
from types import SimpleNamespace

import pytest

from leafsign_core import audit
from support.fleet import Fleet
from support.site import Site

PARAMS = "5/2,5/2"


def verify(site, *arguments, status=0):
    return json.loads(site.run("audit", "verify", "--json", *arguments, status=status).stdout)


def kinds(result):
    return [(each["kind"], each["fault"]) for each in result["anchors"]["findings"]]


def signed(result):
    return result["keys"][0]["signatures"]["signed"]


def short_id(site):
    return site.status()["signer"]["id"][:16]


def written(site, name, records):
    """As a log. Whoever can hash can write it, though no checkpoint after a change will verify."""
    head, lines = records[0]["prev"], []
    for seq, record in enumerate(records, records[0]["seq"]):
        fields = {name: value for name, value in record.items() if name != "hash"}
        line, head = audit.seal(audit.members({**fields, "seq": seq, "prev": head}))
        lines.append(line)
    return site.file(name, b"".join(lines))


def before(records, **fields):
    """Those before the first that has these fields."""
    return records[: next(n for n, each in enumerate(records) if fields.items() <= each.items())]


def saved_anchors(site, name="anchors.json"):
    return site.file(name, site.run("audit", "anchors", "--json").stdout.encode())


@pytest.fixture(scope="module")
def pair(shared_etcd):
    """Each of two signers has signed once, and the first has also made a signature that both handed out."""
    with Fleet(shared_etcd) as fleet:
        a, b = fleet.unlocked(2, signatures=20, params=PARAMS)
        a.client.sign(b"first")
        b.client.sign(b"second")
        shared = a.client.sign(b"both", request_id="job 7")
        assert b.client.sign(b"both", request_id="job 7") == shared
        for site in (a, b):
            verify(site)  # Its checkpoint is the last record that the daemon has any reason to write.
            fleet.await_anchor(site)
        yield SimpleNamespace(a=a, b=b, fleet=fleet, shared=shared)


def test_whole_logs_hold_every_anchor_and_account_for_each_signature_once(pair):
    for logs in ((pair.a.state, pair.b.state), (pair.b.state, pair.a.state)):
        result = verify(pair.a, "--fleet", *logs)
        assert signed(result) == 3 and kinds(result) == [] and len(result["anchors"]["signers"]) == 2
        assert result["anchors"]["held"] == result["anchors"]["anchors"] >= 2
    assert "found, for 1 signer\n" in pair.b.run("audit", "verify").stdout
    assert "anchors" not in verify(pair.a, pair.a.state)


def test_missing_signers_log_fails_and_is_named(pair):
    host = pair.fleet.runs()[0]["host"]
    for logs in ([pair.a.state], []):
        said = pair.a.run("audit", "verify", "--fleet", *logs, status=1).stderr
        assert f'of signer {short_id(pair.b)} on "{host}" is missing' in said


def test_cut_tail_passes_alone_but_not_against_the_anchors(pair):
    cut = written(pair.b, "cut", before(pair.b.records(), event="signature"))
    verify(pair.a, pair.a.state, cut)
    result = verify(pair.a, "--fleet", pair.a.state, cut, status=1)
    assert kinds(result) == [("cut", True)] and not result["valid"]
    assert f"the log of signer {short_id(pair.b)}" in result["error"]


def test_rewritten_tail_fails_though_it_is_long_enough(pair):
    kept = before(pair.b.records(), event="signature")
    forged = written(pair.b, "forged", [*kept, *[{**kept[0], "event": "reload"}] * 20])
    verify(pair.a, pair.a.state, forged)
    assert kinds(verify(pair.a, "--fleet", pair.a.state, forged, status=1)) == [("differs", True)]


def test_saved_anchors_need_no_daemon_and_still_find_a_cut(pair):
    anchors, cut = saved_anchors(pair.a), written(pair.b, "cut", pair.b.records()[:-1])
    with Site() as auditor:
        assert kinds(verify(auditor, "--anchors", anchors, pair.a.state, pair.b.state)) == []
        result = verify(auditor, "--anchors", anchors, pair.a.state, cut, status=1)
    assert kinds(result) == [("cut", True)] and "copy them again" not in result["hint"]
    assert pair.b.records()[-1]["hash"] in pair.a.run("audit", "anchors").stdout


def test_what_is_no_list_of_anchors_is_refused_and_an_empty_one_protects_nothing(pair):
    fields = json.loads(saved_anchors(pair.a).read_text())
    changes = [{"audit": None}, {"run": "1"}, {"silent_seconds": "x"}, {"signer": "\x1b[2J"}, {"leases": [1]}]
    wrong = [json.dumps({**fields, "signers": [{**fields["signers"][0], **each}]}) for each in changes]
    for text in ("", "[]", '{"error": "no quorum"}', *wrong):
        result = verify(pair.a, "--anchors", pair.a.file("wrong", text.encode()), pair.a.state, status=2)
        assert "is not a list of anchors" in result["error"]
    empty = pair.a.file("empty", json.dumps({**fields, "signers": []}).encode())
    assert "has no anchor for log" in verify(pair.a, "--anchors", empty, pair.a.state)["warnings"][-1]


def test_signature_whose_only_record_is_a_failover_is_accounted_for(pair):
    died_first = written(pair.a, "died", before(pair.a.records(), request_id="job 7"))
    for logs in ((died_first, pair.b.state), (pair.b.state, died_first)):
        assert signed(verify(pair.a, *logs)) == 3
    for maker in (died_first, pair.a.state):
        sample = pair.a.run("audit", "sample", maker, pair.b.state, "--count", 3, "--source", 1, "--json")
        assert len({each["sha256"] for each in json.loads(sample.stdout)["picks"]}) == 3
        assert json.loads(sample.stdout)["pool_size"] == 3


def test_failover_outside_a_lone_logs_leases_is_no_fault(pair):
    result = verify(pair.b)
    assert signed(result) == 1 and any("1 signatures came through" in each for each in result["warnings"])


def test_failover_with_another_signature_for_the_leaf_is_a_reuse(pair):
    kept, (failover,) = before(pair.b.records(), event="failover"), pair.b.records("failover")

    def with_changed(**fields):
        log = written(pair.b, "changed", [*kept, {**failover, **fields}])
        return verify(pair.a, log, pair.a.state, status=1)["error"]

    other = base64.b64encode(pair.shared[:-1] + bytes([pair.shared[-1] ^ 1])).decode()
    assert "signed twice" in with_changed(signature=other)
    assert "signed twice" in with_changed(sha256="0" * 64)
    top, bottom = failover["leaves"]
    assert "names other leaves" in with_changed(leaves=[top, {**bottom, "q": 9}])
    assert "cut short" in with_changed(signature=other[:400])


def test_find_and_show_know_a_failover(pair):
    for file in (pair.b.file("image", b"both"), pair.b.file("image.sig", pair.shared)):
        assert f"signer={short_id(pair.a)}" in pair.b.run("audit", "find", file).stdout
        found = json.loads(pair.b.run("audit", "find", file, pair.a.state, pair.b.state, "--json").stdout)
        assert [each["event"] for each in found] == ["signature", "failover"]
    for event in ("failover", "witness"):
        assert f" {event} " in pair.b.run("audit", "show", "--event", event).stdout


def test_clones_forked_logs_share_one_lease_and_show_a_reuse(pair):
    records = pair.a.records()
    common, (own, _) = before(records, event="signature"), pair.a.records("signature")
    loser = written(pair.a, "loser", [*common, {**common[0], "event": "lock"}])
    alone, both = verify(pair.a, pair.a.state), verify(pair.a, loser, pair.a.state)
    assert both["keys"] == alone["keys"] and both["keys"][0]["signatures"]["held"] == 18
    assert any(f"forks at record {len(common)}" in each for each in both["warnings"])
    # An earlier copy is no fork, and does not keep a lease alive.
    earlier = verify(pair.a, written(pair.a, "earlier", common), loser)
    assert earlier["keys"][0]["signatures"]["held"] == 0 and "forks" not in str(earlier["warnings"])
    unwitnessed = written(pair.a, "reuse", [*common, {**own, "signature": own["signature"][::-1]}])
    assert "signed twice" in verify(pair.a, unwitnessed, pair.a.state, status=1)["error"]


def test_tail_cut_while_stopped_is_found_after_the_daemon_has_gone_on(fleet):
    (site,) = fleet.unlocked(1, signatures=5, params=PARAMS)
    site.client.sign(b"to be hidden")
    fleet.await_anchor(site)
    site.stop(signal.SIGKILL)
    whole, lost = shutil.copytree(site.state, site.folder / "whole"), site.records()[-1]["hash"]
    written(site, "state/audit-000001.jsonl", before(site.records(), event="signature"))
    (site.state / "summary").unlink(missing_ok=True)
    site.start().unlock(5)
    site.client.sign(b"later")
    result = verify(site, status=1)
    assert kinds(result) == [("differs", True)] and lost in result["error"]
    # Once the witness has dropped that run, the daemon's own record of the loss is left.
    fields = json.loads(saved_anchors(site).read_text())
    newest = site.file("newest", json.dumps({**fields, "signers": fields["signers"][-1:]}).encode())
    assert kinds(verify(site, "--anchors", newest, site.state, status=1)) == [("reported", True)]
    for source in (["--fleet"], ["--anchors", newest]):
        assert kinds(verify(site, *source, whole, site.state)) == []
    verify(site, "--accept-loss", os.urandom(32).hex(), status=1)
    assert kinds(verify(site, "--accept-loss", lost)) == [("differs", False)]


def test_deleted_log_is_found_after_the_daemon_has_begun_another(fleet):
    site = fleet.add(params=PARAMS)
    fleet.await_anchor(site)
    site.stop()
    for path in site.state.glob("audit-*"):
        path.unlink()
    site.start().unlock(5)
    assert kinds(verify(site, status=1)) == [("missing", True)]


def test_stale_copy_archived_files_and_a_revoked_signer_raise_no_lasting_alarm(fleet):
    site, gone = fleet.add(params=PARAMS), fleet.add()
    fleet.await_anchor(gone)
    name = short_id(gone)
    gone.stop()
    site.run("signer", "revoke", name, *site.tokens(0, 1))
    site.restart().unlock(5)
    anchors, copy = saved_anchors(site), shutil.copytree(site.state, site.folder / "copy")
    site.client.sign(b"after the copy")
    fleet.await_anchor(site)
    assert "--anchors FILE" in verify(site, "--fleet", copy, status=1)["hint"]
    assert kinds(verify(site, "--anchors", anchors, copy)) == [("revoked", False)]
    records = site.records()
    rest = written(site, "rest", records[len(before(records, event="lease")) :])
    assert sorted(kinds(verify(site, "--fleet", rest))) == [("archived", False), ("revoked", False)]


def test_copied_machine_has_two_logs_and_both_are_needed(fleet):
    site = fleet.add(params=PARAMS)
    fleet.await_anchor(site)
    copy = fleet.enter_context(Site(site.rack))
    shutil.copytree(site.state, copy.state)
    shutil.copy(site.config, copy.config)
    site.unlock(5)
    copy.start().unlock(5)
    for each in (site, copy):
        each.client.sign(b"image")
        fleet.await_anchor(each)
    assert "clone" in verify(site, status=1)["hint"]
    result = verify(site, "--fleet", site.state, copy.state)
    assert signed(result) == 2 and kinds(result) == [] and "forks at record" in str(result["warnings"])
    assert "2 live runs" in site.run("status", "--fleet").stderr
