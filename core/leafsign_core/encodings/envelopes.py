"""What is signed, and what is handed back, for each signature format."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache, partial

from leafsign_core.encodings import keys
from leafsign_core.encodings.message import Message
from leafsign_core.errors import BadInput

MEDIA_TYPES = {
    "hss": "application/octet-stream",
    "lms": "application/octet-stream",
    "cms": "application/pkcs7-signature",
    "cose": 'application/cose; cose-type="cose-sign1"',
}
SIGNATURE_FORMATS = tuple(MEDIA_TYPES)


@dataclass(frozen=True)
class Envelope:
    """`to_be_signed()` streams the LMS message. `wrap(hss_signature)` gives the same output every time."""

    to_be_signed: Callable[[], Iterable[bytes]]
    wrap: Callable[[bytes], bytes]


def prepare(format: str, hss_public_key: bytes, size: int, read: Callable[[], Iterable[bytes]]) -> Envelope:
    """Reads nothing, and does all the refusing, so call it before taking a leaf."""
    match format:
        case "hss":
            return Envelope(read, lambda signature: signature)
        case "lms":
            keys.require_single_tree(hss_public_key)
            return Envelope(read, lambda signature: signature[4:])
        case "cms":
            return _cms(hss_public_key, read)
        case "cose":
            from leafsign_core.encodings import cose

            return Envelope(
                partial(cose.to_be_signed, Message(size, read)),
                partial(cose.detached, keys.identifier(hss_public_key)),
            )
    raise BadInput(f"unknown signature format {format!r}", f"choose from {', '.join(SIGNATURE_FORMATS)}")


def _cms(hss_public_key: bytes, read: Callable[[], Iterable[bytes]]) -> Envelope:
    from leafsign_core.encodings import cms

    attributes = cache(lambda: cms.signed_attributes(hss_public_key, read()))

    def to_be_signed() -> Iterator[bytes]:
        yield attributes()

    return Envelope(
        to_be_signed,
        lambda signature: cms.detached(hss_public_key, attributes(), signature),
    )
