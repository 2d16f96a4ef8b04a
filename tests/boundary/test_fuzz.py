"""The test takes the front's place on the link to a real keeper, and sends it anything."""

import base64
import collections
import contextlib
import hashlib
import json
import os
import random
import socket

import cbor2
import pytest

from leafsign_core import codec
from leafsign_core.admin import Failure
from leafsign_core.lms import hss
from leafsignd.boundary import tables
from leafsignd.boundary.front import KeeperRequests
from leafsignd.boundary.signing import Begun, Message, Order, Refusal, Signed, Single
from leafsignd.policy import Caller
from support.checker import Checker
from support.false_front import FalseFronts
from support.secrets import found_in, lower_seeds, secrets_of
from support.site import Site

POLICY = '[keys."*"]\n[keys.guarded]\nusers = [7]\nquota = 20\nmax_message_bytes = 50\n'
KEYS = {"default": "10/2,5/2", "single": "10/2", "guarded": "10/2", "locked": "5/2"}
JUNK = [
    None,
    True,
    -1,
    0,
    1,
    255,
    2**32,
    2**63,
    2**64,
    2**200,
    1.5,
    "",
    "hss",
    "../identity",
    "\n\x1b[2J\x00",
    "é" * 300,
]
JUNK += [b"", bytes(24), bytes(32), b"\xff" * 32, bytes(40_000), [], {}, [[]], cbor2.CBORTag(1, 0)]


class Fuzzer:
    def __init__(self, site, seed):
        self.site, self.chance = site, random.Random(seed)
        site.config.write_text(POLICY)
        self.fronts = FalseFronts(site)
        site.init(KEYS["default"])
        for name in list(KEYS)[1:]:
            site.create(name, KEYS[name])
        self.key_ids = {record["key"]: bytes.fromhex(record["key_id"]) for record in site.records("key")}
        self.received, self.signatures, self.outcomes = bytearray(), set(), collections.Counter()
        self.link, self.asked = None, {}

    def order(self):
        pick, name = self.chance.choice, self.chance.choice(list(KEYS))
        key_id = self.key_ids[name if self.chance.random() < 0.9 else pick(list(KEYS))]
        request_id, index = pick([None, None, *"abcd"]), pick([None, 0, 1, 2, 40])
        return Order(
            Caller(pick([0, 7, 7, 8])), name, key_id, pick(["hss", "hss", "cms"]), request_id, None, index
        )

    def message(self):
        data = self.chance.choice(
            [b"the same", b"the same", self.chance.randbytes(self.chance.randrange(60))]
        )
        return Message(hashlib.sha256(data).digest(), len(data), data)

    def request(self):
        """Well formed, but in any order, and with any ticket."""
        pick, order = self.chance.choice, self.order()
        ticket = pick([*self.tickets[-3:], self.chance.randrange(4)])
        requests = {
            "admit": (order.caller, order.key, order.request_id, order.index or 0, pick([False, True])),
            "spool": (),
            "sign": (order, [self.message() for _ in range(pick([0, 1, 1, 1, 2, 3, 40]))]),
            "sign_together": ([Single(self.order(), self.message()) for _ in range(pick([0, 1, 3, 8, 17]))],),
            "recall": (order, self.message()),
            "begin": (order, 8, pick([None, "a\nb"])),
            "finish": (ticket, self.message().sha256, pick([bytes(32), self.chance.randbytes(32)])),
            "abandon": (ticket,),
            "refused": (order.caller, Refusal("busy", "/", "")),
            "key": (order.key,),
            "status": (),
            "counts": (),
        }
        assert requests.keys() == tables.requests_of(KeeperRequests).keys()
        name = pick([*requests, *3 * ["sign", "sign_together", "begin", "finish"]])
        return name, codec.load(codec.encode_listed(requests[name]))

    def mutated(self, value):
        if not (isinstance(value, list) and value) or self.chance.random() < 0.1:
            return self.chance.choice(JUNK)
        place = self.chance.randrange(len(value))
        value[place] = self.mutated(value[place])
        return value

    def frame(self, number):
        (name, arguments), luck = self.request(), self.chance.random()
        self.asked[number] = name
        if luck < 0.003:
            name = self.chance.choice(["close", "_pass_file", "__init__", "lease", "start", "=", "!"])
        body = cbor2.dumps([number, name, self.mutated(arguments) if luck < 0.35 else arguments])
        if 0.003 < luck < 0.012:
            at = self.chance.randrange(4, len(body))  # Past its number, by which the answer is read.
            body = body[:at] + self.chance.randbytes(self.chance.randrange(3)) + body[at + 1 :]
        return tables.LENGTH.pack(2**32 - 1 if luck > 0.999 else len(body)) + body

    def burst(self):
        """Several requests at once. Some may be left waiting for a ticket, so only the last is waited for."""
        if self.link is None:
            self.link, self.files = self.fronts.next()
            self.reader, self.tickets, self.number = self.link.makefile("rb"), [], 1000
        frames = [self.frame(self.number + each) for each in range(self.chance.randint(1, 12))]
        self.number += len(frames) + 1
        self.asked[self.number - 1] = "refused"
        last = tables.frame(self.number - 1, "refused", (Caller(9), Refusal("busy", "", "")))
        try:
            self.link.sendall(b"".join(frames) + last)
            while self.receive() != self.number - 1:
                pass
        except (ConnectionError, EOFError):
            self.hang_up()
        self.outcomes["requests"] += len(frames)
        if self.link and self.chance.random() < 0.03:
            self.hang_up()

    def read(self, size):
        """The keeper may cut a front off in the middle of a long answer."""
        self.received += (data := self.reader.read(size))
        if len(data) < size:
            raise EOFError
        return data

    def receive(self):
        number, name, value = tables.parse(self.read(*tables.LENGTH.unpack(self.read(4))))
        if name == tables.FAILURE:
            self.outcomes[tables.read(Failure, value).code] += 1
            return number
        self.outcomes["answered"] += 1
        answer = tables.read(tables.requests_of(KeeperRequests)[self.asked[number]].result, value)
        for each in answer if isinstance(answer, tuple) else [answer]:
            self.signatures.update(each.signatures if isinstance(each, Signed) else ())
            self.tickets += [each.ticket] if isinstance(each, Begun) else []
        return number

    def hang_up(self):
        self.files.setblocking(False)
        with contextlib.suppress(BlockingIOError):
            while fds := socket.recv_fds(self.files, 1, 1)[1]:
                assert (os.fstat(fds[0]).st_size, os.fstat(fds[0]).st_nlink) == (0, 0)
                os.close(fds[0])
        for each in (self.reader, self.link, self.files):
            each.close()
        self.link = None
        self.outcomes["fronts"] += 1


