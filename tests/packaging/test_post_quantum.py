"""A `cryptography` that cannot do ML-KEM or ML-DSA is named at start-up by each program that needs them."""

import os
import subprocess

import pytest

from support.command import BIN, leafsign
from support.site import Site

# All that differs in a build on OpenSSL 3.4: this flag, and two modules that are not compiled.
OLD_OPENSSL = """
from cryptography.hazmat.bindings._rust import openssl
openssl.CRYPTOGRAPHY_OPENSSL_350_OR_GREATER = False
del openssl.mlkem, openssl.mldsa
"""
NO_ML_DSA = """
from cryptography.hazmat.backends.openssl.backend import Backend
Backend.mldsa_supported = lambda self: False
"""
ONLY_FIPS = (
    "openssl_conf = all\n[all]\nalg_section = algorithms\n[algorithms]\ndefault_properties = fips=yes\n"
)


def environment_with(source, folder):
    (folder / "sitecustomize.py").write_text(source)
    return {"PYTHONPATH": os.pathsep.join(filter(None, [str(folder), os.environ.get("PYTHONPATH")]))}


def refusal(command, environment, folder):
    done = subprocess.run(
        [BIN / command[0], *command[1:]],
        env=os.environ | environment,
        cwd=folder,
        capture_output=True,
        text=True,
        timeout=20,
    )
    cause, hint = done.stderr.splitlines()
    assert done.returncode == (7 if command[0] == "leafsign-token" else 6)
    assert cause.startswith(f"{command[0]}: ") and hint.startswith("hint: ")
    return cause, hint


DAEMON = ["leafsignd", "--state", "state", "--socket", "sign.sock", "--admin-socket", "admin.sock"]


@pytest.fixture(scope="module")
def shared():
    with Site() as site:
        site.start().init(params="5/2")
        site.unlock()
        yield site


@pytest.mark.parametrize(
    "command",
    [
        DAEMON,
        ["leafsign-token", "serve", "flash", "--link", "link"],
        ["leafsign", "unlock"],
        ["leafsign", "token", "list"],
        ["leafsign", "audit", "verify"],
        ["leafsign", "audit", "key"],
    ],
    ids=lambda command: " ".join(command[:3]),
)
def test_a_build_on_an_old_openssl_is_named_before_anything_is_made(shared, tmp_path, command):
    (work := tmp_path / "work").mkdir()
    tokens = {"LEAFSIGN_TOKENS": str(shared.rack.ports(0)[0])}
    cause, hint = refusal(command, shared.env | tokens | environment_with(OLD_OPENSSL, tmp_path), work)
    assert "`cryptography` has no ML-KEM" in cause and "OpenSSL 3.5" in cause and "pip install" in hint
    assert not list(work.iterdir()) and not shared.open_ceremony()


def test_a_build_that_lacks_only_ml_dsa_is_named(tmp_path):
    assert "has no ML-DSA" in refusal(DAEMON, environment_with(NO_ML_DSA, tmp_path), tmp_path)[0]


def test_a_configuration_that_withholds_them_is_named(tmp_path):
    (tmp_path / "openssl.cnf").write_text(ONLY_FIPS)
    cause, hint = refusal(["leafsign", "unlock"], {"OPENSSL_CONF": str(tmp_path / "openssl.cnf")}, tmp_path)
    assert "configuration withholds ML-KEM" in cause and "OPENSSL_CONF" in hint


def test_signing_and_verifying_need_neither(shared, tmp_path):
    environment, image, key = environment_with(OLD_OPENSSL, tmp_path), tmp_path / "image", tmp_path / "key"
    image.write_bytes(b"firmware")
    key.write_bytes(shared.client.public_key())
    leafsign("sign", image, env=shared.env | environment)
    leafsign("verify", image, "--public-key", key, env=environment)
