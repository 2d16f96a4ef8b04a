"""`leafsign verify` and `leafsign.verify`."""

import base64
import hashlib
import io
import json
import subprocess
import sys

import pytest

from leafsign.verification import verify
from leafsign_core.encodings import armor, cose, envelopes, keys
from leafsign_core.errors import BadInput
from leafsign_core.presets import PREHASHES
from support.command import BIN, leafsign

IMAGE = b"firmware image" * 50


@pytest.fixture
def image(put):
    return put("image.bin", IMAGE)


@pytest.fixture
def public(put, key):
    return put("key.pem", keys.encode(key.public, "pem", ""))


@pytest.mark.parametrize("form", envelopes.SIGNATURE_FORMATS)
def test_the_format_is_detected_in_binary_hex_and_base64(command, put, key, image, public, form):
    signature = key.sign(IMAGE, form)
    for saved in (signature, signature.hex().encode("utf-16"), base64.encodebytes(signature)):
        put("image.bin.sig", saved)
        result = json.loads(command("verify", image, "--public-key", public, "--json").out)
        assert (result["valid"], result["format"], result["leaves"]) == (True, form, [0])
        assert result["fingerprint"] == keys.fingerprint(key.public)


def test_hss_and_bare_lms_are_told_apart_at_every_leaf(make_key):
    for form in ("hss", "lms"):
        key = make_key("5/2")
        for _ in range(32):
            assert verify(key.public, IMAGE, key.sign(IMAGE, form)) is None


@pytest.mark.parametrize("form", envelopes.SIGNATURE_FORMATS)
def test_a_damaged_signature_exits_1_and_says_how(command, put, key, image, public, form):
    signature = key.sign(IMAGE, form)
    for reason, damaged in (
        ("cut short", signature[:-1]),
        ("cut short", signature[:100]),
        ("trailing", signature + b"\n"),
        ("empty", b""),
        ("does not match", signature[:-1] + bytes([signature[-1] ^ 1])),
    ):
        put("image.bin.sig", damaged)
        printed = command("verify", image, "--public-key", public, "--json", status=1)
        assert reason in printed.err and "hint:" in printed.err
        assert json.loads(printed.out)["valid"] is False


def test_mix_ups_are_named(command, put, key, make_key, image, public):
    good = put("good.sig", key.sign(IMAGE))
    for trusted, signature, status, reason in (
        (good, public, 2, "swapped"),
        (public, public, 1, "is a public key"),
        (public, put("a", make_key("5/4").sign(IMAGE)), 1, "parameters (sha256 5/4)"),
        (public, put("b", make_key("5/8,5/8").sign(IMAGE)), 1, "2 levels"),
        (public, put("c", key.sign(hashlib.sha384(IMAGE).digest())), 1, "--prehash sha384"),
        (public, put("d", b'{"title": "locked"}'), 1, "is text"),
        (public, "absent.sig", 2, "cannot read absent.sig"),
        ("absent.pem", good, 2, "cannot read absent.pem"),
        (image, good, 2, "cannot use the public key"),
    ):
        assert (
            reason
            in command("verify", image, "--public-key", trusted, "--signature", signature, status=status).err
        )
    assert "cannot read absent" in command("verify", "absent", "--public-key", public, status=2).err
    assert "image.bin.sig" in command("verify", image, "--public-key", public, status=2).err


@pytest.mark.parametrize("prehash", PREHASHES)
def test_prehash_verifies_a_signature_over_the_digest_and_no_other(command, put, key, image, public, prehash):
    put("image.bin.sig", key.sign(hashlib.new(prehash, IMAGE).digest(), "lms"))
    command("verify", image, "--public-key", public, "--prehash", prehash)
    put("image.bin.sig", key.sign(IMAGE, "lms"))
    assert (
        "no --prehash" in command("verify", image, "--public-key", public, "--prehash", prehash, status=1).err
    )


