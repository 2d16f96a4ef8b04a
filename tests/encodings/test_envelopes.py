"""CMS and COSE: what we write, and what a changed one cannot get away with."""

import hashlib

import cbor2
import pytest

from leafsign.verification import verify
from leafsign_core.encodings import armor, cms, cose, der, envelopes, signatures, x509
from leafsign_core.errors import BadInput, InvalidSignature
from leafsign_core.lms.params import HASHES

IMAGE = b"firmware image"


@pytest.mark.parametrize("hash_name", HASHES)
@pytest.mark.parametrize("form", envelopes.SIGNATURE_FORMATS)
def test_each_format_verifies_only_with_its_message_and_key(make_key, form, hash_name):
    key, other = make_key("5/4", hash_name), make_key("5/4", hash_name, seed=9)
    for message in (b"", IMAGE):
        signature = key.sign(message, form)
        verify(key.public, message, signature)
        for public, changed in ((key.public, message + b"\0"), (other.public, message)):
            with pytest.raises(InvalidSignature):
                verify(public, changed, signature)


@pytest.mark.parametrize("form", envelopes.SIGNATURE_FORMATS)
def test_a_retry_rebuilds_the_same_output_from_the_raw_signature(key, form):
    first, again = (envelopes.prepare(form, key.public, len(IMAGE), lambda: [IMAGE]) for _ in range(2))
    assert b"".join(first.to_be_signed()) == b"".join(first.to_be_signed())
    raw = key.raw(first.to_be_signed())
    assert again.wrap(raw) == first.wrap(raw)


def test_prepare_refuses_before_reading_anything(make_key):
    public = make_key("5/8,5/8").public
    for form in ("lms", "pgp"):
        with pytest.raises(BadInput):
            envelopes.prepare(form, public, 1, pytest.fail)
    for form in ("hss", "cms", "cose"):
        assert envelopes.prepare(form, public, 1, pytest.fail) and envelopes.MEDIA_TYPES[form]


@pytest.mark.parametrize("size", [0, 23, 24, 255, 256, 65535, 65536])
def test_streamed_cose_is_what_a_cbor_library_writes(key, size):
    message = b"x" * size
    envelope = envelopes.prepare("cose", key.public, size, lambda: [message])
    protected = bytes.fromhex("a101382d")
    assert b"".join(envelope.to_be_signed()) == cbor2.dumps(["Signature1", protected, b"", message])
    raw = key.raw(envelope.to_be_signed())
    attached = b"".join(cose.attach(envelope.wrap(raw), size, [message]))
    assert attached == cbor2.dumps(cbor2.CBORTag(18, [protected, {4: key.public[12:28]}, message, raw]))
    verify(key.public, message, attached)
    verify(key.public, message, attached[1:])  # With no tag.


def test_attaching_a_file_that_changed_size_fails(key):
    with pytest.raises(BadInput, match="changed"):
        list(cose.attach(key.sign(IMAGE, "cose"), len(IMAGE), [IMAGE, b"more"]))


def test_an_attached_payload_and_the_file_must_both_be_what_was_signed(key):
    detached, evil = key.sign(IMAGE, "cose"), IMAGE.upper()
    for inside, file in ((evil, IMAGE), (IMAGE, evil), (evil, evil)):
        with pytest.raises(InvalidSignature):
            verify(key.public, file, b"".join(cose.attach(detached, len(inside), [inside])))


@pytest.mark.parametrize(
    ("header", "reason"), [({1: -46, 2: [99], 99: 0}, "critical header"), ({1: -7}, "no HSS signer")]
)
def test_cose_headers_that_we_cannot_honour_are_refused(key, header, reason):
    protected = cbor2.dumps(header)
    raw = key.sign(cbor2.dumps(["Signature1", protected, b"", IMAGE]))
    with pytest.raises(InvalidSignature, match=reason):
        verify(key.public, IMAGE, cbor2.dumps(cbor2.CBORTag(18, [protected, {}, None, raw])))


