"""Single messages that go to the keeper together are treated as if each had come alone."""

import hashlib
import itertools
from concurrent.futures import ThreadPoolExecutor

import pytest

import leafsign
from leafsignd.boundary import tables
from leafsignd.boundary.front import KeeperRequests
from leafsignd.boundary.signing import Message, Order, Single
from leafsignd.policy import Caller
from support.checker import Checker
from support.false_front import FalseFronts
from support.patched import QUICK_DISK, patched
from support.site import Site

POLICY = '[keys."*"]\n[keys.guarded]\nusers = [7, 8]\ngroups = [70]\nquota = 2\nmax_message_bytes = 50\n'
ODD_TEXT = 'a","key":"other\\'


class Front:
    def __init__(self, site):
        site.config.write_text(POLICY)
        self.site, self._numbers = site, itertools.count(1)
        self._link, self._files = FalseFronts(site).next()
        self._reader = self._link.makefile("rb")
        site.init("10/2")
        for name in ("guarded", "short", "locked", "spent"):
            site.create(name, "5/2")
        site.unlock(30, keys=("default", "guarded"))
        site.unlock(2, keys=("short",))
        site.unlock(32, keys=("spent",))
        self._keys = {record["key"]: record for record in site.records("key")}

    def single(self, data, key="default", uid=7, groups=(), **names):
        order = Order(
            Caller(uid, groups=groups), key, bytes.fromhex(self._keys[key]["key_id"]), "hss", **names
        )
        return Single(order, Message(hashlib.sha256(data).digest(), len(data), data))

    def signs(self, *singles):
        """Which were signed. Each of those verifies, and has its own record on disk."""
        self._link.sendall(tables.frame(next(self._numbers), "sign_together", [singles]))
        _, _, value = tables.parse(self._reader.read(tables.LENGTH.unpack(self._reader.read(4))[0]))
        answers = tables.read(tables.requests_of(KeeperRequests)["sign_together"].result, value)
        recorded = {
            (each["key"], each["caller"]["uid"], each["sha256"]) for each in self.site.records("signature")
        }
        for single, answer in zip(singles, answers, strict=True):
            order, message = single.order, single.message
            assert ((order.key, order.caller.uid, message.sha256.hex()) in recorded) == bool(answer)
            if answer:
                public_key = bytes.fromhex(self._keys[order.key]["public_key"])
                leafsign.verify(public_key, message.to_be_signed, answer.signatures[0])
        return [answer is not None for answer in answers]


@pytest.fixture(scope="module")
def front():
    with Site() as site:
        yield Front(site)


def test_each_message_of_a_group_meets_its_own_policy_and_quota(front):
    def guarded(name, uid, groups=()):
        return front.single(name, "guarded", uid, groups)

    assert front.signs(guarded(b"fits", 8), guarded(bytes(51), 8))[1] is False
    callers = [(7,), (9,), (7,), (10, (70,)), (7,), (10,)]
    singles = [guarded(b"%d" % number, *caller) for number, caller in enumerate(callers)]
    assert front.signs(*singles, front.single(b"free", uid=9)) == [
        True,
        False,
        True,
        True,
        False,
        False,
        True,
    ]


def test_group_stops_at_the_end_of_a_lease(front):
    keys = ["short", "locked", "short", "short", "default"]
    singles = [front.single(b"lease %d" % number, key) for number, key in enumerate(keys)]
    assert front.signs(*singles) == [True, False, True, False, True]


def test_key_with_no_leaves_left_fails_no_other_in_its_group(front):
    for half in range(2):
        assert all(front.signs(*(front.single(b"%d %d" % (half, number), "spent") for number in range(16))))
    assert front.signs(front.single(b"healthy"), front.single(b"too late", "spent")) == [True, False]


def test_request_id_spends_one_leaf_within_a_group_and_across_groups(front):
    first, twin, other_user, later = (
        front.single(b"id %d" % number, uid=uid, request_id="once") for number, uid in enumerate((7, 7, 8, 7))
    )
    assert front.signs(first, twin, other_user) == [True, False, True]
    assert front.signs(later) == [False]


def test_callers_text_stays_text_in_the_record(front):
    label = ODD_TEXT + "\n\x1b\u2028é😀"
    assert front.signs(front.single(b"odd", request_id=ODD_TEXT, label=label)) == [True]
    record = front.site.records("signature")[-1]
    assert (record["key"], record["request_id"], record["label"]) == ("default", ODD_TEXT, label)
    front.site.run("audit", "verify")


@pytest.mark.parametrize("disk", [QUICK_DISK, QUICK_DISK.replace("1e9", "0")], ids=["quick", "slow"])
def test_concurrent_callers_each_get_their_own_signature_across_trees(disk):
    with Site() as site, ThreadPoolExecutor(24) as threads:
        site.start(*patched(disk)).init("5/2,5/2").unlock(200)
        public_key, checker, messages = site.client.public_key(), Checker(), [b"%d" % n for n in range(200)]
        for message, signature in zip(messages, threads.map(site.client.sign, messages), strict=True):
            leafsign.verify(public_key, message, signature)
            checker.add(public_key, message, signature)
        assert len(site.records("signature")) == 200
