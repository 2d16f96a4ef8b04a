"""`init`, `unlock`, `reshare`, `join` and `cancel`."""

import time

import click

from leafsign.ceremony import receipts
from leafsign.ceremony.admin import Admin
from leafsign.cli import daemon, outcome
from leafsign.cli.output import json_option, note, say, say_json, warn
from leafsign.cli.presenting import Presenter, token_options
from leafsign.cli.proposing import key_options, new_key, new_set, set_options
from leafsign_core import wording
from leafsign_core.admin import View
from leafsign_core.errors import BadInput, TokenError
from leafsign_core.host.options import Command
from leafsign_core.terms import Proposal

OPENING_SECONDS = 1800


@click.command(cls=Command)
@set_options()
@key_options
@token_options(labels=True)
def init(
    presenter: Presenter,
    threshold: int,
    shares: int,
    minority: bool,
    holders: str | None,
    params: str | None,
    hash_: str | None,
    preset: str | None,
) -> None:
    """Make a keyring with the key "default", and share it among N blank tokens."""
    sharing = new_set(threshold, shares, minority, holders, len(presenter.slots))
    presenter.run(Proposal("init", sharing, new_key("default", params, hash_, preset)))


@click.command(cls=Command)
@click.option("--key", "keys", metavar="NAME", multiple=True, help="[default: every key]")
@click.option(
    "--signatures", type=click.IntRange(1, 1 << 200), metavar="N", help="Allow exactly N for each key."
)
@token_options()
def unlock(presenter: Presenter, keys: tuple[str, ...], signatures: int | None) -> None:
    """Allow a bounded number of signatures, or join the unlock that is open."""
    presenter.run(Proposal("unlock", keys=tuple(sorted(set(keys))), signatures=signatures))


@click.command(cls=Command)
@set_options()
@token_options(new_tokens=True, labels=True)
def reshare(presenter: Presenter, threshold: int, shares: int, minority: bool, holders: str | None) -> None:
    """Move the keyring to a new M, N and set of tokens. No public key changes.

    Name a token that stays with both --token and --new-token. After a crash, run the same command again.
    """
    receiving = sum(bool(slot.new) for slot in presenter.slots)
    presenter.run(Proposal("reshare", new_set(threshold, shares, minority, holders, receiving)))


@click.command(cls=Command)
@token_options(new_tokens=True, labels=True)
def join(presenter: Presenter) -> None:
    """Present a token to the open ceremony. With --wait, to the next one if none is open."""
    view = _open_ceremony(wait=presenter.intent.wait)
    if view.terms.purpose == "export" and not view.terms.ticket:
        raise BadInput(
            "in this export each holder collects a backup share",
            "run `leafsign share export --each --out DIR`",
        )
    if not (presenter.slots or presenter.intent.wait or (view.awaits_opener and view.yours)):
        raise TokenError("no token is plugged in", "name its port with --token PORT", code="no-port")
    outcome.report(presenter.join(view), as_json=presenter.as_json, with_code=False)


def _open_ceremony(*, wait: bool) -> View:
    admin, deadline = Admin(daemon.admin()), time.monotonic() + OPENING_SECONDS * wait
    if (view := admin.current()) is None and wait:
        note("waiting for a ceremony to open")
    while view is None and time.monotonic() < deadline:
        time.sleep(0.2)
        view = admin.current()
    if view is None:
        raise BadInput("no ceremony is open", "open one, such as `leafsign unlock`", code="no-ceremony")
    return view


@click.command(cls=Command)
@daemon.timeout_option()
@json_option
def cancel(as_json: bool) -> None:
    """End the open ceremony, wipe what it has gathered, and say what that wasted."""
    admin = Admin(daemon.admin())
    if (view := admin.current()) is None:
        say_json({"ceremony": None, "left_behind": []}) if as_json else say("no ceremony is open")
        return
    view = admin.cancel(view.id)
    receipts.remove(view.terms)
    for notice in view.notices:
        warn(notice)
    if as_json:
        say_json({"ceremony": outcome.as_dict(view), "left_behind": view.left_behind})
    else:
        say(f"{view.state}: {wording.headline(view.terms)}")
    if view.state == "cancelled" and not any(text.startswith("wasted") for text in view.left_behind):
        note("no leaf was wasted")
