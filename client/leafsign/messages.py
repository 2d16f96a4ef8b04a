"""What a caller may give as a message, and the bytes that are signed for it."""

import contextlib
import io
import os
from collections.abc import Iterator
from typing import BinaryIO

from leafsign.files import open_input
from leafsign.wire import Upload
from leafsign_core.errors import BadInput
from leafsign_core.presets import PREHASHES

Message = bytes | bytearray | memoryview | BinaryIO | os.PathLike[str]
_SMALL = 64 << 10


def check_prehash(prehash: str | None) -> None:
    if prehash is not None and prehash not in PREHASHES:
        raise BadInput(f"unknown prehash {prehash!r}", f"choose from {', '.join(PREHASHES)}")


def prepared(message: Message, prehash: str | None) -> contextlib.AbstractContextManager[bytes | Upload]:
    """The bytes to be signed, in a form that can be sent more than once."""
    check_prehash(prehash)
    if isinstance(message, (bytes, bytearray, memoryview)):
        return contextlib.nullcontext(_digest(prehash, iter([message])) if prehash else bytes(message))
    if isinstance(message, str):
        raise BadInput("a str could be a message or a path", "pass bytes, or a pathlib.Path")
    if isinstance(message, io.TextIOBase) or not (
        isinstance(message, os.PathLike) or hasattr(message, "read")
    ):
        raise BadInput(
            f"cannot sign a message of type {type(message).__name__}",
            "pass bytes, a binary stream or a pathlib.Path",
        )
    return _read(message, prehash)


@contextlib.contextmanager
def _read(message: BinaryIO | os.PathLike[str], prehash: str | None) -> Iterator[bytes | Upload]:
    with contextlib.ExitStack() as stack:
        stream = stack.enter_context(open_input(message)) if isinstance(message, os.PathLike) else message
        if prehash:
            yield _digest(prehash, iter(lambda: stream.read(1 << 20), b""))
            return
        if not stream.seekable():
            stream = stack.enter_context(_spooled(stream))
        start = stream.tell()
        head = stream.read(_SMALL)
        more = stream.read(1)
        size = stream.seek(0, os.SEEK_END) - start if more else 0
        if more and size <= len(head):
            raise BadInput("the file has more bytes than its size says", "copy it to an ordinary file first")
        yield Upload(stream, start, size) if more else head


@contextlib.contextmanager
def _spooled(pipe: BinaryIO) -> Iterator[BinaryIO]:
    import shutil
    import tempfile

    with tempfile.TemporaryFile() as copy:
        shutil.copyfileobj(pipe, copy)
        copy.seek(0)
        yield copy


def _digest(name: str, chunks: Iterator[bytes | bytearray | memoryview]) -> bytes:
    import hashlib

    digest = hashlib.new(name)
    for chunk in chunks:
        digest.update(chunk)
    return digest.digest()
