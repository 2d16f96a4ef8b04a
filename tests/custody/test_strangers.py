"""A stranger is another Unix user who has the admin socket, but no share and no PIN."""

import contextlib
import os
import re
import select
import shutil
import socket
import threading

import pytest

from custody.steps import RESHARE, as_json, export, flashes, labels, listed, lose_disk, ports, restore, signs
from leafsign.ceremony import receipts
from support.secrets import found_in, secrets_of
from support.site import PIN, Site
from support.terminal import Terminal, at_terminal, attend
from support.users import User


@pytest.fixture
def stranger(site):
    return User(site.init("10/2"))


def test_stranger_gets_no_share_of_a_backup_that_is_being_restored(site, stranger):
    public_key, command = site.client.public_key(), restore(export(site, 0, 1))
    lose_disk(site).run(*command, *site.tokens(new=[3]))
    before = flashes(site, 4, 5)
    guess = site.file("guess", b"AAAA-BBBB-CCCC-DDDD\n")
    assert "need its code" in stranger.run("join", *stranger.tokens(4, 5), status=4).stderr
    assert (
        "not its code" in stranger.run("join", *stranger.tokens(4, 5), "--code-file", guess, status=4).stderr
    )
    assert flashes(site, 4, 5) == before
    assert len(as_json(stranger, "status")["ceremony"]["recipients"]) == 1
    site.run(*command, *site.tokens(new=[3, 6, 7]))
    signs(site, public_key, 3, 7)


def test_backup_is_dealt_to_other_users_tokens_only_once_its_opener_has_seen_them(site, stranger):
    colleague, public_key = stranger, site.client.public_key()
    command = restore(export(site, 0, 1), shares=2)
    code = as_json(lose_disk(site), *command, *site.tokens(new=[3]))["code"]
    before = flashes(site, 3, 4)
    join = ["join", *colleague.tokens(4), "--code-file", site.file("code", code.encode())]
    assert "must approve the list of tokens" in colleague.run(*join, "--label", "Bob").stdout
    assert flashes(site, 3, 4) == before
    screen = at_terminal(site, ["join"], ("[y/N]", "n"), status=2)
    assert re.search(r'share 2 to token \w+, named by user "[^"]+": "Bob"', screen)
    colleague.run(*join)
    assert flashes(site, 3, 4) == before
    at_terminal(site, ["join"], ("[y/N]", "y"))
    colleague.run(*join)
    site.run("join", *site.tokens(3))
    signs(site, public_key, 3, 4)


def test_reshare_never_joins_one_that_names_other_tokens(site, stranger):
    stranger.run(*RESHARE, *stranger.tokens(new=(3, 4)), *labels("bob", "carol"))
    before = flashes(site, *range(8))
    command = [*RESHARE, *site.tokens(0, 1, new=(5, 6, 7)), *labels("alice", "bob", "carol")]
    assert "opened this ceremony" in site.run(*command, status=4).stderr
    # Nor does it help the stranger to hand the code out.
    code = site.file("code", as_json(stranger, *RESHARE)["code"].encode())
    assert "other new holders" in site.run(*command, "--code-file", code, status=2).stderr
    assert flashes(site, *range(8)) == before
    assert len(as_json(site, "status")["ceremony"]["recipients"]) == 2
    site.run("cancel")
    site.run(*command)
    assert [each["standing"] for each in listed(site, 3, 4, 5, 6, 7)] == [None] * 2 + ["current"] * 3


def test_stranger_cannot_name_a_token_in_an_operators_reshare(site, stranger):
    code = as_json(site, *RESHARE, *site.tokens(0, 1, new=[5]))["code"]
    for command in (["join"], RESHARE):
        refused = stranger.run(*command, *stranger.tokens(new=(3, 4)), status=4)
        assert code not in refused.stdout + refused.stderr
    assert code not in stranger.run("status", "--json").stdout + str(site.records())
    assert as_json(stranger, *RESHARE)["code"] is None
    assert len(as_json(site, "status")["ceremony"]["recipients"]) == 1


def test_unattended_join_never_approves_a_strangers_export(site, stranger):
    command = ["share", "export", "--out", stranger.home / "loot"]
    stranger.run(*command)
    before = flashes(site, 0, 1)
    refused = site.run("join", *site.tokens(0, 1), status=4).stderr
    assert "export the master seed" in refused and "leafsign cancel" in refused
    assert "another ceremony is open" in site.run("unlock", *site.tokens(0, 1), status=2).stderr
    screen = at_terminal(site, ["join", *ports(site, 0)], ("code, from user", ""), status=4)
    assert "PIN for" not in screen and flashes(site, 0, 1) == before
    stranger.run(*command)
    assert not list(stranger.home.glob("loot/share-*"))


def test_stranger_cannot_have_holders_lease_away_a_key(site, stranger):
    stranger.run("unlock", "--signatures", 1024)
    for command in ("join", "unlock"):
        site.run(command, *site.tokens(0, 1), status=4)
    assert site.key()["next_leaf"] == 0
    site.run("cancel")
    stranger.run("unlock")  # Proposing a small lease is anyone's right.
    assert "unlocked" in site.run("join", *site.tokens(0, 1)).stdout


