"""Signing and verifying against pyhsslms, and what malformed keys and signatures are told."""

import contextlib
import random
import subprocess
import sys

import pyhsslms
import pytest
from hypothesis import given
from hypothesis import strategies as st

from leafsign_core.errors import BadInput, InvalidSignature
from leafsign_core.lms import hss
from leafsign_core.lms.ots import MessageHash, u32
from leafsign_core.lms.params import HASHES, Params
from leafsign_core.lms.tree import Tree

MESSAGE = b"firmware image"


def sign(levels, message=MESSAGE, seed=0):
    """An HSS public key and a signature under it, from leaves chosen at random."""
    rng = random.Random(seed)
    trees = [Tree.build(level, rng.randbytes(16), rng.randbytes(level.n)) for level in levels]
    parts = []
    for tree, signed in zip(trees, [*(tree.public_key for tree in trees[1:]), message], strict=True):
        q, C = rng.randrange(tree.level.leaves), rng.randbytes(tree.level.n)
        Q = MessageHash(tree.level, tree.I, q, C)
        Q.update(signed)
        parts.append(tree.sign(q, C, Q.digest()))
    signed_keys = [part + child.public_key for part, child in zip(parts, trees[1:], strict=False)]
    return u32(len(trees)) + trees[0].public_key, hss.encode_signature(signed_keys, parts[-1])


def put(data, at, number):
    return data[:at] + u32(number) + data[at + 4 :]


SMALL = Params.parse("5/4,5/4", "sha256-192")
LOWER_KEY = 4 + SMALL.top.signature_size  # Offsets in a SMALL signature.
LOWER_SIGNATURE = LOWER_KEY + SMALL.top.public_key_size
LMS_CODE = 12 + SMALL.top.n * (SMALL.top.p + 1)


@pytest.fixture(scope="module")
def signed():
    return sign(SMALL.levels)


@pytest.mark.parametrize("hash_name", HASHES)
@pytest.mark.parametrize("spec", ["5/8", "10/1,5/4", "5/1,5/2,5/4,5/8"])
def test_pyhsslms_verifies_our_signatures(spec, hash_name):
    params = Params.parse(spec, hash_name)
    key, signature = sign(params.levels)
    assert len(signature) == params.signature_size
    assert pyhsslms.HssPublicKey.deserialize(key).verify(MESSAGE, signature)
    assert not pyhsslms.HssPublicKey.deserialize(key).verify(MESSAGE + b"!", signature)


@pytest.mark.parametrize("hash_name", HASHES)
def test_we_verify_the_signatures_of_pyhsslms(hash_name):
    level = Params.parse("5/2", hash_name).top
    theirs = pyhsslms.HssPrivateKey(levels=2, lms_type=u32(level.lms_code), lmots_type=u32(level.ots_code))
    key, signature = theirs.publicKey().serialize(), theirs.sign(MESSAGE)
    hss.verify(key, MESSAGE, signature)
    with pytest.raises(InvalidSignature):
        hss.verify(key, MESSAGE + b"!", signature)


def test_eight_levels_at_w1_give_a_signature_longer_than_64_kib():
    key, signature = sign(Params.parse(",".join(["5/1"] * 8)).levels)
    assert len(signature) == 69_868
    hss.verify(key, MESSAGE, signature)
    assert pyhsslms.HssPublicKey.deserialize(key).verify(MESSAGE, signature)


def test_levels_may_use_different_hashes():
    key, signature = sign([Params.parse("5/2", name).top for name in HASHES])
    hss.verify(key, MESSAGE, signature)
    assert [each.level.hash.name for each in hss.Signature.parse(signature).signatures] == list(HASHES)


@pytest.mark.parametrize("hash_name", ["sha256", "shake256"])
@pytest.mark.parametrize("message", [b"", MESSAGE * 1000], ids=len)
def test_a_message_may_come_whole_or_in_pieces(message, hash_name):
    key, signature = sign(Params.parse("5/2", hash_name).levels, message)
    pieces = [message[:1], b"", bytearray(message[1:9000]), memoryview(message)[9000:]]
    for form in (bytearray(message), memoryview(message), pieces, iter(pieces)):
        hss.verify(key, form, signature)
    with pytest.raises(InvalidSignature):
        hss.verify(key, [*pieces, b"!"], signature)


def test_a_change_to_any_byte_is_refused(signed):
    def changes(data):
        return (data[:at] + bytes([data[at] ^ 1 << at % 8]) + data[at + 1 :] for at in range(len(data)))

    key, signature = signed
    for changed in changes(signature):
        with pytest.raises(InvalidSignature):
            hss.verify(key, MESSAGE, changed)
    for changed in changes(key):
        with pytest.raises((InvalidSignature, BadInput)):
            hss.verify(changed, MESSAGE, signature)


def test_a_lower_tree_that_the_key_never_signed_is_refused_before_the_message_is_read(signed):
    key, signature = signed
    _, other = sign(SMALL.levels, seed=1)
    message = iter([MESSAGE])
    with pytest.raises(InvalidSignature, match="level 1 of 2 does not verify"):
        hss.verify(key, message, signature[:LOWER_KEY] + other[LOWER_KEY:])
    assert list(message) == [MESSAGE]


