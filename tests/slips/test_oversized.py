"""Input that is built to cost time or memory is refused, with the limit named, in a gigabyte of address space."""

import gzip
from pathlib import Path

import cbor2
import pytest

from leafsign_core.encodings import der, signatures

SIGNED_DATA = der.oid("1.2.840.113549.1.7.2")
DATA = der.oid("1.2.840.113549.1.7.1")
NULL, END = b"\x05\x00", b"\x00\x00"
VERIFY = "leafsign verify fw.bin --public-key default.pub --signature big"
KEY = "leafsign verify fw.bin --public-key big --signature fw.bin"
CONFIG = "leafsignd --check-config --config big"
POOL = "leafsign draw run --pool big --count 1 --source 1"


def cms(content=b"", signers=b""):
    inner = der.sequence(DATA, der.element(der.CONTEXT, content) if content else b"")
    body = der.sequence(der.integer(1), der.set_of(), inner, der.element(der.SET, signers))
    return der.sequence(SIGNED_DATA, der.element(der.CONTEXT, body))


def many_attributes():
    attribute = der.sequence(DATA, der.element(der.SET, NULL * 250))
    hss = der.sequence(der.oid("1.2.840.113549.1.9.16.3.17"))
    sha256 = der.sequence(der.oid("2.16.840.1.101.3.4.2.1"))
    attributes = der.element(der.CONTEXT, attribute * 250)
    return cms(signers=100 * der.sequence(der.integer(1), NULL, sha256, attributes, hss, b"\x04\x00"))


def endless_nulls():
    return b"\x30\x80" + SIGNED_DATA + b"\xa0\x80\x30\x80" + NULL * 7_000_000 + END * 3


def many_cose_signers():
    return cbor2.dumps([b"", {}, None, [[cbor2.dumps({1: -46}), {}, b"\0"]] * 10_000])


CASES = {
    "nulls of no stated length": (endless_nulls, VERIFY, "20,000"),
    "nulls": (lambda: der.sequence(SIGNED_DATA, NULL * 7_000_000), VERIFY, "256 in one list"),
    "nulls to explain": (lambda: b"\x30\x80" + NULL * 7_000_000 + END, "leafsign inspect big", "20,000"),
    "nulls for a key": (lambda: b"\x30\x80" + NULL * 7_000_000 + END, KEY, "20,000"),
    "nulls left on disk": (lambda: b"\x30\x80" + NULL * 9_000_000 + END, VERIFY, "20,000"),
    "empty pieces": (lambda: cms(der.element(0x24, b"\x04\x00" * 7_000_000)), VERIFY, "20,000"),
    "attributes": (many_attributes, VERIFY, "20,000"),
    "cose signers": (many_cose_signers, VERIFY, "16 HSS"),
    "cose header": (lambda: b"\xd2\x84\x40\x9a\x00\xd0\x00\x00" + b"\x80" * 0xD00000, VERIFY, "1,048,576"),
    "pem blocks": (lambda: b"-----BEGIN A-----AAAA-----END A-----\n" * 400_000, KEY, "256 PEM"),
    "endless key": (bytes, KEY.replace("big", "/dev/zero"), "16,777,216"),
    "dotted name": (lambda: b"a" + b".a" * 30_000 + b" = 1\n", CONFIG, "8 dots"),
    "dotted header": (lambda: b"[a" + b' . "a"' * 30_000 + b"]\n", CONFIG, "8 dots"),
    "dotted name inside": (lambda: b"x = {a" + b".'a'" * 30_000 + b" = 1}\n", CONFIG, "8 dots"),
    "tables": (lambda: b"".join(b"[a%d]\n" % n for n in range(100_000)), CONFIG, "10,000"),
    "policy after comments": (lambda: b"# note\n" * 150_000 + b"[keys.default]\nusers = [0]\n", CONFIG, "1,048,576"),
    "typo after comments": (lambda: b"#\n" * 500_000 + b"[keys.default]\nuser = []\n", CONFIG, "line 500002"),
    "record of lists": (lambda: b"[" + b"[]," * 20_000_000 + b"[]]", "leafsign draw verify big", "1,200,000"),
    "record of numbers": (lambda: b"[" + b"1," * 30_000_000 + b"1]", "leafsign draw verify big", "4,000,000"),
    "pool of lines": (lambda: b"a\n" * 30_000_000, POOL, "1,100,000"),
    "pool of members": (lambda: b"".join(b"member %d\n" % n for n in range(1_000_000)), POOL, "65,535"),
    "pool of one line": (lambda: b"a " * 30_000_000, POOL, "131,072"),
    "blank log": (lambda: b"\n" * 30_000_000, "leafsign audit verify big", "10,000 blank"),
    "packed log": (lambda: gzip.compress(b" " * 50_000_000, 6), "leafsign audit verify big", "50 times"),
}  # fmt: skip
# These are merely wrong, in ways that make a careless pattern or decoder slow.
SLOW = {
    "c array with no end": lambda: b"= {" + b" 0x00 " * 2_000_000,
    "words": lambda: b"ab " * 5_000_000,
    "hex": lambda: b"0x00," * 3_000_000,
    "fraction": lambda: b"\xa1\x01\xd8\x1e\x82" + 2 * (b"\xc2\x5a\x00\x07\x00\x00" + b"\x5b" * 0x70000),
}


@pytest.mark.parametrize("name", CASES)
def test_oversized_input_is_refused_by_its_limit(shell, name):
    make, line, limit = CASES[name]
    Path("big").write_bytes(make())
    said = shell(f"ulimit -v 1000000; {line}", status=2)
    Path("big").unlink()
    assert limit in said and len(said.splitlines()) == 2


@pytest.mark.parametrize("name", SLOW)
def test_large_nonsense_is_refused(shell, name):
    Path("big").write_bytes(SLOW[name]())
    assert "cannot use the public key" in shell(f"ulimit -v 1000000; {KEY}", status=2)
    Path("big").unlink()


def test_an_image_in_many_pieces_is_within_the_limit(daemon):
    """As a streaming writer leaves it: more pieces than a file may have other elements."""
    image = bytes(1000) * (der.MAX_ELEMENTS + 5000)
    _, wrapper = der.parse(daemon.client.sign(image, format="cms")).fields()
    version, digests, _, signers = wrapper.fields(tag=der.CONTEXT)[0].fields()
    pieces = b"\x24\x80" + der.element(der.OCTETS, bytes(1000)) * (len(image) // 1000) + END
    content = b"\x30\x80" + DATA + b"\xa0\x80" + pieces + END * 2
    whole = b"\x30\x80" + SIGNED_DATA + b"\xa0\x80\x30\x80" + version.raw() + digests.raw() + content
    signed = signatures.read(whole + signers.raw() + END * 3)
    assert signatures.verify(daemon.client.public_key(), signed.attached, signed)
