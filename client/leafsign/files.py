"""Reading users' files, and writing results whole or not at all."""

import contextlib
import os
import stat
import sys
from collections.abc import Iterable, Iterator
from typing import BinaryIO

from leafsign_core.errors import BadInput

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
        raise BadInput(
            f"cannot read {path}: {error.strerror}", "check the path and its permissions"
        ) from None
    with stream:
        yield stream


def read_file(path: StrPath, limit: int = 1 << 20) -> bytes:
    """The whole of a file that has no reason to be larger than `limit` bytes."""
    with open_input(path) as stream:
        data = stream.read(limit + 1)
    if len(data) > limit:
        raise BadInput(f"{path} is larger than {limit:,} bytes", "check that it is the right file")
    return data


@contextlib.contextmanager
def create_output(
    path: StrPath, *, private: bool = False, replace: bool = True, unflushed: set[str] | None = None
) -> Iterator[BinaryIO]:
    """A stream whose bytes appear at `path` only if the block succeeds; `-` is standard output.

    The file is opened on entry, so a bad path is found before a leaf is spent. Given `unflushed`, its folder is
    added to that set, and the caller makes many files durable with one `flush_folder`.
    """
    if path == "-":
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
        return
    if not replace and os.path.lexists(path):
        raise BadInput(f"{path} already exists", "move it away, or choose another name")
    target = os.path.realpath(path)
    draft = _draft_in(os.path.dirname(target))
    try:
        if os.path.exists(path) and not os.path.isfile(path):
            with open(path, "wb") as device:  # A pipe or /dev/null is written to, never replaced.
                yield device
            return
        with open(
            os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600 if private else 0o666), "wb"
        ) as out:
            yield out
            out.flush()
            os.fsync(out.fileno())
        _publish(draft, target, replace)
        if unflushed is None:
            _flush(os.path.dirname(target))
        else:
            unflushed.add(os.path.dirname(target))
    except OSError as error:
        raise _unwritable(path, error) from None
    finally:
        with contextlib.suppress(OSError):
            os.unlink(draft)


def check_outputs(paths: Iterable[str]) -> None:
    """Refuses what `create_output` could not open. It leaves nothing behind, and nothing open."""
    tried = set()
    for path in paths:
        try:
            if path == "-" or _check_special(path):
                continue
            if (folder := os.path.dirname(os.path.realpath(path))) not in tried:
                tried.add(folder)
                os.close(os.open(folder, os.O_RDONLY))
                os.close(os.open(draft := _draft_in(folder), os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600))
                os.unlink(draft)
        except OSError as error:
            raise _unwritable(path, error) from None


def _check_special(path: str) -> bool:
    """Whether it is a pipe or a device. One that cannot be written raises `OSError`, as a folder does."""
    try:
        mode = os.stat(path).st_mode
    except FileNotFoundError:
        return False
    if stat.S_ISREG(mode):
        return False
    if not (stat.S_ISFIFO(mode) and os.access(path, os.W_OK)):  # Opening a pipe would end its reader.
        os.close(os.open(path, os.O_WRONLY | os.O_NONBLOCK))
    return True


def flush_folder(folder: str) -> None:
    try:
        _flush(folder)
    except OSError as error:
        raise _unwritable(folder, error) from None


def _flush(folder: str) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _draft_in(folder: str) -> str:
    return os.path.join(folder, f".leafsign-{os.urandom(6).hex()}.tmp")


def _unwritable(path: StrPath, error: OSError) -> BadInput:
    return BadInput(f"cannot write {path}: {error.strerror}", "check the folder and its free space")


def _publish(draft: str, target: str, replace: bool) -> None:
    if not replace:
        # Claims the name, in case a file took it meanwhile. FAT has no links, so there the check on entry is all.
        with contextlib.suppress(PermissionError):
            return os.link(draft, target)
    os.replace(draft, target)


def write_file(path: StrPath, data: bytes, *, private: bool = False, replace: bool = True) -> None:
    with create_output(path, private=private, replace=replace) as out:
        out.write(data)


def refuse_terminal(path: StrPath) -> None:
    """Call before writing binary to `path`."""
    if path in ("-", "/dev/stdout") and sys.stdout.isatty():
        raise BadInput("refusing to write binary to a terminal", "add `-o FILE`, or redirect the output")
