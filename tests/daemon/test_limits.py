import contextlib
import gzip
import json
import resource
import select
import shutil
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

import leafsign
from leafsign_core import codec
from leafsign_core.admin import Opening
from leafsign_core.terms import Proposal
from support.checker import Checker
from support.memory import mebibytes, peak_mebibytes
from support.patched import patched
from support.site import wait_until
from support.users import curl_as

# The disk's free bytes are what the file says.
SMALL_DISK = """
import os, types
from leafsignd import host
file, become_child = os.open({path!r}, os.O_RDONLY), host.become_child
host.become_child = lambda name, parent, keep: become_child(name, parent, (*keep, file))
os.fstatvfs = lambda _: types.SimpleNamespace(f_frsize=1, f_bavail=int(os.pread(file, 20, 0)))
"""


def connect(site, data=b""):
    connection = socket.socket(socket.AF_UNIX)
    connection.connect(str(site.socket))
    connection.settimeout(60)
    connection.sendall(data)
    return connection


def post(size, extra=""):
    return f"POST /v1/keys/default/sign HTTP/1.1\r\nHost: x\r\nContent-Length: {size}\r\n{extra}\r\n".encode()


def refusal(connection):
    with connection:
        head, _, body = connection.recv(1 << 16).partition(b"\r\n\r\n")
        assert b"application/problem+json" in head
        fields = json.loads(body or connection.recv(1 << 16))
    assert head.split()[1].decode() == str(fields["status"])
    return fields["status"], fields["code"]


def limited(site, **limits):
    site.config.touch()
    site.restart().init().unlock(5)
    site.reload("[limits]\n" + "".join(f"{name} = {value}\n" for name, value in limits.items()))
    return site


def test_too_much_is_refused_before_the_upload_and_costs_no_leaf(site):
    limited(site, max_message_bytes=1 << 20, max_spool_bytes=3 << 19, max_uploads=2)
    assert refusal(connect(site, post((1 << 20) + 1))) == (413, "too-large")
    assert "at most 1,048,576 bytes" in site.run("sign", site.file("big", bytes(30 << 20)), status=2).stderr
    chunked = b"POST /v1/keys/default/sign HTTP/1.1\r\nHost: x\r\nTransfer-Encoding: chunked\r\n\r\n"
    assert refusal(connect(site, chunked + b"100001\r\n" + bytes(0x100001))) == (413, "too-large")
    assert refusal(connect(site, post(1, f"X-Long: {'x' * 3000}\r\n"))) == (400, "bad-request")
    assert refusal(connect(site, post(1, 30 * "X-Many: x\r\n"))) == (400, "bad-request")
    assert refusal(connect(site, b"\x16\x03\x01 not HTTP\r\n\r\n")) == (400, "bad-request")
    assert refusal(connect(site, post(1, "Content-Type: multipart/form-data\r\n") + b"x")) == (
        400,
        "bad-input",
    )
    assert refusal(connect(site, b"POST /v1/keys/default/sign HTTP/1.1\r\nHost: x\r\n\r\n")) == (
        400,
        "bad-input",
    )
    assert "more bytes than its size" in site.run("sign", "/dev/urandom", "-o", "out", status=2).stderr
    packed = gzip.compress(b"image")
    assert refusal(connect(site, post(len(packed), "Content-Encoding: gzip\r\n") + packed)) == (
        400,
        "bad-input",
    )
    with connect(site, post(1 << 20, "Expect: 100-continue\r\n")) as first:
        assert b"100 Continue" in first.recv(100)
        assert refusal(connect(site, post(1 << 20))) == (503, "busy")
        with connect(site, post(1 << 16, "Expect: 100-continue\r\n")) as second:
            assert b"100 Continue" in second.recv(100)
            assert refusal(connect(site, post(1 << 16))) == (503, "busy")
    assert site.key()["lease_remaining"] == 5
    assert site.client.sign(bytes(1 << 20), wait=30)


def test_uploads_leave_room_for_other_users_and_on_the_disk(site):
    def upload(size):
        connection = connect(site, post(size, "Expect: 100-continue\r\n"))
        return connection, b"100 Continue" in connection.recv(100, socket.MSG_PEEK)

    limited(site, max_uploads=4, max_message_bytes=1 << 50, max_spool_bytes=1 << 50).socket.chmod(0o666)
    most_of_the_disk = shutil.disk_usage(site.state).free * 7 // 10
    uploads = [upload(size) for size in (most_of_the_disk, most_of_the_disk, 50_000, 50_000, 50_000)]
    assert [admitted for _, admitted in uploads] == [True, False, True, True, False]
    assert curl_as(site, 61001, data=bytes(50_000)) == 200


def test_room_on_the_disk_goes_by_what_was_sent_and_not_by_what_others_announce(site):
    free = site.file("free", b"%d" % (65 << 20))
    site.stop()
    site.start(*patched(SMALL_DISK.format(path=str(free)))).init().unlock(5)
    site.socket.chmod(0o666)
    with connect(site, post(1 << 20, "Expect: 100-continue\r\n")) as announced:
        assert b"100 Continue" in announced.recv(100)
        assert curl_as(site, 61001, data=bytes(50_000)) == 200
        free.write_bytes(b"%d" % (64 << 20))
        announced.sendall(bytes(1 << 20))
        assert refusal(announced) == (503, "busy")
    assert site.key()["lease_remaining"] == 4


