"""The facts in a key, signature, certificate or CRL, as plain values. Nothing here verifies anything."""

from typing import Any

from leafsign_core.encodings import armor, der, keys, signatures, x509
from leafsign_core.encodings.message import Source
from leafsign_core.errors import BadInput, InvalidSignature
from leafsign_core.lms.hss import Signature
from leafsign_core.lms.params import Params
from leafsign_core.presets import PRESETS

Facts = dict[str, Any]


def describe_key(hss_public_key: bytes) -> Facts:
    top, levels = keys.top_level(hss_public_key), keys.level_count(hss_public_key)
    return {
        "fingerprint": keys.fingerprint(hss_public_key),
        "hash": top.hash.name,
        "levels": levels,
        "top_tree": str(top),
        "identifier": keys.identifier(hss_public_key).hex(),
        "fits_presets": [
            name
            for name, each in PRESETS.items()
            if (levels, str(top), top.hash.name) == (1, each.params, each.hash)
        ],
    }


def describe_signature(signature: Signature) -> Facts:
    params = Params(tuple(each.level for each in signature.signatures))
    return {
        "hash": ",".join(dict.fromkeys(level.hash.name for level in params.levels)),
        "params": str(params),
        "leaves": [each.q for each in signature.signatures],
    }


def describe(source: Source) -> list[Facts]:
    """One entry for each object in the file. Raises BadInput if one is not understood."""
    blocks = [source] if len(source) > signatures.TEXT_LIMIT else armor.unwrap(source[:])
    try:
        return [_describe(block) for block in blocks]
    except InvalidSignature as error:
        raise BadInput(str(error), error.hint) from None


def _describe(block: Source) -> Facts:
    if block[:1] == bytes([der.SEQUENCE]) and len((node := der.parse(block)).fields()) == 3:
        return _describe_document(x509.read(node))
    if keys.starts_like_key(block):
        form, key = keys.read(block[:])
        if key is None:
            raise BadInput("it is a public key, but not LMS/HSS", "leafsign reads only LMS/HSS keys")
        return {"kind": "public key", "format": form, **describe_key(key)}
    if signatures.form_of(block) is None:
        raise BadInput("it is not a key, signature, certificate or share", "check that it is the right file")
    signed = signatures.read_binary(block)
    facts = {
        "kind": "signature",
        "format": signed.form,
        "size": len(block),
        "signers": [describe_signature(each.parsed) for each in signed.signers],
    }
    if signed.form not in signatures.RAW_FORMS:
        facts["attached_bytes"] = signed.attached.size if signed.attached else None
        facts["certificates"] = [
            _describe_document(x509.read(der.parse(each))) for each in signed.certificates
        ]
    return facts


def _describe_document(document: x509.Document) -> Facts:
    from leafsign_core.encodings import certificates

    key = describe_key(document.key) if document.key else "not LMS/HSS"
    return {
        "kind": document.form,
        **certificates.describe(document),
        **({} if document.form == "crl" else {"key": key}),
        "signature": describe_signature(Signature.parse(document.signature))
        if document.signature
        else "not HSS",
    }
