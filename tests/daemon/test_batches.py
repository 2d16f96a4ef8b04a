"""`Client.sign_many`, and the routes under it."""

import base64
import contextlib
import hashlib
import io
import itertools
import json
import os
import signal
import socket
import subprocess
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cbor2
import pyhsslms
import pytest

import leafsign
from support.checker import Checker
from support.outside import tool
from support.release import MixedSite
from support.site import Site, wait_until

CHEAP = ("10/2,5/2", "sha256-192")
POLICY = """
[keys."*"]
[keys.rationed]
quota = 20
[keys.short]
max_message_bytes = 10
"""


@pytest.fixture(scope="module")
def shared():
    """One daemon. A test that needs a lease of its own makes a key with `leased`."""
    with Site() as site:
        site.config.write_text(POLICY)
        site.start().init(*CHEAP).unlock(20_000)
        yield site


def leased(site, name, signatures, params="10/2"):
    site.create(name, params, "sha256-192")
    site.unlock(signatures, keys=(name,))
    return name


def devices(count):
    return [b"device %d" % number for number in range(count)]


def check(site, messages, signatures, key="default", **options):
    public_key = site.client.public_key(key)
    for message, signature in zip(messages, signatures, strict=True):
        leafsign.verify(public_key, message, signature, **options)


def until_error(signatures, kind):
    taken = []
    with pytest.raises(kind) as caught:
        for signature in signatures:
            taken.append(signature)
    assert not isinstance(caught.value, leafsign.LeafsignError) or caught.value.signed == len(taken)
    return taken, caught.value


@contextlib.contextmanager
def spending(site, leaves, key="default"):
    before = site.key(key)["lease_remaining"]
    yield
    assert before - site.key(key)["lease_remaining"] == leaves


def listed(messages):
    return json.dumps({"messages": [base64.b64encode(each).decode() for each in messages]}).encode()


def signatures_in(body):
    return [base64.b64decode(each) for each in json.loads(body).get("signatures", [])]


def curl(site, route, body, request_id=None, accept="*/*"):
    """The status, headers and body of the reply."""
    command = [tool("curl"), "-sSi", "--unix-socket", site.socket, "-H", "Expect:", "--data-binary", "@-"]
    command += ["-H", f"Idempotency-Key: {request_id}"] if request_id else []
    command += ["-H", f"Accept: {accept}"]
    done = subprocess.run(
        [*command, f"http://leafsign/v1/keys/{route}"], input=body, capture_output=True, timeout=60
    )
    head, _, body = done.stdout.partition(b"\r\n\r\n")
    status, *lines = head.decode().split("\r\n")
    return int(status.split()[1]), dict(line.split(": ", 1) for line in lines), body


def test_signatures_come_in_order_each_with_a_leaf_and_a_record(shared):
    messages, checker, public_key = devices(100), Checker(), shared.client.public_key()
    with spending(shared, 100):
        signatures = list(shared.client.sign_many(iter(messages), request_id="order", label="line 3"))
    for message, signature in zip(messages, signatures, strict=True):
        assert pyhsslms.HssPublicKey.deserialize(public_key).verify(message, signature)
        checker.add(public_key, message, signature)
    records = [each for each in shared.records("signature") if each.get("request_id") == "order"]
    assert [(each["index"], each["sha256"], each["label"]) for each in records] == [
        (index, hashlib.sha256(message).hexdigest(), "line 3") for index, message in enumerate(messages)
    ]


def test_every_format_verifies_and_can_be_repeated(shared):
    key, messages = leased(shared, "formats", 50), [b"", b"small", os.urandom(40_000), b"last"]
    for form in ("hss", "lms", "cms", "cose"):
        with spending(shared, 4, key):
            first, again = (
                list(shared.client.sign_many(messages, key, format=form, request_id=form)) for _ in range(2)
            )
        assert first == again and first[0] == shared.client.sign(b"", key, format=form, request_id=form)
        check(shared, messages, first, key)
        if form == "lms":
            outside = pyhsslms.LmsPublicKey.deserialize(shared.client.public_key(key, format="lms"))
            assert all(map(outside.verify, messages, first))


