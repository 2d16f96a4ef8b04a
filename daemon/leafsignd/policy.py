"""Who may sign with which key, and how much."""

import functools
from dataclasses import dataclass, field

from leafsign_core.codec import ensure
from leafsign_core.errors import NotAllowed
from leafsign_core.host.remedies import user_name

LARGE_HINT = "sign a digest with --prehash, or ask the operator to raise max_message_bytes"


_user_name = functools.lru_cache(1024)(user_name)


@dataclass(frozen=True)
class Caller:
    """As the kernel reports the other end of a socket. `groups` has the primary and supplementary groups."""

    uid: int
    pid: int = 0
    groups: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        ensure(self.uid < 1 << 32 and self.pid < 1 << 32 and len(self.groups) <= 257, "caller")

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
    min_message_bytes: int | None = None

    def admits(self, caller: Caller) -> bool:
        if self.users is None and self.groups is None:
            return True
        return caller.uid in (self.users or ()) or not (self.groups or set()).isdisjoint(caller.groups)


_ANYONE = KeyPolicy()


@dataclass(frozen=True)
class Policy:
    """Once any key is listed, a key that is not falls under `*`, or under nobody. Root is not special."""

    keys: dict[str, KeyPolicy] = field(default_factory=dict)

    def rules(self, name: str) -> KeyPolicy | None:
        return self.keys.get(name, self.keys.get("*")) if self.keys else _ANYONE

    def require(self, name: str, caller: Caller) -> KeyPolicy:
        rules = self.rules(name)
        if rules is None or not rules.admits(caller):
            raise NotAllowed(
                f'user {caller.name} may not sign with key "{name[:64]}"',
                "ask the operator to add you to that key's users or groups in the daemon's configuration",
            )
        return rules


def too_small(size: int, least: int) -> NotAllowed:
    return NotAllowed(
        f"the message {f'has {size:,} bytes' if size else 'is empty'}, and min_message_bytes is {least:,}",
        "check that the step which made it succeeded",
        code="too-small",
    )


def too_large(allowed: int) -> NotAllowed:
    return NotAllowed(f"this key signs messages of at most {allowed:,} bytes", LARGE_HINT, code="too-large")
