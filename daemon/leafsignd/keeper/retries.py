"""Which requests have been answered. The answers themselves stay in the audit log.

A message is known by its caller's account, its request id, and its index in a batch. Outside a batch that is 0.
"""

import base64
import bisect
import contextlib
import struct
from collections import OrderedDict
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from leafsign_core import audit
from leafsign_core.codec import ensure
from leafsign_core.errors import BadInput, DaemonError, LeafsignError
from leafsign_core.storage import StorageError
from leafsignd.keeper.audit import AuditLog, Place
from leafsignd.policy import account_of

# A retry is recognised while its id is among the last so many, which have no more than so many runs, and
# is no older than this. The first two bound memory.
WINDOW_REQUESTS = 4096
WINDOW_RUNS = 32768
WINDOW_SECONDS = 24 * 3600
RUN_RECORDS = 64
_RUN = struct.Struct(">QIQQI")


class Run(NamedTuple):
    """The records of consecutive messages, which follow each other in the log."""

    first: int
    records: int
    file: int
    offset: int
    size: int


@dataclass(frozen=True)
class StoredRetries:
    """A column for each field, oldest id first: thousands of small records would be slow to encode."""

    uids: tuple[int, ...] = ()
    request_ids: tuple[str, ...] = ()
    times: tuple[int, ...] = ()
    runs: tuple[bytes, ...] = ()

    def __post_init__(self) -> None:
        ensure(len(self.uids) == len(self.request_ids) == len(self.times) == len(self.runs), "request ids")


class _Request:
    """`runs` are packed, in the order of their first indexes."""

    def __init__(self, time: int, runs: bytes = b"") -> None:
        self.time, self.runs = time, bytearray(runs)

    @property
    def count(self) -> int:
        return len(self.runs) // _RUN.size

    def run(self, number: int) -> Run:
        return Run(*_RUN.unpack_from(self.runs, number * _RUN.size))

    def runs_up_to(self, index: int) -> int:
        count = self.count
        if not count or _RUN.unpack_from(self.runs, -_RUN.size)[0] <= index:
            return count
        return bisect.bisect(range(count), index, key=lambda number: self.run(number).first)

    def drop(self, number: int) -> None:
        del self.runs[number * _RUN.size : (number + 1) * _RUN.size]

    def add(self, index: int, place: Place) -> None:
        start = end = self.runs_up_to(index) * _RUN.size
        run = (index, 1, *place)
        if start:
            first, records, file, offset, size = _RUN.unpack_from(self.runs, start - _RUN.size)
            if records < RUN_RECORDS and (first + records, file, offset + size) == (index, *place[:2]):
                run, start = (first, records + 1, file, offset, size + place.size), start - _RUN.size
        self.runs[start:end] = _RUN.pack(*run)
        if len(self.runs) > WINDOW_RUNS * _RUN.size:
            del self.runs[: _RUN.size]


class Retries:
    def __init__(self, log: AuditLog, clock: Callable[[], float], stored: StoredRetries) -> None:
        self._log, self._clock = log, clock
        self._requests: OrderedDict[tuple[int, str], _Request] = OrderedDict()
        files: Collection[int] = set(log.files())
        for account, request_id, time, runs in zip(*vars(stored).values(), strict=True):
            kept = (_RUN.pack(*run) for run in _RUN.iter_unpack(runs) if Run(*run).file in files)
            self._requests[account, request_id] = _Request(time, b"".join(kept))
        self._runs = sum(each.count for each in self._requests.values())
        self._read_last: tuple[Run | None, list[bytes]] = (None, [])

    def remember(self, account: int, request_id: str, index: int, place: Place, time: float) -> None:
        request = self._requests.pop((account, request_id), None)
        self._runs -= request.count if request else 0
        if request is None or time - request.time > WINDOW_SECONDS:
            request = _Request(int(time), _RUN.pack(index, 1, *place))
        else:
            request.time = int(time)
            request.add(index, place)
        self._requests[account, request_id] = request
        self._runs += request.count
        while len(self._requests) > WINDOW_REQUESTS or self._runs > WINDOW_RUNS:
            self._runs -= self._requests.popitem(last=False)[1].count

    def find(self, account: int, request_id: str | None, index: int) -> audit.Record | None:
        """The record of the first answer. One that has been taken out of the log is forgotten."""
        request = self._requests.get((account, request_id or ""))
        if request is None or self._clock() - request.time > WINDOW_SECONDS:
            return None
        number = request.runs_up_to(index)
        run = request.run(number - 1) if number else None
        if run is None or index >= run.first + run.records:
            return None
        for lines in self._copies(run):
            with contextlib.suppress(LeafsignError, LookupError, TypeError):
                record = audit.decode(lines[index - run.first])
                found = (account_in(record), record["request_id"], record.get("index", 0))
                if found == (account, request_id, index):
                    self._read_last = (run, lines)
                    return record
        request.drop(number - 1)
        self._runs -= 1
        return None

    def _copies(self, run: Run) -> Iterator[list[bytes]]:
        """The lines that stand at the run's place."""
        if run == self._read_last[0]:
            yield self._read_last[1]
        self._log.flush()  # Its request may have been given up before its own flush.
        try:
            yield from map(bytes.splitlines, self._log.copies(Place(run.file, run.offset, run.size)))
        except StorageError as error:
            raise DaemonError(f"this request id's record is out of reach: {error}", error.hint) from None

    def stored(self) -> StoredRetries:
        names, requests = self._requests.keys(), self._requests.values()
        return StoredRetries(
            tuple(account for account, _ in names),
            tuple(request_id for _, request_id in names),
            tuple(each.time for each in requests),
            tuple(bytes(each.runs) for each in requests),
        )


def account_in(record: audit.Record) -> int:
    return account_of(record["caller"]["uid"], str(record["caller"].get("client", "")))


def first_answer(record: audit.Record, asked: dict[str, object]) -> tuple[bytes, int]:
    """The signature that was recorded, and its record's number."""
    if any(record.get(name) != value for name, value in asked.items()):
        raise id_reused()
    return base64.b64decode(record["signature"]), record["seq"]


def id_reused() -> BadInput:
    return BadInput(
        "this request id was used for another message, key or format",
        "give each message a request id of its own",
        code="request-id-reused",
    )
