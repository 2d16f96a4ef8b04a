"""A stranger who has got a holder to use their socket, or their folder."""

import os
import sys

from custody.steps import as_json, flashes
from support import relay
from support.command import leafsign, running
from support.site import wait_until
from support.users import User


def test_relay_cannot_pass_a_strangers_export_off_as_the_holders_own(site):
    stranger = User(site.init("10/2"))
    stranger.run("share", "export", "--out", "loot")
    theirs, before = stranger.home / "admin.sock", flashes(site, 0, 1)
    with running([*stranger.prefix(), sys.executable, relay.__file__, theirs, site.admin_socket]):
        wait_until(theirs.exists)
        refused = leafsign("join", *site.tokens(0, 1), env={"LEAFSIGN_ADMIN_SOCKET": str(theirs)}, status=4)
    assert "need its code" in refused.stderr and flashes(site, 0, 1) == before


def test_export_is_never_encrypted_to_a_ticket_that_another_user_planted(site):
    stranger = User(site.init("10/2"))
    stranger.run("share", "export", "--out", "safe")
    site.run("cancel")
    assert os.listdir(stranger.home / "safe") == [".export-ticket"]
    refused = site.run("share", "export", "--out", stranger.home / "safe", *site.tokens(0, 1), status=2)
    assert "not your own ticket" in refused.stderr and as_json(site, "status")["ceremony"] is None