def test_a_signed_child_key_does_not_pass_for_a_signed_message(signed):
    key, signature = signed
    with pytest.raises(InvalidSignature, match="has 1 level and the public key 2"):
        hss.verify(key, signature[LOWER_KEY:LOWER_SIGNATURE], put(signature[:LOWER_KEY], 0, 0))


@pytest.mark.parametrize(
    ("damage", "reason"),
    [
        (lambda data: b"", "cut short"),
        (lambda data: data[:-1], "cut short"),
        (lambda data: data + b"\0", "1 trailing byte$"),
        (lambda data: put(data, 0, 8), "claims 9 levels"),
        (lambda data: put(data, 0, 2**32 - 1), "claims 4294967296 levels"),
        (lambda data: put(data, 4, 32), "leaf 32, out of range"),
        (lambda data: put(data, LOWER_SIGNATURE, 2**32 - 1), "out of range"),
        (lambda data: put(data, 8, 0), "unknown LM-OTS typecode 0"),
        (lambda data: put(data, LMS_CODE, 25), "unknown LMS typecode 25"),
        (lambda data: put(data, LMS_CODE, 20), "mixes two hashes"),
        (lambda data: put(data, LOWER_KEY + 4, 17), "unknown LM-OTS typecode 17"),
        (lambda data: put(put(data, 8, 15), LMS_CODE, 20), r"\(shake256-192 5/4\) differ .*sha256-192 5/4"),
        (lambda data: data[:-24] + bytes(24), "does not match the message"),
    ],
)
def test_a_bad_signature_is_told_why(signed, damage, reason):
    key, signature = signed
    with pytest.raises(InvalidSignature, match=reason) as refusal:
        hss.verify(key, MESSAGE, damage(signature))
    assert refusal.value.hint


@pytest.mark.parametrize(
    ("damage", "reason"),
    [
        (lambda data: data[:-1], "cut short"),
        (lambda data: data + b"\0\0", "2 trailing bytes"),
        (lambda data: put(data, 0, 0), "claims 0 levels"),
        (lambda data: put(data, 0, 9), "claims 9 levels"),
        (lambda data: put(data, 4, 4), "unknown LMS typecode 4"),
        (lambda data: put(data, 8, 17), "unknown LM-OTS typecode 17"),
        (lambda data: put(data, 8, 3), "mixes two hashes"),
    ],
)
def test_a_bad_public_key_is_bad_input(signed, damage, reason):
    key, signature = signed
    with pytest.raises(BadInput, match=f"public key .*{reason}") as refusal:
        hss.verify(damage(key), MESSAGE, signature)
    assert refusal.value.hint


def test_verify_digest_accepts_only_the_exact_key_digest_and_signature():
    tree = Tree.build(SMALL.top, bytes(16), bytes(24))
    key, Q = hss.LmsKey.parse(tree.public_key), bytes(range(24))
    signature = tree.sign(3, bytes(24), Q)
    hss.verify_digest(key, Q, signature)
    for wrong in (
        (key, Q[::-1], signature),
        (key, Q + b"\0", signature),
        (key, Q, signature + b"\0"),
        (key, Q, put(signature, 0, 4)),
        (key, Q, put(put(signature, 4, 15), LMS_CODE - 4, 20)),
        (hss.LmsKey(key.level, key.I, bytes(24)), Q, signature),
    ):
        with pytest.raises(InvalidSignature):
            hss.verify_digest(*wrong)


# Small numbers reach the typecodes and counts that random bytes would miss.
JUNK = st.lists(st.binary(max_size=40) | st.integers(0, 26).map(u32), max_size=6).map(b"".join)
FIELDS = st.sampled_from([0, 4, 8, LMS_CODE, LOWER_KEY, LOWER_KEY + 4, LOWER_SIGNATURE, LOWER_SIGNATURE + 4])


@given(at=FIELDS | st.integers(0, SMALL.signature_size), cut=st.sampled_from([0, 4, 24, 9999]), junk=JUNK)
def test_a_spliced_signature_is_invalid(signed, at, cut, junk):
    key, signature = signed
    changed = signature[:at] + junk + signature[at + cut :]
    with pytest.raises(InvalidSignature) if changed != signature else contextlib.nullcontext():
        hss.verify(key, MESSAGE, changed)


@given(at=st.integers(0, 52), cut=st.sampled_from([0, 4, 99]), junk=JUNK)
def test_a_spliced_public_key_verifies_nothing(signed, at, cut, junk):
    key, signature = signed
    changed = key[:at] + junk + key[at + cut :]
    with pytest.raises((BadInput, InvalidSignature)) if changed != key else contextlib.nullcontext():
        hss.verify(changed, MESSAGE, signature)


@given(data=JUNK)
def test_any_bytes_parse_exactly_or_end_in_our_error(data):
    for kind, error in (
        (hss.LmsKey, BadInput),
        (hss.PublicKey, BadInput),
        (hss.LmsSignature, InvalidSignature),
        (hss.Signature, InvalidSignature),
    ):
        with contextlib.suppress(error):
            assert kind.parse(data).encode() == data


def test_a_verifier_does_not_import_cryptography():
    program = "import sys, leafsign_core.lms.hss; print('cryptography' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "False\n"
