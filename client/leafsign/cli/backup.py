"""`share export`: the keyring as an offline backup."""

import hashlib
import os
from pathlib import Path

import click

from leafsign import share_files, wire
from leafsign.cli.output import note, say, say_json
from leafsign.cli.presenting import Presenter, public_view, token_options
from leafsign.files import read_file
from leafsign_core import codec
from leafsign_core.errors import BadInput
from leafsign_core.keyring import short
from leafsign_core.link import kem
from leafsign_core.sharing.rtss import Share
from leafsign_core.terms import EXPORT_CONTEXT, Terms

_TICKET = ".export-ticket"
_TITLE = b"leafsign ticket 1\n"


@click.command()
@click.option("--out", required=True, metavar="DIR", help="Where the share files go.")
@click.option("--text", is_flag=True, help="Write the form that suits paper.")
@token_options()
def export(presenter: Presenter, out: str, text: bool) -> None:
    """Back the keyring up as M-of-N share files, with a quorum's approval.

    If holders come later, with `leafsign join`, run this command again to collect the files.
    """
    form, admin = "text" if text else "protected", wire.admin()
    keyring = admin.json("GET", "/v1/status")["keyring"]
    share_files.refuse_existing(out, keyring["shares"] if keyring else 1, form)
    # Only whoever has this ticket can read the shares, whichever terminal ends the ceremony.
    ticket = Path(out, _TICKET)
    key = _ticket_key(ticket)
    recipient = key.public.hex()
    note(f"ticket {short(hashlib.sha256(key.public).digest())}: holders should see the same in the terms")
    finished = (
        view for view in admin.json("GET", "/v1/ceremonies") if view["result"].get("recipient") == recipient
    )
    view = next(finished, None) or presenter.open(
        Terms("export", recipient=recipient, destination=os.path.abspath(out))
    )
    if view["state"] != "done":
        presenter.report(view)
        note("then run this command again to collect the files")
        return
    encoded = codec.decode(
        tuple[bytes, ...], key.decrypt(bytes.fromhex(view["result"]["sealed"]), EXPORT_CONTEXT)
    )
    shares = [Share.parse(each) for each in encoded]
    paths = [str(path) for path in share_files.write_shares(out, shares, form)]
    ticket.unlink()
    if presenter.as_json:
        say_json({**public_view(view), "result": {"files": paths}})
    else:
        for path in paths:
            say(path)
    note(f"any {shares[0].threshold} of these files give the master seed with no PIN: part them now")


def _ticket_key(path: Path) -> kem.PrivateKey:
    if not path.exists():
        share_files.write_private(path.parent, {path.name: _TITLE + kem.new_seed()})
    data = read_file(path)
    if not data.startswith(_TITLE) or len(data) != len(_TITLE) + kem.SEED_SIZE:
        raise BadInput(f"{path} is not a ticket that this release knows", "choose another folder")
    return kem.PrivateKey(data[len(_TITLE) :])
