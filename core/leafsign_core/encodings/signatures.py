"""Recognises a signature of any form, and verifies it against a key that the caller already trusts."""

import hashlib
from collections.abc import Callable

from leafsign_core.encodings import armor, der, keys, x509
from leafsign_core.encodings.message import SMALL, Message, Signed, Signer, Source
from leafsign_core.errors import BadInput, InvalidSignature, LeafsignError, OverLimit
from leafsign_core.lms import hss
from leafsign_core.lms.ots import D_INTR, H, u32
from leafsign_core.lms.params import LEVELS, MAX_LEVELS

RAW_FORMS = ("hss", "lms")
# A larger file can only be binary with an image in it, and is left on disk.
TEXT_LIMIT = 16 << 20
_OTS_CODES = {ots_code for _, ots_code in LEVELS}
_COSE_STARTS = (b"\xd2", b"\xd8", b"\x84")
_HINT = "give the file that `leafsign sign` wrote; `leafsign inspect` tells what a file is"


class Oversized(OverLimit, InvalidSignature):
    """Bad input to the command line. A program that catches InvalidSignature alone still catches it."""


def read(source: Source) -> Signed:
    """Raises InvalidSignature, with the reason, unless `source` is one well-formed signature."""
    try:
        if len(source) > TEXT_LIMIT:
            return read_binary(source)
        first, *others = armor.unwrap(source[:])
        if others:
            raise BadInput(
                f"it holds {1 + len(others)} PEM blocks or C arrays", "keep only the one to verify"
            )
        return read_binary(first)
    except BadInput as error:
        kind = Oversized if isinstance(error, OverLimit) else InvalidSignature
        raise kind(f"cannot use the signature: {error}", error.hint) from None


def form_of(source: Source) -> str | None:
    """What the first bytes claim: hss, lms, cose, or der for CMS and X.509."""
    head = source[:12]
    if head[:1] == bytes([der.SEQUENCE]):
        return "der"
    if head[:1] in _COSE_STARTS:
        return "cose"
    if len(source) > SMALL:
        return None
    # HSS starts with Nspk, q and a typecode; bare LMS with q, a typecode and random bytes.
    first, second, third = (int.from_bytes(head[at : at + 4]) for at in (0, 4, 8))
    if first < MAX_LEVELS and (third in _OTS_CODES or len(head) < 12):
        return "hss"
    return "lms" if second in _OTS_CODES else None


def read_binary(source: Source) -> Signed:
    if keys.starts_like_key(source):
        raise BadInput("it is a public key", _HINT)
    match form_of(source):
        case "der":
            signed = _read_der(der.parse(source))
        case "cose":
            from leafsign_core.encodings import cose

            signed = cose.read(source)
        case "hss":
            signed = Signed("hss", (Signer(source[:]),))
        case "lms":
            hss.LmsSignature.parse(source[:])  # So that an error counts the file's own bytes.
            signed = Signed("lms", (Signer(bytes(4) + source[:]),))
        case _:
            raise BadInput("it is not an HSS, LMS, CMS or COSE signature", _HINT)
    for signer in signed.signers:
        _ = signer.parsed  # Raises if it is malformed.
    return signed


def _read_der(node: der.Node) -> Signed:
    if node.fields(1)[0].tag == der.OID:
        from leafsign_core.encodings import cms

        return cms.read(node)
    document = x509.read(node)
    if document.signature is None:
        raise BadInput(
            f"the {document.title} is not signed with HSS", "leafsign reads only LMS/HSS signatures"
        )
    signers = (Signer(document.signature),)
    return Signed(document.form, signers, Message.of(document.to_be_signed))


def trusted_key(public_key: bytes) -> bytes:
    """`keys.decode`, with a better error when it was given a signature."""
    try:
        return keys.decode(public_key)
    except BadInput as error:
        try:
            read(public_key)
        except LeafsignError:
            raise error from None
    raise BadInput("cannot use the public key: it is a signature", "the key and the signature may be swapped")


def verify(hss_public_key: bytes, message: Message, signed: Signed) -> hss.Signature:
    """The signature that this key made on this message. Certificates in `signed` play no part."""
    if signed.attached and signed.attached is not message and _digest(signed.attached) != _digest(message):
        raise InvalidSignature(
            "the message differs from the copy inside the signature",
            "one of them was changed, or the signature is for another file",
        )
    public, errors = hss.PublicKey.parse(hss_public_key), []
    for signer in signed.signers:
        try:
            hss.verify_parsed(public, signer.to_be_signed(message), signer.parsed)
            return signer.parsed
        except InvalidSignature as error:
            errors.append(error)
    raise errors[0]


def share_a_key(old: Signed, new: Signed, hss_public_key: Callable[[], bytes]) -> bool:
    """Whether `old` came from the same top tree as `new`, which this key made. It needs neither message."""
    ours = new.signers[0].parsed.signatures[0]
    n, half = ours.level.n, ours.level.leaves // 2
    for theirs in (signer.parsed.signatures[0] for signer in old.signers):
        # A path ends in the root's child on the other side. So two paths end alike, or in both children.
        left, right = (each.path[-n:] for each in sorted((ours, theirs), key=lambda each: -each.q))
        if theirs.level == ours.level and ours.q // half != theirs.q // half:
            top = hss.PublicKey.parse(hss_public_key()).top
            if H(ours.level.hash, top.I + u32(1) + D_INTR + left + right) == top.root:
                return True
        elif left == right:
            return True
    return False


def _digest(message: Message) -> bytes:
    state = hashlib.sha256()
    for chunk in message.read():
        state.update(chunk)
    return state.digest()
