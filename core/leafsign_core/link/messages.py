"""What a host may ask of a token, and what a token answers."""

import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import ClassVar, TypeVar

from leafsign_core import codec
from leafsign_core.codec import ensure
from leafsign_core.errors import BadInput, TokenError
from leafsign_core.keyring import MAX_KEYS, Descriptor, ShareSet, check_label

PIN_TRIES = 5
M = TypeVar("M")


def normalise_pin(pin: str) -> str:
    """The same PIN however a keyboard composed its letters, and whatever space an editor left around it."""
    pin = unicodedata.normalize("NFKC", pin).strip()
    if not 4 <= len(pin) <= 256 or any(unicodedata.category(c) in ("Cc", "Cs") for c in pin):
        raise TokenError("a PIN has 4 to 256 characters on one line", "nothing was sent to the token")
    return pin


@dataclass(frozen=True)
class Seat:
    """A token's place in a set: share number `index`, held by `label`."""

    share_set: ShareSet
    index: int
    label: str

    def __post_init__(self) -> None:
        check_label(self.label)
        ensure(1 <= self.index <= self.share_set.shares, "share number")

    @property
    def commitment(self) -> bytes:
        return self.share_set.commitments[self.index - 1]


@dataclass(frozen=True)
class Mark:
    """No leaf below `mark` will be granted again, except [since, mark) to the ceremony `nonce` that has it."""

    descriptor: Descriptor
    mark: int
    nonce: bytes = b""
    since: int = 0

    def __post_init__(self) -> None:
        ensure(self.since <= self.mark <= self.descriptor.params.top.leaves, "mark")

    def first_free(self, nonce: bytes) -> int:
        """The lowest leaf that the token would grant to this ceremony."""
        return self.since if nonce == self.nonce else self.mark


@dataclass(frozen=True)
class Retirement:
    """The token grants no more, because the reshare attempt `ballot` is moving to `successor`."""

    ballot: bytes
    successor: ShareSet


class Reply:
    pass


@dataclass(frozen=True)
class Info(Reply):
    """All that a token tells without its PIN. `staged` shares are stored but not yet in force."""

    has_pin: bool = False
    tries: int = PIN_TRIES
    seat: Seat | None = None
    erased: bool = False
    staged: tuple[Seat, ...] = ()
    promised: bytes = b""
    retired: Retirement | None = None
    keys: tuple[Mark, ...] = ()

    def __post_init__(self) -> None:
        ensure(self.tries <= PIN_TRIES and len(self.promised) in (0, 24), "token state")
        ensure(len({each.descriptor.id for each in self.keys}) == len(self.keys) <= MAX_KEYS, "list of keys")

    @property
    def seats(self) -> tuple[Seat, ...]:
        """Every seat whose share the token has."""
        return self.staged if self.seat is None or self.erased else (self.seat, *self.staged)

    @property
    def shown(self) -> Seat | None:
        """The seat that says whose token this is."""
        return self.seat or (self.staged[-1] if self.staged else None)

    def seat_in(self, set_id: bytes) -> Seat | None:
        return next((seat for seat in self.seats if seat.share_set.id == set_id), None)


@dataclass(frozen=True)
class Done(Reply):
    pass


@dataclass(frozen=True)
class Share(Reply):
    share: bytes = field(repr=False)


@dataclass(frozen=True)
class Proof(Reply):
    proof: bytes


@dataclass(frozen=True)
class Span:
    """The top-tree leaves [start, end)."""

    start: int
    end: int

    def __post_init__(self) -> None:
        ensure(self.start <= self.end <= 1 << 25, "range of leaves")

    @property
    def size(self) -> int:
        return self.end - self.start


@dataclass(frozen=True)
class Grants(Reply):
    grants: tuple[Span, ...]


_REFUSALS = {
    "blocked": (
        "the token is blocked after too many wrong PINs",
        "use other tokens, then `leafsign reshare`",
    ),
    "no-login": ("the token wants its PIN first", "present it again"),
    "wrong-set": ("the token has no such share", "run `leafsign token info`"),
    "in-use": ("the token is in use by another keyring or a later set", "run `leafsign token info`"),
    "retired": ("the token was retired by a reshare", "run the same `leafsign reshare` again to finish it"),
    "superseded": ("a later reshare has taken this token over", "present it again"),
    "full": ("the token has no room for more keys or staged shares", "use another token"),
    "flash": ("the token cannot use its flash", "check its storage, then present it again"),
    "malformed": ("the token did not understand the request", "check that its firmware is this release's"),
}


@dataclass(frozen=True)
class Refusal(Reply):
    reason: str
    tries: int

    def error(self) -> TokenError:
        if self.reason == "wrong-pin":
            left = f"{self.tries} {'try' if self.tries == 1 else 'tries'} left"
            return TokenError(
                f"wrong PIN; {left}", "check whose token this is, then try again", code="wrong-pin"
            )
        reason = self.reason if self.reason in _REFUSALS else "malformed"
        return TokenError(*_REFUSALS[reason], code=f"token-{reason}")


class Request:
    reply: ClassVar[type[Reply]] = Done


@dataclass(frozen=True)
class Login(Request):
    """Check the PIN. On a token that has none, choose the one that `Stage` will store."""

    pin: str = field(repr=False)


@dataclass(frozen=True)
class ChangePin(Request):
    pin: str = field(repr=False)


@dataclass(frozen=True)
class Reset(Request):
    """Forget everything, identity included. The only request but `Login` that needs no PIN."""


@dataclass(frozen=True)
class Stage(Request):
    """Store a share beside any that the token has."""

    seat: Seat
    share: bytes = field(repr=False)


@dataclass(frozen=True)
class ReadShare(Request):
    reply = Share
    set_id: bytes


@dataclass(frozen=True)
class Prove(Request):
    reply = Proof
    set_id: bytes
    challenge: bytes


@dataclass(frozen=True)
class Activate(Request):
    """Put a staged share in force, with marks at least this high, and drop all other shares."""

    set_id: bytes
    keys: tuple[Mark, ...]


@dataclass(frozen=True)
class Want:
    descriptor: Descriptor
    floor: int
    size: int


@dataclass(frozen=True)
class Reserve(Request):
    """Grant leaves, and remember each descriptor. A `size` of 0 only teaches the token a key."""

    reply = Grants
    set_id: bytes
    nonce: bytes
    wants: tuple[Want, ...]

    def __post_init__(self) -> None:
        ensure(len(self.nonce) == 16, "nonce")


@dataclass(frozen=True)
class Promise(Request):
    """From now on, retire for no reshare with a lower ballot."""

    set_id: bytes
    ballot: bytes


@dataclass(frozen=True)
class Retire(Request):
    set_id: bytes
    retirement: Retirement


@dataclass(frozen=True)
class Erase(Request):
    """Destroy the share of a set that has been replaced."""

    set_id: bytes


def encode(message: Request | Reply) -> bytes:
    return codec.encode((type(message).__name__, message))


def decode(data: bytes, kinds: Iterable[type[M]]) -> M:
    plain = codec.load(data)
    for kind in kinds:
        if isinstance(plain, list) and len(plain) == 2 and plain[0] == kind.__name__:
            return codec.build(kind, plain[1])
    raise BadInput("unexpected message")
