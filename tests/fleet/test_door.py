"""The shipped HAProxy configuration in front of one signer, with curl and the Python client."""

import contextlib
import io
import json
import os
import re
import socket
import ssl
import subprocess

import pytest

import leafsign
from leafsign.cli.demo_door import HOST, Authority
from support.command import BIN
from support.command import leafsign as command
from support.door import PROXIES, PROXY_USER, Door
from support.outside import ROOT, tool
from support.site import Site
from support.vendor_page import installed

SIGN = "/v1/keys/default/sign"
POLICY = """
[keys.default]
clients = ["build", "release-pipeline"]
max_message_bytes = 50_000_000
[keys.rationed]
clients = ["*"]
quota = 2
"""


@pytest.fixture(scope="module")
def signer():
    with Site() as site:
        site.config.write_text(PROXIES + POLICY)
        site.start().init().create("rationed", "5/2")
        site.unlock(128, keys=("default",))
        site.unlock(16, keys=("rationed",))
        yield site


@pytest.fixture(scope="module")
def door(signer):
    with Door([signer.socket]) as made:
        yield made


def test_curl_signs_and_the_record_names_the_client_and_the_proxy(signer, door):
    status, signature = door.curl(SIGN, certificate=door.certificate("build"), data=b"image")
    assert status == 200
    leafsign.verify(signer.client.public_key(), b"image", signature)
    caller = signer.records("signature")[-1]["caller"]
    assert (caller["client"], caller["uid"]) == ("build", PROXY_USER)


@pytest.mark.parametrize(
    "headers",
    [["Leafsign-Client: build"], ["leafsign-client: build", "LEAFSIGN-CLIENT: build"]],
)
def test_client_cannot_name_itself(signer, door, headers):
    options = [word for each in headers for word in ("-H", each)]
    assert door.curl(SIGN, *options, certificate=door.certificate("intern"), data=b"x") == (
        403,
        "not-allowed",
    )
    assert door.curl(SIGN, *options, certificate=door.certificate("release-pipeline"), data=b"x")[0] == 200
    assert signer.records("signature")[-1]["caller"]["client"] == "release-pipeline"


def test_only_a_valid_certificate_of_the_clients_authority_gets_in(door, tmp_path):
    foreign = Authority(tmp_path / "ca.pem").issue(tmp_path / "foreign.pem", ["build"])
    expired = door.authority.issue(tmp_path / "expired.pem", ["build"], days=-1)
    for certificate in (None, foreign, expired, door.folder / "door.pem"):
        assert door.curl("/v1/status", certificate=certificate) == (0, b"")
    assert door.curl("/v1/status", certificate=door.certificate("build"))[0] == 200


@pytest.mark.parametrize(
    "names",
    [(), ("build", "intern"), ("intern", "build"), ("build ",), (" build",), ("build\n",), ("build\0x",)],
    ids=repr,
)
def test_certificate_must_name_exactly_one_client(door, names):
    header = ("-H", "Leafsign-Client: build")
    assert door.curl(SIGN, *header, certificate=door.certificate(*names), data=b"x") == (403, "not-allowed")


def test_each_client_has_its_own_quota_and_request_ids(door):
    ana, bob = door.client("ana"), door.client("bob")
    first = ana.sign(b"one", "rationed", request_id="job")
    ana.sign(b"two", "rationed")
    with pytest.raises(leafsign.NotAllowed) as refusal:
        ana.sign(b"three", "rationed")
    assert refusal.value.code == "over-quota"
    assert bob.sign(b"one", "rationed", request_id="job") != first
    assert ana.sign(b"one", "rationed", request_id="job") == first


def test_one_clients_stalled_uploads_leave_room_for_the_others(signer, door):
    context = ssl.create_default_context(cafile=door.ca)
    context.load_cert_chain(door.certificate("stalled"))
    with contextlib.ExitStack() as stack:
        for _ in range(260):
            plain = socket.create_connection((HOST, door.port))
            held = stack.enter_context(context.wrap_socket(plain, server_hostname=HOST))
            held.sendall(b"POST /v1/keys/default/sign HTTP/1.1\r\nHost: x\r\nContent-Length: 9\r\n\r\n")
        assert door.curl("/v1/status", "-m", "20", certificate=door.certificate("build"))[0] == 200
        assert door.curl("/v1/status", certificate=door.certificate("stalled")) == (503, "busy")


def test_only_the_signing_sockets_routes_pass(signer, door):
    mine = door.certificate("build")
    for route in ("/v1/status", "/v1/health?key=default", "/metrics", "/v1/keys/default/public-key"):
        assert door.curl(route, certificate=mine)[0] == 200
    for route in ("/v2/ceremonies", "/v1/lock", "/v1/audit", "/v1/fleet", "/v1/status/../../v2/ceremonies"):
        assert door.curl(route, certificate=mine) == (404, "no-route")
        assert re.search(rf"<NOSRV>.* {re.escape(route)} ", door.await_log(route))


