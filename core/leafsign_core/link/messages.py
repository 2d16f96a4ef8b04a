"""What a holder and a signer may each ask of a token, and what a token answers."""

import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import ClassVar, TypeVar

from leafsign_core import codec
from leafsign_core.codec import ensure
from leafsign_core.custody import MAX_REVOCATIONS, Handover, Retirement, Revocation, ShareRecord
from leafsign_core.errors import BadInput, TokenError
from leafsign_core.keyring import MAX_KEYS, Descriptor, Mark, Span, check_identifiers
from leafsign_core.terms import Terms
from leafsign_core.witness import WitnessRule

PIN_TRIES = 5
MAX_SIGNERS = 16
# What a token may say of its anchor. While it is moving, it still counts its PIN tries itself.
IN_TPM, MOVING = "tpm", "moving"
# What a token may be able to do, beyond what every token of protocol 2 can.
IMPORTED_KEYS, WITNESS = "imported keys", "witness"
M = TypeVar("M")


def normalise_pin(pin: str) -> str:
    """The same PIN however a keyboard composed its letters, and whatever space an editor left around it."""
    pin = unicodedata.normalize("NFKC", pin).strip()
    if not 4 <= len(pin) <= 256 or any(unicodedata.category(c) in ("Cc", "Cs") for c in pin):
        raise TokenError("a PIN has 4 to 256 characters on one line", "nothing was sent to the token")
    return pin


@dataclass(frozen=True)
class Info:
    """All that a token tells without its PIN.

    share:     its share in force, put there by `handover`. The record stays when the share is `erased`.
    staged:    shares that are stored, sealed, and not yet in force.
    signers:   the latest signers that its holder approved, so that a lost one can be named and revoked.
    authority: with a share of version 1, the digest of the key that certifies signers, once it has met that.
    adopted:   with a share of version 1, the one signer that it serves with no certificate.
    witness:   the newest rule about the keyring's witness that it has been shown.
    """

    has_pin: bool = False
    tries: int = PIN_TRIES
    share: ShareRecord | None = None
    handover: Handover | None = None
    erased: bool = False
    staged: tuple[ShareRecord, ...] = ()
    promised: bytes = b""
    retired: Retirement | None = None
    keys: tuple[Mark, ...] = ()
    revoked: tuple[Revocation, ...] = ()
    signers: tuple[bytes, ...] = ()
    authority: bytes = b""
    adopted: bytes = b""
    witness: WitnessRule | None = codec.optional(None)  # noqa: RUF009

    def __post_init__(self) -> None:
        ensure(self.tries <= PIN_TRIES and len(self.promised) in (0, 24), "token state")
        ensure(len({each.descriptor.id for each in self.keys}) == len(self.keys) <= MAX_KEYS, "list of keys")
        ensure(len(self.revoked) <= MAX_REVOCATIONS and len(self.signers) <= MAX_SIGNERS, "list of signers")
        check_identifiers(self.authority, self.adopted, *self.signers)

    @property
    def in_force(self) -> ShareRecord | None:
        return None if self.erased else self.share

    @property
    def records(self) -> tuple[ShareRecord, ...]:
        """One for every share that the token has."""
        return (self.in_force, *self.staged) if self.in_force else self.staged

    @property
    def shown(self) -> ShareRecord | None:
        """The record that says whose token this is."""
        return self.in_force or (self.staged[-1] if self.staged else self.share)

    def record_in(self, set_id: bytes) -> ShareRecord | None:
        return next((record for record in self.records if record.share_set.id == set_id), None)

    def is_genuine(self, identity: bytes) -> bool:
        """Whether the keyring dealt each of these shares to the token with this identity."""
        return all(each.holder.identity == identity and each.is_genuine() for each in self.records)


@dataclass(frozen=True)
class Limits:
    """The most that a token has room for. `packet_bytes` is for one packet from the host, all pages together."""

    keys: int = MAX_KEYS
    shares: int = 255
    staged: int = 32
    revocations: int = MAX_REVOCATIONS
    packet_bytes: int = 1 << 20

    @property
    def needed_packet_bytes(self) -> int:
        """No packet of a ceremony within `keys` and `shares` is longer, whatever its names and labels."""
        return max(8000, 1000 + 300 * self.keys + 2000 * self.shares)


class Reply:
    pass


R = TypeVar("R", bound=Reply)


@dataclass(frozen=True)
class Greeting(Reply):
    """`anchor` is the token's own word. Nothing proves it."""

    info: Info
    limits: Limits
    anchor: str = codec.optional("")


@dataclass(frozen=True)
class Features(Reply):
    names: tuple[str, ...]


@dataclass(frozen=True)
class Done(Reply):
    pass


@dataclass(frozen=True)
class Verdict(Reply):
    """How the token knows the signer of the terms; `consent.review` lists the values."""

    signer: str


@dataclass(frozen=True)
class Relayed(Reply):
    packet: bytes


@dataclass(frozen=True)
class Share(Reply):
    share: bytes = field(repr=False)


@dataclass(frozen=True)
class Proof(Reply):
    proof: bytes


@dataclass(frozen=True)
class Grants(Reply):
    grants: tuple[Span, ...]


