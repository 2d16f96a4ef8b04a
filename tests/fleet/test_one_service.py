"""Several signers are one service: a request id and a quota mean the same on each."""

import os
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import leafsign
from leafsign_core import codec
from leafsignd.keeper.witness.answers import Block
from leafsignd.keeper.witness.claims import SharedUsage
from support.checker import Checker
from support.fleet import post, signatures_in
from support.site import wait_until

LARGE = os.urandom(100_000)


def test_request_id_is_honoured_by_every_signer_also_after_the_first_has_died(fleet):
    first, second = fleet.unlocked(2, signatures=100)
    batch = [b"part %d" % number for number in range(70)]

    def sign(site):
        small, large = site.client.sign(b"image", request_id="a"), site.client.sign(LARGE, request_id="b")
        return [small, large, *site.client.sign_many(batch, request_id="c")]

    made, left = sign(first), second.key()["lease_remaining"]
    first.stop(9)
    assert sign(second) == sign(second) == made
    assert second.key()["lease_remaining"] == left
    assert not second.records("signature")
    assert signatures_in(second, "failover") == made
    assert {each["signer"] for each in second.records("failover")} == {first.records("start")[0]["signer"]}
    assert [each["leaves"] for each in second.records("failover")] == [
        each["leaves"] for each in first.records("signature")
    ]

    second.restart()  # A locked signer needs no leaf for it, and a batch goes on where the other's stopped.
    assert sign(second) == made
    second.unlock()
    assert list(second.client.sign_many([*batch, b"more"], request_id="c"))[:-1] == made[2:]
    assert len(second.records("signature")) == 1


def test_request_id_holds_to_one_message_on_every_signer(fleet):
    first, second = fleet.unlocked(2)
    first.client.sign(b"image", request_id="a")
    left = second.key()["lease_remaining"]
    for other in (b"another", LARGE):
        assert post(second, other, "a").code == "request-id-reused"
    assert second.key()["lease_remaining"] == left


def test_locked_signer_gives_another_signers_answer_and_nothing_new(fleet):
    (first,), second = fleet.unlocked(1), fleet.add()
    for message in (b"image", LARGE):
        made = first.client.sign(message, request_id=str(len(message)))
        assert second.client.sign(message, request_id=str(len(message))) == made
        assert post(second, message, "new").code == "locked"


def test_two_signers_that_get_one_id_at_once_make_one_signature(fleet):
    sites = fleet.unlocked(2, signatures=64)
    before, checker = sum(site.key()["lease_remaining"] for site in sites), Checker()
    messages = [LARGE + b"%d" % number if number % 5 == 0 else b"%d" % number for number in range(40)]
    with ThreadPoolExecutor(8) as pool:
        jobs = [
            [pool.submit(site.client.sign, message, request_id=f"job {number}") for site in sites]
            for number, message in enumerate(messages)
        ]
    for message, (one, other) in zip(messages, jobs, strict=True):
        assert one.result() == other.result()
        leafsign.verify(sites[0].client.public_key(), message, one.result())
        checker.add(sites[0].client.public_key(), message, one.result())
    assert sum(len(site.records("signature")) for site in sites) == 40
    assert sum(site.key()["lease_remaining"] for site in sites) == before - 40


def test_signature_of_a_signer_that_was_taken_for_dead_is_never_seen(fleet):
    line = fleet.line()
    slow = fleet.add(witness=fleet.etcd.table([line.endpoint], timeout_seconds=20))
    slow.unlock()
    (quick,) = fleet.unlocked(1)
    line.fate = lambda request: "lose-request" if len(request) > 9000 else "pass"  # Those with a signature.
    with ThreadPoolExecutor(1) as pool:
        asked = pool.submit(post, slow, b"image", "a")
        wait_until(lambda: fleet.contents("/requests/"))
        made = quick.client.sign(b"image", request_id="a")
        line.fate = lambda request: "pass"
        assert asked.result().code == "busy"
    assert not slow.records("signature")
    assert slow.client.sign(b"image", request_id="a") == made