def test_door_that_is_pointed_at_the_admin_socket_gets_nothing_from_it(signer):
    signer.admin_socket.chmod(0o660)
    try:
        with Door([signer.admin_socket]) as wrong:
            assert wrong.curl("/v1/status", certificate=wrong.certificate("build")) == (403, "not-allowed")
    finally:
        signer.admin_socket.chmod(0o600)


def test_large_images_pass_as_files_streams_and_chunks(signer, door, tmp_path):
    (path := tmp_path / "image").write_bytes(image := os.urandom(20_000_001))
    with door.client() as client, subprocess.Popen(["cat", path], stdout=subprocess.PIPE) as pipe:
        signatures = [client.sign(each) for each in (path, pipe.stdout, image)]
    signatures.append(door.curl(SIGN, certificate=door.certificate("build"), data=image)[1])
    for signature in signatures:
        leafsign.verify(signer.client.public_key(), image, signature)


def test_refusal_of_a_large_image_arrives_without_the_upload(door):
    class Huge(io.RawIOBase):
        size, at, taken = 1 << 30, 0, 0

        def seekable(self):
            return True

        def seek(self, offset, whence=0):
            self.at = offset + (0, self.at, self.size)[whence]
            return self.at

        def read(self, count):
            count = min(count, self.size - self.at)
            self.at, self.taken = self.at + count, self.taken + count
            return bytes(count)

    for name, code in (
        ("build", "too-large"),
        ("build ", "not-allowed"),
    ):  # The daemon's, and the door's own.
        with door.client(name) as client, pytest.raises(leafsign.NotAllowed) as refusal:
            client.sign(image := Huge())
        assert refusal.value.code == code and image.taken < image.size // 4


def test_batch_reuse_status_and_public_key_share_one_connection(signer, door):
    messages = [*(b"%d" % n for n in range(40)), os.urandom(100_000)]
    with door.client() as client:
        key, signatures = client.public_key(), list(client.sign_many(messages))
        assert client.sign(messages[3], reuse=True, label="last") == signatures[3]
        ports = re.findall(r":(\d+) \[", door.await_log("label=last"))
        assert len(set(ports[-5:])) == 1 and client.status()["state"] == "unlocked"
    for message, signature in zip(messages, signatures, strict=True):
        leafsign.verify(key, message, signature)


def test_commands_work_through_it(signer, door):
    options = {"env": door.env(), "cwd": signer.folder}
    command("sign", signer.file("a.bin", b"a"), signer.file("b.bin", b"b"), **options)
    command("key", "export", "-o", "key.pub", **options)
    signer.run("verify", "b.bin", "--public-key", "key.pub")
    assert json.loads(command("status", "--check", "--json", **options).stdout)["healthy"]


def test_manuals_certificates_and_commands_work(signer, tmp_path):
    def block(page, containing):
        blocks = re.findall(r"^```sh\n(.*?)^```", (ROOT / "docs" / page).read_text(), re.S | re.M)
        return next(each for each in blocks if containing in each)

    def run(script):
        env = {**os.environ, "DOOR": "localhost", "BUILD_ID": "7", "no_proxy": "*"}
        env["PATH"] = f"{BIN}:{env['PATH']}"
        subprocess.run(["sh", "-ec", script], cwd=tmp_path, env=env, check=True)

    tool("openssl"), tool("curl")
    run(block("operators/door.md", "openssl req"))
    door = Door([signer.socket])
    (door.folder / "door.pem").write_bytes((tmp_path / "door.pem").read_bytes())
    door.ca.write_bytes((tmp_path / "ca.crt").read_bytes())
    (tmp_path / "firmware.bin").write_bytes(b"firmware")
    with door:
        for containing in ("LEAFSIGN_TLS_KEY", "--cacert"):
            run(
                block("pipelines/signing.md", containing).replace(
                    "sign.example:8443", f"localhost:{door.port}"
                )
            )
            leafsign.verify(
                signer.client.public_key(), b"firmware", (tmp_path / "firmware.bin.sig").read_bytes()
            )
            (tmp_path / "firmware.bin.sig").unlink()


def test_spsdk_provider_signs_through_it(signer, door):
    script = """if True:
        import sys
        from spsdk.crypto.signature_provider import SignatureProvider
        sys.stdout.buffer.write(SignatureProvider.create(sys.argv[1]).sign(b"image"))
    """
    line = f"type=leafsign;key=rationed;socket={door.url};tls_certificate={door.certificate('nxp')};tls_ca={door.ca}"
    signature = subprocess.check_output([installed("spsdk") / "bin/python", "-c", script, line])
    leafsign.verify(signer.client.public_key("rationed"), b"image", signature, prehash="sha256")
    assert signer.records("signature")[-1]["caller"]["client"] == "nxp"