_RECOVER = "if you trust this signer, certify it: M holders run `leafsign recover` on it"
_REFUSALS = {
    "blocked": (
        "the token is blocked after too many wrong PINs",
        "use other tokens, then `leafsign reshare`",
    ),
    "no-login": ("the token wants its PIN first", "present it again"),
    "not-approved": ("the token was asked for something that its holder did not approve", "check the signer"),
    "unknown-signer": ("this signer is not certified for the token's keyring", _RECOVER),
    "revoked-signer": ("a quorum has revoked this signer", "check which signer this socket leads to"),
    "witness": (
        "these terms do not name the witness that the token remembers",
        "see `leafsign token info`, and check the signer; only `leafsign witness drop` ends a witness",
    ),
    "wrong-set": ("the token has no such share", "run `leafsign token info`"),
    "in-use": ("the token is in use by another keyring or a later set", "run `leafsign token info`"),
    "retired": ("the token was retired by a reshare", "run the same `leafsign reshare` again to finish it"),
    "superseded": ("a later reshare has taken this token over", "present it again"),
    "full": ("the token has no room for that", "use another token"),
    "flash": ("the token cannot use its flash", "check its storage, then present it again"),
    "old-copy": (
        "the token's flash is an older copy, which its TPM refuses",
        "put the current file back; if that is lost, replace the token with `leafsign reshare`",
    ),
    "altered": (
        "the token's flash was changed by someone without its PIN",
        "distrust the token's machine, and replace the token with `leafsign reshare`",
    ),
    "tpm": ("the token cannot use its TPM", "`leafsign-token` says why, in its own output or journal"),
    "tpm-full": (
        "the token's TPM is full",
        "see the output or journal of `leafsign-token`, then present it again",
    ),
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


class Refused(Exception):
    """Raised inside a token, with the reason for its Refusal."""


def need(condition: object, reason: str) -> None:
    if not condition:
        raise Refused(reason)


class Request:
    reply: ClassVar[type[Reply]] = Done


# What the holder's command may ask.


@dataclass(frozen=True)
class ListFeatures(Request):
    """A token that has none may not know this request, and then ends the channel."""

    reply = Features


@dataclass(frozen=True)
class Relay(Request):
    """A packet from the signer. The first opens the tunnel; the rest are its requests."""

    reply = Relayed
    packet: bytes


@dataclass(frozen=True)
class Propose(Request):
    """The terms that a Login on this channel approves."""

    reply = Verdict
    terms: Terms


@dataclass(frozen=True)
class Login(Request):
    """Check the PIN. On a token that has none, choose the one that `Stage` will store."""

    pin: str = field(repr=False)


@dataclass(frozen=True)
class Collect(Request):
    """The backup share that the signer has delivered on this channel."""

    reply = Share


@dataclass(frozen=True)
class Prove(Request):
    reply = Proof
    set_id: bytes
    challenge: bytes


@dataclass(frozen=True)
class ChangePin(Request):
    pin: str = field(repr=False)


@dataclass(frozen=True)
class Reset(Request):
    """Forget everything, identity included. It needs no PIN."""


# What the signer may ask, through the tunnel, once the holder has approved.


@dataclass(frozen=True)
class Confirm(Request):
    """The signer's terms are the ones that were approved. It comes first, with what quorums have decided."""

    terms: bytes
    revoked: tuple[Revocation, ...]
    witness: WitnessRule | None = codec.optional(None)  # noqa: RUF009


@dataclass(frozen=True)
class ReadShare(Request):
    reply = Share
    set_id: bytes


@dataclass(frozen=True)
class Wanted:
    descriptor: Descriptor
    floor: int
    size: int


@dataclass(frozen=True)
class Reserve(Request):
    """Grant leaves, and remember each descriptor. A `size` of 0 only teaches the token a key."""

    reply = Grants
    set_id: bytes
    wanted: tuple[Wanted, ...]


@dataclass(frozen=True)
class Promise(Request):
    """From now on, retire for no reshare with a lower ballot."""

    set_id: bytes
    ballot: bytes


@dataclass(frozen=True)
class Stage(Request):
    """Store a sealed share beside any that the token has, and read it back from flash."""

    reply = Share
    record: ShareRecord
    sealed: bytes = field(repr=False)


@dataclass(frozen=True)
class Retire(Request):
    set_id: bytes
    retirement: Retirement


@dataclass(frozen=True)
class Activate(Request):
    """Put a staged share in force, with marks at least the handover's, and drop all other shares."""

    handover: Handover


@dataclass(frozen=True)
class Erase(Request):
    """Destroy the share that this handover has replaced."""

    handover: Handover


@dataclass(frozen=True)
class Revoke(Request):
    revocation: Revocation


@dataclass(frozen=True)
class Deliver(Request):
    """One share of a backup, for the holder to collect."""

    share: bytes = field(repr=False)


FROM_HOLDER = (ListFeatures, Relay, Propose, Login, Collect, Prove, ChangePin, Reset)
FROM_SIGNER = (Confirm, ReadShare, Reserve, Promise, Stage, Retire, Activate, Erase, Revoke, Deliver)


def encode(message: Request | Reply) -> bytes:
    return codec.encode((type(message).__name__, message))


def decode(data: bytes, kinds: Iterable[type[M]]) -> M:
    plain = codec.load(data)
    for kind in kinds:
        if isinstance(plain, list) and len(plain) == 2 and plain[0] == kind.__name__:
            return codec.build(kind, plain[1])
    raise BadInput("unexpected message")


def expect(reply: Reply, kind: type[R]) -> R:
    if isinstance(reply, Refusal):
        raise reply.error()
    assert isinstance(reply, kind)
    return reply