def test_quota_counts_across_the_fleet(fleet):
    sites = fleet.unlocked(2, '[keys."*"]\nquota = 25')
    before = sum(site.key()["lease_remaining"] for site in sites)
    with ThreadPoolExecutor(8) as pool:
        answers = list(
            pool.map(lambda n: post(sites[n % 2], LARGE if n % 7 == 0 else b"x", str(n)), range(40))
        )
    assert sorted(each.code for each in answers) == 25 * [""] + 15 * ["over-quota"]
    assert sum(site.key()["lease_remaining"] for site in sites) == before - 25
    signed = next(number for number, each in enumerate(answers) if number % 7 and not each.code)
    assert post(sites[1 - signed % 2], b"x", str(signed)).body == answers[signed].body


def test_quota_that_another_signer_keeps_writing_holds_up_nobody_else(fleet):
    line = fleet.line()
    site = fleet.add(
        "[keys.default]\nquota = 1000\n[keys.other]",
        witness=fleet.etcd.table([line.endpoint], timeout_seconds=20),
    )
    site.create("other", "5/2")
    site.unlock(8)
    site.client.sign(b"first")
    ((name, value),) = fleet.contents("/quotas/").items()
    line.fate = lambda request: fleet.etcd.put(name, value) or "pass"
    with ThreadPoolExecutor(1) as pool:
        starved = pool.submit(post, site, b"x")
        for _ in range(8):
            assert post(site, b"x", route="other/sign").status == 200
        assert not starved.done()
        line.fate = lambda request: "pass"
    assert starved.result().status == 200 and site.key()["lease_remaining"] == 6


def test_charge_from_a_signer_whose_clock_was_far_ahead_blocks_nobody(fleet):
    (site,) = fleet.unlocked(1, '[keys."*"]\nquota = 2')
    site.client.sign(b"x")
    ((name, _),), tomorrow = fleet.contents("/quotas/").items(), int(time.time()) + 86400
    fleet.etcd.put(name, codec.encode(SharedUsage(tomorrow, (tomorrow * 1000,), (2,))))
    assert post(site, b"x").status == 200


def test_batch_that_is_sent_piecemeal_takes_only_its_own_room_at_the_witness(fleet):
    first = fleet.add(witness=fleet.etcd.table(max_answer_bytes=2 << 20))
    first.unlock(64)
    made = first.client.sign(b"image", request_id="a")
    for index in range(32):
        assert post(first, b"x", "b", f"default/sign-many/{index}").status == 200
    assert fleet.add().client.sign(b"image", request_id="a") == made


def test_quota_record_is_deleted_once_it_no_longer_counts(fleet):
    (site,) = fleet.unlocked(1, '[keys."*"]\nquota = 1\nquota_seconds = 1')
    site.client.sign(b"x")
    (usage,) = (codec.decode(SharedUsage, each) for each in fleet.contents("/quotas/").values())
    wait_until(lambda: time.time() > usage.expires)
    site.restart()
    wait_until(lambda: not fleet.contents("/quotas/"))


@pytest.mark.parametrize("message", [b"image", LARGE], ids=["small", "large"])
def test_false_signature_at_the_witness_is_never_given_out(fleet, message):
    first, second = fleet.unlocked(2)
    last = first.client.sign(message, request_id="a")[-500:]
    ((name, value),) = fleet.contents("/requests/").items()
    fleet.etcd.put(name, value.replace(last, last[:-1] + bytes([last[-1] ^ 1])))
    assert codec.decode(Block, fleet.contents("/requests/")[name])
    answer = post(second, message, "a")
    assert answer.status == 503 and "does not verify" in answer.detail


def test_what_the_witness_stores_is_bounded(own_fleet):
    etcd = own_fleet.etcd
    (site,) = own_fleet.unlocked(1, signatures=700, witness=etcd.table(max_answer_bytes=400_000))
    with ThreadPoolExecutor(2) as pool:
        made = list(pool.map(lambda n: site.client.sign(b"x", request_id=str(n)), range(700)))
    assert 200_000 < sum(map(len, etcd.contents().values())) < 520_000 < sum(map(len, made)) / 10
    assert b"compacted" in etcd.ctl("get", "x", "--rev=100", check=False).stderr
