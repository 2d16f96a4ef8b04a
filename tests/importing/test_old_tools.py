"""Sign with the old tool, import its key, sign on, and put every signature through the checker."""

import os
import subprocess
from pathlib import Path

import pytest

from importing.old_tools import pyhsslms_key, pyhsslms_signs, pyhsslms_verifies, sample, signed_by
from leafsign_core.encodings import signatures
from support.checker import Checker
from support.outside import ROOT, require, tool


@pytest.fixture
def goes_on(daemon, take_over, name):
    """Imports, signs, and returns the first new signature's leaves and the last signature, which is over "new"."""

    def call(private, public, signed, *more, name=name):
        before = Path(private).read_bytes(), Path(public).read_bytes()
        said = take_over(private, public, *more, name=name).out
        assert "destroy every copy of it" in " ".join(said.split())
        assert (Path(private).read_bytes(), Path(public).read_bytes()) == before
        public_key, checker = signatures.trusted_key(before[1]), Checker()
        assert daemon.client.public_key(name, format="hss") == public_key
        daemon.unlock(2, keys=(name,))
        new = [(message, daemon.client.sign(message, name, format="hss")) for message in (b"first", b"new")]
        assert signed and all(pyhsslms_verifies(public_key, *each) for each in (signed[0], *new))
        return [checker.add(public_key, *each) for each in (*signed, *new)][-2], new[1][1]

    return call


@pytest.mark.parametrize(
    ("folder", "leaves"),
    [
        ("hash-sigs-one-level", [3]),
        ("hash-sigs-two-levels", [2, 0]),
        ("hash-sigs-method-0", [1]),
        ("wolfboot", [3]),
        ("wolfboot-two-levels", [2, 0]),
        ("botan-shake", [3]),
        ("botan-two-levels", [2, 0]),
    ],
)
def test_stored_key_goes_on_beyond_its_signatures(goes_on, folder, leaves):
    assert goes_on(*sample(folder), signed_by(folder))[0] == leaves


@pytest.mark.parametrize(
    ("levels", "count", "leaves"),
    [(1, 3, [3]), (2, 1, [1, 0]), (2, 32, [1, 0]), (2, 33, [2, 0]), (3, 33, [1, 0, 0])],
)
def test_pyhsslms(goes_on, levels, count, leaves):
    signed = pyhsslms_signs(pyhsslms_key(levels), count)
    assert goes_on("k.prv", "k.pub", signed)[0] == leaves


def test_bouncy_castle(goes_on, take_over, daemon, name):
    jars = ROOT / ".tools" / "bouncycastle"
    require(jars.is_dir(), "Bouncy Castle is not installed; run .ci/outside-tools")
    subprocess.run(
        [tool("javac"), "-cp", f"{jars}/*", "-d", ".", Path(__file__).with_name("OldSigner.java")], check=True
    )
    java = [tool("java"), "-XX:TieredStopAtLevel=1", "-cp", f".:{jars}/*", "OldSigner"]
    subprocess.run([*java, "make"], check=True)
    for key, form, other, expected in [("one", "prv", "p8", [3]), ("two", "p8", "prv", [2, 0])]:
        signed = [(b"old", each.read_bytes()) for each in Path().glob(f"{key}*.sig")]
        leaves, signature = goes_on(f"{key}.{form}", f"{key}.pub", signed, name=name + key)
        Path(f"{key}.new").write_bytes(signature)
        assert leaves == expected
        assert "is in the keyring already" in take_over(f"{key}.{other}", f"{key}.pub", status=2).err
    assert subprocess.check_output([*java, "verify", "one", "two"], text=True).split() == ["true", "true"]
    assert "a Bouncy Castle shard" in take_over("shard.prv", "shard.pub", status=2).err


_SPSDK_SIGNS = """
from pyhsslms import LmsPrivateKey, lmots_sha256_n24_w2, lms_sha256_m24_h5
from spsdk.crypto.keys import PrivateKeyLMS
key = PrivateKeyLMS(LmsPrivateKey(lms_sha256_m24_h5, lmots_sha256_n24_w2))
key.save("k.prv")
key.get_public_key().save("k.pub")
open("old.sig", "wb").write(PrivateKeyLMS.load("k.prv").sign(b"old", prehashed=True))
"""


def test_spsdk_which_never_saves_its_counter(take_over, daemon, name):
    python = ROOT / ".tools/spsdk/bin/python"
    require(python.exists(), "SPSDK is not installed; run .ci/outside-tools")
    subprocess.run([python, "-c", _SPSDK_SIGNS], check=True)
    assert "SPSDK never saves it" in take_over().err
    daemon.unlock(1, keys=(name,))
    public_key, checker = b"\0\0\0\1" + Path("k.pub").read_bytes(), Checker()
    checker.add(public_key, b"old", bytes(4) + Path("old.sig").read_bytes())
    signature = daemon.client.sign(b"new", name)
    assert checker.add(public_key, b"new", signature) == [1] and pyhsslms_verifies(
        public_key, b"new", signature
    )


@pytest.mark.long
@pytest.mark.parametrize(("params", "ahead", "leaves"), [("10/4", 20, [23]), ("10/8,5/4", 100, [4, 0])])
def test_hash_sigs_itself_with_leaves_reserved_ahead(goes_on, params, ahead, leaves):
    if not (demo := os.environ.get("HASH_SIGS")):
        pytest.skip("set HASH_SIGS to the `demo` program of cisco/hash-sigs")
    subprocess.run([demo, "genkey", "k", params], check=True)
    for name in "abc":
        Path(name).write_text(name)
    subprocess.run([demo, "sign", "k", *"abc"], check=True)
    subprocess.run([demo, "advance", "k", str(ahead)], check=True)
    first, signature = goes_on(
        "k.prv", "k.pub", [(each.encode(), Path(f"{each}.sig").read_bytes()) for each in "abc"]
    )
    Path("new").write_text("new")
    Path("new.sig").write_bytes(signature)
    assert first == leaves and "Signature verified" in subprocess.check_output(
        [demo, "verify", "k", "new"], text=True
    )
