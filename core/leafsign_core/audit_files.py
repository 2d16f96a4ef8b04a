"""The files of an audit log, as the daemon writes them and as people archive and save them."""

import codecs
import contextlib
import gzip
import io
import re
import zlib
from collections.abc import Iterable, Iterator
from typing import BinaryIO, cast

from leafsign_core.audit import MAX_LINE
from leafsign_core.errors import BadInput, OverLimit

# The daemon's own name, then what logrotate and gzip add to it.
ANY_NAME = re.compile(r"audit-([0-9]{6,12})\.jsonl(\.[0-9]{1,6}|-[0-9-]{8,20})?(\.gz)?")
# No log shrinks to less than a fiftieth: each record has two hashes.
MAX_EXPANSION, FREE_BYTES = 50, 4 << 20
_OTHER_ARCHIVE_NAME = re.compile(r"audit-[0-9]{6,12}\.jsonl.*\.(xz|zst|bz2|zip|lz4|tar|tgz)")
_GZIP = b"\x1f\x8b"
_OTHER_ARCHIVES = {b"\xfd7zXZ": "xz", b"\x28\xb5\x2f\xfd": "zstd", b"BZh": "bzip2", b"PK\x03\x04": "zip"}


def log_names(names: Iterable[str]) -> list[str]:
    """Those that are log files, oldest first."""
    found = {match[0]: match for name in names if (match := ANY_NAME.fullmatch(name))}
    return sorted(found, key=lambda name: (int(found[name][1]), not found[name][2], name))


def unread_archives(names: Iterable[str]) -> list[str]:
    """Those that are named like a log file, but packed with something other than gzip."""
    return sorted(name for name in names if _OTHER_ARCHIVE_NAME.fullmatch(name))


@contextlib.contextmanager
def unpacked(stream: BinaryIO, name: str) -> Iterator[BinaryIO]:
    """The log's own bytes. `stream` is at its start, and can seek."""
    head = stream.read(8)
    stream.seek(0)
    for magic, kind in _OTHER_ARCHIVES.items():
        if head.startswith(magic):
            raise BadInput(f"{name} is packed with {kind}", "unpack it first: only gzip is read")
    if not head.startswith(_GZIP):
        yield stream
        return
    try:
        yield io.BufferedReader(cast(io.RawIOBase, _Bounded(stream, name)), 1 << 16)
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise BadInput(f"{name} is a damaged or unfinished gzip file", "use another copy of it") from None


def lines(stream: BinaryIO, name: str) -> Iterator[bytes]:
    """As UTF-8, whatever an editor has saved it as."""
    with unpacked(stream, name) as log:
        head = log.read(512)
        log.seek(0)
        if head[257:262] == b"ustar":
            raise BadInput(f"{name} is a tar archive", "unpack it first")
        if head.startswith(b"{") and b"\0" not in head[:2] and b"\r" not in head:
            yield from iter(lambda: log.readline(MAX_LINE), b"")
            return
        wide = head[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
        text = io.TextIOWrapper(log, "utf-16" if wide else "utf-8-sig", "replace")
        while line := text.readline(MAX_LINE):
            yield line.encode()


class _Bounded(gzip.GzipFile):
    def __init__(self, packed: BinaryIO, name: str) -> None:
        super().__init__(fileobj=packed, mode="rb")
        self._packed, self._name = packed, name

    def read(self, size: int | None = -1) -> bytes:
        data = super().read(size if size is not None else -1)
        if self.tell() > FREE_BYTES + MAX_EXPANSION * self._packed.tell():
            raise OverLimit(
                f"{self._name} unpacks to over {MAX_EXPANSION} times its size, which no log does",
                "check that it is the right file",
            )
        return data

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        data = self.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)
