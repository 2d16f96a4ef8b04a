"""CMS SignedData (RFC 5652) with HSS signatures (RFC 9708)."""

import hashlib
from collections.abc import Iterable
from functools import partial

from leafsign_core.encodings import armor, der, keys, x509
from leafsign_core.encodings.message import Message, Signed, Signer
from leafsign_core.errors import BadInput, InvalidSignature

_DATA = der.oid("1.2.840.113549.1.7.1")
_SIGNED_DATA = der.oid("1.2.840.113549.1.7.2")
_CONTENT_TYPE = der.oid("1.2.840.113549.1.9.3")
_MESSAGE_DIGEST = der.oid("1.2.840.113549.1.9.4")
_ALGORITHM_PROTECTION = der.oid("1.2.840.113549.1.9.52")
_SHA256 = der.oid("2.16.840.1.101.3.4.2.1")
_SHAKE256 = der.oid("2.16.840.1.101.3.4.2.12")
_DIGESTS = {
    _SHA256: "sha256",
    der.oid("2.16.840.1.101.3.4.2.2"): "sha384",
    der.oid("2.16.840.1.101.3.4.2.3"): "sha512",
    _SHAKE256: "shake_256",
}


def _digest_oid(hss_public_key: bytes) -> bytes:
    """The tree's hash, at full length even where the tree cuts it to 192 bits."""
    return _SHAKE256 if keys.top_level(hss_public_key).hash.shake else _SHA256


def _digest(oid: bytes, chunks: Iterable[bytes]) -> bytes:
    state = hashlib.shake_256() if oid == _SHAKE256 else hashlib.new(_DIGESTS[oid])
    for chunk in chunks:
        state.update(chunk)
    return state.digest(64) if oid == _SHAKE256 else state.digest()


def signed_attributes(hss_public_key: bytes, chunks: Iterable[bytes]) -> bytes:
    """The LMS message for this content. It has no signing time, so that a retry can rebuild it."""
    oid = _digest_oid(hss_public_key)
    values = {
        _CONTENT_TYPE: _DATA,
        _MESSAGE_DIGEST: der.element(der.OCTETS, _digest(oid, chunks)),
        _ALGORITHM_PROTECTION: der.sequence(der.sequence(oid), der.element(der.CONTEXT | 1, x509.HSS_OID)),
    }
    return der.set_of(*(der.sequence(name, der.set_of(value)) for name, value in values.items()))


def detached(hss_public_key: bytes, attributes: bytes, hss_signature: bytes) -> bytes:
    """SignedData with no content and no certificate. It names the signer by key identifier."""
    rest = [
        der.sequence(_digest_oid(hss_public_key)),
        bytes([der.CONTEXT]) + attributes[1:],
        x509.HSS_ALGORITHM,
        der.element(der.OCTETS, hss_signature),
    ]
    return _assemble(3, der.element(0x80, x509.key_identifier(hss_public_key)), rest, [])


def _assemble(version: int, signer_id: bytes, rest: list[bytes], certificates: list[bytes]) -> bytes:
    """`rest` is the SignerInfo from its digestAlgorithm on."""
    signed_data = der.sequence(
        der.integer(version),
        der.set_of(rest[0]),
        der.sequence(_DATA),
        der.set_of(*certificates, tag=der.CONTEXT) if certificates else b"",
        der.set_of(der.sequence(der.integer(version), signer_id, *rest)),
    )
    return der.sequence(_SIGNED_DATA, der.element(der.CONTEXT, signed_data))


def _chain(certificate_file: bytes, hss_public_key: bytes) -> tuple[bytes, list[bytes]]:
    """The issuer and serial number of this key's certificate, and every certificate in the file."""
    hint = "give this key's certificate, as PEM or DER; `leafsign key certificate` makes one"
    try:
        chain = [x509.read(der.parse(block)) for block in armor.unwrap(certificate_file)]
    except BadInput as error:
        raise BadInput(f"cannot read the certificate: {error}", hint) from None
    if any(each.form == "request" for each in chain):
        raise BadInput("that is a certificate request, not a certificate", hint)
    if any(each.form == "crl" for each in chain):
        raise BadInput("the certificate's file holds a CRL", hint)
    for each in chain:
        if each.key == hss_public_key and each.issuer_and_serial:
            return each.issuer_and_serial, list({each.encoded for each in chain})
    raise BadInput("the certificate is for another key", hint)


