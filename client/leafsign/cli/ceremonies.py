"""`init`, `unlock`, `reshare`, `join` and `cancel`."""

import click

from leafsign import relay, wire
from leafsign.cli.output import say, warn
from leafsign.cli.presenting import Presenter, key_options, key_terms, set_options, set_terms, token_options
from leafsign_core.errors import BadInput
from leafsign_core.terms import Terms


@click.command()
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
    new_set = set_terms(threshold, shares, minority, holders, len(presenter.tokens))
    presenter.report(presenter.open(Terms("init", new_set, key_terms("default", params, hash_, preset))))


@click.command()
@click.option("--key", "keys", metavar="NAME", multiple=True, help="[default: every key]")
@click.option(
    "--signatures", type=click.IntRange(1, 1 << 200), metavar="N", help="Allow exactly N for each key."
)
@token_options()
def unlock(presenter: Presenter, keys: tuple[str, ...], signatures: int | None) -> None:
    """Allow a bounded number of signatures, or join the unlock that is open."""
    presenter.report(presenter.open(Terms("unlock", keys=tuple(sorted(set(keys))), signatures=signatures)))


@click.command()
@set_options()
@token_options(new_tokens=True, labels=True)
def reshare(presenter: Presenter, threshold: int, shares: int, minority: bool, holders: str | None) -> None:
    """Move the keyring to a new M, N and set of tokens. No public key changes.

    Name a token that stays with both --token and --new-token. After a crash, run the same command again.
    """
    receiving = sum(bool(token.new) for token in presenter.tokens)
    presenter.report(
        presenter.open(Terms("reshare", set_terms(threshold, shares, minority, holders, receiving)))
    )


@click.command()
@token_options(new_tokens=True, labels=True)
def join(presenter: Presenter) -> None:
    """Present a token to the open ceremony."""
    view = relay.current(wire.admin())
    if view is None:
        raise BadInput("no ceremony is open", "open one, such as `leafsign unlock`", code="no-ceremony")
    presenter.report(presenter.join(view))


@click.command()
def cancel() -> None:
    """End the open ceremony, and wipe what it has gathered."""
    admin = wire.admin()
    if view := relay.current(admin):
        view = admin.json("DELETE", f"/v1/ceremonies/{view['id']}")
        for notice in view["notices"]:
            warn(notice)
    say(f"{view['state']}: {view['terms']}" if view else "no ceremony is open")
