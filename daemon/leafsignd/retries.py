"""Which request ids have been answered. The answers themselves stay in the audit log."""

import base64
import contextlib
from collections import OrderedDict
from collections.abc import Callable
from datetime import datetime

from leafsign_core import audit
from leafsign_core.errors import BadInput, DaemonError, LeafsignError
from leafsignd.audit import AuditLog, Place

# A retry is recognised while its signature is among the last so many, in the last so many bytes of the log,
# and no older than this. The first two bound memory and the time to start.
WINDOW_REQUESTS = 4096
WINDOW_BYTES = 32 << 20
WINDOW_SECONDS = 24 * 3600


class Retries:
    def __init__(self, log: AuditLog, clock: Callable[[], float]) -> None:
        self._log, self._clock = log, clock
        self._places: OrderedDict[tuple[int, str], tuple[Place, float]] = OrderedDict()
        for place, line in log.newest(WINDOW_BYTES):
            if b'"event":"signature"' not in line[:200]:
                continue
            with contextlib.suppress(LeafsignError, LookupError, TypeError, ValueError):
                record = audit.decode(line)
                request = (record["caller"]["uid"], record["request_id"])
                if request[1] and request not in self._places:
                    self._places[request] = (place, datetime.fromisoformat(record["time"]).timestamp())
                    self._places.move_to_end(request, last=False)
            if len(self._places) == WINDOW_REQUESTS:
                break

    def remember(self, uid: int, request_id: str, place: Place) -> None:
        self._places.pop((uid, request_id), None)
        self._places[uid, request_id] = (place, self._clock())
        if len(self._places) > WINDOW_REQUESTS:
            self._places.popitem(last=False)

    def find(self, uid: int, request_id: str | None) -> Place | None:
        found = self._places.get((uid, request_id or ""))
        return found[0] if found and self._clock() - found[1] <= WINDOW_SECONDS else None

    def answer(self, place: Place, asked: dict[str, object]) -> tuple[bytes, int]:
        """The signature recorded at `place`, which must be durable, and its record's number."""
        try:
            record = audit.decode(self._log.read(place))
        except LeafsignError:
            raise DaemonError(
                "the record of this request id can no longer be read", "sign with a new request id"
            ) from None
        if any(record.get(name) != value for name, value in asked.items()):
            raise BadInput(
                "this request id was used for another message, key or format",
                "give each message a request id of its own",
                code="request-id-reused",
            )
        return base64.b64decode(record["signature"]), record["seq"]
