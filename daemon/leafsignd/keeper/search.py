"""Looking a message up in the audit log, through an index of each file. It runs on a thread of its own.

The newest file's index is in memory, and grows with it. Those of finished files are in the state folder.
"""

import asyncio
import contextlib
import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import BinaryIO, NamedTuple
from weakref import WeakValueDictionary

from leafsign_core import audit, audit_index
from leafsign_core.audit_files import log_names
from leafsign_core.errors import DaemonError, LeafsignError
from leafsign_core.host.remedies import own_place_remedy
from leafsign_core.storage import Folder, StorageError
from leafsignd import host


class _Growing(NamedTuple):
    name: str = ""
    size: int = 0
    entries: bytes = b""


class Search:
    def __init__(self, folder: Folder) -> None:
        self._folder, self._thread = folder, ThreadPoolExecutor(1, "search", host.lower_priority)
        self._newest, self._indexed_up_to = _Growing(), 0
        self._places: WeakValueDictionary[int, asyncio.Lock] = WeakValueDictionary()

    async def first(
        self, account: int, digest: bytes, fits: Callable[[audit.Record], bool]
    ) -> audit.Record | None:
        """A lookup can be slow, and costs its user nothing. So each user has one place in the queue."""
        async with self._places.setdefault(account, asyncio.Lock()):
            found = self._thread.submit(lambda: next(filter(fits, self._records([digest])), None))
            return await asyncio.wrap_future(found)

    async def every(self, digests: Sequence[bytes], skip: int, most: int) -> list[audit.Record]:
        found = self._thread.submit(lambda: list(itertools.islice(self._records(digests), skip, skip + most)))
        return await asyncio.wrap_future(found)

    def keep_up(self, newest_file: int) -> None:
        """Index the files that have been finished since the last call, so that no lookup waits for that."""
        if newest_file != self._indexed_up_to:
            self._indexed_up_to = newest_file
            self._thread.submit(self._renew_indexes)

    def _records(self, digests: Sequence[bytes]) -> Iterator[audit.Record]:
        names = log_names(self._folder.names())
        for name in names:
            # Beside its original, a gzip file that cannot be read is one that is still being written.
            is_copy = name.endswith(".gz") and name[:-3] in names
            with contextlib.suppress(*[DaemonError] * is_copy), self._opened(name) as file:
                is_open = name == names[-1] and not name.endswith(".gz")
                entries = self._grown(file, name) if is_open else self._stored(file, name)
                for line in audit_index.lines_for(file, name, entries, digests):
                    with contextlib.suppress(LeafsignError):
                        yield audit.decode(line)

    def _renew_indexes(self) -> None:
        names, wanted = self._folder.names(), set()
        for name in log_names(names)[:-1]:
            with contextlib.suppress(LeafsignError), self._opened(name) as file:
                wanted.add(index := audit_index.name_for(file, file.seek(0, os.SEEK_END)))
                if index not in names:
                    self._stored(file, name)
        for index in {*filter(audit_index.NAME.fullmatch, names)} - wanted:
            os.unlink(self._folder.path_of(index))

    def _stored(self, file: BinaryIO, name: str) -> bytes:
        entries = audit_index.load(self._folder, file)
        if entries is None:
            index = audit_index.name_for(file, file.seek(0, os.SEEK_END))
            entries = audit_index.scan(file, name)[0]
            with contextlib.suppress(StorageError):  # Nothing rests on it.
                self._folder.save(index, audit_index.KIND, entries)
        return entries

    def _grown(self, file: BinaryIO, name: str) -> bytes:
        known = self._newest
        if known.name != audit_index.name_for(file, known.size):
            known = _Growing()
        more, size = audit_index.scan(file, name, known.size)
        self._newest = _Growing(audit_index.name_for(file, size), size, known.entries + more)
        return self._newest.entries

    @contextlib.contextmanager
    def _opened(self, name: str) -> Iterator[BinaryIO]:
        """A file that cannot be read is an error: passing over it would spend a leaf that need not be."""
        path = self._folder.path_of(name)
        try:
            with open(path, "rb", 1 << 16) as file:
                yield file
        except FileNotFoundError:
            raise DaemonError("the audit log was being archived", "try again", code="busy") from None
        except OSError as error:
            raise DaemonError(
                f"cannot read {path}: {error.strerror}", own_place_remedy(error, path)
            ) from None
        except LeafsignError as error:
            raise DaemonError(f"cannot search the audit log: {error}", error.hint) from None
