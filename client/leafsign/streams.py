"""Reading a caller's stream, which may be anything that has a `read` method. Signing and verifying share this."""

import contextlib
import io
import os
from collections.abc import Callable, Iterator
from typing import BinaryIO, NamedTuple, cast

from leafsign.files import open_input
from leafsign_core.errors import BadInput, LeafsignError
from leafsign_core.host.remedies import remedy

CHUNK = 1 << 20
Buffer = bytes | bytearray | memoryview
Message = Buffer | BinaryIO | os.PathLike[str]
# Told how many bytes are done, and of how many; 0 if that is not known.
Progress = Callable[[int, int], None]
_KINDS = "pass bytes, a binary stream or a pathlib.Path"


def no_progress(done: int, total: int) -> None: ...


class Upload(NamedTuple):
    """Bytes of a seekable stream, which can be read again."""

    stream: BinaryIO
    start: int
    size: int
    progress: Progress = no_progress

    def chunks(self) -> Iterator[bytes]:
        """To the stream's end, whatever its size says."""
        with reading():
            self.stream.seek(self.start)
        yield from counted(self.stream, self.size, self.progress)


@contextlib.contextmanager
def reading() -> Iterator[None]:
    try:
        yield
    except (LeafsignError, MemoryError):
        raise
    except Exception as error:  # A closed file, a damaged archive, a download that broke off.
        cause = getattr(error, "strerror", None) or f"{type(error).__name__}: {error}"
        hint = remedy(error, "") if isinstance(error, OSError) and error.errno else "check the stream"
        raise BadInput(f"cannot read the message: {cause}", hint) from error


def opened(message: BinaryIO | os.PathLike[str]) -> contextlib.AbstractContextManager[BinaryIO]:
    if isinstance(message, os.PathLike):
        return open_input(message)
    if isinstance(message, str):
        raise BadInput("a str could be a message or a path", "pass bytes, or a pathlib.Path")
    if isinstance(message, io.TextIOBase) or not hasattr(message, "read"):
        raise BadInput(f"cannot use a message of type {type(message).__name__}", _KINDS)
    return contextlib.nullcontext(message)


def chunks(stream: BinaryIO, size: int = CHUNK) -> Iterator[bytes]:
    while True:
        with reading():
            chunk = stream.read(size)
        if chunk is None:  # It does not block, and so far nothing more has come.
            _await_more(stream)
        elif not isinstance(chunk, Buffer):
            raise BadInput(f"the stream gives {type(chunk).__name__}, not bytes", "open it in binary mode")
        elif chunk:
            yield bytes(chunk)
        else:
            return


def counted(stream: BinaryIO, total: int, progress: Progress) -> Iterator[bytes]:
    done = 0
    for chunk in chunks(stream):
        progress(done := done + len(chunk), total)
        yield chunk


def extent(stream: BinaryIO) -> tuple[int, int] | None:
    """Where the stream stands, and how many bytes it says are left. None if it can be read only once."""
    with reading():
        # Before Python 3.13, a memory map can seek but does not say so.
        if not (stream.seekable() if hasattr(stream, "seekable") else type(stream).__name__ == "mmap"):
            return None
        start = stream.tell()
        try:
            end = stream.seek(0, os.SEEK_END) or stream.tell()
        except OSError:  # As in /proc.
            return None
        stream.seek(start)
    if start and start >= end:
        raise BadInput(
            f"the stream stands at its end, after {start:,} bytes, so the message would be empty",
            "rewind it with seek(0), or open the file again",
            code="not-rewound",
        )
    return start, end - start


@contextlib.contextmanager
def rereadable(stream: BinaryIO, progress: Progress = no_progress) -> Iterator[Upload]:
    """The rest of the stream. A pipe is first copied to a nameless file."""
    if found := extent(stream):
        yield Upload(stream, *found, progress)
        return
    import tempfile

    with contextlib.ExitStack() as stack:
        try:
            copy = stack.enter_context(tempfile.SpooledTemporaryFile(CHUNK))
            for chunk in chunks(stream):
                copy.write(chunk)
            copy.flush()
        except OSError as error:
            hint = f"{remedy(error, tempfile.gettempdir())}; or set TMPDIR to another folder"
            raise BadInput(f"cannot keep a copy of the piped message: {error.strerror}", hint) from None
        yield Upload(cast(BinaryIO, copy), 0, copy.tell(), progress)


def digest(name: str, stream: BinaryIO, progress: Progress = no_progress) -> bytes:
    import hashlib

    state, (_, total) = hashlib.new(name), extent(stream) or (0, 0)
    for chunk in counted(stream, total, progress):
        state.update(chunk)
    return state.digest()


def _await_more(stream: BinaryIO) -> None:
    import select

    with reading():
        select.select([stream], [], [])
