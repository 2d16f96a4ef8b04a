"""`leafsign inspect`, `leafsign params`, and what goes into a certificate."""

import base64
import json

import pytest
from cryptography import x509

from leafsign_core.encodings import armor, cms, keys
from leafsign_core.encodings.names import parse_subject
from leafsign_core.errors import BadInput
from leafsign_core.sharing import forms, rtss


@pytest.fixture
def inspect(command, put):
    def both(data):
        return json.loads(command("inspect", put("f", data), "--json").out), command(
            "inspect", put("f", data)
        ).out

    return both


@pytest.mark.parametrize("form", keys.FORMATS)
def test_a_key_shows_one_fingerprint_in_every_form(inspect, make_key, form):
    public = make_key("10/8").public
    facts, text = inspect(keys.encode(public, form, "boot"))
    assert (facts["kind"], facts["top_tree"], facts["fits_presets"]) == (
        "public key",
        "10/8",
        ["wolfboot", "tf-m", "infineon"],
    )
    assert keys.fingerprint(public) in text


@pytest.mark.parametrize("form", ["hss", "cms", "cose"])
def test_a_signature_shows_its_leaf_at_each_level(inspect, make_key, form):
    key = make_key("5/8,5/2", "shake256-192")
    key.sign(b"first")
    facts, text = inspect(key.sign(b"second", form))
    assert facts["format"] == form
    assert facts["signers"] == [{"hash": "shake256-192", "params": "5/8,5/2", "leaves": [3, 1]}]
    assert "3, 1" in text


def test_certificates_show_alone_in_a_bundle_and_inside_cms(inspect, key):
    certificate = key.certificate("CN=Büro,O=Example", ca=True)
    facts, _ = inspect(certificate)
    assert (facts["subject"], facts["ca"], facts["serial"]) == ("CN=Büro,O=Example", True, "c8")
    assert facts["not_after"].startswith("2060-01-01")
    assert inspect(cms.with_certificate(key.sign(b"", "cms"), certificate, key.public))[0][
        "certificates"
    ] == [facts]
    bundle = armor.pem("CERTIFICATE", certificate) + armor.pem("CERTIFICATE REQUEST", key.request())
    assert [each["kind"] for each in inspect(bundle)[0]["contents"]] == ["certificate", "request"]


def test_a_subject_cannot_steer_the_terminal_or_add_a_line(inspect, key):
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "a\x1b[2J\nca: yes\u202e")])
    _, text = inspect(key.certificate(name.public_bytes()))
    assert "\\x1b[2J\\nca: yes\\u202e" in text and "\x1b" not in text and "\nca: yes" not in text


@pytest.mark.parametrize("form", ["protected", "bare", "text"])
def test_a_share_is_explained_without_its_data(inspect, form):
    share = rtss.split(bytes(range(32)), 2, 3)[2]
    facts, text = inspect(forms.write(share, form))
    assert facts == {
        "kind": "share",
        "format": form,
        "identifier": share.identifier.hex(),
        "index": 3,
        "threshold": 2,
        "hash": "sha256",
        "secret_bytes": 32,
        "damaged": False,
    }
    assert share.data[:6].hex() not in text and base64.b64encode(share.data[:6]).decode() not in text


def test_inspect_says_what_it_cannot_read(command, put, key):
    for data, reason in (
        (b"", "empty"),
        (b"\x7fELF\0" * 900, "not a key, signature"),
        (b"\x7fELF\0", "not a key, signature"),
        (key.sign(b"")[:-9], "cut short"),
        (key.sign(b"")[:99], "cut short"),
        (key.public[:-9], "cut short"),
    ):
        assert reason in command("inspect", put("f", data), status=2).err


def test_params_gives_the_sizes_that_boot_loaders_expect(command):
    rows = json.loads(command("params", "--json").out)
    assert {
        row["name"]: (row["public_key_size"], row["signature_size"], row["capacity"]) for row in rows
    } == {
        "default": (60, 3124, 2**25),
        "wolfboot": (60, 1456, 1024),
        "tf-m": (56, 1452, 1024),
        "caliptra": (48, 1620, 2**15),
        "single-tree": (52, 1744, 2**20),
        "aspeed": (48, 1620, 2**15),
        "infineon": (56, 1452, 1024),
        "nxp-ahab": (56, 2668, 2**15),
    }
    assert all(row["unlocks"] * row["signatures_per_unlock"] == row["capacity"] for row in rows)
    assert all(row["build_seconds"] > 0 for row in rows)


def test_params_takes_levels_or_a_preset(command):
    text = command("params", "5/8", "--hash", "sha256-192").out
    assert "784 bytes as hss" in text and "8 by default, of 4" in text
    assert "1,452 bytes as lms" in command("params", "TF-M").out
    for arguments, reason in (
        (["tfm"], "tf-m"),
        (["12/8"], "not a level"),
        (["tf-m", "--hash", "shake256"], "fixes"),
    ):
        assert reason in command("params", *arguments, status=2).err


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("Boot key", "CN=Boot key"),
        ("cn = Boot, o=Acme\\, Inc., C=US", "CN=Boot,O=Acme\\, Inc.,C=US"),
        ("/C=US/O=Acme, Inc./CN=Boot", "CN=Boot,O=Acme\\, Inc.,C=US"),
        ("CN=a,emailAddress=a@example.com", "CN=a,1.2.840.113549.1.9.1=a@example.com"),
    ],
)
def test_a_subject_is_read_as_people_type_it(key, typed, meant):
    assert x509.load_der_x509_certificate(key.certificate(typed)).subject.rfc4514_string() == meant


@pytest.mark.parametrize(
    "typed", ["", "CN=", "O=", "C=USA", "XX=1", "CN=a\nb", "O=Acme, Inc.", "CN=" + "x" * 65, "/=", ",=,"]
)
def test_a_bad_subject_is_refused(typed):
    with pytest.raises(BadInput):
        parse_subject(typed)


@pytest.mark.parametrize("ca", [False, True])
def test_only_an_authority_may_sign_certificates(key, ca):
    extensions = x509.load_der_x509_certificate(key.certificate(ca=ca)).extensions
    usage, constraints = map(extensions.get_extension_for_class, (x509.KeyUsage, x509.BasicConstraints))
    assert usage.critical and usage.value.digital_signature
    assert usage.value.key_cert_sign == usage.value.crl_sign == constraints.value.ca == ca
