"""Presets, envelopes and certificates, with a real daemon and tokens."""

import hashlib
import os

import pyhsslms
import pytest
from cryptography import x509

from leafsign_core.encodings import armor
from support.site import Site

IMAGE = b"firmware image" * 300


@pytest.fixture(scope="module")
def daemon():
    with Site() as site:
        site.start().init("10/8")
        site.create("tall", "5/8,5/8")
        site.unlock(signatures=64)
        yield site


@pytest.fixture
def shared(daemon, monkeypatch, tmp_path):
    """The module's unlocked daemon, set up for `command`, with an image in the current folder."""
    for name, value in daemon.env.items():
        monkeypatch.setenv(name, value)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "image").write_bytes(IMAGE)
    return daemon


def left(site):
    return sum(key["lease_remaining"] for key in site.status()["keys"])


@pytest.mark.parametrize(
    ("preset", "typecodes", "sizes", "prehash"),
    [
        ("wolfboot", "000000010000000600000004", (60, 1456), None),
        ("tf-m", "0000000600000004", (56, 1452), None),
        ("caliptra", "0000000c00000007", (48, 1620), "sha384"),
        ("aspeed", "0000000c00000007", (48, 1620), "sha384"),
        pytest.param("single-tree", "000000010000000d00000007", (52, 1744), None, marks=pytest.mark.long),
    ],
)
def test_a_preset_gives_what_its_boot_loader_takes(
    shared, command, tmp_path, preset, typecodes, sizes, prehash
):
    command("key", "create", preset, "--preset", preset, *shared.tokens(0, 1))
    shared.unlock(keys=(preset,))
    options = ["--prehash", prehash] if prehash else []
    command("key", "export", preset, "-o", "key")
    command("sign", "image", "--key", preset, *options)
    key, signature = (tmp_path / "key").read_bytes(), (tmp_path / "image.sig").read_bytes()
    assert (len(key), len(signature)) == sizes and key.hex().startswith(typecodes)
    kind = pyhsslms.LmsPublicKey if len(key) in (48, 56) else pyhsslms.HssPublicKey
    message = hashlib.new(prehash, IMAGE).digest() if prehash else IMAGE
    assert kind.deserialize(key).verify(message, signature)
    assert not kind.deserialize(key).verify(message + b"!", signature)
    command("verify", "image", "--public-key", "key", *options)


@pytest.mark.parametrize("options", [["cms"], ["cose"], ["cose", "--attached"]])
def test_an_envelope_takes_one_leaf_is_audited_and_can_be_retried(shared, command, tmp_path, options):
    before, request_id = left(shared), "".join(options)
    for output in ("image.sig", "again.sig"):
        command("sign", "image", "--format", *options, "--request-id", request_id, "-o", output)
    signature = (tmp_path / "image.sig").read_bytes()
    assert left(shared) == before - 1 and (tmp_path / "again.sig").read_bytes() == signature
    assert (IMAGE in signature) == ("--attached" in options)
    (record,) = (each for each in shared.records("signature") if each.get("request_id") == request_id)
    assert hashlib.sha256(IMAGE).hexdigest() in record.values()
    command("key", "export", "--format", "cose", "-o", "key")
    assert f"valid {options[0]}" in command("verify", "image", "--public-key", "key").out


def test_bouncy_castle_accepts_what_the_commands_write(shared, command, bouncy_castle, put):
    before = left(shared)
    pem = command(
        "key", "certificate", "tall", "--subject", "CN=Boot,O=Example", "--days", 20_000
    ).out.encode()
    put("key.der", armor.unwrap(pem)[0])
    command("key", "request", "tall", "--subject", "Boot", "--ca", "--format", "der", "-o", "key.csr")
    command("sign", "image", "--key", "tall", "--format", "cms", "--certificate", put("key.pem", pem))
    assert left(shared) == before - 3
    assert all(
        bouncy_castle("certificate:key.der", "request:key.csr", "cms:image.sig:image:key.der").values()
    )
    certificate = x509.load_pem_x509_certificate(pem)
    assert (certificate.not_valid_after_utc - certificate.not_valid_before_utc).days == 20_000
    command("verify", "image", "--public-key", "key.pem")


def test_bad_input_costs_no_leaf_and_leaves_no_file(shared, command, key, put, tmp_path):
    before, foreign = left(shared), put("foreign", key.certificate())
    for arguments in (
        ("key", "certificate", "--subject", "C=USA", "-o", "out"),
        ("key", "certificate", "--subject", "CN=a", "--days", 0, "-o", "out"),
        ("key", "certificate", "--subject", "CN=a", "-o", "absent/out"),
        ("key", "request", "--subject", "CN=a", "-o", "."),
        ("key", "request", "absent", "--subject", "CN=a", "-o", "out"),
        ("sign", "image", "--format", "cms", "--certificate", foreign),
        ("sign", "image", "--key", "tall", "--format", "lms"),
    ):
        command(*arguments, status=2)
    assert left(shared) == before and sorted(os.listdir(tmp_path)) == ["foreign", "image"]
