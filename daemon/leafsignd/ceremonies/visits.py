"""One token's visit: what it brought, and the steps that every ceremony takes with it.

A visit is a generator. It yields a request for the token, or AskPin for the holder, and is sent the answer.
If the token refuses or vanishes, the generator is simply never resumed.
"""

import hmac
from collections.abc import Generator
from dataclasses import dataclass
from typing import Any, TypeVar

from leafsign_core.errors import TokenError
from leafsign_core.keyring import commitment, short
from leafsign_core.link import messages as m
from leafsign_core.memory import Secret
from leafsignd.state import Holder, Keyring


@dataclass(frozen=True)
class AskPin:
    label: str
    new: bool


T = TypeVar("T")
Script = Generator[m.Request | AskPin, Any, T]


@dataclass
class Visitor:
    """A token that has proved its identity. `new`, `label` and `accept_skip` are its holder's choices.

    `new` says whether it is to get a share in a reshare; where nobody said, only a blank token is.
    """

    identity: bytes
    info: m.Info
    new: bool | None = None
    label: str | None = None
    accept_skip: bool = False
    logged_in: bool = False

    def __str__(self) -> str:
        seat = self.info.shown
        return f'token "{seat.label}"' if seat else f"token {short(self.identity)}"

    def holder(self, seat: m.Seat) -> Holder:
        return Holder(seat.index, self.identity, seat.label)


def login(token: Visitor, label: str) -> Script[None]:
    if not token.logged_in:
        if not token.info.tries:
            raise m.Refusal("blocked", 0).error()
        pin = yield AskPin(label, new=not token.info.has_pin)
        yield m.Login(m.normalise_pin(pin))
        token.logged_in = True


def read_share(token: Visitor, seat: m.Seat) -> Script[Secret]:
    """Each share is checked on arrival, so a bad one is named and spoils nothing."""
    yield from login(token, seat.label)
    reply = yield m.ReadShare(seat.share_set.id)
    if not hmac.compare_digest(commitment(reply.share), seat.commitment):
        raise TokenError(
            f'token "{seat.label}" gave a wrong share, which was not counted',
            "go on with another token, and replace this one with `leafsign reshare`",
            code="bad-share",
        )
    return Secret.of(reply.share)


def stage(token: Visitor, seat: m.Seat, share: Secret) -> Script[None]:
    """Store a share, and read it back."""
    yield from login(token, seat.label)
    yield m.Stage(seat, bytes(share.view))
    yield from read_share(token, seat)


def require_keyring(keyring: Keyring, token: Visitor) -> None:
    seat = token.info.shown
    if seat is None:
        raise TokenError(f"{token} is blank", "present a token of this keyring", code="blank-token")
    ours, theirs = keyring.share_set.keyring, seat.share_set.keyring
    if theirs != ours:
        raise TokenError(
            f"{token} belongs to another keyring ({short(theirs)}, not {short(ours)})",
            "present a token of this keyring",
            code="other-keyring",
        )


def find_seat(keyring: Keyring, token: Visitor) -> m.Seat | None:
    """The token's seat in the keyring's set, or in a later set that is in force on the token."""
    current, info = keyring.share_set, token.info
    if info.seat in info.seats and info.seat and info.seat.share_set.serial > current.serial:
        if not info.seat.share_set.is_genuine():
            raise TokenError(f"{token} claims a set that this keyring never made", "leave it out")
        return info.seat
    seat = info.seat_in(current.id)
    holder = keyring.holder(seat.index) if seat else None
    if holder and holder.identity != token.identity:
        raise TokenError(
            f'this is not the token that was enrolled for "{holder.label}"',
            "find the real one, and check the cable for anything between it and the host",
            code="wrong-identity",
        )
    return seat


def require_seat(keyring: Keyring, token: Visitor) -> m.Seat | None:
    """None for a token whose only use lies in a set that nothing has yet shown to be in force."""
    require_keyring(keyring, token)
    seat = find_seat(keyring, token)
    if seat is None and not any(
        each.share_set.serial > keyring.share_set.serial for each in token.info.staged
    ):
        raise TokenError(
            f"{token} belongs to an older set of shares, which a reshare replaced",
            "present a token of the current set, and reset this one only once that set has unlocked; if that "
            "set was never completed, run `leafsign recover` on an empty state folder",
            code="older-set",
        )
    return seat


def far_ahead(token: Visitor, mark: m.Mark, floor: int) -> TokenError:
    leaves = mark.descriptor.params.top.leaves
    return TokenError(
        f'{token} is far ahead on key "{mark.descriptor.name}": following it skips '
        f"{mark.mark - floor:,} of {leaves:,} top-tree leaves for good",
        "if other signers or an old backup explain that, repeat with --accept-skip; if not, leave the token out",
        code="far-ahead",
    )
