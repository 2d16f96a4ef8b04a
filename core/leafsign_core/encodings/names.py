"""A certificate's subject, as people type it. Whatever could be read in two ways is refused."""

import re
from typing import Any

from cryptography import x509
from cryptography.x509.oid import NameOID

from leafsign_core.errors import BadInput

# OpenSSL's short name, then any others.
_ATTRIBUTES = {
    NameOID.COMMON_NAME: "CN commonName",
    NameOID.ORGANIZATION_NAME: "O organizationName",
    NameOID.ORGANIZATIONAL_UNIT_NAME: "OU organizationalUnitName",
    NameOID.COUNTRY_NAME: "C countryName",
    NameOID.STATE_OR_PROVINCE_NAME: "ST stateOrProvinceName",
    NameOID.LOCALITY_NAME: "L localityName",
    NameOID.STREET_ADDRESS: "street streetAddress",
    NameOID.POSTAL_CODE: "postalCode",
    NameOID.DOMAIN_COMPONENT: "DC domainComponent",
    NameOID.USER_ID: "UID userId",
    NameOID.EMAIL_ADDRESS: "emailAddress",
    NameOID.SERIAL_NUMBER: "serialNumber",
    NameOID.SURNAME: "SN surname",
    NameOID.GIVEN_NAME: "GN givenName",
    NameOID.INITIALS: "initials",
    NameOID.TITLE: "title",
    NameOID.PSEUDONYM: "pseudonym",
    NameOID.GENERATION_QUALIFIER: "generationQualifier",
    NameOID.DN_QUALIFIER: "dnQualifier",
    NameOID.BUSINESS_CATEGORY: "businessCategory",
    NameOID.ORGANIZATION_IDENTIFIER: "organizationIdentifier",
    x509.ObjectIdentifier("2.5.4.13"): "description",
}
_BY_NAME = {name.lower(): oid for oid, names in _ATTRIBUTES.items() for name in names.split()}
# What `cryptography` has no name of its own for.
SHOWN = {oid: names.split()[0] for oid, names in _ATTRIBUTES.items() if len(names.split()[0]) > 6}
_NEXT = r"\s*(?:[A-Za-z]\w*|[0-9]+(?:\.[0-9]+)+)\s*="
_HINT = 'write it like "CN=Firmware signing,O=Example,C=US", or like "/C=US/O=Example/CN=Firmware signing"'
MAX_CHARACTERS = 4096


def parse_subject(text: str) -> bytes:
    """The DER of `CN=Boot key,O=Example` (RFC 4514), `/O=Example/CN=Boot key` (OpenSSL), or a bare name."""
    if not text.strip() or not text.isprintable() or len(text) > MAX_CHARACTERS:
        raise BadInput(f"a subject has 1 to {MAX_CHARACTERS:,} printable characters", _HINT)
    parts: list[list[x509.NameAttribute[Any]]]
    try:
        if "=" not in text:
            parts = [[x509.NameAttribute(NameOID.COMMON_NAME, text.strip())]]
        elif text.lstrip().startswith("/"):
            # A plus joins two attributes. Where none follows, as in "C++", it is a letter.
            groups = [_split(part, rf"\+(?={_NEXT})") for part in _split(text.lstrip(), "/") if part.strip()]
            parts = [[_as_openssl(each) for each in group] for group in groups]
        else:
            groups = [_split(part, r"\+") for part in reversed(_split(text, ",")) if part.strip()]
            parts = [[_as_rfc4514(each) for each in group] for group in groups]
        return x509.Name(map(x509.RelativeDistinguishedName, parts)).public_bytes()
    except (ValueError, TypeError) as error:
        raise BadInput(f"cannot use the subject {text!r}: {error}", _HINT) from None


def _split(text: str, separator: str) -> list[str]:
    """At each separator that has no backslash before it."""
    if (len(text) - len(text.rstrip("\\"))) % 2:
        raise ValueError("it ends in a backslash")
    cuts = [each for each in re.finditer(rf"\\.|{separator}", text) if each[0][0] != "\\"]
    starts, ends = [0, *(each.end() for each in cuts)], [*(each.start() for each in cuts), len(text)]
    return [text[start:end] for start, end in zip(starts, ends, strict=True)]


def _pair(text: str) -> tuple[x509.ObjectIdentifier, str]:
    name, equals, value = text.partition("=")
    name = name.strip()
    if not equals:
        raise ValueError(f"{name!r} is not NAME=VALUE; put a backslash before a separator inside a value")
    if not value.strip():
        raise ValueError(f"the value of {name} is empty")
    if run_on := re.search(rf"[\s,]({'|'.join(_BY_NAME)})=", value, re.I):
        raise ValueError(
            f"{run_on[1]}= would be part of the value of {name}; check the separator, or write \\= for the sign"
        )
    if re.fullmatch(r"[0-2](\.[0-9]+)+", name):
        return x509.ObjectIdentifier(name), value
    if name.lower() not in _BY_NAME:
        known = ", ".join(names.split()[0] for names in _ATTRIBUTES.values())
        raise ValueError(f"there is no attribute {name!r}; use one of {known}, or a dotted number")
    return _BY_NAME[name.lower()], value


def _as_openssl(text: str) -> x509.NameAttribute[str]:
    oid, value = _pair(text)
    return x509.NameAttribute(oid, re.sub(r"\\(.)", r"\1", value))


def _as_rfc4514(text: str) -> x509.NameAttribute[str | bytes]:
    oid, value = _pair(text)
    if len(pieces := _split(value, f"/(?={_NEXT})")) > 1:
        raise ValueError(
            f"/{pieces[1]} would be part of the value {pieces[0]!r}; "
            "start with / for OpenSSL's form, or write \\/ for a slash"
        )
    letters = re.findall(r"\\?.", value.lstrip())
    while letters[-1].isspace():
        letters.pop()
    if special := {*letters} & {*'";<>'} or {letters[0]} & {"#"}:
        raise ValueError(f"write \\{min(special)} for the {min(special)} in {value.strip()!r}")
    value = "".join("/" if each == "\\/" else each for each in letters)
    try:
        (attribute,) = x509.Name.from_rfc4514_string(f"{oid.dotted_string}={value}")
    except ValueError as error:
        raise ValueError(str(error) or f"write \\\\ for a backslash in {value!r}") from None
    return attribute
