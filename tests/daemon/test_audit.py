import hashlib
import json
import os
import shutil
import signal

import pytest

import leafsign
from leafsign import wire
from leafsign_core import audit
from leafsign_core.storage import Folder
from leafsignd.keeper import refusals, summary
from leafsignd.keeper.audit import AuditLog
from leafsignd.policy import KeyPolicy, Policy
from support.disk import Disk
from support.site import Site


def accounts(site, *logs):
    return json.loads(site.run("audit", "verify", "--json", *logs).stdout)


def rechained(records):
    """What a forger who can hash would write."""
    head, lines = audit.FIRST_PREV, []
    for seq, record in enumerate(records):
        fields = {k: v for k, v in record.items() if k != "hash"}
        line, head = audit.seal(audit.members({**fields, "seq": seq, "prev": head}))
        lines.append(line)
    return b"".join(lines)


def test_log_says_what_was_signed_for_whom_with_which_leaf(site):
    image, label = site.init().file("image", b"firmware"), 'https://ci.example/7\n\x1b[2J"forged'
    site.run("sign", image, status=3)
    site.unlock()
    site.run("sign", image, "--label", label, "--request-id", "r1")
    site.run("sign", image, "--prehash", "sha384", "-o", "digest.sig")
    site.run("sign", image, "--format", "cms", "-o", "image.p7s")
    site.client.sign(b"other")
    first, *others = json.loads(site.run("audit", "find", image, "--json").stdout)
    assert (first["sha256"], first["size"]) == (hashlib.sha256(b"firmware").hexdigest(), 8) and len(
        others
    ) == 2
    assert (first["key"], first["label"], first["request_id"]) == ("default", label, "r1")
    assert [leaf["q"] for leaf in first["leaves"]] == [0, 0] and first["caller"]["pid"]
    assert "request_id=r1" in site.run("audit", "find", "image.sig").stdout
    site.run("audit", "find", site.rack.pin_file, status=1)
    shown = site.run("audit", "show").stdout
    assert "\x1b" not in shown and len(shown.splitlines()) == len(site.records())
    assert {"start", "ceremony", "token", "key", "refusal", "lease"} < {
        each["event"] for each in site.records()
    }


def test_verify_accounts_for_every_leaf_across_rotation_and_a_torn_line(site):
    site.config.write_text("[limits]\naudit_file_bytes = 30000\n")
    site.restart().init("10/2,5/2").unlock(70)
    for number in range(33):
        site.client.sign(b"%d" % number)
    site.stop(signal.SIGKILL)
    files = sorted(site.state.glob("audit-*"))
    with open(files[-1], "ab") as last:
        last.write(b'{"v":1,"log":"cut off')
    assert "torn line" in accounts(site, site.state)["warnings"][0]
    site.start().unlock(5)
    site.client.sign(b"after")
    (key,) = accounts(site)["keys"]
    assert key["signatures"] == {"leased": 75, "signed": 34, "wasted": 37, "held": 4}
    assert (
        key["top_leaves"] == {"leased": 4, "signed": 3, "wasted": 1, "held": 0} and key["next_safe_leaf"] == 4
    )
    assert len(files) > 5 and "earlier files were not given" in accounts(site, *files[2:])["warnings"][1]
    files[2].unlink()
    assert "records are missing" in site.run("audit", "verify", status=1).stderr


def test_rewriting_the_log_is_detected(site):
    site.init("5/2").unlock()
    site.client.sign(b"one")
    site.client.sign(b"two")
    site.run("audit", "key", "-o", "audit.pem")
    site.run("lock")
    records, data = site.records(), (site.state / "audit-000001.jsonl").read_bytes()
    at = next(number for number, record in enumerate(records) if record["event"] == "signature")

    def verify(forged, status=1):
        return site.run(
            "audit", "verify", site.file("log", forged), "--public-key", "audit.pem", status=status
        ).stderr

    assert (
        rechained(records) == data
        and verify(data, 0) == verify(data.decode().replace("\n", "\r\n\r\n").encode("utf-16"), 0) == ""
    )
    assert f"line {at + 1}: the record does not match its hash" in verify(
        data.replace(b'"size":3', b'"size":4', 1)
    )
    assert "does not follow" in verify(
        b"".join(line for n, line in enumerate(data.splitlines(True)) if n != at)
    )
    assert "were rewritten" in verify(
        rechained([*records[:at], {**records[at], "size": 4}, *records[at + 1 :]])
    )
    assert "were rewritten" in verify(rechained(records[:at] + records[at + 1 :]))
    assert "checkpoint is missing" in verify(rechained(r for r in records if r["event"] != "checkpoint"))
    assert "no checkpoint covers the last 1 records" in verify(rechained(records[: at + 1]), 0)
    # Rewritten and padded at the end of one file, with the rest, checkpoint and all, moved to the next.
    first = site.file("first", rechained([*records[:at], {**records[at], "size": 4}, records[0]]))
    second = site.file("second", b"".join(data.splitlines(True)[at + 1 :]))
    assert "does not follow" in site.run("audit", "verify", first, second, status=1).stderr
    with Site() as forger:
        forger.start().init("5/2")
        assert "another audit key" in verify((forger.state / "audit-000001.jsonl").read_bytes())
    (site.state / "audit-000001.jsonl").write_bytes(rechained(records[:at]))
    assert "records are missing" in site.run("audit", "verify", status=1).stderr


