"""`share export`: the keyring as an offline backup."""

import hashlib
import os
import stat
from pathlib import Path

import click

from leafsign import share_files
from leafsign.ceremony.admin import Admin
from leafsign.cli import daemon, outcome
from leafsign.cli.output import note, say, say_json
from leafsign.cli.presenting import Presenter, token_options
from leafsign.files import read_file
from leafsign_core import codec
from leafsign_core.admin import View
from leafsign_core.errors import BadInput
from leafsign_core.host.options import Command
from leafsign_core.keyring import shown
from leafsign_core.link import kem
from leafsign_core.sharing.rtss import Share
from leafsign_core.terms import EXPORT_CONTEXT, Proposal

_TICKET = ".export-ticket"
_TITLE = b"leafsign ticket 1\n"


@click.command(cls=Command)
@click.option("--out", required=True, metavar="DIR", help="Where the share files go.")
@click.option("--text", is_flag=True, help="Write the form that suits paper.")
@click.option("--each", is_flag=True, help="Every holder runs this, and collects only their own share.")
@token_options()
def export(presenter: Presenter, out: str, text: bool, each: bool) -> None:
    """Back the keyring up as M-of-N share files, with a quorum's approval.

    If holders come later, run this command again to collect the files.
    """
    form = "text" if text else "protected"
    keyring = daemon.admin().json("GET", "/v1/status")["keyring"]
    for other in share_files.SUFFIXES if each else (form,):
        share_files.refuse_existing(out, keyring["shares"] if keyring else 1, other)
    view, paths = (_own_share if each else _all_shares)(presenter, out, form)
    if not paths:
        outcome.report(view, as_json=presenter.as_json)
        note(f"then run this command again to collect the file{'' if each else 's'}")
        return
    if presenter.as_json:
        say_json({**outcome.as_dict(view), "result": {"files": list(map(str, paths))}})
    else:
        for path in paths:
            say(str(path))
    if not each:
        note(f"any {keyring['threshold']} of these files give the master seed with no PIN: part them now")
        return
    note(f"any {keyring['threshold']} holders' files give the master seed with no PIN: keep yours apart")
    for line in outcome.waiting_for(view) if view.state == "open" else ():
        note(line)


def _own_share(presenter: Presenter, out: str, form: str) -> tuple[View, list[Path]]:
    if len(presenter.slots) > 1:
        raise BadInput("with --each nobody handles two shares", "name your own token with --token PORT")
    paths: list[Path] = []

    def collect(share: bytes) -> None:
        paths.extend(share_files.write_shares(out, [Share.parse(share)], form))

    return presenter.open(Proposal("export"), collect=collect), paths


def _all_shares(presenter: Presenter, out: str, form: str) -> tuple[View, list[Path]]:
    # Only whoever has this ticket can read the shares, whichever terminal ends the ceremony.
    ticket = Path(out, _TICKET)
    key = _ticket_key(ticket)
    digest = hashlib.sha256(key.public).digest()
    note(f"ticket {shown(digest)}: holders should see the same in the terms")
    finished = (
        view for view in Admin(daemon.admin()).recent() if view.terms.ticket == digest and view.sealed_export
    )
    view = next(finished, None) or presenter.open(Proposal("export", ticket=key.public))
    if view.state != "done":
        return view, []
    encoded = codec.decode(tuple[bytes, ...], key.decrypt(view.sealed_export, EXPORT_CONTEXT))
    paths = share_files.write_shares(out, [Share.parse(each) for each in encoded], form)
    ticket.unlink()
    return view, paths


def _ticket_key(path: Path) -> kem.PrivateKey:
    if not path.exists():
        share_files.write_private(path.parent, {path.name: _TITLE + kem.new_seed()})
    found = path.lstat()
    if found.st_uid != os.geteuid() or not stat.S_ISREG(found.st_mode):
        raise BadInput(
            f"{path} is not your own ticket, so another user could read the shares", "choose another folder"
        )
    data = read_file(path)
    if not data.startswith(_TITLE) or len(data) != len(_TITLE) + kem.SEED_SIZE:
        raise BadInput(f"{path} is not a ticket that this release knows", "choose another folder")
    return kem.PrivateKey(data[len(_TITLE) :])
