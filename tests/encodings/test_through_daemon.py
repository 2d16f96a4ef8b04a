"""Presets, envelopes, certificates and SPSDK, with a real daemon and tokens."""

import hashlib
import json
import os
import subprocess

import pyhsslms
import pytest
from cryptography import x509

from leafsign_core.encodings import armor
from support.outside import ROOT, require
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


def spsdk(program, *arguments):
    require((ROOT / ".tools/spsdk/complete").exists(), "SPSDK is not installed; run .ci/outside-tools")
    done = subprocess.run([ROOT / ".tools/spsdk/bin" / program, *arguments], capture_output=True, text=True)
    return done.returncode, done.stdout + done.stderr


def test_spsdk_signs_an_ahab_container_with_one_leaf(shared, command, make_key, put):
    command("key", "export", "--format", "lms", "-o", "srk0.pub")
    for number in (1, 2, 3):
        put(f"srk{number}.pub", make_key("10/8", seed=number).public[4:])
    image = {
        "image_path": "image",
        "load_address": 0,
        "entry_point": 0,
        "image_type": "executable",
        "core_id": "cortex-m85",
    }
    container = {
        "srk_set": "oem",
        "used_srk_id": 0,
        "signer": "type=leafsign;key=default;label=from SPSDK",
        "images": [image],
        "srk_table": {"srk_array": [f"srk{number}.pub" for number in range(4)]},
    }
    config = {"family": "mimxrt2662", "target_memory": "standard", "output": "ahab.bin"}
    put("ahab.json", json.dumps({**config, "containers": [{"container": container}]}).encode())
    before = left(shared)
    status, output = spsdk("nxpimage", "ahab", "export", "-c", "ahab.json")
    assert status == 0, output
    assert left(shared) == before - 1 and shared.records("signature")[-1]["label"] == "from SPSDK"
    status, output = spsdk("nxpimage", "ahab", "verify", "-f", "mimxrt2662", "-b", "ahab.bin")
    assert status == 0, output


def test_spsdk_checks_our_signature_and_gets_its_own_errors(shared, command, key, put):
    command("key", "export", "--format", "lms", "-o", "ours.pub")
    put("other.pub", key.public[4:])
    script = """if True:
        from spsdk.crypto.hash import EnumHashAlgorithm
        from spsdk.crypto.keys import PublicKey
        from spsdk.crypto.signature_provider import get_signature_provider_from_config_str as provider
        from spsdk.exceptions import SPSDKError
        ours, signer = PublicKey.load("ours.pub"), provider("type=leafsign;hash_alg=sha384")
        signature = signer.get_signature(b"data")
        assert len(signature) == signer.signature_length
        assert ours.verify_signature(signature, b"data", EnumHashAlgorithm.SHA384)
        assert not ours.verify_signature(signature, b"other", EnumHashAlgorithm.SHA384)
        assert signer.verify_public_key(ours) and not signer.verify_public_key(PublicKey.load("other.pub"))
        for setting in ("key=tall", "key=absent", "kye=tall", "socket=absent"):
            try:
                provider("type=leafsign;" + setting)
            except SPSDKError as error:
                print(error)
    """
    status, output = spsdk("python", "-c", script)
    assert status == 0 and output.count("leafsign: ") == 4, output
    assert "2 levels" in output and "unknown setting kye" in output
