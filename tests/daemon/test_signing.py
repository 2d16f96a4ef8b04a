"""The main path, as pipelines and operators use it."""

import io
import json
import os
import signal
import stat
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pyhsslms
import pytest

import leafsign
from leafsign_core.lms import kernel
from leafsign_core.lms.params import HASHES
from support.checker import Checker
from support.command import BIN
from support.outside import tool
from support.terminal import at_terminal


def test_pyhsslms_verifies_every_hash_across_a_tree_change_and_a_restart(site):
    site.init("5/4,5/2")
    for name in HASHES:
        site.create(name, "5/4,5/2", name)
    checker, seen = Checker(), []
    for _ in range(2):
        site.unlock(33)
        for name in HASHES:
            public_key = site.client.public_key(name)
            for number in range(33):
                message = b"image %d" % number
                signature = site.client.sign(message, name)
                assert pyhsslms.HssPublicKey.deserialize(public_key).verify(message, signature)
                leaves = checker.add(public_key, message, signature)
            seen.append(leaves)
        site.restart()
    assert seen == 4 * [[1, 0]] + 4 * [[3, 0]]


def test_small_key_signs_to_its_last_leaf_then_refuses_for_good(site):
    checker, image = Checker(), site.init("5/2").file("image", b"x")
    public_key = site.client.public_key()
    site.unlock(30)
    for number in range(29):
        assert checker.add(public_key, b"%d" % number, site.client.sign(b"%d" % number)) == [number]
    said = site.run("sign", image).stderr
    assert "lease of key" in said and "(2 of 32 left)" in said and "running low" in site.run("status").stderr
    assert "used up its lease (30 of 30" in site.run("sign", image, status=3).stderr
    assert "for 2 signatures" in site.run("unlock", *site.tokens(1, 2)).stdout
    assert [checker.add(public_key, b"", site.client.sign(b"")) for _ in range(2)] == [[30], [31]]
    for _ in range(2):
        site.run("sign", image, status=5)
        site.run("unlock", *site.tokens(0, 1), status=5)
        site.restart()


def test_bad_input_gets_one_line_a_hint_and_its_exit_status(site):
    def refused(status, cause, *arguments):
        lines = site.run(*arguments, status=status).stderr.splitlines()
        assert lines[-2].startswith("leafsign: ") and cause in lines[-2] and lines[-1].startswith("hint: ")

    image, init = site.file("image", b"x"), ["init", "--threshold"]
    refused(3, "no keyring", "sign", image)
    refused(2, "3 of 2 is impossible", *init, 3, "--shares", 2)
    refused(2, "0 of 2 is impossible", *init, 0, "--shares", 2)
    refused(2, "miss each other", *init, 2, "--shares", 4)
    refused(2, "not a level", *init, 2, "--shares", 3, "--params", "12/8")
    refused(7, "cannot open nowhere", *init, 2, "--shares", 3, "--token", "nowhere")
    refused(7, "not a serial port", *init, 2, "--shares", 3, "--token", image)
    site.init()
    refused(2, "already holds a keyring", *init, 2, "--shares", 3, *site.tokens(0, 1, 2))
    refused(2, 'no key "boot"', "sign", image, "--key", "boot")
    refused(2, 'no key "boot"', "unlock", "--key", "boot")
    refused(2, "not a key name", "key", "create", "../x")
    refused(2, "already a key", "key", "create", "default")
    refused(3, "is locked", "sign", image)
    refused(7, "wrong PIN", "unlock", *site.tokens(0)[:2], "--pin-file", site.file("wrong", b"0000"))
    site.unlock(5)
    refused(2, "cannot read absent", "sign", image, "absent")
    refused(2, "cannot write", "sign", image, "-o", "no/such/folder")
    refused(2, "would overwrite", "sign", image, "-o", image)
    refused(2, "level", "sign", image, "--format", "lms")
    assert site.key()["lease_remaining"] == 5
    site.file("image.sig", site.client.sign(b"x")[:-1])
    refused(1, "cut short", "verify", image, "--public-key", site.file("pub", site.client.public_key()))
    site.stop()
    refused(6, "no daemon", "sign", image)
    assert not list(site.folder.glob(".leafsign-*"))


def test_minority_quorum_states_its_weaker_promise(site):
    init = ["init", "--threshold", 1, "--shares", 2, "--params", "5/2", "--allow-minority-quorum"]
    assert "can reuse a leaf" in site.run(*init, *site.tokens(0, 1)).stderr
    assert "can reuse a leaf" in site.run("status").stderr


