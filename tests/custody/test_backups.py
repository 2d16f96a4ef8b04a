"""Backups lose no key, and a ceremony that was abandoned costs nothing and gives nothing away."""

from dataclasses import replace

import pytest

from custody.steps import export, flashes, listed, lose_disk, ports, reshare_until, restore, signs
from leafsign_core.errors import LeafsignError
from leafsign_core.link import kem
from leafsign_core.sharing import rtss
from leafsign_token.flash import PinKey
from support.secrets import flash_of, secrets_of
from support.site import PIN, Site
from support.terminal import at_terminal


@pytest.fixture
def late_key(site):
    """A backup, and the public key of "boot", which was made and used after it. Then the disk is lost."""
    files = export(site.init("10/2"), 0, 1)
    site.create("boot", "10/2")
    site.unlock(8, keys=("boot",))
    public_key = site.client.public_key("boot")
    lose_disk(site)
    return files, public_key


def test_restore_takes_a_key_made_after_the_backup_from_a_surviving_token(site, late_key):
    files, public_key = late_key
    tokens, survivor = site.tokens(0, new=(3, 4, 5)), flashes(site, 0)
    assert "--next-leaf boot=N" in site.run(*restore(files), *tokens, status=2).stderr
    assert "known to be spent" in site.run(*restore(files, default=0, boot=7), *tokens, status=2).stderr
    assert '"boot"' in site.run(*restore(files, default=0, boot=8), *tokens).stdout
    assert flashes(site, 0) == survivor
    signs(site, public_key, 3, 5, key="boot")
    assert site.key("boot")["next_leaf"] == 9


def test_key_that_a_restore_missed_comes_back_from_a_token_found_later(site, late_key):
    files, public_key = late_key
    site.run(*restore(files), *site.tokens(new=(3, 4, 5)))
    assert "leafsign key recover boot" in site.run("token", "info", *ports(site, 0)).stderr
    screen = at_terminal(site, ["token", "reset", *ports(site, 0)], ("[y/N]", "n"), status=2)
    assert 'it knows key "boot"' in screen.split("[y/N]")[0]
    source = ["--from", *site.rack.ports(0), *site.tokens(3, 4)]
    assert "boot" in site.run("key", "recover", "root", "--next-leaf", 20, *source, status=2).stderr
    assert (
        "known to be spent" in site.run("key", "recover", "boot", "--next-leaf", 7, *source, status=2).stderr
    )
    said = site.run("key", "recover", "boot", "--next-leaf", 20, *source).stdout
    assert said.startswith('recovered key "boot"')
    lose_disk(site).run("recover", *site.tokens(4, 5))
    signs(site, public_key, 4, 5, key="boot")
    assert site.key("boot")["next_leaf"] == 21


def test_holders_who_come_in_turn_each_collect_only_their_own_backup_share(site):
    public_key, command = site.init("10/2").client.public_key(), ["share", "export", "--each", "--out"]
    assert "nobody handles two" in site.run(*command, "both", *site.tokens(0, 1), status=2).stderr
    assert "run this command again" in site.run(*command, "safe0", *site.tokens(0)).stderr
    assert "share export --each" in site.run("join", *site.tokens(1), status=2).stderr
    assert not list(site.folder.glob("safe*/*"))
    files = [site.run(*command, "safe1", *site.tokens(1)).stdout.strip()]
    assert "already exists" in site.run(*command, "safe1", *site.tokens(0), status=2).stderr
    files += site.run(*command, "safe0", "--text", *site.tokens(0)).stdout.split()
    assert files == ["safe1/share-2.rtss", "safe0/share-1.txt"]
    assert "2 of 3 backup shares were collected, which is enough" in site.run("cancel").stderr
    lose_disk(site).run(*restore(files), *site.tokens(new=(3, 4, 5)))
    signs(site, public_key, 3, 4)


def test_abandoned_restore_does_not_displace_the_working_set(site):
    public_key, files = site.init("10/2").client.public_key(), export(site, 0, 1)
    with Site(site.rack) as drill:
        drill.start().run(*restore(files), *site.tokens(new=[3]))
        for number in (4, 5):
            drill.run("join", *site.tokens(number))
        drill.run("cancel")
    stray = next(number for number in (3, 4, 5) if listed(site, number)[0]["state"] == "ready")
    site.run("unlock", *site.tokens(stray), status=None)
    site.run("cancel")
    signs(site, public_key, 0, 1)
    lose_disk(site).run("recover", *site.tokens(stray))
    assert "recovered" in site.run("join", *site.tokens(1, 2)).stdout
    signs(site, public_key, 0, 2)


def test_shares_staged_by_an_abandoned_reshare_do_not_give_the_seed(site):
    seed = secrets_of(site.init("10/2"))["master seed"]
    reshare_until(site, lambda _: listed(site, 4)[0]["state"] == "staged", (0, 1), (3, 4, 5))
    said = site.run("cancel").stderr
    vaults = [flash_of(site, number).contents.vault for number in (3, 4)]
    staged = [share for vault in vaults for share in PinKey(PIN, vault.stretch).open(vault).values()]
    assert len(staged) == 2
    # As they are, and with the 16 bytes of an authentication tag cut off.
    for cut in (None, -16):
        with pytest.raises(LeafsignError):
            assert rtss.combine([rtss.Share.parse(share[:cut]) for share in staged]).secret != seed
    with Site(site.rack) as elsewhere:
        tried = elsewhere.start().run("recover", *site.tokens(3, 4), status=None)
        assert elsewhere.status()["keyring"] is None, tried
    assert "stay sealed" in said
    signs(site, site.client.public_key(), 0, 2)


def test_pin_never_goes_to_a_token_that_is_not_on_record(site):
    lose_disk(site.init("10/2")).run("recover", *site.tokens(0, 1))
    # It shows all that the third token shows, which the recovered disk has never met.
    site.rack.unplug(2)
    flash = flash_of(site, 2)
    flash.write(replace(flash.contents, identity_seed=kem.new_seed()))
    wrong = [*ports(site, 2), "--pin-file", site.file("wrong", b"never sent")]
    for command in (["unlock"], ["recover"], ["token", "check"]):
        said = site.run(*command, *wrong, status=7).stderr
        assert listed(site, 2)[0]["tries"] == 5 and "enrolled" in said
    site.stop()
    assert "PIN for" not in at_terminal(site, ["token", "change-pin", *ports(site, 2)], status=7)
