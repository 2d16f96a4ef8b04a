"""HSS keys and signatures in SubjectPublicKeyInfo, certificates, requests and CRLs (RFC 9802)."""

import hashlib
from dataclasses import dataclass

from leafsign_core.encodings import der
from leafsign_core.errors import BadInput

HSS_OID = der.oid("1.2.840.113549.1.9.16.3.17")
HSS_ALGORITHM = der.sequence(HSS_OID)
MAX_CRL = 16 << 20


def is_hss(algorithm: der.Node) -> bool:
    """Whether an AlgorithmIdentifier names HSS. Older writers add NULL parameters."""
    return [field.raw() for field in algorithm.fields(1, 2)] in ([HSS_OID], [HSS_OID, der.element(der.NULL)])


def key_info(hss_public_key: bytes) -> bytes:
    return der.sequence(HSS_ALGORITHM, der.bits(hss_public_key))


def read_key_info(info: der.Node) -> bytes | None:
    """The key's bytes, or None if it is of another algorithm."""
    algorithm, bits = info.fields(2, 2)
    if not is_hss(algorithm):
        return None
    key = bits.bits()
    # RFC 8708 put an OCTET STRING around the key. A raw key starts with a zero.
    return der.parse(key).value(der.OCTETS) if key[:1] == bytes([der.OCTETS]) else key


def key_identifier(hss_public_key: bytes) -> bytes:
    """The first 160 bits of the fingerprint."""
    return hashlib.sha256(hss_public_key).digest()[:20]


def assemble(to_be_signed: bytes, hss_signature: bytes) -> bytes:
    """A certificate or a request, from its signed part."""
    return der.sequence(to_be_signed, HSS_ALGORITHM, der.bits(hss_signature))


@dataclass(frozen=True)
class Document:
    """A certificate, a request or a CRL. `key` and `signature` are None when absent or of another algorithm."""

    form: str
    encoded: bytes
    to_be_signed: bytes
    key: bytes | None
    signature: bytes | None
    issuer_and_serial: bytes | None

    @property
    def title(self) -> str:
        return "CRL" if self.form == "crl" else self.form


def read(node: der.Node) -> Document:
    signed, algorithm, signature = node.fields(3, 3)
    fields = signed.fields(3, 10)
    hss_signature = signature.bits() if is_hss(algorithm) else None
    # Only a CRL has a time of its own here: after its version, which version 1 lacks, algorithm and issuer.
    unversioned = fields[1:] if fields[0].tag == der.INTEGER else fields
    if len(unversioned) > 2 and unversioned[2].tag in (der.UTC_TIME, der.GENERALIZED_TIME):
        if unversioned[0].raw() != algorithm.raw():
            raise BadInput("the CRL names two signature algorithms", "ask its issuer for another")
        return Document("crl", node.raw(MAX_CRL), signed.raw(MAX_CRL), None, hss_signature, None)
    if len(fields) <= 4:
        form, info, issuer_and_serial = "request", fields[2], None
    else:
        fields = fields[1:] if fields[0].tag == der.CONTEXT else fields  # Version 1 has no version field.
        if len(fields) < 6:
            raise der.malformed("has too few fields for a certificate")
        serial, signed_algorithm, issuer, _, _, info = fields[:6]
        if signed_algorithm.raw() != algorithm.raw():
            raise BadInput("the certificate names two signature algorithms", "ask its issuer for another")
        form, issuer_and_serial = "certificate", der.sequence(issuer.raw(), serial.raw())
    return Document(form, node.raw(), signed.raw(), read_key_info(info), hss_signature, issuer_and_serial)
