"""Records that any caller can cause at no cost, refusals and replays, rationed so they cannot fill the disk."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from leafsignd.keeper.audit import AuditLog
from leafsignd.policy import Caller

BURST = 100
REFILL_SECONDS = 60
# The front names users and codes. Beyond so many, users share the ration of nobody, and codes are "other".
MAX_USERS, MAX_CODES, NOBODY = 1024, 64, 65534


@dataclass
class _Ration:
    owner: Caller
    left: float
    counted_at: float
    unlogged: Counter[str] = field(default_factory=Counter)


class Refusals:
    """Each user or client gets BURST records, then one each REFILL_SECONDS. The rest are counted, by code."""

    def __init__(self, log: AuditLog, clock: Callable[[], float]) -> None:
        self._log, self._clock = log, clock
        self._rations: dict[int, _Ration] = {}
        self._codes: set[str] = set()

    def known(self, code: str) -> str:
        if len(self._codes) < MAX_CODES:
            self._codes.add(code)
        return code if code in self._codes else "other"

    def record(self, event: str, caller: Caller, code: str, **fields: object) -> None:
        has_room = caller.account in self._rations or len(self._rations) < MAX_USERS
        owner = Caller(caller.uid, client=caller.client) if has_room else Caller(NOBODY)
        ration = self._rations.setdefault(owner.account, _Ration(owner, BURST, self._clock()))
        if self._spend(ration):
            self._log.append(event, caller=caller.record(), code=code, **fields)
        else:
            ration.unlogged[code] += 1

    def summarise(self, *, last_chance: bool = False) -> None:
        for ration in self._rations.values():
            if ration.unlogged and (last_chance or self._spend(ration)):
                self._log.append("unlogged", caller=ration.owner.record(), counts=dict(ration.unlogged))
                ration.unlogged.clear()

    def _spend(self, ration: _Ration) -> bool:
        now = self._clock()
        ration.left = min(BURST, ration.left + max(0, now - ration.counted_at) / REFILL_SECONDS)
        ration.counted_at = now
        if ration.left < 1:
            return False
        ration.left -= 1
        return True
