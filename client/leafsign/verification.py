"""Verifying a file or a stream, in flat memory and with no daemon."""

import contextlib
import hashlib
import io
import os
from collections.abc import Iterator, Sequence
from typing import BinaryIO

from leafsign import streams
from leafsign.files import open_input, read_file
from leafsign.messages import check_prehash
from leafsign_core.encodings import signatures
from leafsign_core.encodings.keys import fingerprint
from leafsign_core.encodings.message import Message, Signed, Source
from leafsign_core.errors import BadInput, InvalidSignature
from leafsign_core.lms.hss import Signature
from leafsign_core.presets import PREHASHES

# Up to this size, a failure is worth a few more passes to find out whether the prehash was the cause.
_DIAGNOSE_LIMIT = 64 << 20


def verify(
    public_key: bytes,
    message: bytes | BinaryIO | os.PathLike[str],
    signature: bytes,
    *,
    prehash: str | None = None,
) -> None:
    """Raise InvalidSignature unless `public_key` signed `message`, or its `prehash` digest.

    The key and the signature may be in any form that leafsign reads. Only `public_key` is trusted, never a
    certificate inside the signature. A stream is read from where it stands. An unusable key, a file that
    cannot be read, a stream that was not rewound, or a signature beyond the limits raises BadInput.
    """
    if not all(isinstance(each, bytes | bytearray | memoryview) for each in (public_key, signature)):
        raise BadInput("the public key and the signature must be bytes", "read their files in binary mode")
    key = signatures.trusted_key(bytes(public_key))
    with streams.reading():
        stream = io.BytesIO(message) if isinstance(message, streams.Buffer) else message
    with streams.opened(stream) as opened:
        check([key], opened, signatures.read(bytes(signature)), prehash)


def check(
    keys: Sequence[bytes],
    stream: BinaryIO,
    signed: Signed,
    prehash: str | None,
    progress: streams.Progress = streams.no_progress,
) -> tuple[bytes, Signature]:
    """`verify`, on keys and a signature that have been read. Returns the key and the signature that verified."""
    check_prehash(prehash)
    if streams.extent(stream) is None:
        if prehash:
            return by_any(keys, Message.of(streams.digest(prehash, stream, progress)), signed)
        if (
            len(keys) == 1 and signed.form in signatures.RAW_FORMS
        ):  # One pass is enough, and the size is not used.
            return by_any(keys, Message(0, lambda: streams.counted(stream, 0, progress)), signed)
    with streams.rereadable(stream, progress) as upload:
        return _check_rereadable(keys, Message(upload.size, upload.chunks), signed, prehash)


def by_any(keys: Sequence[bytes], message: Message, signed: Signed) -> tuple[bytes, Signature]:
    errors = []
    for key in keys:
        try:
            return key, signatures.verify(key, message, signed)
        except InvalidSignature as error:
            errors.append(error)
    if len({str(each) for each in errors}) == 1:
        raise errors[0]
    reasons = "; ".join(
        f"key {fingerprint(key)[:16]}: {error}" for key, error in zip(keys, errors, strict=True)
    )
    raise InvalidSignature(f"none of the {len(keys)} keys verifies it ({reasons})", errors[0].hint)


def _check_rereadable(
    keys: Sequence[bytes], message: Message, signed: Signed, prehash: str | None
) -> tuple[bytes, Signature]:
    try:
        return by_any(keys, _prehashed(message, prehash), signed)
    except InvalidSignature:
        for other in (None, *PREHASHES):
            if other != prehash and message.size <= _DIAGNOSE_LIMIT and _fits(keys, message, signed, other):
                option = f"--prehash {other}" if other else "no --prehash"
                raise InvalidSignature(
                    f"the signature is over {_what_is_signed(other)}, not {_what_is_signed(prehash)}",
                    f"if the boot loader expects that, verify with {option}",
                ) from None
        raise


def _fits(keys: Sequence[bytes], message: Message, signed: Signed, prehash: str | None) -> bool:
    try:
        by_any(keys, _prehashed(message, prehash), signed)
    except InvalidSignature:
        return False
    return True


def _what_is_signed(prehash: str | None) -> str:
    return f"the {prehash} digest" if prehash else "the whole message"


def _prehashed(message: Message, prehash: str | None) -> Message:
    if prehash is None:
        return message
    state = hashlib.new(prehash)
    for chunk in message.read():
        state.update(chunk)
    return Message.of(state.digest())


class _FileSource:
    def __init__(self, stream: BinaryIO) -> None:
        self._descriptor = stream.fileno()
        self._size = os.fstat(self._descriptor).st_size

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, span: slice) -> bytes:
        start, stop, _ = span.indices(self._size)
        return os.pread(self._descriptor, max(0, stop - start), start)


@contextlib.contextmanager
def open_source(path: str) -> Iterator[Source]:
    """A signature file. One with a large image inside stays on disk."""
    if path != "-" and os.path.isfile(path) and os.path.getsize(path) > signatures.TEXT_LIMIT:
        with open_input(path) as stream:
            yield _FileSource(stream)
    else:
        yield read_file(path, signatures.TEXT_LIMIT)
