"""Writing the audit log. `append` only queues a record; nothing may rest on it until `flush` returns."""

import base64
import contextlib
import functools
import itertools
import math
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from json.encoder import encode_basestring_ascii as _quoted
from typing import NamedTuple

from leafsign_core import audit
from leafsign_core.audit_files import ANY_NAME, log_names
from leafsign_core.errors import BadInput, InvalidSignature
from leafsign_core.storage import Denied, Folder, Missing, StorageError, UnknownVersion
from leafsignd.audit_key import AuditKey
from leafsignd.logs import logger


class Place(NamedTuple):
    file: int
    offset: int
    size: int


@functools.lru_cache(1)
def _second(seconds: int) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat().removesuffix("+00:00")


class AuditLog:
    """One thread appends; any thread may flush. Opening reads only the end of the log.

    If something else cuts, moves or writes to the newest file, the chain goes on in a new one, and says so.
    """

    head: str  # The newest record's hash.
    _log: str
    _seq: int
    _file: int
    _offset: int
    _cut: tuple[Place, bytes]  # The first record of the flush that failed.

    def __init__(self, folder: Folder, clock: Callable[[], float], file_bytes: int) -> None:
        self._folder, self._clock, self.file_bytes = folder, clock, file_bytes
        self._queue: deque[tuple[Place, bytes]] = deque()
        self._writing = threading.Lock()
        self.failure: StorageError | None = None
        self.reopened = 0
        self.write_seconds = 0.0  # How long the last durable write took.
        self.key: AuditKey | None = None
        self.unchecked = self.unchecked_signatures = 0
        self._misplaced = 0  # A file that turned out to have changed only as it was being written.
        self._began_anew = False
        self._last_durable = b""
        self._open()

    @property
    def newest_file(self) -> int:
        return self._file

    def files(self) -> list[int]:
        return sorted(
            int(match[1]) for name in self._folder.names() if (match := audit.FILE_NAME.fullmatch(name))
        )

    def append(self, event: str, signature: bytes = b"", /, **fields: object) -> Place:
        return self.append_json(event, audit.members(fields), signature)

    def append_json(self, event: str, members: str, signature: bytes) -> Place:
        """`members` are the event's own fields, as `audit.members` gives them."""
        if self.failure:
            raise self.failure.with_traceback(None)
        self.notice_changes()
        seconds, milliseconds = divmod(int(self._clock() * 1000), 1000)
        line, self.head = audit.seal(
            f'"v":{audit.VERSION},"log":{_quoted(self._log)},"seq":{self._seq},'
            f'"time":"{_second(seconds)}.{milliseconds:03}+00:00","event":{_quoted(event)},'
            f'{members}{members and ","}"prev":{_quoted(self.head)}',
            signature,
        )
        if self._offset >= self.file_bytes:
            self._file, self._offset = self._file + 1, 0
        place = Place(self._file, self._offset, len(line))
        self._seq, self._offset = self._seq + 1, self._offset + len(line)
        self._queue.append((place, line))
        self.unchecked += 1
        self.unchecked_signatures += event in audit.SIGNED
        if self.unchecked_signatures >= audit.CHECKPOINT_EVERY:
            self.checkpoint()
        return place

    def notice_changes(self) -> None:
        """The file is looked at only while nothing is on its way there. Otherwise the flush does the noticing."""
        is_idle = self._offset and not self._queue and not self._writing.locked() and not self.failure
        if self._misplaced == self._file or (
            is_idle and self._beyond(self._file, self._offset, self.head) != 0
        ):
            self._go_on_in_new_file()

    def checkpoint(self) -> None:
        """Authenticate everything so far, if the key is at hand."""
        self.notice_changes()
        if self.key and self.unchecked:
            self.unchecked_signatures = 0
            signature = self.key.sign(audit.checkpoint_message(self.head))
            self.append("checkpoint", signature, public_key=base64.b64encode(self.key.public).decode())
            self.unchecked = 0

    def flush(self) -> None:
        """Make every record appended before this call durable, with one write for all."""
        with self._writing:
            if self.failure:
                raise self.failure.with_traceback(None)
            batch = [self._queue.popleft() for _ in range(len(self._queue))]
            for file, group in itertools.groupby(batch, lambda entry: entry[0].file):
                places, lines = zip(*group, strict=True)
                began = time.monotonic()
                try:
                    size = self._write(file, b"".join(lines), create=not places[0].offset)
                except StorageError as error:
                    self.failure, self._cut = error, (places[0], lines[0])
                    raise
                if size != places[-1].offset + places[-1].size:
                    self._misplaced = file
                self.write_seconds, self._last_durable = time.monotonic() - began, lines[-1]

    def last_durable(self) -> audit.Record:
        """Of the records that this process has written."""
        return audit.decode(self._last_durable)

    def reopen(self) -> None:
        """After a failure: drop what was not durable, whose signatures were never released, and go on."""
        place, first = self._cut[0], audit.decode(self._cut[1])
        with self._writing:
            is_ours = not place.offset or self._beyond(place.file, place.offset, first["prev"]) is not None
            if is_ours and place.file in self.files():
                self._folder.truncate(audit.file_name(place.file), place.offset)
            self._queue.clear()
            self.reopened += 1
            self._file, self._offset, self._seq, self.head = (
                place.file,
                place.offset,
                first["seq"],
                first["prev"],
            )
            self.failure = None
        if first["event"] == "repair":
            self.append("repair", problem=first["problem"])
        self.notice_changes()

    def copies(self, place: Place) -> Iterator[bytes]:
        """What stands there, and then in each rotated copy. Unpacking a gzip file would hold up all signing."""
        with contextlib.suppress(Missing):
            yield self._folder.read(audit.file_name(place.file), place.offset, place.size)
        for name in self._rotated(place.file):
            with contextlib.suppress(Missing, Denied):
                if not name.endswith(".gz"):
                    yield self._folder.read(name, place.offset, place.size)

    def report_lost(self, head: str) -> None:
        """At the start: the record with this hash was in the log, and is no longer."""
        if not self._began_anew:
            self._repair(f"the log was cut or archived while the daemon was stopped, and lacks record {head}")

    def newest(self, limit: float = math.inf) -> Iterator[tuple[Place, bytes]]:
        """The whole lines in about the last `limit` bytes, newest first."""
        for file in reversed(self.files()):
            end = self._folder.size(audit.file_name(file))
            partial, offset = b"", end
            while offset and limit > 0:
                size = min(offset, 256 << 10)
                offset, limit = offset - size, limit - size
                data = self._folder.read(audit.file_name(file), offset, size) + partial
                lines = [line + b"\n" for line in data.split(b"\n")]
                end -= len(lines.pop()) - 1  # Bytes after the last line end, in a torn file.
                partial = lines.pop(0) if offset and lines else b""
                for line in reversed(lines):
                    end -= len(line)
                    yield Place(file, end, len(line)), line
            if limit <= 0:
                return

    def _write(self, file: int, lines: bytes, *, create: bool) -> int:
        try:
            return self._folder.append(audit.file_name(file), lines, create=create)
        except StorageError as error:
            if create or not isinstance(error, Missing):
                raise
        return self._folder.append(
            audit.file_name(file), lines, create=True
        )  # Nothing was written to repeat.

    def _beyond(self, file: int, offset: int, head: str) -> int | None:
        """1 if bytes follow the record with this hash that ends at `offset`, else 0. None if it is not there."""
        end = audit.line_end(head)
        try:
            found = self._folder.read(audit.file_name(file), offset - len(end), len(end) + 1)
        except (Missing, Denied):
            return None
        return len(found) - len(end) if found.startswith(end) else None

    def _go_on_in_new_file(self) -> None:
        changed = audit.file_name(self._file)
        self._file, self._offset = max(self._file, self._highest_number()) + 1, 0
        self._repair(f"{changed} was cut, moved or changed by something other than the daemon")

    def _begin_anew(self, after: int, problem: str) -> None:
        """The file is left as it is, and a new log begins beside it."""
        self._file, self._offset, self._began_anew = after + 1, 0, True
        self._repair(f"{audit.file_name(after)} {problem}")

    def _repair(self, problem: str) -> None:
        logger.warning("%s; the log goes on in %s", problem, audit.file_name(self._file))
        self.append("repair", problem=problem)

    def _rotated(self, file: int) -> list[str]:
        own = audit.file_name(file)
        return [name for name in log_names(self._folder.names()) if name.startswith(own) and name != own]

    def _highest_number(self) -> int:
        """Archived files count too, so that no name is used twice."""
        return max(
            (int(match[1]) for name in self._folder.names() if (match := ANY_NAME.fullmatch(name))), default=0
        )

    def _open(self) -> None:
        files, highest = self.files(), self._highest_number()
        self._file = max(highest, 1)
        self._offset = self._folder.size(audit.file_name(self._file)) if self._file in files else 0
        self._log, self._seq, self.head = os.urandom(8).hex(), 0, audit.FIRST_PREV
        place, line = next(self.newest(3 * audit.MAX_LINE), (None, b""))
        try:
            last = audit.decode(line) if line else None
        except BadInput as error:
            raise UnknownVersion(
                f"{self._folder.path_of(audit.file_name(self._file))}: {error}", error.hint
            ) from None
        except InvalidSignature:
            last = None
        if not self._offset and self._rotated(self._file):
            self._begin_anew(self._file, "was archived while the daemon was stopped")
        elif last and place:
            self._log, self._seq, self.head = last["log"], last["seq"] + 1, last["hash"]
            self._drop_torn_line(place.offset + place.size if place.file == self._file else 0)
        elif line or self._offset > 2 * audit.MAX_LINE:
            self._begin_anew(self._file, "ends in a damaged record")  # The damage is evidence.
        else:
            self._drop_torn_line(0)

    def _drop_torn_line(self, whole: int) -> None:
        if torn := self._offset - whole:
            self._folder.truncate(audit.file_name(self._file), whole)
            self._offset = whole
            self.append("repair", problem=f"dropped a torn last line of {torn} bytes")