def test_other_users_take_part_with_the_openers_code(site, stranger):
    bob, carol, public_key = stranger, User(site, 4243), site.client.public_key()
    opened = site.run("reshare", "--threshold", 2, "--shares", 2, *site.tokens(new=(0, 3)))
    line, code = re.search(r"(code: (\S+).*)", opened.stderr).groups()
    saved = site.file("code", f"{line.lower()}\r\n".encode("utf-16"))
    with (
        Terminal(site, "join", "--wait", *ports(site, 0)) as first,
        Terminal(site, "join", "--wait", *ports(bob, 1), "--code-file", saved, user=bob) as second,
        Terminal(site, "join", "--wait", *ports(carol, 3), user=carol) as third,
    ):
        third.answer("code, from user", code[:-1])
        assert "not this ceremony's code" in third.answer("code, from user", code.replace("-", " "))
        assert attend(first, second, third) == [1, 1, 2]
        assert code not in second.screen + third.screen
    signs(site, public_key, 0, 3)
    site.run("unlock", "--signatures", 512)
    assert "not its code" in bob.run("join", *bob.tokens(3), "--code-file", saved, status=4).stderr


@contextlib.contextmanager
def recorded(site):
    """The site's commands go through a socket of our own. Yields all that crosses it, either way."""
    crossed, stop, real = bytearray(), threading.Event(), site.env["LEAFSIGN_ADMIN_SOCKET"]

    def pump():
        peers = {}
        while not stop.is_set():
            for ready in select.select([listener, *peers], [], [], 0.05)[0]:
                if ready is listener:
                    near, far = listener.accept()[0], socket.socket(socket.AF_UNIX)
                    far.connect(real)
                    peers |= {near: far, far: near}
                elif ready in peers and (data := ready.recv(1 << 16)):
                    crossed.extend(data)
                    peers[ready].sendall(data)
                elif ready in peers:
                    peers.pop(other := peers.pop(ready)).close()
                    other.close()
        for each in peers:
            each.close()

    with socket.create_server(str(site.folder / "proxy.sock"), family=socket.AF_UNIX) as listener:
        site.env["LEAFSIGN_ADMIN_SOCKET"] = listener.getsockname()
        thread = threading.Thread(target=pump)
        thread.start()
        try:
            yield crossed
        finally:
            stop.set()
            thread.join()
            os.unlink(listener.getsockname())
            site.env["LEAFSIGN_ADMIN_SOCKET"] = real


def test_copy_of_the_keyring_file_gets_neither_a_share_nor_a_pin(site):
    secrets, before = secrets_of(site.init("10/2")), flashes(site, 0, 1)
    with Site(site.rack) as thief:
        thief.state.mkdir(0o700)
        shutil.copy(site.state / "keyring", thief.state)
        with recorded(thief.start()) as crossed:
            assert "not certified" in thief.run("unlock", *site.tokens(0, 1), status=4).stderr
            thief.run(*RESHARE, *site.tokens(0, 1, new=(0, 1, 2)), status=4)
        assert crossed and found_in(crossed, secrets) == []
        assert thief.status()["locked"] and "not certified" in thief.run("status").stdout
    assert flashes(site, 0, 1) == before


def test_no_pin_and_no_share_crosses_the_admin_socket(site):
    secrets = secrets_of(site.init("10/2"))
    with recorded(site) as crossed:
        site.run("unlock", *site.tokens(0, 1))
        site.run("token", "check", *site.tokens(2))
        site.run(*RESHARE, *site.tokens(0, 1, new=(0, 1, 3)))
    assert b"/visits" in crossed and found_in(crossed, secrets) == []


def test_join_gives_no_share_to_a_new_signer_that_its_holder_did_not_name(site, stranger):
    public_key, before = site.client.public_key(), flashes(site, 0, 1)
    opened = as_json(lose_disk(site), "recover")
    # The receipt is all that tells `join` that this user, and not just the signer, says who opened it.
    receipts.remove(site.open_ceremony().terms)
    assert "did not name it" in site.run("join", *site.tokens(0), status=4).stderr
    assert "PIN for" not in at_terminal(site, ["join", *ports(site, 0)], ("[y/N]", "n"), status=4)
    assert "another signer" in site.run("join", *site.tokens(0), "--signer", "0" * 16, status=2).stderr
    stranger.run("join", *stranger.tokens(1), "--signer", opened["signer"], status=4)
    assert flashes(site, 0, 1) == before
    screen = at_terminal(site, ["join", *ports(site, 0)], ("[y/N]", "y"), ("PIN for", PIN))
    assert f"Nothing certifies signer {opened['signer'][:16]}" in screen
    assert "recovered" in site.run("join", *site.tokens(1), "--signer", opened["signer"][:16]).stdout
    signs(site, public_key, 1, 2)
