"""`recover`: from tokens or, as the last resort, from backup shares."""

import re

import click

from leafsign.cli.presenting import Presenter, set_options, set_terms, token_options
from leafsign.share_files import read_share
from leafsign_core.errors import BadInput
from leafsign_core.terms import NextLeaf, Terms


@click.command()
@click.option("--backup", metavar="SHARE", multiple=True, help="A file of `leafsign share export`; give M.")
@click.option(
    "--next-leaf", metavar="KEY=N", multiple=True, help="With --backup: each key's lowest safe leaf."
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
    """Rebuild a lost or damaged state folder from a quorum of tokens.

    With --backup, for when no quorum is left: deal the backup's keyring to N blank tokens.
    """
    if not backup:
        if next_leaf or threshold or shares or holders or any(token.new for token in presenter.tokens):
            raise BadInput("those options go with --backup", "tokens know their own marks; give only --token")
        presenter.report(presenter.open(Terms("recover")))
        return
    if threshold is None or shares is None:
        raise BadInput(
            "a backup goes to new tokens", "add --threshold M --shares N and a --new-token for each"
        )
    leaves = tuple(map(_next_leaf, next_leaf))
    if len({each.key for each in leaves}) != len(leaves):
        raise BadInput("--next-leaf names a key twice", "give each key once")
    new_set = set_terms(threshold, shares, minority, holders, len(presenter.tokens))
    terms = Terms("restore", new_set, next_leaves=leaves)
    presenter.report(presenter.open(terms, [read_share(path).encode() for path in backup]))


def _next_leaf(text: str) -> NextLeaf:
    if match := re.fullmatch(r"([^=]+)=([0-9]{1,9})", text.strip()):
        return NextLeaf(match[1], int(match[2]))
    raise BadInput(f"cannot read --next-leaf {text!r}", "write KEY=N with digits only, as in default=4096")
