"""A token as a ceremony sees it, and the script of its visit.

A script is a generator. It yields a request for the token, or a task for the holder, and is sent the answer.
If the token refuses or vanishes, the generator is simply never resumed.
"""

import hmac
from collections.abc import Generator, Iterable
from dataclasses import dataclass
from typing import Any, TypeVar

from leafsign_core.admin import Arrival
from leafsign_core.custody import ShareRecord, unseal_share
from leafsign_core.errors import TokenError
from leafsign_core.keyring import Descriptor, ShareSet, commitment, room_for, short
from leafsign_core.link import messages as m
from leafsign_core.memory import Secret
from leafsign_core.text import quoted
from leafsignd.keyring import Key, require_genuine_key


@dataclass(frozen=True)
class ForHolder:
    """An `action` of `admin.Step`."""

    action: str
    label: str = ""


T = TypeVar("T")
Script = Generator[m.Request | ForHolder, Any, T]
NOT_IN_FORCE = "holds a share that is not in force here; it counts once a token shows that set in force"


@dataclass
class Token:
    """It has proved its identity. `user` presented it, and is empty for the opener's Unix user."""

    identity: bytes
    info: m.Info
    limits: m.Limits
    choices: Arrival
    user: str = ""
    anchor: str = ""
    approved: bool = False

    def __str__(self) -> str:
        record = self.info.shown
        return f"token {quoted(record.holder.label) if record else short(self.identity)}"

    @property
    def anchored(self) -> bool:
        return self.anchor == m.IN_TPM

    def require_anchored(self) -> None:
        if not self.anchored:
            serve = "serve its current file, never a backup, with `leafsign-token serve --tpm`"
            move = "" if self.anchor == m.MOVING else f"{serve}, and "
            raise TokenError(
                f"{self} is not anchored in a TPM, and this signer's policy requires that",
                f"{move}run `leafsign token check` to finish the move" if self.info.has_pin else serve,
                code="not-anchored",
            )

    def require_room_for(self, keys: Iterable[Key]) -> None:
        descriptors = [key.descriptor for key in keys]
        self.require_able_to_read(descriptors)
        self.require_room(keys=room_for((*descriptors, *(mark.descriptor for mark in self.info.keys))))

    def require_able_to_read(self, descriptors: Iterable[Descriptor]) -> None:
        imported = next((each for each in descriptors if each.imported), None)
        if imported and m.IMPORTED_KEYS not in self.choices.features:
            raise TokenError(
                f'{self} is too old for the imported key "{imported.name}"',
                "upgrade its `leafsign-token`, and serve the same flash file",
                code="token-too-old",
            )

    @property
    def can_remember(self) -> bool:
        """Whether it has a place for a witness rule."""
        return m.WITNESS in self.choices.features and not self.choices.adapter_key

    def require_able_to_remember(self) -> None:
        if not self.can_remember:
            raise TokenError(
                f"{self} is too old to remember a witness",
                "upgrade its `leafsign-token`, and serve the same flash file",
                code="token-too-old",
            )

    def require_room(self, **needs: int) -> None:
        """Checked before the token, or any other, is changed."""
        for what, count in needs.items():
            if count > getattr(self.limits, what):
                raise TokenError(
                    f"{self} has room for {getattr(self.limits, what)} {what}, and this needs {count}",
                    "use a token with more room",
                    code="token-full",
                )


def read_share(token: Token, record: ShareRecord, seal: bytes) -> Script[Secret]:
    """Each share is checked on arrival, so a bad one is named and spoils nothing. `seal` opens a staged one."""
    reply = yield m.ReadShare(record.share_set.id)
    share = (
        unseal_share(seal, record.holder.index, reply.share) if record in token.info.staged else reply.share
    )
    if not hmac.compare_digest(commitment(share), record.commitment):
        raise _wrong_share(record)
    return Secret.of(share)


def stage(record: ShareRecord, sealed: Secret) -> Script[None]:
    """Store a share, and compare what the token reads back."""
    reply = yield m.Stage(record, bytes(sealed.view))
    if not hmac.compare_digest(reply.share, sealed.view):
        raise _wrong_share(record)


def _wrong_share(record: ShareRecord) -> TokenError:
    return TokenError(
        f"token {quoted(record.holder.label)} gave a wrong share, which was not counted",
        "go on with another token, and replace this one with `leafsign reshare`",
        code="bad-share",
    )


def require_genuine(token: Token, keyring: bytes) -> None:
    """What it shows is this keyring's, and was dealt to it. An empty `keyring` stands for any."""
    info = token.info
    if info.shown is None:
        raise TokenError(f"{token} is blank", "present a token of this keyring", code="blank-token")
    for record in (info.shown, *info.records):
        theirs = record.share_set.keyring
        if theirs != (keyring or info.shown.share_set.keyring):
            raise TokenError(
                f"{token} belongs to another keyring ({short(theirs)}, not {short(keyring)})",
                "present a token of this keyring",
                code="other-keyring",
            )
    if not info.is_genuine(token.identity):
        raise impostor(info.shown.holder.label)
    for mark in info.keys:
        require_genuine_key(mark.descriptor, info.shown.share_set.keyring)
    if info.witness and not info.witness.binds(info.shown.share_set):
        raise TokenError(
            f"{token} shows a witness rule that no quorum made for its set",
            "leave that token out",
            code="false-witness",
        )
    in_force, handover = info.in_force and info.in_force.share_set, info.handover
    if (
        in_force
        and in_force.is_certified
        and not (handover and handover.share_set == in_force and handover.is_genuine())
    ):
        raise TokenError(f"{token} claims a set that was never put in force", "leave it out")


def impostor(label: str) -> TokenError:
    return TokenError(
        f"this is not the token that was enrolled for {quoted(label)}",
        "find the real one, and check the cable for anything between it and the host",
        code="wrong-identity",
    )


def require_later(token: Token, current: ShareSet) -> None:
    """For a token with no share of the current set: refuse it, unless one of its shares may yet count."""
    info = token.info
    if any(each.share_set.follows(current) for each in info.staged):
        return
    if info.in_force and info.in_force.share_set.line > current.line:
        raise TokenError(
            f"{token} belongs to a set that was restored from a backup, not to this signer's set",
            "if that restore was abandoned, reset the token; if it replaced this set, run `leafsign recover`",
            code="restored-set",
        )
    raise TokenError(
        f"{token} belongs to an older set of shares, which has been replaced",
        "present a token of the current set; `leafsign token info` says what is still on this one",
        code="older-set",
    )


def refuse_retired(token: Token, record: ShareRecord) -> None:
    if token.info.retired and record == token.info.share:
        raise TokenError(
            f"{token} was retired by a reshare to {token.info.retired.successor}",
            "present tokens of the new set, or run the same `leafsign reshare` again to finish it",
            code="token-retired",
        )


def far_ahead(token: Token, name: str, leaves: int, skipped: int) -> TokenError:
    return TokenError(
        f'{token} is far ahead on key "{name}": following it skips '
        f"{skipped:,} of {leaves:,} top-tree leaves for good",
        "if other signers or an old backup explain that, repeat with --accept-skip; if not, leave the token out",
        code="far-ahead",
    )