def test_logs_together_show_a_reuse_but_a_copy_is_none(site):
    """A disk and its tokens rolled back together: outside the promise, and what the logs are there to find."""
    site.init("5/2").stop()
    shutil.copytree(site.state, site.folder / "backup")
    flashes = {number: site.rack.flash(number).read_bytes() for number in (0, 1)}
    site.start().unlock()
    site.client.sign(b"one")
    first = shutil.copytree(site.state, site.folder / "first")
    assert accounts(site, first, site.state, "backup")["keys"][0]["signatures"]["signed"] == 1
    site.stop()
    site.rack.unplug(0, 1)
    for number, flash in flashes.items():
        site.rack.flash(number).write_bytes(flash)
    shutil.copytree(site.folder / "backup", site.state, dirs_exist_ok=True)
    site.start().unlock()
    assert "two leases" in site.run("audit", "verify", first, site.state, status=1).stderr
    site.client.sign(b"two")
    assert "signed twice" in site.run("audit", "verify", first, site.state, status=1).stderr


def test_refusals_are_rationed_but_all_counted(site):
    site.init()
    for _ in range(600):
        with pytest.raises(leafsign.Locked):
            site.client.sign(b"x")
    site.run("lock")
    logged, counted = (
        len(site.records("refusal")),
        sum(r["counts"]["locked"] for r in site.records("unlogged")),
    )
    assert refusals.BURST <= logged < refusals.BURST + 10 and logged + counted == 600


def test_sample_picks_as_draw_does(site):
    site.init().unlock(25)
    for number in range(25):
        site.client.sign(b"x", label=f"build {number + 1}")
    sources = ["--source", "9319", "--source", "2, 5, 12, 8, 10", "--source", "9, 18, 26, 34, 41, 45"]
    sample = site.run("audit", "sample", "--count", 3, "--method", "rfc3797", *sources, "--json").stdout
    assert [pick["label"] for pick in json.loads(sample)["picks"]] == ["build 17", "build 7", "build 2"]


@pytest.mark.parametrize("saved", [False, True])
def test_start_reads_no_more_of_a_long_log_than_of_a_short_one(monkeypatch, saved):
    """With a summary, that holds even if a quota reaches back over the whole log."""
    monkeypatch.setattr(summary, "SEARCH_BYTES", 1 << 20)
    policy = Policy({"default": KeyPolicy(quota=5)} if saved else {})

    def bytes_read_at_start(records):
        disk, counted = Disk(), []
        folder = Folder(disk, "/state")
        log = AuditLog(folder, lambda: 0, 1 << 20)
        first = summary.Summary(folder, log, lambda: 0, policy)
        for _ in range(records):
            log.append("refusal", detail="x" * 4000)
        log.flush()
        first.unsaved = int(saved)
        first.save(policy)
        honest = disk.pread
        disk.pread = lambda *arguments: counted.append(arguments[1]) or honest(*arguments)
        reopened = AuditLog(folder, lambda: 0, 1 << 20)
        summary.Summary(folder, reopened, lambda: 0, policy)
        assert reopened.head == log.head
        return sum(counted)

    assert bytes_read_at_start(6000) < 1.3 * bytes_read_at_start(600)


def test_client_behind_a_proxy_is_shown_and_can_be_searched_for(site):
    site.config.write_text(f"proxies = [{os.getuid()}]\n")
    site.restart().init("5/2").unlock()
    for client in ("release ci", "nightly"):
        wire.Wire(str(site.socket), "").request(
            "POST", "/v1/keys/default/sign", b"x", {"Leafsign-Client": client}
        )
    (line,) = site.run("audit", "show", "--client", "release ci").stdout.splitlines()
    assert ' client="release ci" ' in line
    assert '"nightly"' in site.run("audit", "show", "--client", "nighty", status=2).stderr