@pytest.mark.parametrize("prehash", [None, "sha384"])
def test_kinds_and_sizes_mix_freely(shared, prehash):
    messages = [os.urandom(size) for size in (0, 1, 32_768, 32_769, 2, 65_537, 3 << 20, 3)]

    def given():
        for message in messages:
            rest = io.BytesIO(message and b"skipped" + message)
            rest.seek(7 * bool(message))
            yield from (message, memoryview(message), rest, shared.file("image", message))
            with subprocess.Popen([tool("cat"), shared.folder / "image"], stdout=subprocess.PIPE) as cat:
                yield cat.stdout

    signatures = list(shared.client.sign_many(given(), prehash=prehash))
    check(shared, [each for each in messages for _ in range(5)], signatures, prehash=prehash)


def test_requests_stay_within_the_limit_on_a_body(shared):
    messages = [os.urandom(size) for size in 70 * [32_768] + 500 * [3069]]
    signatures = list(shared.client.sign_many(messages))
    check(shared, messages[::19], signatures[::19])
    assert len(signatures) == len(messages)


def test_caller_may_reuse_its_buffer_and_close_its_streams(shared):
    messages = [os.urandom(size) for size in (5, 5, 100_000, 100_000, 5)]

    def one_buffer():
        buffer = bytearray()
        for message in messages:
            buffer[:] = message
            yield buffer

    def closed_streams():
        for message in messages:
            with open(shared.file("image", message), "rb") as stream:
                yield stream

    for given in (one_buffer, closed_streams):
        check(shared, messages, list(shared.client.sign_many(given())))


def test_nothing_is_signed_unasked_and_stopping_early_wastes_little(shared):
    with spending(shared, 0):
        endless = shared.client.sign_many(b"%d" % number for number in itertools.count())
        assert list(shared.client.sign_many([])) == []
    with spending(shared, 16):
        check(shared, [b"0", b"1"], list(itertools.islice(endless, 2)))
        endless.close()


def test_memory_is_flat(shared):
    signatures, peaks = shared.client.sign_many(itertools.repeat(bytes(2000))), []
    tracemalloc.start()
    try:
        for _ in range(3):
            tracemalloc.reset_peak()
            assert sum(1 for _ in itertools.islice(signatures, 800)) == 800
            peaks.append(tracemalloc.get_traced_memory()[1])
    finally:
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + (1 << 20) < 20 << 20


@pytest.mark.parametrize(
    ("messages", "options"),
    [
        *(
            (one, {})
            for one in (b"ab", bytearray(2), memoryview(b"ab"), "ab", Path("ab"), io.BytesIO(), None)
        ),
        *(([b"a"], {name: ""}) for name in ("key", "format", "prehash", "request_id")),
        ([b"a"], {"label": 513 * "x"}),
    ],
)
def test_mistake_in_the_call_is_raised_by_the_call(tmp_path, messages, options):
    with pytest.raises(leafsign.BadInput) as caught:
        leafsign.Client(tmp_path / "unused.sock").sign_many(messages, **options)
    assert caught.value.signed == 0 and caught.value.hint


def test_those_before_a_bad_message_are_signed_first(shared):
    def failing():
        yield from devices(20)
        raise KeyError("no such device")

    for bad in ("text", 7, None, io.StringIO("text"), shared.folder / "absent"):
        with spending(shared, 3):
            taken, _ = until_error(shared.client.sign_many([*devices(3), bad, b"never"]), leafsign.BadInput)
        check(shared, devices(3), taken)
    with spending(shared, 20):
        check(shared, devices(20), until_error(shared.client.sign_many(failing()), KeyError)[0])


def test_errors_before_the_first_signature_say_none_was_signed(shared):
    assert until_error(shared.client.sign_many([b"a"], "absent"), leafsign.BadInput)[1].code == "unknown-key"
    nowhere = leafsign.Client(shared.folder / "absent.sock")
    assert until_error(nowhere.sign_many([b"a"]), leafsign.DaemonError)[1].code == "no-daemon"


@pytest.mark.parametrize("lease", [16, 21])
def test_lease_runs_out_and_a_repeat_spends_only_the_missing_leaves(shared, lease):
    key, messages = leased(shared, f"lease{lease}", lease), devices(60)
    taken, error = until_error(shared.client.sign_many(messages, key, request_id=key), leafsign.Locked)
    assert (error.code, error.signed) == ("lease-used-up", lease)
    assert until_error(shared.client.sign_many(messages, key, request_id=key), leafsign.Locked)[0] == taken
    shared.unlock(100, keys=(key,))
    with spending(shared, 60 - lease, key):
        whole = list(shared.client.sign_many(messages, key, request_id=key))
    assert whole[:lease] == taken
    check(shared, messages, whole, key)


