"""COSE keys and signatures (RFC 9052) with HSS (RFC 8778)."""

import io
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import cbor2

from leafsign_core.encodings.message import SMALL, Message, Signed, Signer, Source
from leafsign_core.errors import BadInput, OverLimit

_HSS_ALGORITHM, _HSS_KEY_TYPE, _VERIFY = -46, 5, 2
_ALG, _CRIT, _KID = 1, 2, 4  # Header labels.
_KTY, _KEY_ALG, _KEY_OPS, _PUB = 1, 3, 4, -1  # Key labels.
_SIGN1_TAG, _SIGN_TAG, _FOUR_ITEMS, _NULL = b"\xd2", b"\xd8\x62", b"\x84", b"\xf6"
_PROTECTED = cbor2.dumps({_ALG: _HSS_ALGORITHM})


class _NoTags(dict[int, Any]):
    """Leaves every tagged value as it is: a few bytes of a number or a pattern can stand for hours of work."""

    def __missing__(self, tag: int) -> Any:
        return lambda value, *_: cbor2.CBORTag(tag, value)


def _malformed(problem: str) -> BadInput:
    return BadInput(f"its COSE {problem}", "check that it is the right file, and copy it again")


def _items(data: bytes, count: int) -> tuple[list[Any], int]:
    """The first `count` CBOR items, and where they end."""
    stream = io.BytesIO(data)
    decoder = cbor2.CBORDecoder(
        stream, read_size=1, max_depth=16, allow_duplicate_keys=False, semantic_decoders=_NoTags()
    )
    try:
        return [decoder.decode() for _ in range(count)], stream.tell()
    except cbor2.CBORDecodeEOF:
        _require_small(len(data) + 8)  # It was cut at the limit.
        raise _malformed("is cut short") from None
    except cbor2.CBORDecodeError:
        raise _malformed("is not valid CBOR") from None


def _require_small(size: int) -> None:
    if size > SMALL:
        raise OverLimit(
            f"its COSE has over {SMALL:,} bytes besides the payload", "check that it is the right file"
        )


def _only_item(data: bytes) -> Any:
    _require_small(len(data))
    (item,), end = _items(data, 1)
    if end != len(data):
        raise _malformed(f"is followed by {len(data) - end:,} trailing bytes")
    return item


def _bytes_head(size: int) -> bytes:
    """What comes before a byte string of this size: the size as an integer, with major type 2."""
    head = cbor2.dumps(size)
    return bytes([head[0] | 0x40]) + head[1:]


def key(hss_public_key: bytes) -> bytes:
    return cbor2.dumps({_KTY: _HSS_KEY_TYPE, _KEY_ALG: _HSS_ALGORITHM, _PUB: hss_public_key})


def read_key(data: bytes) -> bytes:
    fields = _only_item(data)
    if not isinstance(fields, dict) or fields.get(_KTY) != _HSS_KEY_TYPE:
        raise _malformed("key is not an HSS key")
    operations, public = fields.get(_KEY_OPS, [_VERIFY]), fields.get(_PUB)
    if fields.get(_KEY_ALG, _HSS_ALGORITHM) != _HSS_ALGORITHM:
        raise _malformed("key is for another algorithm")
    if not isinstance(operations, list) or _VERIFY not in operations:
        raise _malformed("key may not be used to verify")
    if not isinstance(public, bytes):
        raise _malformed("key has no public key")
    return public


def to_be_signed(
    message: Message, context: tuple[str | bytes, ...] = ("Signature1", _PROTECTED)
) -> Iterator[bytes]:
    """The Sig_structure, with no external data."""
    yield cbor2.dumps([*context, b"", None]).removesuffix(_NULL) + _bytes_head(message.size)
    yield from message.read()


def detached(kid: bytes, hss_signature: bytes) -> bytes:
    return _SIGN1_TAG + cbor2.dumps([_PROTECTED, {_KID: kid}, None, hss_signature])


def attach(detached: bytes, size: int, chunks: Iterable[bytes]) -> Iterator[bytes]:
    """A detached COSE_Sign1 with its payload put in. No signed byte changes."""
    start = len(_SIGN1_TAG + _FOUR_ITEMS)
    at = start + _items(detached[start:], 2)[1]
    yield detached[:at] + _bytes_head(size)
    for chunk in chunks:
        size -= len(chunk)
        yield chunk
    if size:
        raise BadInput("the file changed while it was being signed", "sign it again once it is complete")
    yield detached[at + len(_NULL) :]


def read(source: Source) -> Signed:
    """COSE_Sign1 or COSE_Sign, with or without its tag. The payload stays where it is."""
    head = source[:SMALL]
    tag = next(each for each in (_SIGN1_TAG, _SIGN_TAG, b"") if head.startswith(each))
    if not head.startswith(tag + _FOUR_ITEMS):
        raise _malformed("is not COSE_Sign1 or COSE_Sign")
    (protected, unprotected), used = _items(head[len(tag) + 1 :], 2)
    attached, end = _payload(source, len(tag) + 1 + used)
    _require_small(len(source) - end)
    last = _only_item(source[end:])
    if isinstance(last, bytes) and tag != _SIGN_TAG:
        signers = [_signer(("Signature1",), protected, unprotected, last)]
    elif isinstance(last, list) and tag != _SIGN1_TAG:
        if not all(isinstance(each, list) and len(each) == 3 for each in last):
            raise _malformed("has a malformed signer")
        context = ("Signature", protected if _protected(protected) else b"")
        signers = [_signer(context, *each) for each in last]
    else:
        raise _malformed("has no signature")
    if not any(signers):
        raise BadInput("it is COSE with no HSS signer", "leafsign reads only LMS/HSS signatures")
    return Signed("cose", tuple(filter(None, signers)), attached)


def _payload(source: Source, at: int) -> tuple[Message | None, int]:
    head = source[at : at + 9]
    if not head:
        raise _malformed("is cut short")
    if head.startswith(_NULL):
        return None, at + 1
    if not 0x40 <= head[0] <= 0x5B:
        raise _malformed("payload is not a byte string of stated length")
    (size,), used = _items(bytes([head[0] - 0x40]) + head[1:], 1)
    end = at + used + size
    if end > len(source):
        raise _malformed("is cut short")
    return Message.of(source, at + used, end), end


def _protected(encoded: object) -> dict[Any, Any]:
    header = (_only_item(encoded) if encoded else {}) if isinstance(encoded, bytes) else None
    if not isinstance(header, dict):
        raise _malformed("has a malformed protected header")
    if header.get(_CRIT, [_ALG]) != [_ALG]:
        raise _malformed("has a critical header that leafsign does not know")
    return header


def _signer(
    context: tuple[str | bytes, ...], protected: Any, unprotected: Any, signature: Any
) -> Signer | None:
    header = _protected(protected)
    if not isinstance(unprotected, dict) or not isinstance(signature, bytes):
        raise _malformed("has a malformed signer")
    if header.get(_ALG, unprotected.get(_ALG)) != _HSS_ALGORITHM:
        return None
    return Signer(signature, partial(to_be_signed, context=(*context, protected if header else b"")))
