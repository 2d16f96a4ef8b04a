"""A transaction in the making, and the steps that share it. No I/O."""

import contextlib
import hashlib
from collections.abc import Mapping
from typing import TypeVar, cast

from leafsign_core import codec
from leafsign_core.errors import BadInput
from leafsignd.keeper.witness.etcd import Entry, Put, Transaction

T = TypeVar("T")
# By default etcd takes 128 operations and 1.5 MiB. Beyond these, no further step joins a transaction.
ENOUGH_KEYS, ENOUGH_BYTES = 64, 256 << 10
KEY_BYTES = 128  # About what a key's name takes.


def decoded(kind: type[T], value: bytes) -> T | None:
    """What is not such a record counts as absent."""
    with contextlib.suppress(BadInput):
        return codec.decode(kind, value) if value else None
    return None


class Draft:
    """Steps read what was last `known`, and a key that is not known is taken to be absent.

    The transaction succeeds only if all that they read was right. So the usual case needs no read beforehand.
    """

    def __init__(self, known: Mapping[str, Entry], shelf: int) -> None:
        self._known, self._shelf = known, shelf
        self.transaction = Transaction()
        self._digest = hashlib.sha256()
        self.read: list[str] = []
        self._written: dict[str, object] = {}
        self._size = 0

    @property
    def is_full(self) -> bool:
        return len(self.transaction.revisions) >= ENOUGH_KEYS or self._size >= ENOUGH_BYTES

    @property
    def shelved(self) -> int:
        """How many bytes it adds to the shelf."""
        total = 0
        for name, put in self.transaction.puts.items():
            if put and put.lease:
                before = self._known.get(name, Entry())
                total += len(put.value) - (len(before.value) if before.lease == put.lease else -KEY_BYTES)
        return max(0, total)

    def get(self, name: str, kind: type[T]) -> T | None:
        entry = self._known.get(name, Entry())
        self.transaction.revisions[name] = entry.revision
        self.read.append(name)
        return cast(T | None, self._written[name]) if name in self._written else decoded(kind, entry.value)

    def put(self, name: str, record: object) -> None:
        """To put None is to delete. Many steps may write one record, so it is encoded only by `seal`."""
        self._written[name] = record

    def shelve(self, name: str, record: object) -> None:
        """Put a record that expires."""
        self._written[name] = record
        self.transaction.puts[name] = put = Put(codec.encode(record), self._shelf)
        self._size += len(put.value)

    def seal(self) -> bytes:
        """Returns a digest of every claim and write."""
        for name, record in self._written.items():
            if name not in self.transaction.puts:
                self.transaction.puts[name] = None if record is None else Put(codec.encode(record))
            self.claim(name.encode() + (self.transaction.puts[name] or Put(b"")).value)
        return self._digest.digest()

    def claim(self, what: bytes) -> None:
        self._digest.update(len(what).to_bytes(4) + what)


class Step:
    """Something to be done at the witness. It is planned again whenever its transaction did not happen."""

    ends_with_run = False  # If not, the next run takes it on.

    def plan(self, draft: Draft) -> None:
        raise NotImplementedError

    def void(self) -> None:
        """The transaction that was last planned did not happen, and never will."""

    def done(self, found: Mapping[str, Entry] | None) -> bool:
        """It happened. `found` is None if its answer was lost. False asks to be planned once more."""
        return True


class Listing(Step):
    def __init__(self, prefix: str) -> None:
        self._prefix = prefix
        self.found: dict[str, Entry] = {}

    def plan(self, draft: Draft) -> None:
        draft.transaction.prefixes.add(self._prefix)

    def done(self, found: Mapping[str, Entry] | None) -> bool:
        self.found = {name: each for name, each in (found or {}).items() if name.startswith(self._prefix)}
        return found is not None
