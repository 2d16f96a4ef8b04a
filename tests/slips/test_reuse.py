"""A rebuild of the same bytes spends no leaf, and never gets a signature of anything else."""

import asyncio
import io
import json
import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import pytest

import leafsign
from leafsign_core import audit
from leafsign_core.storage import Folder
from leafsignd.keeper.audit import AuditLog
from leafsignd.keeper.search import Search


@pytest.mark.parametrize("size", [100, 100_000])
def test_the_same_bytes_get_the_first_signature_of_their_key_and_format(daemon, spending, size):
    client, image = daemon.client, os.urandom(size)
    ways = [{"key": key, "format": form} for key in ("default", "single") for form in ("hss", "cms", "cose")]
    ways.append({"prehash": "sha384"})
    with spending(len(ways)):
        first = [client.sign(image, reuse=True, **each) for each in ways]
    client.sign(image)
    with spending(0):
        assert [client.sign(io.BytesIO(image), reuse=True, **each) for each in ways] == first
        assert client.sign(image, "single", format="lms", reuse=True) == first[3][4:]
    with spending(1):
        assert client.sign(image + b"!", reuse=True) not in first


def test_jobs_that_bring_the_same_bytes_at_once_spend_one_leaf(daemon, spending):
    for image in (os.urandom(100), os.urandom(100_000)):
        with spending(1), ThreadPoolExecutor(8) as jobs:
            assert len({*jobs.map(lambda each: daemon.client.sign(each, reuse=True), [image] * 8)}) == 1


def test_a_rebuild_spends_leaves_only_on_what_changed(command, daemon, spending):
    for name in "abc":
        Path(name).write_bytes(os.urandom(9))
    command("sign", *"abc", "--out-dir", "first")
    Path("b").write_bytes(os.urandom(9))
    with spending(1):
        results = json.loads(command("sign", *"abc", "--reuse", "--out-dir", "second", "--json").out)
    assert [each["replayed"] for each in results] == [True, False, True]
    command("verify", *"abc", "--signature-dir", "second", "--public-key", "default.pub")


def test_one_users_lookups_hold_up_another_user_by_one(tmp_path):
    log, order = AuditLog(folder := Folder(os, str(tmp_path)), lambda: 0, 1 << 20), []
    log.append("signature", sha256="0" * 64)
    log.flush()

    async def lookups():
        search = Search(folder)
        users = [1] * 20 + [2]
        await asyncio.gather(*(search.first(uid, bytes(32), partial(note, uid)) for uid in users))

    def note(uid, record):
        order.append(uid)

    asyncio.run(lookups())
    assert order.index(2) == 1


def test_a_request_id_still_stands_for_one_message(daemon):
    one, other, name = os.urandom(9), os.urandom(9), os.urandom(9).hex()
    daemon.client.sign(other)
    daemon.client.sign(one, request_id=name, reuse=True)
    with pytest.raises(leafsign.BadInput, match="another message"):
        daemon.client.sign(other, request_id=name, reuse=True)


def test_reuse_outlasts_the_lease_but_not_the_policy_and_trusts_no_record(site):
    site.config.write_text("[keys.default]\nquota = 2\n")
    site.restart().init("5/2").unlock()
    images = (b"image", bytes(100_000))
    first = [site.client.sign(each) for each in images]
    site.restart()
    assert [site.client.sign(each, reuse=True, label="again") for each in images] == first
    record, original = site.records("replay")[0], site.records("signature")[0]
    assert (record["code"], record["of"], record["label"]) == ("reuse", original["seq"], "again")
    with pytest.raises(leafsign.Locked):
        site.client.sign(b"new", reuse=True)

    forged = {**original, "sha256": site.records("signature")[1]["sha256"]}
    del forged["hash"]
    (site.state / "audit-000000.jsonl").write_bytes(audit.seal(audit.members(forged))[0])
    with pytest.raises(leafsign.DaemonError, match="does not verify"):
        site.client.sign(images[1], reuse=True)

    site.reload("[keys.default]\nusers = [4242]\n")
    with pytest.raises(leafsign.NotAllowed):
        site.client.sign(b"image", reuse=True)
