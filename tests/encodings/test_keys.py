"""Public keys in every form."""

import base64
import hashlib
import json
import subprocess

import cbor2
import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ed25519

from leafsign_core.encodings import armor, keys, x509
from leafsign_core.errors import BadInput
from leafsign_core.lms.params import LEVELS
from support.outside import tool


def test_every_form_of_every_parameter_set_reads_back():
    for lms_code, ots_code in LEVELS:
        rest = hashlib.shake_128(bytes([lms_code, ots_code])).digest(16 + LEVELS[lms_code, ots_code].n)
        for count in range(1, 9):
            key = count.to_bytes(4) + lms_code.to_bytes(4) + ots_code.to_bytes(4) + rest
            for form in set(keys.FORMATS) - ({"lms"} if count > 1 else set()):
                assert keys.decode(keys.encode(key, form, "boot")) == key


def as_caliptra_saves(bare):
    return armor.pem("PUBLIC KEY", x509.key_info(bare))


def test_a_bare_key_in_a_pem_file_is_read_as_one_level():
    for (lms_code, ots_code), level in LEVELS.items():
        bare = lms_code.to_bytes(4) + ots_code.to_bytes(4) + bytes(range(16 + level.n))
        assert keys.decode(as_caliptra_saves(bare)) == (1).to_bytes(4) + bare


def test_the_commands_take_a_bare_key_in_a_pem_file(command, make_key, put):
    key = make_key("5/4", "sha256-192")
    public, image = put("pub.pem", as_caliptra_saves(key.public[4:])), put("image", b"header")
    put("image.sig", key.sign(b"header", "lms"))
    assert keys.fingerprint(key.public) in command("inspect", public).out
    command("verify", image, "--public-key", public)
    command("verify", put("image", b"other"), "--public-key", public, status=1)


def test_a_multi_level_key_has_no_bare_form(make_key):
    with pytest.raises(BadInput, match="2 levels"):
        keys.encode(make_key("5/8,5/8").public, "lms", "boot")


def test_fingerprint_is_the_sha256_of_the_raw_key(key):
    assert keys.fingerprint(key.public) == hashlib.sha256(key.public).hexdigest()


def pem(key):
    return keys.encode(key, "pem", "").decode()


AS_SAVED = {
    "crlf": lambda key: pem(key).replace("\n", "\r\n").encode(),
    "bom": lambda key: pem(key).encode("utf-8-sig"),
    "utf-16": lambda key: pem(key).encode("utf-16"),
    "remarks in a code page": lambda key: f"Clé publique\n{pem(key)}-- fin\n".encode("cp1252"),
    "indented": lambda key: pem(key).replace("\n", "\n    ").encode(),
    "one line": lambda key: pem(key).replace("\n", " ").encode(),
    "json string": lambda key: json.dumps(pem(key)).encode(),
    "twice": lambda key: pem(key).encode() * 2,
    "hex": lambda key: key.hex().encode() + b"\n",
    "hex with colons": lambda key: key.hex(":").upper().encode(),
    "hex with 0x": lambda key: b"0x" + key.hex().encode(),
    "hex of der": lambda key: keys.encode(key, "der", "").hex().encode(),
    "base64": base64.encodebytes,
    "base64url of lms": lambda key: base64.urlsafe_b64encode(key[4:]).rstrip(b"="),
}


@pytest.mark.parametrize("way", AS_SAVED)
def test_a_key_is_read_as_people_save_it(key, way):
    assert keys.decode(AS_SAVED[way](key.public)) == key.public


def test_a_bad_key_says_why(key, other_key):
    foreign = ed25519.Ed25519PrivateKey.generate().public_key()
    cases = {
        "empty": b"",
        "cut short by 3": key.public[:-3],
        "1 trailing": key.public + b"\n",
        "cut short by 4": as_caliptra_saves(key.public[4:-4]),
        "4 trailing": as_caliptra_saves(key.public[4:] + bytes(4)),
        "no matching END": pem(key.public)[:-30].encode(),
        "2 different keys": (pem(key.public) + pem(other_key.public)).encode(),
        "private key": armor.pem("PRIVATE KEY", b"secret"),
        "not LMS/HSS": foreign.public_bytes(
            serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
        ),
        "not an HSS key": cbor2.dumps({1: 2, -1: key.public}),
        "another algorithm": cbor2.dumps({1: 5, 3: -7, -1: key.public}),
        "may not be used to verify": cbor2.dumps({1: 5, 4: [1], -1: key.public}),
    }
    for reason, data in cases.items():
        with pytest.raises(BadInput, match=reason):
            keys.decode(data)


def test_the_c_header_compiles_to_the_key_whatever_its_name(key, put, tmp_path):
    put("key.h", keys.encode(key.public, "c", "a*/\n#error é"))
    symbol = "leafsign_a____error___public_key"
    main = '#include <stdio.h>\n#include "key.h"\n'
    main += f"int main(void) {{ fwrite({symbol}, sizeof {symbol}, 1, stdout); }}"
    subprocess.run([tool("cc"), "-Wall", "-Werror", put("main.c", main.encode())], cwd=tmp_path, check=True)
    assert subprocess.check_output([tmp_path / "a.out"]) == key.public
