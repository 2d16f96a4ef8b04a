"""With --wait, each holder runs one command and types the PIN once, or twice if it is new."""

import contextlib
import re

from custody.steps import INIT, as_json, labels, listed, lose_disk, ports, restore, signs
from support.site import PIN
from support.terminal import Terminal, at_terminal, attend

TO_FIVE = ["reshare", "--threshold", 3, "--shares", 5]


def together(site, opening, *others):
    """Each command has a terminal of its own. Returns how often each asked for a PIN, and the screens."""
    with contextlib.ExitStack() as stack:
        first = stack.enter_context(Terminal(site, *opening, "--wait"))
        first.expect("ceremony:")
        terminals = [first, *(stack.enter_context(Terminal(site, *each, "--wait")) for each in others)]
        return attend(*terminals), [each.screen for each in terminals]


def joining(site, *numbers):
    return [["join", *ports(site, number)] for number in numbers]


def test_one_command_and_one_pin_each_make_a_keyring_add_a_key_and_unlock(site):
    typed, screens = together(site, [*INIT, *ports(site, 0)], *joining(site, 1, 2))
    assert typed == [2, 2, 2]
    for screen in screens:
        *_, fingerprint, _, last = screen.splitlines()
        assert site.key()["fingerprint"] in fingerprint and last.startswith("next: ")
        assert "share export" in last and "leafsign unlock" in last
        assert "to make a new keyring: " in screen and PIN not in screen
    create = ["key", "create", "boot", "--params", "5/2", *ports(site, 2)]
    typed, screens = together(site, create, *joining(site, 0))
    assert typed == [1, 1] and all("to create a key: " in screen for screen in screens)
    typed, screens = together(site, ["unlock", "--signatures", 20, *ports(site, 1)], *joining(site, 2))
    assert typed == [1, 1] and all("to unlock: " in screen for screen in screens)
    assert site.key("boot")["lease_remaining"] == site.key()["lease_remaining"] == 20


def test_one_command_and_one_pin_each_reshare(site):
    public_key = site.init("10/2").client.public_key()
    stays, comes = (["join", *ports(site, 1, new=[1])], [["join", *ports(site, new=[n])] for n in (3, 4, 5)])
    typed, screens = together(site, [*TO_FIVE, *ports(site, 0, new=[0])], stays, *comes, *joining(site, 2))
    assert typed == [1, 1, 2, 2, 2, 1], screens
    for screen in screens:
        terms = screen.split("PIN for")[0].rpartition("ceremony:")[2]
        assert len(re.findall(r"share \d to token", terms)) == 5 and "to reshare: " in screen
    assert [each["state"] for each in listed(site, *range(6))] == ["ready"] * 2 + ["erased"] + ["ready"] * 3
    signs(site, public_key, 1, 3, 5)


def test_one_command_and_one_pin_each_recover_and_revoke(site):
    public_key, old = site.init("10/2").client.public_key(), site.status()["signer"]["id"]
    assert together(lose_disk(site), ["recover", *ports(site, 2)], *joining(site, 0))[0] == [1, 1]
    assert together(site, ["signer", "revoke", old, *ports(site, 0)], *joining(site, 1))[0] == [1, 1]
    assert site.status()["keyring"]["revoked_signers"] == [old[:16]]
    signs(site, public_key, 1, 2)


def test_one_command_and_one_pin_each_collect_a_backup_share_and_restore_it(site):
    public_key = site.init("10/2").client.public_key()
    each = [["share", "export", "--each", "--out", f"safe{n}", *ports(site, n)] for n in range(3)]
    assert together(site, *each)[0] == [1, 1, 1]
    files = sorted(site.folder.glob("safe*/*"))
    assert [(path.parent.name, path.name) for path in files] == [
        (f"safe{n}", f"share-{n + 1}.rtss") for n in range(3)
    ]
    opening = [*restore(files[1:]), *ports(site, new=[3])]
    assert together(lose_disk(site), opening, *joining(site, 4, 5))[0] == [2, 2, 2]
    signs(site, public_key, 3, 5)


def test_holder_who_comes_first_waits_for_the_ceremony_to_open(site):
    with Terminal(site.init("10/2"), "join", "--wait", *ports(site, 1)) as early:
        early.expect("waiting for a ceremony")
        site.run("unlock", *site.tokens(0))
        assert attend(early) == [1] and "unlocked" in early.screen


