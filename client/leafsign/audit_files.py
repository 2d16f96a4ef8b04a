"""Audit logs to read: the running daemon's, or files and folders that the user names."""

import codecs
import contextlib
import io
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

from leafsign import wire
from leafsign.files import open_input
from leafsign_core import audit
from leafsign_core.errors import BadInput, LeafsignError


class LogFile(NamedTuple):
    name: str
    raw_lines: Callable[[], Iterable[bytes]]

    def lines(self) -> Iterator[tuple[int, bytes]]:
        return ((number, line) for number, line in enumerate(self.raw_lines(), 1) if line.strip())


class Logs(NamedTuple):
    """`head` and `public_key` are the daemon's word, and are absent for files."""

    files: list[LogFile]
    head: str | None = None
    public_key: bytes | None = None


def find_logs(paths: Sequence[str]) -> Logs:
    if not paths:
        admin = wire.admin()
        listing = admin.json("GET", "/v1/audit")
        files = [
            LogFile(audit.file_name(n), partial(_download, admin, n, size)) for n, size in listing["files"]
        ]
        return Logs(files, listing["head"], bytes.fromhex(listing["public_key"]) or None)
    names = {os.path.realpath(name): name for path in paths for name in _expand(path)}
    return Logs(sorted((LogFile(name, partial(_read, name)) for name in names.values()), key=_place))


def _expand(path: str) -> list[str]:
    if path == "-" or (os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)):
        raise BadInput(f"{path} is not a regular file", "a log is read more than once; save it to a file")
    if not os.path.isdir(path):
        return [path]
    names = [os.path.join(path, name) for name in sorted(os.listdir(path)) if audit.FILE_NAME.fullmatch(name)]
    if not names:
        raise BadInput(f"{path} holds no audit-NNNNNN.jsonl files", "name a state folder, or the files")
    return names


def _place(file: LogFile) -> tuple[int, str]:
    """By first record number, which puts each log's files in order whatever they are called."""
    first = next(file.lines(), (0, b""))[1]
    with contextlib.suppress(LeafsignError):
        record = audit.decode(first)
        return record["seq"], record["time"]
    return 0, ""


def _read(path: str) -> Iterator[bytes]:
    with open_input(path) as stream:
        wide = stream.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
        stream.seek(0)
        text = io.TextIOWrapper(stream, "utf-16" if wide else "utf-8-sig", "replace")
        while line := text.readline(audit.MAX_LINE):
            yield line.encode()


def _download(admin: wire.Wire, number: int, size: int) -> Iterator[bytes]:
    offset, rest = 0, b""
    while offset < size and (
        piece := admin.request("GET", f"/v1/audit/{number}/{offset}").body[: size - offset]
    ):
        offset += len(piece)
        *lines, rest = (rest + piece).split(b"\n")
        yield from (line + b"\n" for line in lines)
    yield rest
