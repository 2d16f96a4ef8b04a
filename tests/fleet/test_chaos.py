"""Clients sign through the door while signers and etcd's leader are killed, paused and cut off.

See `support.chaos`. The seed, $LEAFSIGN_CHAOS_SEED, fixes the requests and the faults, but not how they interleave.
"""

import base64
import hashlib
import json
import os
from collections import Counter, defaultdict

import pytest

import leafsign
from leafsign_core.lms import hss
from support.chaos import HARMS, Chaos, Round, health
from support.checker import Checker
from support.door import Door
from support.site import wait_until

SEED = int(os.environ.get("LEAFSIGN_CHAOS_SEED", "1"))
SMALL = [Round("kill", "brief pause"), Round("brief cut", None)]
# Each harm strikes each role three times alone, and twice together with a harm to the other.
FULL = [
    *(3 * [each for harm in HARMS for each in (Round(harm, None), Round(None, harm))]),
    *(Round(harm, harm) for harm in HARMS),
    *map(Round, HARMS, ["brief cut", "kill", "long cut", "brief pause", "long pause"]),
]


def received(chaos):
    """By client, request id and index: the message's digest, and its one signature."""
    key, checker, found = chaos.sites[0].client.public_key(), Checker(), {}
    for job, given, _, _ in chaos.results:
        for index, (message, signatures) in enumerate(zip(job.messages(), given, strict=True)):
            assert len(signatures) == 1, f"{job} was given several signatures"
            (signature,) = signatures
            leafsign.verify(key, message, signature)
            checker.add(key, message, signature)
            found[job.client, job.request_id, index] = (hashlib.sha256(message).hexdigest(), signature)
    assert checker.count == len(found)
    return found


def ask_again(chaos, got, count):
    for site in chaos.sites:
        wait_until(lambda site=site: health(site) is None)
        with Door([site.socket], chaos.door.authority) as door:
            for job, *_ in chaos.results[-count:]:
                with door.client(job.client) as client:
                    again = list(job.signatures(client))
                first = [got[job.client, job.request_id, index][1] for index in range(len(job.sizes))]
                assert again == first, f"{job} got another signature when it was sent again"


def check_logs(records, got):
    logged = defaultdict(set)
    for each in records:
        if each["event"] in ("signature", "failover"):
            request = (each["caller"].get("client"), each["request_id"], each.get("index", 0))
            logged[request].add((each["sha256"], base64.b64decode(each["signature"])))
    several = [request for request, signatures in logged.items() if len(signatures) > 1]
    assert not several, f"{len(several)} of the requests have several signatures in the logs"
    assert not logged.keys() - got.keys(), "nobody asked for these"
    assert not [request for request in got if logged[request] != {got[request]}], "these are not in the logs"


def all_records(chaos):
    return [record for site in chaos.sites for record in site.records()]


def passed_over(got):
    """Leaves that no client got, although one got a later leaf of their tree."""
    ends = Counter()
    for _, signature in got.values():
        parsed = hss.Signature.parse(signature)
        ends[parsed.keys[-1].I] = max(ends[parsed.keys[-1].I], parsed.signatures[-1].q + 1)
    return ends.total() - len(got)


@pytest.mark.parametrize(
    ("rounds", "signatures", "clients", "least"),
    [
        pytest.param(SMALL, 300, 4, 1, id="small", marks=pytest.mark.long),
        pytest.param(FULL, 20_000, 16, 4, id="full", marks=pytest.mark.long),
    ],
)
def test_every_request_ends_with_one_signature_and_the_logs_account_for_it(
    tmp_path, rounds, signatures, clients, least
):
    with Chaos(tmp_path, SEED) as chaos:
        chaos.run(rounds, signatures, clients)
        results, failovers = (
            chaos.results,
            [each for site in chaos.sites for each in site.records("failover")],
        )
        errors = Counter(code for each in results for code, _ in each.errors)
        print(f"\nseed {SEED}: {signatures} signatures for {clients} clients in {chaos.seconds:.0f} s")
        print(
            f"{len(results)} requests, of which {sum(len(each.job.sizes) > 1 for each in results)} batches;"
            f" {sum(size >= 40_000 for each in results for size in each.job.sizes)} large messages"
        )
        print(*(f"{role} {harm}: {count}" for (role, harm), count in sorted(chaos.faults.items())), sep=", ")
        print(f"{len(failovers)} failover records; tries that failed: {dict(errors)}")
        print(f"longest wait of a request: {max(each.seconds for each in results):.1f} s")

        planned = {(role, harm) for each in rounds for role, harm in each._asdict().items() if harm}
        assert all(chaos.faults[each] >= least for each in planned), chaos.faults
        got = received(chaos)
        assert len(got) == signatures and len({each.job.client for each in results}) == clients
        ask_again(chaos, got, signatures // 100)
        check_logs(records := all_records(chaos), got)

        # Only a kill ended a signer's run, and none took itself for a clone or its log for cut.
        runs = [each["problem"] for each in records if each["event"] == "witness"]
        assert runs == [None] * (len(chaos.sites) + sum(each.signer == "kill" for each in rounds))
        assert not [each for each in records if each["event"] == "lock"]
        assert [site.status()["state"] for site in chaos.sites] == ["unlocked"] * len(chaos.sites)

        folders = [site.state for site in chaos.sites]
        report = json.loads(chaos.sites[0].run("audit", "verify", "--json", "--fleet", *folders).stdout)
        counts = report["keys"][0]["signatures"]
        print(f"leaves passed over within trees: {passed_over(got)}; audit verify counts {counts}")
        assert counts["signed"] == signatures and not report["anchors"]["findings"]
        assert len(report["anchors"]["signers"]) == len(chaos.sites)


@pytest.mark.long
def test_with_no_witness_requests_get_several_signatures(tmp_path):
    with Chaos(tmp_path, SEED, witness=False) as chaos:
        chaos.run(3 * [Round("long pause", None), Round("kill", None)], 3000, 16)
        got = received(chaos)
        with pytest.raises(AssertionError, match="several signatures in the logs") as failure:
            check_logs(all_records(chaos), got)
        print(f"\n{str(failure.value).splitlines()[0]}")
        with pytest.raises(AssertionError, match="another signature when it was sent again"):
            ask_again(chaos, got, 1)