def check_certificate(certificate_file: bytes, hss_public_key: bytes) -> None:
    _chain(certificate_file, hss_public_key)


def with_certificate(signature: bytes, certificate_file: bytes, hss_public_key: bytes) -> bytes:
    """The output of `detached` with a certificate or a chain. No signed byte changes."""
    issuer_and_serial, certificates = _chain(certificate_file, hss_public_key)
    (signer,) = _signed_data(der.parse(signature))[-1].fields(1, 1, der.SET)
    return _assemble(1, issuer_and_serial, [field.raw() for field in signer.fields(6, 6)[2:]], certificates)


def _signed_data(node: der.Node) -> list[der.Node]:
    kind, wrapper = node.fields(2, 2)
    if kind.raw() != _SIGNED_DATA:
        raise BadInput("it is CMS, but not SignedData", "check that it is the right file")
    return wrapper.fields(1, 1, der.CONTEXT)[0].fields(4, 6)


def read(node: der.Node) -> Signed:
    _, _, encapsulated, *optional, signer_infos = _signed_data(node)
    content_type, *wrapper = encapsulated.fields(1, 2)
    attached = None
    if wrapper:
        (content,) = wrapper[0].fields(1, 1, der.CONTEXT)
        attached = Message(sum(map(len, content.octets())), content.octets)
    signers = [_read_signer(each, content_type.raw()) for each in signer_infos.fields(tag=der.SET)]
    if not any(signers):
        raise BadInput("it is CMS with no HSS signer", "leafsign reads only LMS/HSS signatures")
    certificates = [
        each.raw() for field in optional if field.tag == der.CONTEXT for each in field.fields(tag=der.CONTEXT)
    ]
    return Signed("cms", tuple(filter(None, signers)), attached, tuple(certificates))


def _read_signer(info: der.Node, content_type: bytes) -> Signer | None:
    _, _, digest_algorithm, *rest = info.fields(5, 7)
    attributes = rest.pop(0) if rest[0].tag == der.CONTEXT else None
    if len(rest) < 2:
        raise der.malformed("has a signer with no signature")
    if not x509.is_hss(rest[0]):
        return None
    signature = rest[1].value(der.OCTETS)
    if attributes is None:
        if content_type != _DATA:  # Nothing would then vouch for the type.
            raise BadInput("its content type is not signed", "sign again, with signed attributes")
        return Signer(signature)
    oid = digest_algorithm.fields(1, 2)[0].raw()
    if oid not in _DIGESTS:
        raise BadInput("its digest is not SHA-256, SHA-384, SHA-512 or SHAKE256", "sign again with one")
    digest = _check_attributes(attributes, content_type, oid)
    return Signer(signature, partial(_to_be_signed, bytes([der.SET]) + attributes.raw()[1:], oid, digest))


def _check_attributes(attributes: der.Node, content_type: bytes, digest_oid: bytes) -> bytes:
    """Hold the unsigned fields to what the signed attributes say, and return the signed digest."""
    values: dict[bytes, list[der.Node]] = {}
    for attribute in attributes.fields(tag=der.CONTEXT):
        name, value = attribute.fields(2, 2)
        values.setdefault(name.raw(), []).extend(value.fields(tag=der.SET))
    hint = "it was changed after signing, or its signer is faulty"
    if [each.raw() for each in values.get(_CONTENT_TYPE, [])] != [content_type]:
        raise BadInput("its content type is not the one that was signed", hint)
    for protection in values.get(_ALGORITHM_PROTECTION, []):
        digest_algorithm, algorithm = protection.fields(2, 2)
        signed = digest_algorithm.fields(1, 2)[0].raw(), algorithm.fields(1, 2, der.CONTEXT | 1)[0].raw()
        if signed != (digest_oid, x509.HSS_OID):
            raise BadInput("its algorithms are not the ones that were signed", hint)
    if len(values.get(_MESSAGE_DIGEST, [])) != 1:
        raise BadInput("its signed attributes do not hold exactly one message digest", hint)
    return values[_MESSAGE_DIGEST][0].value(der.OCTETS)


def _to_be_signed(attributes: bytes, oid: bytes, digest: bytes, message: Message) -> list[bytes]:
    if _digest(oid, message.read()) != digest:
        raise InvalidSignature(
            "the message does not have the digest that the CMS signature names",
            "it was changed, or is another file; if it was signed with --prehash, verify with the same",
        )
    return [attributes]
