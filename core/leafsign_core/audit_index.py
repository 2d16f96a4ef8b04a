"""Finding a message's records without reading the whole log.

An index is only a cache. It is named for the size and the last bytes of its log file, so that it follows a
file that is renamed, and does not fit one that has grown or been cut. Each record that it points to is read from
the log, and checked.
"""

import contextlib
import hashlib
import os
import re
import struct
from collections.abc import Collection, Iterator
from typing import BinaryIO

from leafsign_core import audit
from leafsign_core.audit_files import unpacked
from leafsign_core.errors import LeafsignError
from leafsign_core.storage import Folder

KIND = "index"
NAME = re.compile("index-[0-9a-f]{32}")
_ENTRY = struct.Struct(">8sQ")  # The start of a message's SHA-256, and the offset of its record.
_DIGEST = re.compile(rb',"sha256":"([0-9a-f]{16})')
_TAIL = 80  # The last record's hash, or gzip's checksum.


def name_for(file: BinaryIO, size: int) -> str:
    """Of the index of a file's first `size` bytes."""
    file.seek(max(0, size - _TAIL))
    tail = file.read(min(size, _TAIL))
    return f"index-{hashlib.sha256(b'%d %b' % (size, tail)).hexdigest()[:32]}"


def load(folder: Folder, file: BinaryIO) -> bytes | None:
    """The index of a whole log file, if the folder has a sound one."""
    with contextlib.suppress(LeafsignError):
        return folder.load(name_for(file, file.seek(0, os.SEEK_END)), KIND)[1]
    return None


def scan(file: BinaryIO, name: str, offset: int = 0) -> tuple[bytes, int]:
    """The entries for the whole lines from `offset` on, and where those lines end."""
    entries = bytearray()
    file.seek(0)
    with unpacked(file, name) as log:
        log.seek(offset)
        while (line := log.readline(audit.MAX_LINE)).endswith(b"\n") or len(line) == audit.MAX_LINE:
            if found := _DIGEST.search(line):
                entries += _ENTRY.pack(bytes.fromhex(found[1].decode()), offset)
            offset += len(line)
    return bytes(entries), offset


def lines_for(file: BinaryIO, name: str, entries: bytes, digests: Collection[bytes]) -> Iterator[bytes]:
    """The lines that may be about messages with these SHA-256 digests, oldest first."""
    if offsets := sorted({offset for digest in digests for offset in _offsets(entries, digest[:8])}):
        file.seek(0)
        with unpacked(file, name) as log:
            for offset in offsets:
                log.seek(offset)
                yield log.readline(audit.MAX_LINE)


def _offsets(entries: bytes, start: bytes) -> Iterator[int]:
    at = entries.find(start)
    while 0 <= at <= len(entries) - _ENTRY.size:
        if at % _ENTRY.size == 0:
            yield _ENTRY.unpack_from(entries, at)[1]
        at = entries.find(start, at + 1)
