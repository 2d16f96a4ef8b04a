"""Reading users' files."""

import contextlib
import os
import select
import sys
from collections.abc import Iterator
from typing import BinaryIO

from leafsign_core.errors import BadInput, OverLimit
from leafsign_core.host.remedies import remedy

StrPath = str | os.PathLike[str]


@contextlib.contextmanager
def open_input(path: StrPath) -> Iterator[BinaryIO]:
    """Open a file for reading; `-` is standard input."""
    if path == "-":
        yield sys.stdin.buffer
        return
    try:
        stream = open(path, "rb")  # noqa: SIM115 - only the opening belongs in this `try`
    except OSError as error:
        raise unreadable(path, error) from None
    except ValueError:
        raise BadInput(f"{os.fspath(path)!r} is not a file's name", "check the path") from None
    with stream:
        yield stream


def read_file(path: StrPath, limit: int = 1 << 20) -> bytes:
    """The whole of a file that has no reason to be larger than `limit` bytes."""
    with open_input(path) as stream:
        data = read_up_to(stream, path, limit + 1)
    if len(data) > limit:
        raise OverLimit(f"{path} is larger than {limit:,} bytes", "check that it is the right file")
    return data


def read_up_to(stream: BinaryIO, path: StrPath, size: int) -> bytes:
    """Fewer bytes only at the end, even from a pipe that another program has set not to block."""
    data = b""
    try:
        while len(data) < size and (more := stream.read(size - len(data))) != b"":
            if more is None:
                select.select([stream], [], [])
            data += more or b""
            if more and stream.isatty():  # There, one Ctrl-D is the end.
                break
    except OSError as error:
        raise unreadable(path, error) from None
    return data


def unreadable(path: StrPath, error: OSError) -> BadInput:
    return BadInput(f"cannot read {path}: {error.strerror}", remedy(error, path))
