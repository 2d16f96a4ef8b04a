"""`witness drop`."""

import click

from leafsign.cli.presenting import Presenter, token_options
from leafsign_core.host.options import Group
from leafsign_core.terms import Proposal


@click.group(cls=Group)
def witness() -> None:
    """Drop the witness that the keyring's tokens remember."""


@witness.command()
@token_options()
def drop(presenter: Presenter) -> None:
    """With a quorum's approval, let signers unlock with no witness, or adopt another. Needs no etcd."""
    presenter.run(Proposal("witness drop"))
