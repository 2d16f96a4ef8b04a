"""Each of the daemon's processes dies by itself. `safety/test_processes.py` does the same under load."""

import http.client
import os
import signal
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import leafsign
from leafsign_core.lms import hss
from leafsignd.boundary import tables
from leafsignd.boundary.signing import Order
from leafsignd.policy import Caller
from support.false_front import FalseFronts
from support.outside import tool
from support.patched import patched
from support.site import Site, wait_until


def is_gone(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().split()[2] == "Z"
    except OSError:
        return True


def test_front_that_crashes_is_restarted_and_the_lease_survives(site):
    site.init().unlock(10)
    keeper, first = site.processes()["keeper"], site.client.sign(b"image", request_id="build")
    for left in (8, 7, 6):
        site.kill("front")
        site.client.sign(b"another")
        assert site.client.sign(b"image", request_id="build") == first
        assert site.key()["lease_remaining"] == left
    assert site.processes()["keeper"] == keeper and "the front has ended" in site.log()
    assert (
        b'leafsign_signatures_total{key="default"} 4.0' in site.client._wire.request("GET", "/metrics").body
    )


def test_front_that_dies_while_it_hashes_costs_one_leaf_and_holds_up_no_retry(site):
    site.init().unlock(10)
    with open(site.folder / "large", "wb") as large:
        large.truncate(200 << 20)
    with ThreadPoolExecutor() as thread:
        signing = thread.submit(site.client.sign, site.folder / "large", request_id="large")
        wait_until(lambda: site.key()["lease_remaining"] == 9)
        site.kill("front")
        leafsign.verify(site.client.public_key(), site.folder / "large", signing.result())
    assert site.key()["lease_remaining"] in (8, 9) and len(site.records("signature")) == 1
    site.run("audit", "verify")


def test_keeper_that_dies_leaves_the_daemon_locked(site):
    site.init("10/2").unlock(10)
    site.client.sign(b"image")
    site.run("unlock", *site.tokens(1))
    before = site.processes()
    site.kill("keeper")
    with pytest.raises(leafsign.Locked, match="the keeper died"):
        site.client.sign(b"image")
    assert is_gone(before["front"]) and is_gone(before["ceremony"])
    assert site.status()["locked"] and not site.open_ceremony()
    site.unlock(1)
    assert hss.Signature.parse(site.client.sign(b"image")).signatures[0].q >= 10
    assert site.status()["problem"] is None
    site.run("audit", "verify")


def test_ceremony_whose_process_dies_fails_and_signing_goes_on(site):
    site.init("10/2").unlock(10)
    site.run("unlock", "--signatures", 5, *site.tokens(1))
    site.kill("ceremony")
    ended = wait_until(lambda: (last := site.records("ceremony")[-1])["state"] == "failed" and last)
    assert "process has died" in ended["error"] and "wasted" in ended["left_behind"]
    assert site.client.sign(b"image") and site.key()["lease_remaining"] == 9
    site.unlock(1)
    assert site.key()["lease_remaining"] == 10 and "ceremony" not in site.processes()


def test_no_process_outlives_the_main_one(site):
    site.init().unlock()
    site.run("unlock", *site.tokens(1))
    processes = site.processes()
    assert len(processes) == 4
    site.stop(signal.SIGKILL)
    wait_until(lambda: all(map(is_gone, processes.values())))


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGINT])
def test_signal_to_all_processes_lets_a_request_end_and_locks_on_the_record(site, how):
    site.init().unlock()
    with socket.socket(socket.AF_UNIX) as client, socket.socket(socket.AF_UNIX) as idle:
        idle.connect(str(site.socket))
        client.connect(str(site.socket))
        head = "POST /v1/keys/default/sign HTTP/1.1\r\nHost: x\r\nContent-Length: 1\r\nExpect: 100-continue"
        client.sendall(f"{head}\r\n\r\n".encode())
        assert b"100 Continue" in client.recv(100)
        processes = site.processes()
        for pid in processes.values():
            os.kill(pid, how)
        assert idle.recv(1) == b""  # The front is stopping.
        client.sendall(b"x")
        reply = http.client.HTTPResponse(client)
        reply.begin()
        assert reply.status == 200
    assert site.daemon.wait(60) == 0 and all(map(is_gone, processes.values()))
    assert site.records("lock")[-1]["reason"] == "shutdown" and not site.socket.exists()


def test_retries_that_wait_when_the_front_dies_cost_no_leaf():
    with Site() as site:
        fronts = FalseFronts(site)
        link, _ = fronts.next()
        site.init().unlock(10)
        order = Order(Caller(7), "default", bytes.fromhex(site.records("key")[0]["key_id"]), "hss", "one id")
        link.sendall(
            b"".join(tables.frame(number, "begin", [order, 1 << 20, None]) for number in range(1, 6))
        )
        assert link.recv(4096)
        link.close()
        fronts.next()
        assert site.key()["lease_remaining"] == 9


def test_each_keeper_has_the_policy_that_is_in_force_whatever_became_of_its_file():
    def is_refused():
        site.unlock(1)
        with pytest.raises(leafsign.NotAllowed) as caught:
            site.client.sign(b"image")
        return caught.value.code

    with Site() as site:
        os.mkfifo(site.config)
        with ThreadPoolExecutor() as thread:
            thread.submit(site.config.write_text, "[keys.default]\nusers = [61001]\n")
            site.start().init()
        assert is_refused() == "not-allowed"
        site.config.unlink()
        site.reload("[keys.default]\nmax_message_bytes = 1\n")
        site.reload("")
        site.kill("keeper")
        assert is_refused() == "too-large"


def test_daemon_starts_with_closed_streams_and_an_ignored_sigchld():
    with Site() as site:
        site.start(tool("bash"), "-c", 'trap "" CHLD; exec "$@" <&- >&-', "bash").init().unlock(1)
        assert site.client.sign(b"image")


def test_daemon_whose_front_cannot_start_is_not_ready():
    refusing = """
from leafsign_core.errors import DaemonError
from leafsignd.front import confinement
def confine(): raise DaemonError("no confinement today")
confinement.confine = confine
"""
    with Site() as site:
        done = subprocess.run(
            [*patched(refusing), *site.command()], capture_output=True, text=True, timeout=60
        )
    assert done.returncode == 6 and "no confinement today" in done.stderr and "ready" not in done.stderr