def test_any_one_signer_of_several_is_enough(key, other_key, make_key):
    protected = cbor2.dumps({1: -46})
    message = cbor2.dumps(["Signature", b"", protected, b"", IMAGE])
    signers = [
        [cbor2.dumps({1: -7}), {}, b"ecdsa"],
        *([protected, {}, k.sign(message)] for k in (other_key, key)),
    ]
    signature = cbor2.dumps(cbor2.CBORTag(98, [b"", {}, None, signers]))
    verify(key.public, IMAGE, signature)
    verify(other_key.public, IMAGE, signature)
    with pytest.raises(InvalidSignature):
        verify(make_key(seed=99).public, IMAGE, signature)


def test_a_certificate_inside_the_signature_is_never_trusted(key, other_key):
    forged = cms.with_certificate(other_key.sign(IMAGE, "cms"), other_key.certificate(), other_key.public)
    verify(other_key.public, IMAGE, forged)
    for trusted in (key.public, key.certificate()):
        with pytest.raises(InvalidSignature):
            verify(trusted, IMAGE, forged)


def test_a_whole_chain_goes_into_the_signature(key, other_key):
    chain = [other_key.certificate("CN=Root", ca=True), key.certificate()]
    file = b"".join(armor.pem("CERTIFICATE", each) for each in chain)
    signature = cms.with_certificate(key.sign(IMAGE, "cms"), file, key.public)
    assert set(signatures.read(signature).certificates) == set(chain)
    verify(key.public, IMAGE, armor.pem("CMS", signature))


def test_only_this_keys_certificate_is_accepted(key, other_key):
    for file, reason in (
        (other_key.certificate(), "another key"),
        (key.request(), "request"),
        (b"?", "cannot read"),
    ):
        with pytest.raises(BadInput, match=reason):
            cms.check_certificate(file, key.public)


def test_the_unsigned_cms_fields_are_held_to_the_signed_ones(key):
    signature = key.sign(IMAGE, "cms")
    data, digested = der.oid("1.2.840.113549.1.7.1"), der.oid("1.2.840.113549.1.7.5")
    with pytest.raises(InvalidSignature, match="content type"):
        verify(key.public, IMAGE, signature.replace(data, digested, 1))
    sha256, sha384 = der.oid("2.16.840.1.101.3.4.2.1"), der.oid("2.16.840.1.101.3.4.2.2")
    with pytest.raises(InvalidSignature, match="algorithms"):
        verify(key.public, IMAGE, signature.replace(sha256, sha384, 2))


def test_the_cms_digest_cannot_be_swapped_or_left_out(key):
    swapped = key.sign(IMAGE, "cms").replace(hashlib.sha256(IMAGE).digest(), hashlib.sha256(b"evil").digest())
    with pytest.raises(InvalidSignature, match="does not match"):
        verify(key.public, b"evil", swapped)
    attributes = der.parse(cms.signed_attributes(key.public, [IMAGE])).fields(tag=der.SET)
    without = der.set_of(*(each.raw() for each in attributes[:-1]))
    with pytest.raises(InvalidSignature, match="one message digest"):
        verify(key.public, IMAGE, cms.detached(key.public, without, key.sign(without)))


def test_without_signed_attributes_the_content_type_can_only_be_data(key):
    def signed_data(content_type):
        sha256 = der.sequence(der.oid("2.16.840.1.101.3.4.2.1"))
        signature = der.element(der.OCTETS, key.sign(IMAGE))
        signer = der.sequence(der.integer(3), der.element(0x80, b"id"), sha256, x509.HSS_ALGORITHM, signature)
        body = der.sequence(
            der.integer(3), der.set_of(sha256), der.sequence(der.oid(content_type)), der.set_of(signer)
        )
        return der.sequence(der.oid("1.2.840.113549.1.7.2"), der.element(der.CONTEXT, body))

    verify(key.public, IMAGE, signed_data("1.2.840.113549.1.7.1"))
    with pytest.raises(InvalidSignature, match="content type"):
        verify(key.public, IMAGE, signed_data("1.2.840.113549.1.7.5"))