def fuzz(seed, rounds):
    with Site() as site:
        fuzzer = Fuzzer(site, seed)
        secrets, keeper = secrets_of(site), site.processes()["keeper"]
        secrets["identity"] = (site.state / "identity").read_bytes()[-80:-48]
        for number in range(rounds):
            site.unlock(fuzzer.chance.choice([10, 45]), keys=("default", "single", "guarded"))
            secrets |= {f"seed {seed.hex()}": seed for seed in lower_seeds(site)}
            for _ in range(60):
                fuzzer.burst()
            if number % 2:
                site.admin.request("POST", "/v1/lock")
                fuzzer.burst()
        assert site.processes()["keeper"] == keeper and site.status()["problem"] is None
        site.run("audit", "verify")
        assert found_in(bytes(fuzzer.received), secrets) == []
        judge(site, fuzzer.signatures)
        print(f"{len(fuzzer.signatures)} signatures; {dict(fuzzer.outcomes)}")
        assert len(fuzzer.signatures) > 20 * rounds
        assert {"lease-used-up", "over-quota", "request-id-reused", "fronts"} <= fuzzer.outcomes.keys()
        assert "daemon-failed" not in fuzzer.outcomes


def judge(site, received):
    """By the signatures' own bytes. The front chose each message's hash, so the signature stands for the message."""
    checker, leased, recorded = Checker(), collections.defaultdict(set), collections.defaultdict(list)
    public_keys = {record["key"]: bytes.fromhex(record["public_key"]) for record in site.records("key")}
    allowed = collections.Counter()
    for record in site.records():
        if record["event"] == "lease":
            leased[record["key"]].update(range(record["start"], record["end"]))
            allowed[record["key"]] += record["signatures"]
        elif record["event"] == "lock":
            leased.clear()
            allowed.clear()
        elif record["event"] == "signature":
            name, signature = record["key"], base64.b64decode(record["signature"])
            allowed[name] -= 1
            assert (
                checker.add(public_keys[name], signature, signature)[0] in leased[name] and allowed[name] >= 0
            )
            assert hss.Signature.parse(signature).signatures[-1].q == record["leaves"][-1]["q"]
            recorded[signature].append(record)
    assert received <= recorded.keys() and all(len(records) == 1 for records in recorded.values())
    guarded = [record for (record,) in recorded.values() if record["key"] == "guarded"]
    assert 0 < len(guarded) <= 20 and all(
        each["caller"]["uid"] == 7 and each["size"] <= 50 for each in guarded
    )
    assert json.loads(site.run("status", "--json").stdout)["keys"][-1]["next_leaf"] == 0


@pytest.mark.parametrize("seed", range(2))
def test_whatever_a_front_sends_each_leaf_signs_once_in_the_lease_on_the_record_and_no_secret_returns(seed):
    fuzz(seed, 4)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(100, 112))
def test_whatever_a_front_sends_at_length(seed):
    fuzz(seed, 20)
