"""Quotas and request ids across a restart.

Both follow from the audit log. The file `summary` has them as of one record, so a start reads only the records
after it. If the file is missing or damaged, they come from the log alone.
"""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from leafsign_core import audit, codec
from leafsign_core.errors import BadInput, LeafsignError
from leafsign_core.storage import Damaged, Folder
from leafsignd.keeper.audit import AuditLog, Place
from leafsignd.keeper.quotas import Quotas, StoredUsage
from leafsignd.keeper.retries import Retries, StoredRetries, account_in
from leafsignd.policy import Policy

NAME = "summary"
# It is written after so many signatures, or so long after any.
EVERY_SIGNATURES, EVERY_SECONDS = 4096, 60
# With no summary, a start reads this much of the log, or as far back as a quota reaches.
SEARCH_BYTES = 32 << 20


@dataclass(frozen=True)
class _Stored:
    """`head` is the hash of the last record that is counted."""

    head: str = ""
    milliseconds: int = 0
    quotas: tuple[StoredUsage, ...] = ()
    retries: StoredRetries = StoredRetries()  # noqa: RUF009 - frozen


class _Signature(NamedTuple):
    time: float
    account: int
    key: str
    request_id: str | None
    position: int
    place: Place
    is_own: bool


class Summary:
    def __init__(self, folder: Folder, log: AuditLog, clock: Callable[[], float], policy: Policy) -> None:
        self._folder, self._log, self._clock = folder, log, clock
        stored = self._load()
        later, follows_on = self._signatures_after(stored, policy)
        self.quotas = Quotas(stored.quotas)
        self.retries = Retries(log, clock, stored.retries if follows_on else StoredRetries())
        for each in reversed(later):
            if each.is_own and (follows_on or each.time * 1000 > stored.milliseconds):
                self.quotas.charge(each.key, each.account, policy.rules(each.key), each.time)
            if each.request_id:
                self.retries.remember(each.account, each.request_id, each.position, each.place, each.time)
        # The record that the summary ends at, if the log lacks it.
        self.lost = "" if follows_on else stored.head
        self.unsaved, self._saved_at = len(later) + bool(self.lost), clock()

    @property
    def is_due(self) -> bool:
        return self.unsaved >= EVERY_SIGNATURES or self._clock() - self._saved_at >= EVERY_SECONDS

    def save(self, policy: Policy) -> None:
        """A leaf that is being signed just now is charged here, and again from its record after a crash."""
        if not self.unsaved:
            return
        self.unsaved, self._saved_at = 0, (now := self._clock())
        self._log.flush()
        stored = _Stored(
            self._log.head, int(now * 1000), self.quotas.stored(policy, now), self.retries.stored()
        )
        self._folder.save(NAME, NAME, codec.encode(stored))

    def _load(self) -> _Stored:
        with contextlib.suppress(Damaged, BadInput):
            if NAME in self._folder.names():
                return codec.decode(_Stored, self._folder.load(NAME, NAME)[1])
        return _Stored()

    def _signatures_after(self, stored: _Stored, policy: Policy) -> tuple[list[_Signature], bool]:
        """Newest first, and whether the summary's last record was found."""
        period = max((each.quota_seconds for each in policy.keys.values() if each.quota), default=0)
        found: list[_Signature] = []
        last, read, now = audit.line_end(stored.head), 0, self._clock()
        oldest = min(
            now - period if period else math.inf, stored.milliseconds / 1000 - 1 if stored.head else math.inf
        )
        for place, line in self._log.newest():
            if stored.head and line.endswith(last):
                return found, True
            read += len(line)
            with contextlib.suppress(LeafsignError, LookupError, TypeError, ValueError):
                record = audit.decode(line)
                time = datetime.fromisoformat(record["time"]).timestamp()
                if read > SEARCH_BYTES and time <= oldest:
                    break
                if record["event"] in audit.SIGNED:
                    who, index = account_in(record), record.get("index", 0)
                    request_id, is_own = record.get("request_id"), record["event"] == "signature"
                    found.append(_Signature(time, who, record["key"], request_id, index, place, is_own))
        return found, False
