"""The published examples, and what an older Bouncy Castle wrote."""

import pytest

from leafsign.verification import verify
from leafsign_core.encodings import cose, envelopes, keys, x509
from leafsign_core.errors import InvalidSignature
from leafsign_core.lms.ots import MessageHash
from leafsign_core.lms.tree import Tree
from support.outside import vectors


def fields(case, *names):
    return [bytes.fromhex(case[name]) for name in names]


def test_our_key_info_and_frame_match_the_rfc_9802_certificate():
    (case,) = vectors("encodings/x509-rfc9802.json")["cases"]
    certificate, body, info, key, signature = fields(
        case, "certificate", "tbs_certificate", "spki", "public_key", "signature"
    )
    assert keys.encode(key, "der", "") == info
    assert x509.assemble(body, signature) == certificate
    assert keys.decode(certificate) == key
    verify(key, body, certificate)


def test_our_cose_bytes_match_the_rfc_8778_example():
    case = vectors("encodings/cose-rfc8778.json")["cases"][0]
    key, payload, seed, I, C = fields(case, "public_key", "payload", "seed", "I", "C")
    level = keys.top_level(key)
    message = b"".join(envelopes.prepare("cose", key, len(payload), lambda: [payload]).to_be_signed())
    assert message.hex() == case["to_be_signed"]
    Q = MessageHash(level, I, case["q"], C)
    Q.update(message)
    signature = bytes(4) + Tree.build(level, I, seed).sign(case["q"], C, Q.digest())
    attached = cose.attach(cose.detached(b"ItsBig", signature), len(payload), [payload])
    assert b"".join(attached).hex() == case["cose"]


@pytest.mark.parametrize(
    ("file", "form", "content"),
    [("cose-rfc8778", "cose", "payload"), ("cms-bouncycastle-1.72", "cms", "content")],
)
@pytest.mark.parametrize("index", [0, 1])
def test_example_verifies_only_for_its_own_content(file, form, content, index):
    case = vectors(f"encodings/{file}.json")["cases"][index]
    key, message, signature = fields(case, "public_key", content, form)
    verify(key, message, signature)
    with pytest.raises(InvalidSignature):
        verify(key, message + b"!", signature)


def test_the_older_wrapped_key_is_read():
    case = vectors("encodings/cms-bouncycastle-1.72.json")["certificate"]
    certificate, body, info, key = fields(case, "certificate", "tbs_certificate", "spki", "public_key")
    assert keys.decode(info) == keys.decode(certificate) == key
    verify(info, body, certificate)
