"""Checksummed files that are replaced atomically, for the daemon's state and a token's flash.

The system calls are passed in, so tests run this same code on a disk that loses power at any of them.
"""

import contextlib
import errno
import hashlib
import os
from collections.abc import Iterator
from typing import Protocol

from leafsign_core.errors import DaemonError
from leafsign_core.host.remedies import own_place_remedy


class StorageError(DaemonError):
    """A read, write or flush failed. It is never retried: after a failed flush, nobody knows what is on disk."""

    code = "storage-failed"


class Missing(StorageError):
    """There is no such file."""


class Denied(StorageError):
    """The file may not be opened."""


class Damaged(DaemonError):
    code = "damaged-state"


class UnknownVersion(DaemonError):
    code = "unknown-version"


class System(Protocol):
    """The part of `os` that is used."""

    def open(self, path: str, flags: int, mode: int, /) -> int: ...
    def close(self, fd: int, /) -> None: ...
    def pread(self, fd: int, length: int, offset: int, /) -> bytes: ...
    def write(self, fd: int, data: memoryview, /) -> int: ...
    def lseek(self, fd: int, position: int, whence: int, /) -> int: ...
    def ftruncate(self, fd: int, length: int, /) -> None: ...
    def fsync(self, fd: int, /) -> None: ...
    def rename(self, source: str, target: str, /) -> None: ...
    def listdir(self, path: str, /) -> list[str]: ...


class Folder:
    """Private files in one folder. A method that changes a file returns only when the change is durable."""

    def __init__(self, system: System, path: str) -> None:
        self._system = system
        self.path = path

    def path_of(self, name: str) -> str:
        return os.path.join(self.path, name)

    def names(self) -> list[str]:
        with self._failures("", "list"):
            return sorted(self._system.listdir(self.path))

    def size(self, name: str) -> int:
        with self._open(name, os.O_RDONLY, "read") as fd:
            return self._system.lseek(fd, 0, os.SEEK_END)

    def read(self, name: str, offset: int = 0, length: int = 16 << 20) -> bytes:
        with self._open(name, os.O_RDONLY, "read") as fd:
            length = min(length, self._system.lseek(fd, 0, os.SEEK_END) - offset)
            return self._system.pread(fd, max(length, 0), offset)

    def append(self, name: str, data: bytes, *, create: bool) -> int:
        """Returns the file's new size."""
        size = self._write(name, data, os.O_APPEND | (os.O_CREAT if create else 0))
        if create:
            self._flush_names()
        return size

    def truncate(self, name: str, length: int) -> None:
        with self._open(name, os.O_WRONLY, "write") as fd:
            self._system.ftruncate(fd, length)
            self._system.fsync(fd)

    def replace(self, name: str, data: bytes) -> None:
        """After a power cut at any point, `name` holds all of the old bytes or all of the new."""
        self._write(f"{name}.new", data, os.O_CREAT | os.O_TRUNC)
        with self._failures(name, "write"):
            self._system.rename(self.path_of(f"{name}.new"), self.path_of(name))
        self._flush_names()

    def save(self, name: str, kind: str, body: bytes, version: int = 1) -> None:
        head = f"leafsign {kind} {version}\n".encode() + body
        self.replace(name, head + hashlib.sha256(head).digest())

    def load(self, name: str, kind: str, newest: int = 1) -> tuple[int, bytes]:
        """The version and body that `save` wrote. The checksum comes first: damage is no newer format."""
        data = self.read(name)
        title, _, body = data[:-32].partition(b"\n")
        prefix = f"leafsign {kind} ".encode()
        if hashlib.sha256(data[:-32]).digest() != data[-32:] or not title.startswith(prefix):
            raise Damaged(f"{self.path_of(name)} is damaged, or is no {kind} file")
        for version in range(1, newest + 1):
            if title == prefix + str(version).encode():
                return version, body
        raise UnknownVersion(
            f"{self.path_of(name)} has a format version that this release does not know",
            "run the release that wrote it; the file is untouched",
        )

    def _write(self, name: str, data: bytes, flags: int) -> int:
        with self._open(name, os.O_WRONLY | os.O_DSYNC | os.O_NOFOLLOW | flags, "write") as fd:
            rest = memoryview(data)
            while rest:
                rest = rest[self._system.write(fd, rest) :]
            return self._system.lseek(fd, 0, os.SEEK_END)

    def _flush_names(self) -> None:
        with self._open("", os.O_RDONLY | os.O_DIRECTORY, "flush") as fd:
            self._system.fsync(fd)

    @contextlib.contextmanager
    def _open(self, name: str, flags: int, action: str) -> Iterator[int]:
        with self._failures(name, action):
            fd = self._system.open(self.path_of(name), flags, 0o600)
            try:
                yield fd
            finally:
                self._system.close(fd)

    @contextlib.contextmanager
    def _failures(self, name: str, action: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            kind = {errno.ENOENT: Missing, errno.EACCES: Denied}.get(error.errno or 0, StorageError)
            raise kind(
                f"cannot {action} {self.path_of(name)}: {error.strerror}",
                f"{own_place_remedy(error, self.path_of(name))}; then try again",
            ) from None
