"""Audit logs to read: the running daemon's, or files and folders that the user names."""

import contextlib
import io
import os
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial
from typing import Any, BinaryIO, NamedTuple

from leafsign.files import open_input
from leafsign.wire import Wire
from leafsign_core import audit, audit_files, audit_index
from leafsign_core.errors import BadInput, InvalidSignature, LeafsignError, OverLimit
from leafsign_core.storage import Folder

MAX_BLANK_LINES = 10_000


class LogFile(NamedTuple):
    """`folder` is where its index may be, if it is on this machine."""

    name: str
    open: Callable[[], contextlib.AbstractContextManager[BinaryIO]]
    folder: str | None = None

    def lines(self) -> Iterator[tuple[int, bytes]]:
        with self.open() as stream:
            last = 0
            for number, line in enumerate(audit_files.lines(stream, self.name), 1):
                if not line.isspace():
                    yield (last := number), line
                elif number - last > MAX_BLANK_LINES:
                    raise OverLimit(
                        f"{self.name} has over {MAX_BLANK_LINES:,} blank lines in a row",
                        "check that it is the right file",
                    )

    def indexed_lines(self, digests: Collection[bytes]) -> list[bytes] | None:
        """Those that may be about these messages. None if the file has no index."""
        if self.folder is None:
            return None
        with self.open() as stream:
            entries = audit_index.load(Folder(os, self.folder), stream)
            return (
                None if entries is None else list(audit_index.lines_for(stream, self.name, entries, digests))
            )

    def require_a_true_index(self) -> None:
        """No checkpoint covers an index, and a false one would hide records from `audit find`."""
        if self.folder is None:
            return
        with self.open() as stream:
            entries = audit_index.load(Folder(os, self.folder), stream)
            if entries is not None and entries != audit_index.scan(stream, self.name)[0]:
                raise InvalidSignature(
                    f"the index of {self.name} does not match it, so a search could miss records",
                    f"find out who changed it, then delete the index-* files in {self.folder}",
                )

    def require_a_record(self) -> None:
        """Or an image that was named by mistake would look like a log with no match."""
        with self.open() as stream:
            read = 0
            for line in audit_files.lines(stream, self.name):
                if b'"prev":' in line:
                    return
                if (read := read + len(line) + 64) > 4 * audit.MAX_LINE:
                    break
        if read:
            raise BadInput(
                f"{self.name} is not an audit log", "name a state folder, or its audit-NNNNNN.jsonl files"
            )


class Logs(NamedTuple):
    """`head` and `public_key` are the daemon's word, and are absent for files, as `daemon` is."""

    files: list[LogFile]
    unread: list[str]  # Archives that lie beside them.
    head: str | None = None
    public_key: bytes | None = None
    daemon: Wire | None = None

    def lacking(self, hashes: Collection[str]) -> set[str]:
        """Those that no record has. This reads the files again, and relies on their having been verified."""
        ends = {audit.line_end(each).rstrip(): each for each in hashes}
        size = max(map(len, ends), default=0)
        for file in self.files if ends else ():
            for _, line in file.lines():
                ends.pop(line.rstrip()[-size:], None)
        return set(ends.values())


def daemon_logs(admin: Wire) -> Logs:
    listing = admin.json("GET", "/v1/audit")
    if "sizes" not in listing:
        raise BadInput(
            "the daemon is older than this `leafsign` command", "upgrade it, or name its state folder"
        )
    files = [LogFile(name, partial(_download, admin, name, size)) for name, size in listing["sizes"].items()]
    public_key = bytes.fromhex(listing["public_key"]) or None
    return Logs(_in_order(files), listing["unread"], listing["head"], public_key, admin)


def named_logs(paths: Sequence[str], *, only_logs: bool) -> Logs:
    """With `only_logs`, a named file with no record in it is refused, instead of read as a damaged log."""
    names = {os.path.realpath(name): name for path in paths for name in _expand(path)}
    files = [LogFile(name, partial(open_input, name), os.path.dirname(real)) for real, name in names.items()]
    for file in files:
        if (
            only_logs
            and file.name in paths
            and not audit_files.ANY_NAME.fullmatch(os.path.basename(file.name))
        ):
            file.require_a_record()
    beside = (name for path in paths if os.path.isdir(path) for name in os.listdir(path))
    return Logs(_in_order(files), audit_files.unread_archives(beside))


def _expand(path: str) -> list[str]:
    if path == "-" or (os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)):
        raise BadInput(f"{path} is not a regular file", "a log is read more than once; save it to a file")
    if not os.path.isdir(path):
        return [path]
    names = audit_files.log_names(os.listdir(path))
    if not names:
        raise BadInput(f"{path} holds no audit-NNNNNN.jsonl files", "name a state folder, or the files")
    return [os.path.join(path, name) for name in names]


def _in_order(files: list[LogFile]) -> list[LogFile]:
    """By first record number, which puts each log's files in order whatever they are called."""
    places = {file.name: _place(file) for file in files}
    # `gzip --keep` leaves one file twice.
    once = [
        file
        for file in files
        if not (file.name.endswith(".gz") and places.get(file.name[:-3]) == places[file.name])
    ]
    return sorted(once, key=lambda file: places[file.name])


def _place(file: LogFile) -> tuple[int, str]:
    first = next(file.lines(), (0, b""))[1]
    with contextlib.suppress(LeafsignError):
        record = audit.decode(first)
        return record["seq"], record["time"]
    return 0, ""


def _download(admin: Wire, name: str, size: int) -> BinaryIO:
    return io.BufferedReader(_Remote(admin, name, size), 1 << 20)


class _Remote(io.RawIOBase):
    """The first `size` bytes of one of the daemon's files."""

    def __init__(self, admin: Wire, name: str, size: int) -> None:
        self._admin, self._name, self._size, self._at = admin, name, size, 0

    def readable(self) -> bool:
        return True

    seekable = readable

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        self._at = offset + (0, self._at, self._size)[whence]
        return self._at

    def readinto(self, buffer: Any, /) -> int:
        wanted = min(len(buffer), self._size - self._at)
        piece = (
            self._admin.request("GET", f"/v1/audit/{self._name}/{self._at}").body[:wanted]
            if wanted > 0
            else b""
        )
        buffer[: len(piece)] = piece
        self._at += len(piece)
        return len(piece)
