"""`signer list` and `signer revoke`."""

import click

from leafsign.cli import daemon
from leafsign.cli.output import json_option, say_json, say_table
from leafsign.cli.presenting import Presenter, signer_id, token_options
from leafsign.cli.status import QUICK_SECONDS
from leafsign.cli.token import probe
from leafsign.tokens.port import candidates
from leafsign_core.custody import SHORT_ID
from leafsign_core.errors import BadInput
from leafsign_core.host.options import Group
from leafsign_core.keyring import short
from leafsign_core.terms import Proposal


@click.group(cls=Group)
def signer() -> None:
    """List the machines that tokens give their shares to, and revoke one."""


@signer.command("list")
@click.option("--token", "paths", metavar="PORT", multiple=True, help="[default: those plugged in]")
@daemon.timeout_option(QUICK_SECONDS)
@json_option
def list_signers(paths: tuple[str, ...], as_json: bool) -> None:
    """Show this signer, and those that the tokens have served."""
    report = daemon.any_socket()[1]
    if "signer" not in report:
        raise BadInput("the daemon is older than this `leafsign` command", "upgrade it")
    keyring = report["keyring"] or {"id": None, "revoked_signers": []}
    seen = [talk.info for talk in probe(list(paths) or candidates()).values()]
    ours = [
        info for info in seen if info.shown and keyring["id"] in (None, info.shown.share_set.keyring.hex())
    ]
    states = {short(each): "served by a token" for info in ours for each in info.signers}
    states[report["signer"]["id"][:16]] = "this signer" + ", not certified" * (
        not report["signer"]["certified"]
    )
    revoked = [*keyring["revoked_signers"], *(each.signer.hex() for info in ours for each in info.revoked)]
    states |= dict.fromkeys(revoked, "revoked")
    if as_json:
        say_json([{"id": name, "state": state} for name, state in states.items()])
    else:
        say_table(("SIGNER", "STATE"), states.items())


@signer.command()
@click.argument("target", metavar="ID")
@token_options()
def revoke(presenter: Presenter, target: str) -> None:
    """With a quorum's approval, make sure that no quorum unlocks the signer ID again."""
    presenter.run(Proposal("revoke", revoke=bytes.fromhex(signer_id(target)[: 2 * SHORT_ID])))