@pytest.mark.parametrize("form", ["hss", "cose"])
def test_the_image_may_come_through_a_pipe(put, key, public, form):
    arguments = ("verify", "-", "--public-key", public, "--signature", put("s", key.sign(IMAGE, form)))
    assert f"valid {form} signature" in leafsign(*arguments, input=IMAGE.decode()).stdout
    leafsign(*arguments, input=IMAGE.decode() + "!", status=1)


def test_a_file_that_holds_its_own_signature_verifies_when_asked(command, put, key, other_key, public):
    whole = b"".join(cose.attach(key.sign(IMAGE, "cose"), len(IMAGE), [IMAGE]))
    for data in (key.certificate(), armor.pem("CERTIFICATE REQUEST", key.request()), whole):
        command("verify", put("file", data), "--public-key", public, "--attached")
        command(
            "verify",
            put("file", data),
            "--public-key",
            put("other", other_key.public),
            "--attached",
            status=1,
        )
    for data in (key.certificate().replace(b"Test", b"Evil"), whole.replace(b"firm", b"evil"), key.sign(b"")):
        command("verify", put("file", data), "--public-key", public, "--attached", status=1)
    root = put("root.der", key.certificate())
    assert "valid certificate" in command("verify", root, "--public-key", root).out


def test_a_certificate_never_passes_for_a_signed_image(command, put, key, public):
    certificate = armor.pem("CERTIFICATE", key.certificate())
    script = put("install.sh", b"do-harm\nexit\n" + certificate)
    assert "--attached" in command("verify", script, "--public-key", public, status=2).err
    put("install.sh.sig", certificate)
    command("verify", script, "--public-key", public, status=1)


def test_the_library_takes_bytes_paths_and_streams(key, image):
    signature = key.sign(IMAGE, "cose")
    stream = io.BytesIO(b"skip" + IMAGE)
    stream.seek(4)
    for message in (IMAGE, bytearray(IMAGE), image, stream):
        verify(key.public, message, signature)
    for message, options in ((str(image), {}), (io.StringIO(), {}), (IMAGE, {"prehash": "md5"})):
        with pytest.raises(BadInput):
            verify(key.public, message, signature, **options)


def test_files_of_the_hsslms_command_verify(command, image, tmp_path):
    for arguments in (["genkey", "k", "-l", "2", "-w", "2"], ["sign", "k", image.name]):
        subprocess.run([BIN / "hsslms", *arguments], cwd=tmp_path, check=True, capture_output=True)
    assert "valid hss" in command("verify", image, "--public-key", tmp_path / "k.pub").out


def peak_mib(*arguments):
    """Runs `leafsign`, which must succeed. VmHWM, unlike `ru_maxrss`, leaves out the parent's memory."""
    script = "from leafsign.cli import run; assert run() == 0; print(open('/proc/self/status').read())"
    status = subprocess.check_output([sys.executable, "-c", script, *map(str, arguments)], text=True)
    return int(status.split("VmHWM:")[1].split()[0]) / 1024


@pytest.mark.parametrize("mib", [64, pytest.param(1024, marks=pytest.mark.long)])
def test_a_large_image_verifies_in_flat_memory(put, key, image, public, mib):
    with image.open("wb") as sparse:
        sparse.truncate(mib << 20)
    for form in ("hss", "cms", "cose"):
        signature = put("image.bin.sig", key.sign(image, form))
        assert peak_mib("verify", image, "--public-key", public) < 56
    detached = signature.read_bytes()
    with signature.open("wb") as out:
        out.writelines(cose.attach(detached, mib << 20, [bytes(1 << 20)] * mib))
    assert peak_mib("verify", image, "--public-key", public) < 56
    signature.unlink()


def test_raw_signatures_need_no_heavy_library(put, key, image, public):
    put("image.bin.sig", key.sign(IMAGE))
    imports = leafsign("verify", image, "--public-key", public, env={"PYTHONPROFILEIMPORTTIME": "1"}).stderr
    assert "encodings.signatures" in imports and "cryptography" not in imports and "cbor2" not in imports
