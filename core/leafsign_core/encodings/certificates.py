"""The signed part of a self-signed certificate or a request, and what a certificate or a CRL says.

`cryptography` handles names and extensions. Its builders cannot take an HSS key, so the frame is ours.
"""

import warnings
from datetime import datetime
from typing import Any

from cryptography import x509 as library
from cryptography.x509.oid import ExtendedKeyUsageOID

from leafsign_core.encodings import der, names, x509
from leafsign_core.errors import BadInput

_EXTENSION_REQUEST = der.oid("1.2.840.113549.1.9.14")


def _extensions(hss_public_key: bytes, ca: bool) -> bytes:
    usage = library.KeyUsage(
        digital_signature=True,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        key_cert_sign=ca,
        crl_sign=ca,
        encipher_only=False,
        decipher_only=False,
    )
    critical = [library.BasicConstraints(ca, None), usage]
    others: list[library.ExtensionType] = [library.SubjectKeyIdentifier(x509.key_identifier(hss_public_key))]
    if not ca:
        others.append(library.ExtendedKeyUsage([ExtendedKeyUsageOID.CODE_SIGNING]))
    return der.sequence(
        *(
            der.sequence(
                der.oid(each.oid.dotted_string),
                der.element(der.BOOLEAN, b"\xff") if each in critical else b"",
                der.element(der.OCTETS, each.public_bytes()),
            )
            for each in (*critical, *others)
        )
    )


def _time(moment: datetime) -> bytes:
    digits = moment.strftime("%Y%m%d%H%M%SZ").encode()
    return (
        der.element(der.UTC_TIME, digits[2:])
        if moment.year < 2050
        else der.element(der.GENERALIZED_TIME, digits)
    )


def certificate_body(
    hss_public_key: bytes, subject: bytes, serial: int, start: datetime, end: datetime, ca: bool
) -> bytes:
    """A self-issued TBSCertificate. The times are UTC."""
    return der.sequence(
        der.element(der.CONTEXT, der.integer(2)),
        der.integer(serial),
        x509.HSS_ALGORITHM,
        subject,
        der.sequence(_time(start), _time(end)),
        subject,
        x509.key_info(hss_public_key),
        der.element(der.CONTEXT | 3, _extensions(hss_public_key, ca)),
    )


def request_body(hss_public_key: bytes, subject: bytes, ca: bool) -> bytes:
    """A CertificationRequestInfo (RFC 2986) that asks for the same extensions."""
    attribute = der.sequence(_EXTENSION_REQUEST, der.set_of(_extensions(hss_public_key, ca)))
    return der.sequence(
        der.integer(0), subject, x509.key_info(hss_public_key), der.element(der.CONTEXT, attribute)
    )


def describe(document: x509.Document) -> dict[str, Any]:
    try:
        with warnings.catch_warnings(action="ignore"):
            return _describe_crl(document) if document.form == "crl" else _describe(document)
    except (
        ValueError,
        TypeError,
        KeyError,
        library.InvalidVersion,
        library.DuplicateExtension,
        library.UnsupportedGeneralNameType,
    ):
        raise BadInput(f"the {document.title} is malformed", "copy it again, or ask for another") from None


def _describe_crl(document: x509.Document) -> dict[str, Any]:
    parsed = library.load_der_x509_crl(document.encoded)
    numbers = (each.value for each in parsed.extensions if isinstance(each.value, library.CRLNumber))
    return {
        "issuer": parsed.issuer.rfc4514_string(names.SHOWN),
        "number": next((f"{each.crl_number:x}" for each in numbers), None),
        "this_update": parsed.last_update_utc.isoformat(),
        "next_update": parsed.next_update_utc.isoformat() if parsed.next_update_utc else None,
        "revoked": [f"{each.serial_number:x}" for each in parsed],
    }


def _describe(document: x509.Document) -> dict[str, Any]:
    parsed: library.Certificate | library.CertificateSigningRequest
    if document.form == "request":
        parsed, facts = library.load_der_x509_csr(document.encoded), {}
    else:
        parsed = library.load_der_x509_certificate(document.encoded)
        facts = {
            "issuer": parsed.issuer.rfc4514_string(names.SHOWN),
            "serial": f"{parsed.serial_number:x}",
            "not_before": parsed.not_valid_before_utc.isoformat(),
            "not_after": parsed.not_valid_after_utc.isoformat(),
        }
    ca = any(isinstance(each.value, library.BasicConstraints) and each.value.ca for each in parsed.extensions)
    return {"subject": parsed.subject.rfc4514_string(names.SHOWN), **facts, "ca": ca}
