"""Who may sign with which key, and how much."""

import functools
import pwd
from collections import deque
from dataclasses import dataclass, field

from leafsign_core.errors import NotAllowed


class OverQuota(NotAllowed):
    code, http_status = "over-quota", 429


@functools.lru_cache(1024)
def _user_name(uid: int) -> str:
    try:
        return pwd.getpwuid(uid).pw_name
    except KeyError:
        return str(uid)


@dataclass(frozen=True)
class Caller:
    """As the kernel reports the other end of a socket. `groups` has the primary and supplementary groups."""

    uid: int
    pid: int = 0
    groups: frozenset[int] = frozenset()

    @property
    def name(self) -> str:
        return _user_name(self.uid)

    def record(self) -> dict[str, object]:
        return {"uid": self.uid, "user": self.name, "pid": self.pid}


@dataclass(frozen=True)
class KeyPolicy:
    """With neither `users` nor `groups` given, whoever can open the socket may sign."""

    users: frozenset[int] | None = None
    groups: frozenset[int] | None = None
    max_message_bytes: int | None = None
    quota: int | None = None
    quota_seconds: int = 3600

    def admits(self, caller: Caller) -> bool:
        if self.users is None and self.groups is None:
            return True
        return caller.uid in (self.users or ()) or not caller.groups.isdisjoint(self.groups or ())


@dataclass(frozen=True)
class Policy:
    """Once any key is listed, a key that is not falls under `*`, or under nobody. Root is not special."""

    keys: dict[str, KeyPolicy] = field(default_factory=dict)

    def require(self, name: str, caller: Caller) -> KeyPolicy:
        rules = self.keys.get(name, self.keys.get("*")) if self.keys else KeyPolicy()
        if rules is None or not rules.admits(caller):
            raise NotAllowed(
                f'user {caller.name} may not sign with key "{name[:64]}"',
                "ask the operator to add you to that key's users or groups in the daemon's configuration",
            )
        return rules


class Quotas:
    """When each caller last signed with each key. It outlasts a lock and a reload, but not the process."""

    def __init__(self) -> None:
        self._times: dict[tuple[int, str], deque[float]] = {}

    def check(self, name: str, caller: Caller, rules: KeyPolicy, now: float) -> None:
        times = self._times.get((caller.uid, name), deque())
        while times and times[0] + rules.quota_seconds <= now:
            times.popleft()
        if rules.quota is not None and len(times) >= rules.quota:
            wait = times[-rules.quota] + rules.quota_seconds - now
            raise OverQuota(
                f'user {caller.name} has used its quota for key "{name}" '
                f"({rules.quota} signatures in {rules.quota_seconds} s)",
                f"check for a looping job, and try again in {wait:.0f} s",
            )

    def charge(self, name: str, caller: Caller, rules: KeyPolicy, now: float) -> None:
        if rules.quota is not None:
            self._times.setdefault((caller.uid, name), deque()).append(now)
