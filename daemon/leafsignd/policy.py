"""Who may sign with which key, and how much."""

import functools
import hashlib
from dataclasses import dataclass, field, replace

from leafsign_core.codec import ensure
from leafsign_core.errors import BadInput, NotAllowed
from leafsign_core.host.remedies import user_name

LARGE_HINT = "sign a digest with --prehash, or ask the operator to raise max_message_bytes"
MAX_CLIENT_NAME = 200

_user_name = functools.lru_cache(1024)(user_name)


@dataclass(frozen=True)
class Caller:
    """As the kernel reports the other end of a socket. `groups` has the primary and supplementary groups.

    `client` is whom the caller says it speaks for. Only a proxy is believed: see `Policy.require`.
    """

    uid: int
    pid: int = 0
    groups: tuple[int, ...] = ()
    client: str = ""

    def __post_init__(self) -> None:
        ensure(self.uid < 1 << 32 and self.pid < 1 << 32 and len(self.groups) <= 257, "caller")
        if self.client:
            check_client_name(self.client)

    @property
    def name(self) -> str:
        return _user_name(self.uid)

    @property
    def title(self) -> str:
        return f'client "{self.client}"' if self.client else f"user {self.name}"

    @property
    def fleet_name(self) -> tuple[str, str]:
        """The same on every signer, as a uid need not be."""
        return ("client", self.client) if self.client else ("user", self.name)

    @property
    def account(self) -> int:
        return account_of(self.uid, self.client)

    def record(self) -> dict[str, object]:
        client = {"client": self.client} if self.client else {}
        return {"uid": self.uid, "user": self.name, "pid": self.pid, **client}


def account_of(uid: int, client: str) -> int:
    """Whose quota and request ids these are: a Unix user's, or a client's, whose number is beyond every uid."""
    return 1 << 128 | int.from_bytes(hashlib.sha256(client.encode()).digest()[:16]) if client else uid


def check_client_name(name: str) -> None:
    if not (0 < len(name) <= MAX_CLIENT_NAME and name.isprintable()):
        raise BadInput(
            f"a client's name has 1 to {MAX_CLIENT_NAME} printable characters",
            "use the common name in the client's certificate",
        )


@dataclass(frozen=True)
class KeyPolicy:
    """With no `users`, `groups` or `clients`, whoever can open the socket may sign.

    A proxy's own user and groups admit none of its clients.
    """

    users: frozenset[int] | None = None
    groups: frozenset[int] | None = None
    max_message_bytes: int | None = None
    quota: int | None = None
    quota_seconds: int = 3600
    min_message_bytes: int | None = None
    clients: frozenset[str] | None = None

    def admits(self, caller: Caller) -> bool:
        if self.users is None and self.groups is None and self.clients is None:
            return True
        if caller.client:
            return not {caller.client, "*"}.isdisjoint(self.clients or ())
        return caller.uid in (self.users or ()) or not (self.groups or set()).isdisjoint(caller.groups)


_ANYONE = KeyPolicy()


@dataclass(frozen=True)
class Policy:
    """Once any key is listed, a key that is not falls under `*`, or under nobody. Root is not special."""

    keys: dict[str, KeyPolicy] = field(default_factory=dict)
    proxies: frozenset[int] = frozenset()

    def rules(self, name: str) -> KeyPolicy | None:
        return self.keys.get(name, self.keys.get("*")) if self.keys else _ANYONE

    def require(self, name: str, caller: Caller) -> KeyPolicy:
        if caller.client and caller.uid not in self.proxies:
            raise NotAllowed(
                f"user {caller.name} names a client, but is not a proxy",
                "leave out Leafsign-Client, or ask the operator to add that user to `proxies`",
            )
        if not caller.client and caller.uid in self.proxies:
            raise NotAllowed(
                f"user {caller.name} is a proxy, and named no client",
                "use a client certificate with a common name, which the proxy sends as Leafsign-Client",
            )
        rules = self.rules(name)
        if rules is None or not rules.admits(caller):
            lists = "clients" if caller.client else "users or groups"
            raise NotAllowed(
                f'{caller.title} may not sign with key "{name[:64]}"',
                f"ask the operator to add you to that key's {lists} in the daemon's configuration",
            )
        return rules

    def vouched(self, caller: Caller) -> Caller:
        """The caller without a client that no proxy has named."""
        return replace(caller, client="") if caller.client and caller.uid not in self.proxies else caller


def too_small(size: int, least: int) -> NotAllowed:
    return NotAllowed(
        f"the message {f'has {size:,} bytes' if size else 'is empty'}, and min_message_bytes is {least:,}",
        "check that the step which made it succeeded",
        code="too-small",
    )


def too_large(allowed: int) -> NotAllowed:
    return NotAllowed(f"this key signs messages of at most {allowed:,} bytes", LARGE_HINT, code="too-large")
