"""The details of RFC 9110 and of the Idempotency-Key draft, on a raw socket."""

import json
import os
import socket

import pytest

SIGN = "POST /v1/keys/default/sign"


@pytest.fixture
def ask(daemon):
    def call(line, *fields, body=b"image", version="1.1", at=None):
        """The first status, the head in lower case, and the body."""
        fields = ["Host: leafsign", "Connection: close", f"Content-Length: {len(body)}", *fields]
        with socket.socket(socket.AF_UNIX) as connection:
            connection.connect(str(at or daemon.socket))
            connection.sendall("\r\n".join([f"{line} HTTP/{version}", *fields, "", ""]).encode() + body)
            reply = connection.makefile("rb").read()
        head, _, rest = reply.partition(b"\r\n\r\n")
        return int(head.split()[1]), head.decode().lower(), rest

    return call


def test_a_quoted_idempotency_key_is_the_bare_one(ask, daemon, spending):
    name = os.urandom(4).hex()
    spellings = [f'{name}"\\', f'"{name}\\"\\\\"', f'"{name}\\"\\\\";job=7']
    with spending(1):
        signatures = {ask(SIGN, f"Idempotency-Key: {each}")[2] for each in spellings}
        assert signatures == {daemon.client.sign(b"image", request_id=spellings[0])}


@pytest.mark.parametrize(
    ("status", "line", "fields"),
    [
        (400, SIGN, ["Idempotency-Key: a", "Idempotency-Key: b"]),
        (400, SIGN, ['Idempotency-Key: ""']),
        (400, SIGN, ["Content-Encoding: identity", "Content-Encoding: gzip"]),
        (400, SIGN, ["Content-Encoding: identity, gzip"]),
        (400, SIGN, ["Content-Type: text/plain", "Content-Type: multipart/form-data; boundary=x"]),
        (400, SIGN, ["Content-Range: bytes 5-9/10"]),
        (400, SIGN, ["Leafsign-File: a", "Leafsign-File: b"]),
        (400, SIGN, ["Leafsign-File: " + "a" * 1025]),
        (417, SIGN, ["Expect: 100-continue", "Expect: more"]),
        (400, f"{SIGN}?format=cms&format=hss", []),
        (400, f"{SIGN}?label=a&label=b", []),
        (400, f"{SIGN}?reuse=maybe", []),
        (400, "GET /v1/keys/default/public-key?format=pem&format=der", []),
        (400, "GET /v1/keys/default/public-key?fromat=pem", []),
        (400, "GET /v1/health?keys=default", []),
        (404, "GET /v1/health?key=typo", []),
    ],
)
def test_what_could_be_read_in_two_ways_is_refused(ask, spending, status, line, fields):
    with spending(0):
        answered, _, body = ask(line, *fields)
    assert answered == json.loads(body)["status"] == status


def test_a_wrong_method_is_told_the_right_ones(ask, daemon):
    for line, allowed in (("PUT /v1/keys/default/sign", "post"), ("POST /v1/status", "get, head")):
        status, head, _ = ask(line)
        assert status == 405 and f"allow: {allowed}" in head.split("\r\n")
    assert "allow: post" in ask("GET /v1/lock", at=daemon.admin_socket)[1]
    assert ask("HEAD /v1/status", body=b"")[::2] == (200, b"")


def test_only_http_1_1_is_told_to_continue(ask):
    assert [ask(SIGN, "Expect: 100-Continue", version=each)[0] for each in ("1.0", "1.1")] == [200, 100]


def test_a_weight_of_zero_declines_cbor(ask):
    body = b'{"messages": ["AA=="]}'
    assert "application/json" in ask(f"{SIGN}-many", "Accept: application/cbor;q=0", body=body)[1]
    assert (
        "application/cbor" in ask(f"{SIGN}-many", "Accept: text/x", "Accept: application/cbor", body=body)[1]
    )


def test_an_empty_body_is_signed_with_a_warning(ask):
    assert "leafsign-warning: the message is empty" in ask(SIGN, body=b"")[1]


def test_health_fails_while_a_key_cannot_sign(ask, site):
    def health(*keys):
        status, _, body = ask(
            "GET /v1/health?" + "&".join(f"key={each}" for each in keys), body=b"", at=site.socket
        )
        done = site.run("status", "--check", "--json", *(f"--key={each}" for each in keys), status=None)
        assert json.loads(done.stdout).get("code") == json.loads(body).get("code")
        return status, done.returncode, json.loads(body).get("code")

    assert health() == (503, 3, "no-keyring")
    site.init("5/2").create("other", "5/2")
    site.unlock(1, keys=("default",))
    assert health("default") == (200, 0, None) and health() == (503, 3, "locked")
    site.client.sign(b"x")
    assert health("default") == (503, 3, "lease-used-up")
    site.unlock(32, keys=("other",))
    assert len(list(site.client.sign_many([b"x"] * 32, "other"))) == 32
    assert health("other") == (503, 5, "key-exhausted") and not site.records("refusal")
