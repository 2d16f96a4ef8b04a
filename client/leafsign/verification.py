"""Verifying a file or a stream, in flat memory and with no daemon."""

import contextlib
import hashlib
import io
import os
from collections.abc import Iterator
from typing import BinaryIO

from leafsign.files import open_input, read_file
from leafsign_core.encodings import signatures
from leafsign_core.encodings.message import CHUNK, Message, Signed, Source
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
    certificate inside the signature. A stream is read from where it stands. An unusable key, or a file that
    cannot be read, raises BadInput.
    """
    if not all(isinstance(each, bytes | bytearray | memoryview) for each in (public_key, signature)):
        raise BadInput("the public key and the signature must be bytes", "read their files in binary mode")
    key = signatures.trusted_key(bytes(public_key))
    with _opened(message) as stream:
        check(key, stream, signatures.read(bytes(signature)), prehash)


def _opened(message: bytes | BinaryIO | os.PathLike[str]) -> contextlib.AbstractContextManager[BinaryIO]:
    if isinstance(message, bytes | bytearray | memoryview):
        return io.BytesIO(message)
    if isinstance(message, os.PathLike):
        return open_input(message)
    if isinstance(message, io.TextIOBase) or not hasattr(message, "read"):
        raise BadInput("the message must be bytes, a binary stream or a path", "for a file, pass Path(name)")
    return contextlib.nullcontext(message)


def check(hss_public_key: bytes, stream: BinaryIO, signed: Signed, prehash: str | None) -> Signature:
    """`verify`, on a key and a signature that have been read. Returns the signature that verified."""
    if prehash is not None and prehash not in PREHASHES:
        raise BadInput(f"unknown prehash {prehash!r}", f"choose from {', '.join(PREHASHES)}")
    if stream.seekable():
        return _check_rereadable(hss_public_key, stream, signed, prehash)
    if prehash or signed.form in signatures.RAW_FORMS:  # One pass is enough, and the size is not used.
        once = Message(0, lambda: _chunks(stream))
        return signatures.verify(hss_public_key, _prehashed(once, prehash), signed)
    import tempfile

    with tempfile.TemporaryFile() as spool:
        spool.writelines(_chunks(stream))
        spool.seek(0)
        return _check_rereadable(hss_public_key, spool, signed, prehash)


def _check_rereadable(key: bytes, stream: BinaryIO, signed: Signed, prehash: str | None) -> Signature:
    start = stream.tell()

    def read() -> Iterator[bytes]:
        stream.seek(start)
        yield from _chunks(stream)

    message = Message(max(0, stream.seek(0, os.SEEK_END) - start), read)
    try:
        return signatures.verify(key, _prehashed(message, prehash), signed)
    except InvalidSignature:
        for other in (None, *PREHASHES):
            if other != prehash and message.size <= _DIAGNOSE_LIMIT and _fits(key, message, signed, other):
                option = f"--prehash {other}" if other else "no --prehash"
                raise InvalidSignature(
                    f"the signature is over {_what_is_signed(other)}, not {_what_is_signed(prehash)}",
                    f"if the boot loader expects that, verify with {option}",
                ) from None
        raise


def _fits(key: bytes, message: Message, signed: Signed, prehash: str | None) -> bool:
    try:
        signatures.verify(key, _prehashed(message, prehash), signed)
    except InvalidSignature:
        return False
    return True


def _what_is_signed(prehash: str | None) -> str:
    return f"the {prehash} digest" if prehash else "the whole message"


def _chunks(stream: BinaryIO) -> Iterator[bytes]:
    return iter(lambda: stream.read(CHUNK), b"")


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