def test_wait_goes_on_after_each_unlock(shared):
    key, messages, taken = leased(shared, "waiting", 5), devices(14), []
    until_error(shared.client.sign_many(devices(6), key, wait=0.3), leafsign.Locked)
    with ThreadPoolExecutor() as thread:
        signing = thread.submit(taken.extend, shared.client.sign_many(messages, key, wait=60))
        for count in (5, 10, 14):
            shared.unlock(5, keys=(key,))
            wait_until(lambda count=count: len(taken) == count)
        signing.result(60)
    check(shared, messages, taken, key)
    assert shared.key(key)["lease_remaining"] == 1


def test_each_message_counts_against_the_quota_and_a_repeat_does_not(shared):
    key = leased(shared, "rationed", 100)
    with spending(shared, 20, key):
        for _ in range(2):
            _, error = until_error(
                shared.client.sign_many(devices(30), key, request_id=key), leafsign.NotAllowed
            )
            assert (error.code, error.signed) == ("over-quota", 20)


def test_keys_limit_on_size_and_its_end_stop_a_batch(shared):
    key = leased(shared, "short", 32, "5/2")
    for size in (11, 50_000):
        with spending(shared, 2, key):
            _, error = until_error(
                shared.client.sign_many([b"a", b"b", bytes(size), b"c"], key), leafsign.NotAllowed
            )
        assert (error.code, error.signed) == ("too-large", 2)
    taken, _ = until_error(shared.client.sign_many(devices(40), key, wait=60), leafsign.KeyExhausted)
    check(shared, devices(28), taken, key)


def test_same_id_with_a_changed_message_or_format_is_refused(shared):
    messages = devices(30)
    first = list(shared.client.sign_many(messages, request_id="changed"))
    with spending(shared, 0):
        for other in (b"other", bytes(50_000)):
            changed = shared.client.sign_many([*messages[:19], other, *messages[20:]], request_id="changed")
            taken, error = until_error(changed, leafsign.BadInput)
            assert error.code == "request-id-reused" and taken == first[:19]
        changed = shared.client.sign_many(messages, format="cose", request_id="changed")
        assert until_error(changed, leafsign.BadInput)[1].signed == 0


def test_repeat_of_5000_spends_nothing_even_after_a_crash(site):
    def digest():
        return hashlib.sha256(b"".join(site.client.sign_many(devices(5000), request_id="lot 7"))).digest()

    site.init(*CHEAP).unlock(5010)
    first = digest()
    assert digest() == first and site.key()["lease_remaining"] == 10
    site.restart(signal.SIGKILL)
    assert digest() == first
    assert [record["index"] for record in site.records("signature")] == list(range(5000))


def test_lost_reply_is_asked_for_again_without_a_second_leaf(shared):
    def is_whole(reply):
        head, _, body = reply.partition(b"\r\n\r\n")
        return b"Content-Length: %d\r\n" % len(body) in head

    def lose_the_first_reply(listener):
        for deliver in (False, True):
            with listener.accept()[0] as near, socket.socket(socket.AF_UNIX) as far:
                far.connect(str(shared.socket))
                far.sendall(near.recv(1 << 16))
                reply = b""
                while not is_whole(reply):
                    reply += far.recv(1 << 16)
                near.sendall(reply if deliver else reply[:-300])

    path = shared.folder / "flaky.sock"
    with socket.create_server(str(path), family=socket.AF_UNIX) as listener, spending(shared, 10):
        threading.Thread(target=lose_the_first_reply, args=[listener], daemon=True).start()
        check(shared, devices(10), list(leafsign.Client(path).sign_many(devices(10))))


