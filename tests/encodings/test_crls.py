"""Certificate revocation lists that are signed with HSS."""

import json

import pytest

from leafsign_core.encodings import armor, cms, der, x509
from leafsign_core.encodings.names import parse_subject
from leafsign_core.errors import BadInput

TIME = der.element(der.UTC_TIME, b"240101000000Z")
ECDSA = der.sequence(der.oid("1.2.840.10045.4.3.3"))


def crl(key, *more, version=b"", algorithm=x509.HSS_ALGORITHM):
    body = der.sequence(version, algorithm, parse_subject("CN=Test"), TIME, *more)
    return x509.assemble(body, key.raw([body]))


def test_bouncy_castles_crls_verify_until_they_are_changed(bouncy_castle, command, put, tmp_path, key):
    bouncy_castle("crls")
    trusting = ("--attached", "--public-key", tmp_path / "peer.key")
    bare, full = ((tmp_path / name).read_bytes() for name in ("bare.crl", "full.crl"))
    expected = {
        bare: {"number": None, "next_update": None, "revoked": []},
        full: {
            "number": "2a",
            "next_update": "2052-05-22T14:13:20+00:00",
            "revoked": [f"{0xABC000 + each:x}" for each in range(300)],
        },
    }
    for data, facts in expected.items():
        for path in (put("der.crl", data), put("pem.crl", armor.pem("X509 CRL", data))):
            assert json.loads(command("verify", path, *trusting, "--json").out)["format"] == "crl"
            command("verify", path, "--attached", "--public-key", put("ours", key.public), status=1)
            shown = json.loads(command("inspect", path, "--json").out)
            assert shown.pop("signature")["params"] == "5/4,5/4"
            assert shown == {
                "kind": "crl",
                "issuer": "CN=Peer",
                "this_update": "2023-11-14T22:13:20+00:00",
                **facts,
            }
    for changed in (
        full.replace(der.integer(0xABC007), der.integer(0xABD007)),
        full.replace(b"Peer", b"Evil"),
        full.replace(b"20520522", b"20920522"),
        full[:-1] + bytes([full[-1] ^ 1]),
        full[:-1],
        full + b"\0",
    ):
        command("verify", put("changed.crl", changed), *trusting, status=1)


def test_crl_of_version_1_and_one_of_over_a_mebibyte_verify(command, put, key):
    entries = der.sequence(*(der.sequence(der.integer(2**150 + each), TIME) for each in range(30_000)))
    for data, count in ((crl(key), 0), (crl(key, TIME, entries, version=der.integer(1)), 30_000)):
        command("verify", put("ca.crl", data), "--attached", "--public-key", put("ca.crt", key.certificate()))
        assert len(json.loads(command("inspect", put("ca.crl", data), "--json").out)["revoked"]) == count


def test_crl_that_names_another_algorithm_inside_is_refused(command, put, key):
    path, public = put("ca.crl", crl(key, algorithm=ECDSA)), put("key", key.public)
    said = command("verify", path, "--attached", "--public-key", public, status=1).err
    assert "the CRL names two signature algorithms" in said


def test_crl_passes_for_no_image_key_or_certificate(command, put, key):
    path, public, image = put("ca.crl", crl(key)), put("key", key.public), put("fw.bin", b"firmware")
    assert "--attached" in command("verify", path, "--public-key", public, status=2).err
    command("verify", image, "--signature", path, "--public-key", public, status=1)
    command("verify", path, "--public-key", path, status=2)
    bundle = armor.pem("CERTIFICATE", key.certificate()) + armor.pem("X509 CRL", crl(key))
    with pytest.raises(BadInput, match="holds a CRL"):
        cms.check_certificate(bundle, key.public)