def test_request_counts_against_the_connections_after_its_client_hangs_up(site):
    def batch(body):
        return connect(site, post(100).replace(b"/sign", b"/sign-many") + body)

    limited(site, max_connections_per_user=12)
    site.client.close()
    with contextlib.ExitStack() as stack:
        for _ in range(8):
            stack.enter_context(batch(b"{"))

        def is_refused():
            batch(bytes(100)).close()  # It waits behind the eight.
            with connect(site, b"GET /v1/status HTTP/1.1\r\nHost: x\r\n\r\n") as probe:
                return b" 503 " in probe.recv(100)

        wait_until(lambda: all(is_refused() for _ in range(3)), 10)
    assert site.client.sign(b"x", wait=30)


def test_stalled_broken_and_idle_clients_are_dropped_and_cost_no_leaf(site):
    limited(site, idle_seconds=1)
    connect(site, post(100_000) + bytes(99_999)).close()
    idle, half_a_header = connect(site), connect(site, b"POST /v1/ke")
    assert refusal(connect(site, post(10) + b"half")) == (408, "too-slow")
    assert idle.recv(1) == half_a_header.recv(1) == b""
    assert {record["code"] for record in site.records("refusal")} == {"too-slow", "broken-upload"}
    assert site.key()["lease_remaining"] == 5


def test_connection_over_the_limit_is_told_so_and_the_admin_socket_still_answers(site):
    limited(site, max_connections=3)
    with contextlib.ExitStack() as idle:
        for _ in range(3):
            idle.enter_context(connect(site))
        assert refusal(connect(site, post(1) + b"x")) == (503, "busy")
        assert "unlocked" in site.run("status").stdout
    assert site.client.sign(b"x", wait=30)


def test_lock_does_not_wait_for_a_queue_of_ceremonies_that_would_start(site):
    body = codec.encode(Opening(Proposal("unlock", keys=("absent",))))
    request = post(len(body)).replace(b"/v1/keys/default/sign", b"/v2/ceremonies") + body
    site.init()
    with contextlib.ExitStack() as stack:
        queue = [stack.enter_context(socket.socket(socket.AF_UNIX)) for _ in range(100)]
        for each in queue:
            each.connect(str(site.admin_socket))
        site.status()
        for each in queue:
            each.sendall(request)
        assert select.select(queue, [], [], 60)[0]
        site.admin.request("POST", "/v1/lock")
        assert len(select.select(queue, [], [], 0)[0]) < 50


def test_huge_upload_and_500_idle_connections_hold_up_nobody_in_flat_memory(site):
    resource.setrlimit(resource.RLIMIT_NOFILE, 2 * resource.getrlimit(resource.RLIMIT_NOFILE)[1:])
    site.init("5/8,10/8").unlock(8192)
    with open(site.folder / "huge", "wb") as huge:
        huge.truncate(1 << 30)
    with contextlib.ExitStack() as idle, ThreadPoolExecutor() as thread:
        for _ in range(500):
            idle.enter_context(connect(site))
        big = thread.submit(site.run, "sign", "huge")
        # Its leaf is taken once it has all arrived. Others are then served while it is still being hashed.
        wait_until(lambda: site.key()["lease_remaining"] < 8192, 300)
        site.client.sign(b"small")
        big.result()
    assert [record["size"] for record in site.records("signature")] == [5, 1 << 30]
    site.run("verify", "huge", "--public-key", site.file("pub", site.client.public_key()))
    print(f"peak {peak_mebibytes(site):.0f} MiB")
    assert peak_mebibytes(site) < 150


def load(site, params, total):
    site.init(params).unlock(total)
    public_key, checker, resident = site.client.public_key(), Checker(), []

    def sign(number):
        message = b"image %d" % number
        signature = site.client.sign(message)
        leafsign.verify(public_key, message, signature)
        checker.add(public_key, message, signature)

    with ThreadPoolExecutor(64) as clients:
        for quarter in range(4):
            list(clients.map(sign, range(quarter, total, 4)))
            resident.append(mebibytes(site, "VmRSS"))
    (account,) = json.loads(site.run("audit", "verify", "--json").stdout)["keys"]
    print("MiB resident after each quarter:", [round(each, 1) for each in resident])
    assert account["signatures"] == {"leased": total, "signed": total, "wasted": 0, "held": 0}
    assert not site.records("refusal") and resident[-1] - resident[0] < 5 and peak_mebibytes(site) < 150


def test_64_clients_are_all_served_and_accounted_for(site):
    load(site, "5/4,10/4", 2200)


@pytest.mark.long
def test_64_clients_get_20_000_signatures_in_flat_memory(site):
    load(site, "15/8,10/8", 20_000)
