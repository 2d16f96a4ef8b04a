"""Several files and several keys, digests, and certificates for devices."""

import base64
import hashlib
import json
import subprocess
from pathlib import Path

import pytest
from cryptography import x509

from leafsign_core.encodings.names import parse_subject
from leafsign_core.errors import BadInput
from support.outside import tool

TRUSTED = ("--public-key", "default.pub", "--public-key", "other.pub")


def test_every_file_is_checked_against_every_key(command, shell, daemon):
    command("key", "export", "other", "-o", "other.pub")
    for name, key in {"a": "default", "b": "other", "foreign": "spare"}.items():
        Path(name).write_text(name)
        command("sign", name, "--key", key)
    results = json.loads(command("verify", "a", "b", *TRUSTED, "--json").out)
    assert [each["fingerprint"] for each in results] == [
        daemon.key(key)["fingerprint"] for key in ("default", "other")
    ]
    results = json.loads(command("verify", "fw.bin", "foreign", "a", *TRUSTED, "--json", status=1).out)
    assert [each.get("exit_status") for each in results] == [2, 1, None]
    assert "1 of 2 files" in command("verify", "fw.bin", "a", *TRUSTED, status=2).err
    assert "one file" in command("verify", "a", "b", "--signature", "a.sig", *TRUSTED, status=2).err
    assert "b: cannot use" in command("verify", "a", *TRUSTED, "--public-key", "b", status=2).err
    shell(f"cat b | leafsign verify - --signature b.sig {' '.join(TRUSTED)}")


@pytest.mark.parametrize("name", ["sha256", "sha384", "sha512"])
def test_a_hex_digest_stands_for_a_prehashed_file(command, spending, name):
    digest, key = hashlib.new(name, Path("fw.bin").read_bytes()).hexdigest(), TRUSTED[:2]
    command("sign", "--digest", digest, "-o", "fw.bin.sig")
    command("verify", "fw.bin", "--prehash", name, *key)
    for typed in (digest.upper(), f"{name}:{digest}", f"{digest} *fw.bin\r\n"):
        command("verify", "--digest", typed, "--signature", "fw.bin.sig", *key)
    command("verify", "--digest", digest[::-1], "--signature", "fw.bin.sig", *key, status=1)
    with spending(0):
        for wrong in ([digest[1:]], [f"{digest}\n{digest}"], [f"sha224:{digest}"], [digest, "fw.bin"]):
            command("sign", "-o", "out", "--digest", *wrong, status=2)
        command("sign", "--digest", "0" * 64, "--prehash", "sha384", "-o", "out", status=2)


def test_every_array_of_a_c_header_is_read(command):
    command("sign", "fw.bin")
    ours, other = (command("key", "export", name, "--format", "c").out for name in ("default", "other"))
    Path("keys.h").write_text("const char magic[] = {0x4c, 0x53};\n" + ours)
    command("verify", "fw.bin", "--public-key", "keys.h")
    Path("keys.h").write_text(ours + other)
    assert "2 different keys" in command("verify", "fw.bin", "--public-key", "keys.h", status=2).err


def test_pem_inside_base64_is_read(command):
    command("sign", "fw.bin")
    for writer, reader in (
        (("key", "export", "--format", "pem"), ("verify", "fw.bin")),
        (("key", "certificate", "--subject", "a"), ("verify", "fw.bin")),
        (("audit", "key"), ("audit", "verify")),
    ):
        Path("secret").write_bytes(base64.encodebytes(command(*writer).out.replace("\n", "\r\n").encode()))
        command(*reader, "--public-key", "secret")


def test_a_certificate_can_suit_a_device_with_no_clock(command, spending):
    def validity(*options):
        made = json.loads(command("key", "certificate", "--subject", "a", "--json", *options).out)
        return made["not_before"][:19], made["not_after"][:19]

    assert validity("--not-before", "1970-01-01", "--not-after", "never") == (
        "1970-01-01T00:00:00",
        "9999-12-31T23:59:59",
    )
    assert validity("--not-before", "20491231235959Z", "--not-after", "2150-06-30") == (
        "2049-12-31T23:59:59",
        "2150-06-30T23:59:59",
    )
    assert validity("--not-before", "1970-01-01T02:00+02:00")[1] > "2045"
    with spending(0):
        for wrong in (
            "--not-before 1949-12-31",
            "--not-after 2001-01-01",
            "--not-before 2150-01-02 --not-after 2150-01-01",
            "--not-after 31/12/2150",
            "--not-after never --days 7",
        ):
            command("key", "certificate", "--subject", "a", *wrong.split(), status=2)


@pytest.mark.parametrize(
    "typed",
    [
        "/O=Example/OU=Firmware/CN=Boot",
        r"/O=A\/B, Inc./CN=back\\slash/postalCode=10115/street=High St",
        "/C=US/O=Example+OU=Firmware/commonName=#1 /",
        "/GN=a/SN=b/title=c/2.5.4.15=d/DC=org/emailAddress=a@example.com/serialNumber=7",
    ],
)
def test_a_subject_with_slashes_is_read_as_openssl_reads_it(tmp_path, typed):
    options = ["-new", "-newkey", "ed25519", "-nodes", "-keyout", tmp_path / "key", "-subj", typed]
    request = subprocess.run([tool("openssl"), "req", *options], capture_output=True, check=True).stdout
    assert parse_subject(typed) == x509.load_pem_x509_csr(request).subject.public_bytes()


@pytest.mark.parametrize(
    ("typed", "reason"),
    [
        ("O=Example/OU=Firmware/CN=Boot", "would be part of the value 'Example'"),
        ("CN=Boot O=Example", "O= would be part of the value of CN"),
        ("/CN=Boot,O=Example", "O= would be part of the value of CN"),
        ("O=Example;CN=Boot", r"write \; for"),
        ("CN=#616263", r"write \# for"),
        (r"CN=a\b", "for a backslash"),
        ("/O=A/B/CN=c", "'B' is not NAME=VALUE"),
        ("CN=a,postcode=1", "postalCode"),
        ("CN=a\\", "ends in a backslash"),
    ],
)
def test_a_subject_that_could_be_misread_is_refused_with_the_reason(typed, reason):
    with pytest.raises(BadInput) as refused:
        parse_subject(typed)
    assert reason in str(refused.value)


def test_both_forms_of_a_subject_agree():
    assert parse_subject(r"CN=a O\=b") == parse_subject(r"/CN=a O\=b")
    assert parse_subject(r"CN=C\+\+ a\/b=c,postalCode=1/2") == parse_subject(
        r"/postalCode=1\/2/CN=C++ a\/b=c"
    )
