import json
import os
import unicodedata
from dataclasses import replace

from leafsign_core.link import kem
from leafsign_core.storage import Folder
from leafsign_token.flash import Flash, PinKey
from support.secrets import flash_of
from support.site import PIN, Site
from support.terminal import at_terminal


def test_wrong_pins_count_down_across_power_cuts_and_block(site):
    site.init()
    wrong = site.file("wrong", b"guess")
    for left in ("4 tries left", "3 tries left", "2 tries left"):
        said = site.run("unlock", "--token", *site.rack.ports(0), "--pin-file", wrong, status=7).stderr
        assert 'token "holder 1"' in said and left in said
        site.rack.unplug(0)
    dialogue = (("(2 tries left), to unlock: ", "guess"), ("(1 try left), to unlock: ", "guess"))
    assert "blocked" in at_terminal(site, ["unlock", *site.tokens(0)[:2]], *dialogue, status=7)
    site.rack.unplug(0)
    assert "blocked" in site.run("unlock", *site.tokens(0), status=7).stderr
    assert "blocked" in site.run("token", "info", *site.tokens(0)[:2]).stdout
    site.unlock(tokens=(1, 2))


def test_pin_is_the_same_however_it_was_composed_or_saved(site):
    pin, port = "clé de fête", site.init().tokens(0)[:2]
    site.run("token", "change-pin", *site.tokens(0), "--new-pin-file", site.file("new", pin.encode()))
    for data in (
        (unicodedata.normalize("NFD", pin) + "\n").encode(),
        (pin + "\r\n").encode("utf-8-sig"),
        f"\r\n{pin} \r\n\r\n".encode("utf-16"),
    ):
        site.run("token", "check", *port, "--pin-file", site.file("saved", data))
    for data, cause in (
        (pin.encode("cp1252"), "not UTF-8"),
        (b"one1\ntwo2\n", "2 lines"),
        (b"12\n", "4 to 256"),
    ):
        assert (
            cause
            in site.run("token", "check", *port, "--pin-file", site.file("bad", data), status=None).stderr
        )
    assert "4 tries left" in site.run("token", "check", *site.tokens(0), status=7).stderr


def tamper(site, number, change):
    """As a holder could who has the PIN, and root on the token's machine."""
    site.rack.unplug(number)
    flash = flash_of(site, number)
    key = flash.log_in(PIN)
    contents = change(flash.contents, key)
    flash.reset()
    forged = Flash(Folder(os, str(site.rack.folder)), "forged")
    forged.write(replace(contents, vault=PinKey(PIN).seal(key.open(contents.vault))))
    (site.rack.folder / "forged").rename(site.rack.flash(number))
    flash_of(site, number).log_in(PIN)  # With a TPM, this finishes its move back in.


def with_a_wrong_share(contents, key):
    shares = {name: share[:-1] + bytes([share[-1] ^ 1]) for name, share in key.open(contents.vault).items()}
    return replace(contents, vault=key.seal(shares))


def test_check_proves_a_share_and_unlocks_nothing(site):
    site.init()
    for number in range(3):
        assert (
            "checked against the daemon's record" in site.run("token", "check", *site.tokens(number)).stdout
        )
    assert site.status()["locked"] and site.key()["next_leaf"] == 0
    tamper(site, 0, with_a_wrong_share)
    assert "does not hold its share" in site.run("token", "check", *site.tokens(0), status=7).stderr
    site.stop()
    assert "signature of keyring" in site.run("token", "check", *site.tokens(1)).stdout


def test_bad_share_is_named_on_arrival_and_spoils_nothing(site):
    tamper(site.init(), 0, with_a_wrong_share)
    site.run("unlock", *site.tokens(1))
    assert 'token "holder 1" gave a wrong share' in site.run("join", *site.tokens(0), status=7).stderr
    assert "unlocked" in site.run("join", *site.tokens(2)).stdout


def test_token_with_another_identity_is_refused_before_its_pin(site):
    tamper(site.init(), 0, lambda contents, _: replace(contents, identity_seed=kem.new_seed()))
    wrong = ["--token", *site.rack.ports(0), "--pin-file", site.file("wrong", b"never sent")]
    assert "not the token that was enrolled" in site.run("unlock", *wrong, status=7).stderr
    assert flash_of(site, 0).contents.info.tries == 5


def test_list_probes_only_named_ports_and_one_plugged_token_is_used(site):
    site.init()
    assert "no tokens found" in site.run("token", "list").stderr
    (site.folder / "plugged-a").symlink_to(site.rack.ports(1)[0])
    assert "holder 2" in site.run("token", "info").stdout
    assert "1 more token is needed" in site.run("unlock", "--pin-file", site.rack.pin_file).stdout
    (site.folder / "plugged-b").symlink_to(site.rack.ports(3)[0])
    listed = json.loads(site.run("token", "list", "--json").stdout)
    assert [(each["label"], each["state"]) for each in listed] == [("holder 2", "ready"), (None, "blank")]
    assert "2 tokens are plugged in" in site.run("token", "info", status=7).stderr


def test_init_never_overwrites_a_token_in_use_and_reset_asks_first(site):
    site.init()
    before = site.rack.flash(2).read_bytes()
    with Site(site.rack) as other:
        init = ["init", "--threshold", 2, "--shares", 2, "--params", "5/2", *site.tokens(3, 2)]
        assert "is in use" in other.start().run(*init, status=7).stderr
        assert not flash_of(site, 3).contents.info.has_pin
        reset = ["token", "reset", *site.tokens(2)[:2]]
        assert "--yes" in site.run(*reset, status=2, start_new_session=True).stderr
        at_terminal(site, reset, ('"holder 3"', "n"), status=2)
        assert site.rack.flash(2).read_bytes() == before
        at_terminal(site, reset, ("[y/N]", "y"))
        other.run(*init)
    assert "another keyring" in site.run("unlock", *site.tokens(2), status=7).stderr
    assert "is blank" in site.run("unlock", *site.tokens(4), status=7).stderr
