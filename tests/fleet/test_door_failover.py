"""A pipeline behind the door, while signers lock, freeze and die."""

import os
import re
import select
import signal
import socket
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import leafsign
from leafsign.door import requests
from support.checker import Checker
from support.command import running
from support.door import PROXIES, Door, haproxy
from support.etcd import Line
from support.fleet import Fleet
from support.outside import ROOT
from support.site import wait_until


@pytest.fixture(scope="module")
def two():
    """Signers of one key with no witness, so that any needless repeat shows as a spent leaf."""
    with Fleet(None) as made:
        yield [made.add(PROXIES, witness="") for _ in range(2)]


@pytest.fixture
def pair(two):
    """The first is locked, and the second can sign."""
    two[0].admin.json("POST", "/v1/lock")
    if two[1].key()["lease_remaining"] < 64:
        two[1].unlock(256)
    return two


def unaware(sites):
    """A door whose checks never notice that a signer cannot sign."""
    door = Door([site.socket for site in sites])
    door.config.write_text(door.config.read_text().replace("GET /v1/health", "GET /v1/status"))
    return door


def signed(sites):
    return sum(len(site.records("signature")) for site in sites)


def test_locked_signer_is_passed_over_before_the_door_has_noticed(pair):
    with unaware(pair) as door:
        for message in (b"a", b"b", bytes(1 << 20), bytes(2 << 20)):
            leafsign.verify(pair[0].client.public_key(), message, door.client().sign(message))
        door.await_log(" 423 ")


def test_batch_goes_on_at_the_next_signer_and_keeps_what_it_got(pair):
    pair[0].unlock(32)
    list(pair[0].client.sign_many([b"x"] * (pair[0].key()["lease_remaining"] - 5)))
    before, messages = signed(pair), [b"%d" % n for n in range(40)]
    with unaware(pair) as door:
        signatures = list(door.client().sign_many(messages))
    for message, signature in zip(messages, signatures, strict=True):
        leafsign.verify(pair[0].client.public_key(), message, signature)
    assert pair[0].key()["lease_remaining"] == 0 and signed(pair) == before + len(messages)


def test_door_drops_a_signer_that_cannot_sign(pair):
    with Door([site.socket for site in pair]) as door:
        door.await_log("able/signer1 is DOWN")
        mine = door.certificate("build")
        assert {door.curl("/v1/keys/default/sign", certificate=mine, data=b"x")[0] for _ in range(4)} == {200}


def test_with_every_signer_locked_clients_learn_why_and_can_wait(pair, monkeypatch):
    monkeypatch.setattr(requests, "REFUSAL_SECONDS", 0.01)
    with Door([pair[0].socket]) as door, door.client() as client, ThreadPoolExecutor() as jobs:
        wait_until(lambda: door.health() == 503)
        assert client.public_key() == pair[0].client.public_key()
        with pytest.raises(leafsign.Locked, match="is locked"):
            client.sign(b"image")
        waiting = jobs.submit(client.sign, b"image", wait=60)
        door.await_log("GET /v1/status")
        pair[0].unlock(32)
        assert waiting.result() and wait_until(lambda: door.health() == 200)


def test_client_outlasts_a_restart_of_the_door(pair):
    with Door([pair[1].socket]) as door, door.client() as client, ThreadPoolExecutor() as jobs:
        client.sign(b"first")
        door.kill()
        pending = jobs.submit(client.sign, b"second")
        door.start()
        assert pending.result()


def test_answer_that_is_lost_on_its_way_costs_no_second_leaf(pair):
    before = signed(pair)

    def relay(listener, port):
        """Its first connection breaks once the signature exists, in place of passing it on."""
        for loses in (True, False):
            with listener.accept()[0] as near, socket.create_connection(("127.0.0.1", port)) as far:
                while data := (ready := select.select([near, far], [], [])[0][0]).recv(1 << 16):
                    if loses and signed(pair) > before:
                        break
                    (far if ready is near else near).sendall(data)

    with Door([pair[1].socket]) as door, socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=relay, args=(listener, door.port), daemon=True).start()
        door.url = f"https://127.0.0.1:{listener.getsockname()[1]}"
        with door.client() as client:
            leafsign.verify(pair[1].client.public_key(), b"image", client.sign(b"image"))
    assert signed(pair) == before + 1 and wait_until(lambda: pair[1].records("replay"))