def test_curl_signs_a_batch_however_it_is_cut(shared):
    messages, before = devices(5), shared.key()
    status, headers, body = curl(shared, "default/sign-many?label=x", listed(messages[:3]), "cut")
    assert (status, headers["Leafsign-Format"], json.loads(body)["replayed"]) == (200, "hss", 3 * [False])
    assert int(headers["Leafsign-Lease-Remaining"]) == before["lease_remaining"] - 3
    assert int(headers["Leafsign-Key-Remaining"]) == before["key_remaining"] - 3
    first = signatures_in(body)
    with spending(shared, 2):
        fifth = curl(shared, "default/sign-many/4", messages[4], "cut")[2]
        body = curl(shared, "default/sign-many?start=2", listed(messages[2:]), "cut")[2]
        assert json.loads(body)["replayed"] == [True, False, True]
        whole = first[:2] + signatures_in(body)
        assert (whole[2], whole[4]) == (first[2], fifth)
        for route, index in (("sign", 0), ("sign-many/0", 0), ("sign-many/3", 3)):
            _, headers, signature = curl(shared, f"default/{route}", messages[index], "cut")
            assert signature == whole[index] and "Leafsign-Replayed" in headers
        assert curl(shared, "default/sign-many/3", b"other", "cut")[0] == 422
    check(shared, messages, whole)
    with spending(shared, 4):
        assert [curl(shared, "default/sign-many", listed(2 * [b"no id"]))[0] for _ in range(2)] == [200, 200]


def test_reply_is_cbor_if_asked_for(shared):
    as_json = curl(shared, "default/sign-many", listed(devices(3)), "either")[2]
    _, headers, body = curl(shared, "default/sign-many", listed(devices(3)), "either", "application/cbor")
    assert headers["Content-Type"] == "application/cbor"
    assert cbor2.loads(body) == {"signatures": signatures_in(as_json), "replayed": 3 * [True]}


def test_curl_learns_which_were_signed(shared):
    key = leased(shared, "curl", 3)
    status, headers, body = curl(shared, "curl/sign-many", listed(devices(5)))
    problem = json.loads(body)
    assert (status, problem["code"], problem["replayed"]) == (423, "lease-used-up", 3 * [False])
    assert (
        headers["Content-Type"] == "application/problem+json" and headers["Leafsign-Lease-Remaining"] == "0"
    )
    check(shared, devices(3), signatures_in(body), key)
    status, _, body = curl(shared, "curl/sign-many", listed(devices(5)))
    assert (status, signatures_in(body)) == (423, [])


def test_malformed_request_costs_no_leaf(shared):
    def refusal(route, body):
        status, _, reply = curl(shared, f"default/{route}", body)
        return status, json.loads(reply).get("code")

    lists = [
        b"[]",
        b'"YQ=="',
        b"null",
        *(b'["YQ==", %b]' % each for each in (b"7", b"null", b'"Y"', b'"Y Q!"')),
    ]
    bodies = [b"", b"\xff", b"{}", b'["YQ=="]', listed([b"a"])[:-1], 100_000 * b"["]
    with spending(shared, 0):
        for body in (*bodies, *(b'{"messages": %b}' % each for each in lists)):
            assert refusal("sign-many", body) == (400, "bad-input"), body[:40]
        for query in ("start=-1", "start=x", "start=", "format=pem", "strat=1"):
            assert refusal(f"sign-many?{query}", listed([b"a"])) == (400, "bad-input"), query
        for messages in (devices(257), [b"a", bytes(32_769)], 25 * [bytes(32_768)]):
            assert refusal("sign-many", listed(messages)) == (413, "too-large"), len(messages)
        assert refusal("sign-many/-1", b"a") == (400, "bad-input")


def test_earlier_daemon_signs_a_batch_one_by_one():
    messages, request_id = [bytes(2 << 20), *devices(20), bytes(40_000), b"last"], 200 * "x"
    with MixedSite() as site:
        site.start().run("init", "--threshold", 1, "--shares", 1, "--params", "10/2", *site.tokens(0))
        site.run("unlock", "--signatures", 7, *site.tokens(0))
        taken, _ = until_error(site.client.sign_many(messages, request_id=request_id), leafsign.Locked)
        site.run("unlock", "--signatures", 30, *site.tokens(0))
        with spending(site, 16):
            whole = list(site.client.sign_many(messages, request_id=request_id))
        assert whole[:7] == taken
        check(site, messages, whole)
        changed = site.client.sign_many([*messages[:3], b"other"], request_id=request_id)
        assert until_error(changed, leafsign.BadInput)[1].signed == 3
        files = [site.file(name, name.encode()) for name in "abc"]
        for replayed, left in ((False, [13, 12, 11]), (True, [11, 11, 11])):
            printed = Site.run(site, "sign", "--json", "--request-id", request_id[1:] + "y", *files).stdout
            results = [(each["replayed"], each["lease_remaining"]) for each in json.loads(printed)]
            assert results == [(replayed, each) for each in left]
