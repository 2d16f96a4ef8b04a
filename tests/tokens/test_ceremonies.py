"""Ceremonies as holders meet them."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor

import leafsign
from support.checker import Checker
from support.site import PIN, Site, wait_until
from support.terminal import at_terminal

INIT = ["init", "--threshold", 2, "--shares", 3, "--params", "10/2"]


def one_port(site, number):
    """The same port, with this token in it."""
    link = site.folder / "usb"
    link.unlink(missing_ok=True)
    link.symlink_to(site.rack.ports(number)[0])
    return link


def through_one_port(site, command, order, new=()):
    """Holders take turns, in this order, until the ceremony is done."""
    for turn, number in enumerate(order * 6):
        role = "--new-token" if number in new else "--token"
        options = [role, one_port(site, number), "--pin-file", site.rack.pin_file, "--json"]
        if json.loads(site.run(*(["join"] if turn else command), *options).stdout)["state"] == "done":
            return turn + 1
    raise AssertionError("the ceremony never ended")


def test_every_ceremony_works_through_one_port(site):
    assert through_one_port(site, INIT, [0, 1, 2]) == 3
    assert through_one_port(site, ["key", "create", "boot", "--params", "5/2"], [2, 0]) == 2
    through_one_port(site, ["reshare", "--threshold", 2, "--shares", 2], [3, 1, 0], new=[3, 1])
    site.stop()
    shutil.rmtree(site.state)
    assert through_one_port(site.start(), ["recover"], [3, 1]) == 2
    assert through_one_port(site, ["unlock"], [1, 3]) == 2
    assert site.client.sign(b"image", "boot")
    for older in (0, 2):
        assert "older set" in site.run("unlock", *site.tokens(older), status=7).stderr


def test_several_terminals_take_part_at_once(site):
    for command, numbers in ((INIT, (0, 1, 2)), (["unlock"], (0, 2))):
        site.run(*command)
        with ThreadPoolExecutor() as terminals:
            list(terminals.map(lambda options: site.run("join", *options), [site.tokens(n) for n in numbers]))
    assert site.status()["state"] == "unlocked" and len(set(site.status()["keyring"]["holders"])) == 3


def test_holder_sees_purpose_terms_and_company_before_typing_a_pin(site):
    site.run(*INIT, *site.tokens(0, 1), "--label", "Release team", "--label", "Sécurité")
    screen = at_terminal(site, ["join", *site.tokens(2)[:2]], ("New PIN", PIN), ("again", PIN))
    assert "make a new keyring" in screen.split("New PIN")[0]
    site.run("unlock", "--signatures", 9, *site.tokens(0))
    screen = at_terminal(site, ["join", *site.tokens(1)[:2]], ('PIN for "Sécurité"', PIN))
    before = screen.split("PIN for")[0]
    assert 'allowing 9 signatures with key "default"' in before and 'joined: "Release team"' in before
    assert PIN not in screen and "unlocked" in screen


def test_far_ahead_token_can_be_confirmed_at_the_prompt(site):
    site.init("5/2")
    backup = (site.state / "keyring").read_bytes()
    site.unlock(8)
    site.stop()
    (site.state / "keyring").write_bytes(backup)
    dialogue = (("Skip those leaves?", "y"), ("PIN for", PIN), ("PIN for", PIN))
    assert "skips 8 of 32" in at_terminal(site.start(), ["unlock", *site.tokens(0, 1)[:4]], *dialogue)
    assert site.key()["next_leaf"] == 12


def test_same_token_twice_counts_once_and_terms_cannot_be_swapped(site):
    site.init().run("unlock", "--signatures", 3, *site.tokens(0))
    assert "already been counted" in site.run("join", *site.tokens(0)).stderr
    assert (
        "another ceremony is open" in site.run("unlock", "--signatures", 99, *site.tokens(1), status=2).stderr
    )
    assert "1 more token is needed" in site.run("status").stdout and site.status()["locked"]
    assert "for 3 signatures" in site.run("unlock", *site.tokens(1)).stdout


def test_cancel_and_deadline_wipe_what_was_gathered(site):
    site.init().run("unlock", *site.tokens(0))
    assert site.run("cancel").stdout.startswith("cancelled")
    assert "no ceremony is open" in site.run("join", *site.tokens(1), status=2).stderr
    site.config.write_text("[limits]\nceremony_seconds = 4\n")
    assert "1 more token" in site.restart().run("unlock", *site.tokens(1)).stdout
    wait_until(lambda: site.records("ceremony")[-1]["state"] == "expired")
    site.reload("")
    assert "1 more token" in site.run("unlock", *site.tokens(0)).stdout


def test_cancel_stops_a_tall_tree(site):
    site.init()
    with ThreadPoolExecutor() as terminal:
        create = terminal.submit(
            site.run, "key", "create", "big", "--params", "25/8", *site.tokens(0, 1), status=2
        )
        wait_until(lambda: (view := site.open_ceremony()) and view.progress)
        site.run("cancel")
        assert "cancelled" in create.result().stderr
    site.create("small", "5/2")
    assert site.stop() == 0  # It could not stop while a tree was still growing.


class Life:
    def __init__(self, site):
        self.checker, self.public_key = Checker(), site.client.public_key()

    def signs(self, site, *tokens):
        site.run("unlock", "--signatures", 2, *site.tokens(*tokens))
        for number in range(2):
            message = b"release %d.%d" % (self.checker.count, number)
            signature = site.client.sign(message)
            leafsign.verify(self.public_key, message, signature)
            leaves = self.checker.add(self.public_key, message, signature)
        return leaves


def test_one_key_outlives_a_token_a_set_of_holders_and_a_disk(site):
    site.run(*INIT, *site.tokens(0, 1, 2))
    life = Life(site)
    life.signs(site, 0, 1)
    site.rack.unplug(0)
    site.rack.flash(0).unlink()
    life.signs(site, 1, 2)
    site.run("reshare", "--threshold", 3, "--shares", 5, *site.tokens(1, 2, new=(1, 2, 3, 4, 5)))
    life.signs(site, 3, 4, 5)
    site.stop()
    shutil.rmtree(site.state)
    site.start().run("recover", *site.tokens(1, 2, 3))
    assert life.signs(site, 1, 2, 4) == [7] and life.checker.count == 8


def test_backup_needs_a_quorum_to_make_and_a_stated_leaf_to_restore(site):
    site.init("10/2").create("boot", "5/2")
    life = Life(site)
    life.signs(site, 0, 1)
    export = ["share", "export", "--out", site.folder / "safe"]
    site.run(*export, *site.tokens(0))
    assert "another ceremony" in site.run("share", "export", "--out", "elsewhere", status=2).stderr
    assert "its opener collects it" in site.run("join", *site.tokens(2)).stdout
    files = site.run(*export).stdout.split()
    assert len(files) == len(list((site.folder / "safe").iterdir())) == 3
    site.run("share", "check", *files)
    life.signs(site, 1, 2)
    safe = json.loads(site.run("audit", "verify", "--json").stdout)["keys"][0]["next_safe_leaf"]
    with Site(site.rack) as new:
        restore = ["recover", "--backup", files[0], "--backup", files[2], "--threshold", 2, "--shares", 2]
        restore += site.tokens(new=(3, 4))
        said = new.start().run(*restore, status=2).stderr
        assert "--next-leaf default=N --next-leaf boot=N" in said and "audit verify" in said
        restore += ["--next-leaf", "boot=4"]
        assert "known to be spent" in new.run(*restore, "--next-leaf", "default=1", status=2).stderr
        new.run(*restore, "--next-leaf", f"default={safe}")
        assert life.signs(new, 3, 4) == [5]
        assert new.client.public_key("boot") == site.client.public_key("boot")
        assert "older set" in new.run("unlock", *site.tokens(0), status=7).stderr


def test_volunteers_become_holders_through_a_refusal_and_an_extension(site):
    site.file("volunteers.txt", "".join(f"Volunteer {number:02}\n" for number in range(1, 13)).encode())
    site.run(
        "draw",
        "plan",
        "h.json",
        "--pool",
        "volunteers.txt",
        "--count",
        3,
        "--source",
        "Lottery",
        "--bits",
        "6/49",
    )
    assert "not" in site.run(*INIT, "--holders", "h.json", status=2).stderr
    first = json.loads(
        site.run("draw", "run", "h.json", "--source", "9, 18, 26, 34, 41, 45", "--json").stdout
    )
    declined = first["selected"][1]["name"]
    last = json.loads(site.run("draw", "extend", "h.json", "--declined", declined, "--json").stdout)
    names = [each["name"] for each in last["selected"]]
    site.file("forged.json", (site.folder / "h.json").read_bytes().replace(b"Volunteer 01", b"Volunteer 99"))
    site.run(*INIT, "--holders", "forged.json", status=1)
    assert (
        "not a selected holder"
        in site.run(*INIT, "--holders", "h.json", "--label", declined, *site.tokens(0), status=7).stderr
    )
    site.run(*INIT, "--holders", "h.json", *site.tokens(0, 1, 2))
    assert "unlocked" in site.run("unlock", *site.tokens(0, 2)).stdout
    assert site.status()["keyring"]["holders"] == names and declined not in names
    assert names[2] in site.run("token", "info", *site.tokens(2)[:2]).stdout
    assert site.records("ceremony")[0]["selection"] in site.run("draw", "verify", "h.json").stdout
    site.run(
        "reshare",
        "--threshold",
        2,
        "--shares",
        3,
        "--holders",
        "h.json",
        *site.tokens(0, 1, new=(3, 0, 4)),
        "--label",
        names[1],
        "--label",
        names[0],
        "--label",
        names[2],
    )
    assert sorted(site.status()["keyring"]["holders"]) == sorted(names)