def test_waiting_command_ends_when_the_ceremony_is_cancelled(site):
    with Terminal(site.init("10/2"), "unlock", "--wait", *ports(site, 0)) as terminal:
        terminal.answer("PIN for", PIN)
        terminal.expect('waiting for one of "holder 2", "holder 3"')
        site.run("cancel")
        assert "cancelled" in terminal.finish(2)


class OnePort:
    """Someone who puts into the one port whichever token the screen asks for, and knows nothing else."""

    def __init__(self, site, tokens):
        self.path, self._site, self._tokens = site.folder / "usb", site, tokens
        self._read = 0

    def put_in(self, number):
        (self._site.folder / "next").symlink_to(self._site.rack.ports(number)[0])
        (self._site.folder / "next").replace(self.path)

    def follow(self, terminal):
        asked = re.search(r'waiting for [^"\n]*"([^"]+)"[^\n]*\n\Z', terminal.screen[self._read :])
        if asked:
            self._read = len(terminal.screen)
            self.put_in(self._tokens[asked[1]])

    def run(self, *arguments):
        self._read = 0
        with Terminal(self._site, *arguments, "--wait", "--token", self.path) as terminal:
            return attend(terminal, meanwhile=lambda: self.follow(terminal))[0], terminal.screen


def test_one_command_asks_for_each_token_by_name_at_one_port(site):
    people = ("Ann", "Bob", "Cy", "Di", "Ed")
    usb = OnePort(site, {name: number for number, name in enumerate(people)})
    assert usb.run(*INIT, *labels(*people[:3]))[0] == 6
    assert [each["label"] for each in listed(site, 0, 1, 2)] == list(people[:3])
    public_key = site.client.public_key()
    usb.put_in(0)
    typed, screen = usb.run(*TO_FIVE, *labels(*people))
    assert typed == 3 + 2 * 2 and "step 3 of 6" in screen
    assert [(each["label"], each["standing"]) for each in listed(site, *range(5))] == [
        (name, "current") for name in people
    ]
    assert usb.run("unlock")[0] == 3
    signs(site, public_key, 0, 3, 4)


def test_one_port_command_asks_who_stays_and_refuses_other_holders(site):
    usb, command = OnePort(site.init("10/2"), {}), ["reshare", "--threshold", 2, "--shares", 2, "--wait"]
    command += ["--token", usb.path]
    with Terminal(site, *command) as terminal:
        terminal.expect(f"no token answers on {usb.path} yet")
        for number, answer in ((0, "n"), (1, "y")):
            usb.put_in(number)
            terminal.answer(f'Give token "holder {number + 1}" a new share? [y/N] ', answer)
            terminal.expect("waiting for another token")
    assert [each["label"] for each in as_json(site, "status")["ceremony"]["recipients"]] == ["holder 2"]
    assert "other new holders" in at_terminal(site, [*command, *labels("Ann", "Bob")], status=2)


def test_wrong_pin_is_asked_again_and_nothing_typed_reaches_the_shell(site):
    with Terminal(site.init("10/2"), "unlock", *ports(site, 0)) as terminal:
        terminal.answer('PIN for "holder 1", to unlock: ', "wrong horse")
        assert "wrong PIN" in terminal.answer('PIN for "holder 1" (4 tries left), to unlock: ', "12")
        terminal.answer("(4 tries left), to unlock: ", f"{PIN}\n{PIN}")
        assert "1 more token is needed" in terminal.finish() and PIN not in terminal.screen
        assert terminal.left_for_the_shell() == b""
    with Terminal(site, "token", "check", *ports(site, 1)) as terminal:
        terminal.answer("to check its share: ", "wrong horse")
        terminal.answer("(4 tries left), to check its share: ", f"{PIN}\n{PIN}")
        assert "holds share 2" in terminal.finish() and terminal.left_for_the_shell() == b""
    assert [each["tries"] for each in listed(site, 0, 1)] == [5, 5]


def test_new_pin_that_was_mistyped_is_asked_again(site):
    dialogue = (("New PIN", PIN), ("again", "correct hose 42"), ("New PIN", PIN), ("again", PIN))
    assert "differ" in at_terminal(site, [*INIT, *ports(site, 0)], *dialogue)
    site.run("join", *site.tokens(1, 2))
    site.unlock()
