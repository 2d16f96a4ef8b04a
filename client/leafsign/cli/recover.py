"""`recover` and `key recover`: from tokens or, as the last resort, from backup shares."""

import os

import click

from leafsign.ceremony.admin import Admin
from leafsign.cli import daemon
from leafsign.cli.output import note
from leafsign.cli.presenting import Presenter, token_options
from leafsign.cli.proposing import new_set, next_leaves, set_options
from leafsign.share_files import read_share
from leafsign.tokens.conversation import Conversation, converse
from leafsign.tokens.port import Port
from leafsign_core.errors import BadInput, TokenError
from leafsign_core.host.options import Command
from leafsign_core.keyring import Mark
from leafsign_core.sharing import rtss
from leafsign_core.terms import NextLeaf, Proposal
from leafsign_core.text import quoted


@click.command(cls=Command)
@click.option("--backup", metavar="SHARE", multiple=True, help="A file of `leafsign share export`; give M.")
@click.option(
    "--next-leaf",
    metavar="KEY=N",
    multiple=True,
    help="With --backup: each key's lowest safe leaf.",
)
@set_options(required=False)
@token_options(new_tokens=True, labels=True)
def recover(
    presenter: Presenter,
    backup: tuple[str, ...],
    next_leaf: tuple[str, ...],
    threshold: int | None,
    shares: int | None,
    minority: bool,
    holders: str | None,
) -> None:
    """Rebuild a lost or damaged state folder from a quorum of tokens, and certify this signer.

    With --backup, for when no quorum is left: deal the backup's keyring to N blank tokens. Name each old token
    that is left with --token, so that keys made since the backup come back too.
    """
    leaves = next_leaves(next_leaf)
    if not backup:
        if leaves or threshold or shares or holders or any(slot.new for slot in presenter.slots):
            raise BadInput("those options go with --backup", "tokens know their own marks; give only --token")
        presenter.run(Proposal("recover"))
        return
    if threshold is None or shares is None:
        raise BadInput(
            "a backup goes to new tokens", "add --threshold M --shares N and a --new-token for each"
        )
    read = _good_shares(backup)
    survived, keyring = _set_survivors_aside(presenter)
    sharing = new_set(threshold, shares, minority, holders, len(presenter.slots))
    presenter.run(
        Proposal("restore", sharing, next_leaves=leaves, survived=survived, survived_in=keyring), read
    )


@click.command("recover", cls=Command)
@click.argument("name")
@click.option(
    "--from", "source", required=True, metavar="PORT", help="An old token that still knows the key."
)
@click.option("--next-leaf", type=click.IntRange(1), required=True, metavar="N", help="Its lowest safe leaf.")
@token_options()
def recover_key(presenter: Presenter, name: str, source: str, next_leaf: int) -> None:
    """Take back a key that a restored backup did not hold, with a quorum's approval."""
    with Port(source) as port:
        talk = converse(port)
    marks = tuple(mark for mark in _marks(talk) if name in (mark.descriptor.name, mark.descriptor.long_name))
    if len(marks) != 1 or talk.info.shown is None:
        known = ", ".join(mark.descriptor.long_name for mark in marks or _marks(talk)) or "none"
        raise BadInput(
            f"the token on {source} knows {len(marks)} keys called {quoted(name[:64])}", f"its keys: {known}"
        )
    if presenter.any_port is None:
        presenter.slots = [
            slot for slot in presenter.slots if os.path.realpath(slot.path) != os.path.realpath(source)
        ]
    leaves, keyring = (NextLeaf(marks[0].descriptor.name, next_leaf),), talk.info.shown.share_set.keyring
    presenter.run(Proposal("key create", next_leaves=leaves, survived=marks, survived_in=keyring))


def _good_shares(paths: tuple[str, ...]) -> list[bytes]:
    shares = [read_share(path) for path in paths]
    result = rtss.combine(shares, names=paths)
    return [share.encode() for at, share in enumerate(shares) if at not in (*result.bad, *result.repeated)]


def _set_survivors_aside(presenter: Presenter) -> tuple[tuple[Mark, ...], bytes]:
    """Old tokens give their keys and marks, with no PIN, and get no share. Returns those, and their keyring."""
    view = Admin(daemon.admin()).current()
    named = {holder.identity for holder in view.named} if view else set()
    marks: list[Mark] = []
    keyrings = set()
    for slot in [
        slot
        for slot in presenter.slots
        if not slot.new and (os.path.exists(slot.path) or not presenter.intent.wait)
    ]:
        with Port(slot.path) as port:
            talk = converse(port)
        if talk.info.records and talk.identity not in named:
            marks += _marks(talk)
            keyrings.add(talk.info.records[0].share_set.keyring)
            note(
                f"token {quoted(talk.info.records[0].holder.label)} is in use: it gives its keys, and gets no share"
            )
            if presenter.intent.wait:
                slot.identity, slot.swapped = (
                    talk.identity,
                    True,
                )  # Other tokens will follow it into this port.
            else:
                presenter.slots.remove(slot)
    if len(keyrings) > 1:
        raise TokenError(
            "those tokens belong to several keyrings", "leave the others out", code="token-in-use"
        )
    return tuple(marks), next(iter(keyrings), b"")


def _marks(talk: Conversation) -> list[Mark]:
    if not talk.info.is_genuine(talk.identity):
        raise TokenError(
            "that token is not one that its keyring enrolled", "leave it out", code="wrong-identity"
        )
    return [Mark(mark.descriptor, mark.mark) for mark in talk.info.keys]