def test_name_with_several_addresses_leads_past_a_dead_door_and_a_locked_one(pair, monkeypatch):
    with (
        Door([pair[0].socket]) as one,
        Door([pair[1].socket], one.authority) as other,
        socket.socket() as dead,
    ):
        dead.bind(("127.0.0.1", 0))
        ports = (dead.getsockname()[1], one.port, other.port)
        found = [(socket.AF_INET, socket.SOCK_STREAM, 6, "", ("127.0.0.1", port)) for port in ports]
        with monkeypatch.context() as patch:
            patch.setattr(socket, "getaddrinfo", lambda *name, **options: found)
            assert one.client().sign(b"image")
        one.await_log(" 423 ")


def test_manuals_balancer_spreads_over_doors_and_drops_a_locked_one(pair):
    text = re.search(r"```haproxy\n(.*?)```", (ROOT / "docs/operators/door.md").read_text(), re.S)[1]
    with (
        Door([pair[0].socket]) as one,
        Door([pair[1].socket], one.authority) as other,
        socket.create_server(("127.0.0.1", 0)) as listener,
    ):
        for address, door in (("192.0.2.21:8443", one), ("192.0.2.22:8443", other)):
            here = f"127.0.0.1:{door.port}"
            text = text.replace(f"{address} check port 8444", f"{here} check port {door.health_port}")
            text = text.replace(address, here)
        assert "192.0.2." not in text
        (path := one.folder / "balancer.cfg").write_text(text.replace(":443", f"fd@{listener.fileno()}"))
        one.url, mine = f"https://127.0.0.1:{listener.getsockname()[1]}", one.certificate("build")

        def statuses():
            return {one.curl("/v1/keys/default/sign", certificate=mine, data=b"x")[0] for _ in range(3)}

        command = [haproxy(), "-db", "-f", path]
        with running(command, pass_fds=[listener.fileno()], stderr=subprocess.PIPE, text=True) as balancer:
            assert any("doors/one is DOWN" in line for line in balancer.stderr) and statuses() == {200}
            pair[1].admin.json("POST", "/v1/lock")
            assert any("doors/two is DOWN" in line for line in balancer.stderr) and statuses() == {423}


@pytest.mark.parametrize("how", [signal.SIGKILL, pytest.param(signal.SIGSTOP, marks=pytest.mark.long)])
def test_pipeline_carries_on_with_one_signature_for_each_message(fleet, how):
    sites, checker = fleet.unlocked(2, PROXIES, signatures=256), Checker()
    messages, key = (
        [os.urandom(100_000 if n % 9 == 0 else 50) for n in range(120)],
        sites[0].client.public_key(),
    )
    with (
        Door([site.socket for site in sites]) as door,
        door.client() as client,
        ThreadPoolExecutor(8) as jobs,
    ):

        def sign(n):
            if n == 40:
                os.kill(sites[0].processes()["keeper"] if how == signal.SIGSTOP else sites[0].pid, how)
            return client.sign(messages[n], request_id=f"job-{n}")

        for message, signature in zip(messages, signatures := list(jobs.map(sign, range(120))), strict=True):
            leafsign.verify(key, message, signature)
            checker.add(key, message, signature)
        assert [client.sign(messages[n], request_id=f"job-{n}") for n in range(30, 50)] == signatures[30:50]
    assert all(site.records("signature") for site in sites)


def test_request_waits_out_a_witness_that_is_away(fleet):
    line = Line(fleet.etcd.endpoints[0])
    try:
        (site,) = fleet.unlocked(1, PROXIES, witness=fleet.etcd.table([line.endpoint], timeout_seconds=1))
        with Door([site.socket]) as door, ThreadPoolExecutor() as jobs:
            line.is_cut = True
            pending = jobs.submit(door.client().sign, b"image")
            door.await_log(" 503 ")
            line.is_cut = False
            leafsign.verify(site.client.public_key(), b"image", pending.result())
        assert len(site.records("signature")) == 1
    finally:
        line.close()