@pytest.mark.parametrize("size", [0, 5 << 20])
def test_curl_alone_signs(site, size):
    image = site.init("5/2").file("image", os.urandom(size))
    curl = [
        tool("curl"),
        "-sS",
        "--fail-with-body",
        "--expect100-timeout",
        "600",
        "--unix-socket",
        site.socket,
    ]

    def fetch(route, *options):
        return subprocess.run(
            [*curl, *options, f"http://leafsign/v1/keys/default/{route}"], capture_output=True, timeout=60
        )

    refusal = fetch("sign", "--data-binary", f"@{image}")
    assert refusal.returncode and json.loads(refusal.stdout)["code"] == "locked"
    site.unlock()
    posted = ["--data-binary", f"@{image}"]
    for options in (["-T", image, "-X", "POST"], posted, [*posted, "-H", "Transfer-Encoding: chunked"]):
        signature = fetch("sign?format=lms", *options).stdout
        assert pyhsslms.LmsPublicKey.deserialize(fetch("public-key?format=lms").stdout).verify(
            image.read_bytes(), signature
        )


def test_client_signs_bytes_paths_and_streams_unaltered(site):
    site.init().unlock()
    for message in (b"\xef\xbb\xbfline\r\n\0", os.urandom(32 << 10), os.urandom(200_001)):
        rest = io.BytesIO(b"skipped" + message)
        rest.seek(7)
        for form in (message, site.file("image", message), rest):
            leafsign.verify(site.client.public_key(), message, site.client.sign(form))
        piped = site.run("sign", "-", input=message, text=False).stdout
        leafsign.verify(site.client.public_key(), message, piped)
    with pytest.raises(leafsign.BadInput):
        site.client.sign("image")


def test_several_files_share_a_connection_and_binary_stays_off_the_terminal(site):
    site.init().unlock()
    files = [site.file(name, name.encode()) for name in "abc"]
    trace = [tool("strace"), "-e", "trace=connect", BIN / "leafsign", "sign", "--json", *files]
    done = subprocess.run(trace, env={**os.environ, **site.env}, capture_output=True, text=True, check=True)
    assert done.stderr.count("connect(") == 1
    assert [each["lease_remaining"] for each in json.loads(done.stdout)] == [31, 30, 29]
    for command in (["sign", "a", "-o", "-"], ["key", "export", "default"]):
        assert "refusing to write binary" in at_terminal(site, command, status=2)
    assert site.key()["lease_remaining"] == 29


def test_renewing_a_lease_does_not_interrupt_signing(site):
    site.init("15/2,5/2", "sha256-192").unlock(100_000)
    with ThreadPoolExecutor() as thread:
        renewal, count = thread.submit(site.unlock, 7, (2, 1)), 0
        while not renewal.done():
            count += bool(site.client.sign(b"image"))
    assert renewal.result() and count and site.key()["lease_remaining"] == 100_007 - count


def test_files_and_sockets_are_private_and_sigterm_is_clean(site):
    site.stop()
    site.state.chmod(0o755)
    site.start(umask=0).init().unlock()

    def mode(path):
        return stat.S_IMODE(path.stat().st_mode)

    assert [mode(each) for each in (site.state, site.socket, site.admin_socket)] == [0o700, 0o660, 0o600]
    assert {mode(each) for each in (*site.state.iterdir(), site.rack.flash(0))} == {0o600}
    assert f"kernel:   {kernel.active().name}" in site.run("status").stdout
    assert site.stop(signal.SIGTERM) == 0 and not site.socket.exists() and not site.admin_socket.exists()
    assert [record["event"] for record in site.records()[-2:]] == ["lock", "checkpoint"]
    assert site.start().status()["state"] == "locked"


def test_one_daemon_for_each_folder_and_socket(site):
    second = subprocess.run(site.command(), capture_output=True, text=True)
    assert second.returncode == 6 and "another leafsignd is using" in second.stderr
    elsewhere = [site.folder / "other" if each == site.state else each for each in site.command()]
    third = subprocess.run(elsewhere, capture_output=True, text=True)
    assert third.returncode == 6 and "already listening" in third.stderr and site.client.status()


def test_signing_socket_has_no_ceremony(site):
    for method, route in (("POST", "/v1/ceremonies"), ("POST", "/v1/lock"), ("GET", "/v1/audit")):
        with pytest.raises(leafsign.BadInput, match="no such route"):
            site.client._wire.json(method, route)


def test_metrics_show_state_remainders_latency_and_refusals(site):
    def metrics():
        lines = site.client._wire.request("GET", "/metrics").body.decode().splitlines()
        return {
            name: float(value) for name, value in (line.rsplit(" ", 1) for line in lines if line[0] != "#")
        }

    with pytest.raises(leafsign.Locked):
        site.init("5/2").client.sign(b"x")
    assert (metrics()["leafsign_locked"], metrics()['leafsign_refusals_total{code="locked"}']) == (1, 1)
    site.unlock()
    site.client.sign(b"x")
    names = ("locked", 'lease_remaining{key="default"}', 'key_remaining{key="default"}', "sign_seconds_count")
    assert [metrics()[f"leafsign_{name}"] for name in names] == [0, 3, 31, 1]
