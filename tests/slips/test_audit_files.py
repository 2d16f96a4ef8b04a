"""An audit log that logrotate, or an operator with a full disk, has been at."""

import errno
import gzip
import json
import lzma
import os
import shutil

import pytest

from leafsign_core import audit
from leafsign_core.ledger import Ledger
from leafsign_core.storage import Folder, StorageError
from leafsignd.keeper.audit import AuditLog
from support.disk import Disk

FIRST = "audit-000001.jsonl"


def copytruncate(path):
    shutil.copy(path, f"{path}.1")
    os.truncate(path, 0)


def create(path):
    path.rename(f"{path}-20300101")
    path.touch()


def compress(path):
    path.with_suffix(".jsonl.gz").write_bytes(gzip.compress(path.read_bytes()))
    path.unlink()


def test_signing_goes_on_in_a_new_file_after_each_kind_of_rotation(site):
    site.init().unlock()
    first = site.client.sign(b"first", request_id="first")
    for number, rotate in enumerate((copytruncate, create, compress), 1):
        before = site.client.sign(b"before", request_id=f"before {number}")
        rotate(site.state / audit.file_name(number))
        assert len({site.client.sign(b"after", request_id=f"after {number}") for _ in range(2)}) == 1
        (again,) = {site.client.sign(b"before", request_id=f"before {number}") for _ in range(2)}
        assert (again == before) == (rotate is not compress)
        repair = json.loads((site.state / audit.file_name(number + 1)).read_text().split("\n")[0])
        assert repair["event"] == "repair" and audit.file_name(number) in repair["problem"]
    assert site.client.sign(b"first", reuse=True) == first
    for logs in ([], [site.state]):
        verdict = json.loads(site.run("audit", "verify", "--json", *logs).stdout)
        assert (verdict["logs"], verdict["keys"][0]["signatures"]["signed"]) == (1, 8)
        assert (
            len(json.loads(site.run("audit", "find", site.file("image", b"before"), "--json", *logs).stdout))
            == 4
        )


def test_a_change_while_the_daemon_is_stopped_is_recorded_once(site):
    site.init()
    for change in (copytruncate, create, compress, lambda path: os.truncate(path, 0)):
        site.unlock(1)
        site.client.sign(b"image")
        site.stop()
        change(max(site.state.glob("audit-*.jsonl")))
        site.start().restart()
        newest = max(site.state.glob("audit-*.jsonl")).read_text().splitlines()
        (repair,) = (each for each in map(json.loads, newest) if each["event"] == "repair")
        assert "while the daemon was stopped" in repair["problem"]
        assert repair["problem"] in site.run("audit", "verify").stderr
    (site.state / f"{FIRST}.2.zst").touch()
    for logs in ([], [site.state]):
        assert ".zst is left out" in site.run("audit", "show", *logs).stderr


def log_on(disk):
    log = AuditLog(Folder(disk, "/state"), lambda: 0, 1 << 20)
    for _ in range(3):
        log.append("reload")
    log.flush()
    return log, disk.files[FIRST].data


def chain_of(*files):
    ledger = Ledger(None)
    for number, data in enumerate(files):
        ledger.read(str(number), enumerate(data.splitlines(True)))
    (chain,) = ledger.chains
    return chain, ledger.warnings


@pytest.mark.parametrize("left", [b"", b"half", None])
def test_a_file_that_was_cut_to_free_a_full_disk_is_not_regrown(left):
    log, whole = log_on(disk := Disk())
    log.append("reload")
    disk.power.fail_after(0, errno.ENOSPC)
    with pytest.raises(StorageError):
        log.flush()
    if left is None:
        del disk.files[FIRST]
    else:
        disk.files[FIRST].data = left
    log.reopen()
    log.flush()
    assert disk.snapshot().get(FIRST) == left
    chain, warnings = chain_of(whole, disk.files["audit-000002.jsonl"].data)
    assert chain.head == log.head and "something other than the daemon" in warnings[0]


@pytest.mark.parametrize("removed", [False, True])
def test_a_change_between_a_record_and_its_flush_loses_no_record(removed):
    log, whole = log_on(disk := Disk())
    log.append("reload")
    if removed:
        del disk.files[FIRST]
    else:
        disk.files[FIRST].data = b""
    log.flush()
    log.append("reload")
    log.append("reload")
    log.flush()
    chain, warnings = chain_of(whole, disk.files[FIRST].data, disk.files["audit-000002.jsonl"].data)
    assert (chain.next, len(warnings)) == (7, 1)


def test_a_change_is_noticed_while_the_log_is_never_idle():
    log, _ = log_on(disk := Disk())
    log.append("reload")
    disk.files[FIRST].data = b""
    log.flush()
    with log._writing:  # As if another flush had begun.
        assert log.append("reload").file == 2


def test_archives_are_read_or_refused_by_name(command, daemon, here):
    command("sign", "fw.bin")
    head = json.loads(command("audit", "verify", "--json").out)["head"]
    data = (daemon.state / FIRST).read_bytes()
    (here / FIRST).write_bytes(data)
    (here / f"{FIRST}.gz").write_bytes(gzip.compress(data, 1))
    (here / "packed").write_bytes(gzip.compress(data, 1))
    for log in (".", "packed"):
        assert "head: " in command("audit", "verify", log, "--head", head.upper()).out
        assert len(command("audit", "find", "fw.bin", log).out.splitlines()) == 1
    (here / "cut").write_bytes(data[: data.rindex(b"\n", 0, data.index(head.encode())) + 1])
    assert "does not hold the head" in command("audit", "verify", "cut", "--head", head, status=1).err
    for name, content in {
        "xz": lzma.compress(data[:999]),
        "unfinished gzip": gzip.compress(data, 1)[:-9],
    }.items():
        (here / "packed").write_bytes(content)
        assert name in command("audit", "verify", "packed", status=2).err
