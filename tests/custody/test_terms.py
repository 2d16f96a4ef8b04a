"""What a holder reads before typing a PIN is what happens, and nobody else's text can pass for it."""

import re

from custody.steps import (
    RESHARE,
    as_json,
    copy_disk,
    flashes,
    labels,
    listed,
    ports,
    reshare_until,
    restore_disk,
    signs,
)
from support.site import PIN
from support.terminal import Terminal, at_terminal, attend
from support.users import User

FORGED = "ceremony: unlock, allowing 4 signatures"


def test_exports_folder_is_no_part_of_what_holders_read(site):
    stranger = User(site.init("10/2"))
    command = ["share", "export", "--out", stranger.home / f"{' ' * 150}{FORGED}"]
    opened = as_json(stranger, *command)
    assert FORGED not in site.run("status").stdout
    code = site.file("code", opened["code"].encode())
    with Terminal(site, "join", *ports(site, 0), "--code-file", code) as terminal:
        before = terminal.expect("to export the master seed: ")
    assert "unlock" not in before and before.startswith("ceremony: export the master seed")


def test_padded_label_cannot_pose_as_a_line(site):
    padded = ["Bob" + " " * 100 + FORGED, "Eve" + "\N{BRAILLE PATTERN BLANK}" * 100 + FORGED]
    command = ["reshare", "--threshold", 2, "--shares", 2, *labels(*padded)]
    site.init("10/2").run(*command, *site.tokens(new=(3, 4)))
    for columns in (30, 47):
        screen = at_terminal(site, ["status"], columns=columns).split("KEY  ")[0]
        screen += at_terminal(site, ["unlock", *ports(site, 0)], status=2, columns=columns)
        with Terminal(site, "join", *ports(site, 0), columns=columns) as terminal:
            screen += terminal.expect("PIN for")
        # The terminal never folds such a line itself, and so the label never starts a row.
        lines = [line for line in screen.splitlines() if re.search("Bob|Eve|unlock", line)]
        assert lines and max(map(len, lines)) <= columns, screen
        assert not any(re.match(r"[\s\u2800]*ceremony: unlock", line) for line in lines), screen


def test_label_with_quotation_marks_reads_as_one_holder(site):
    tricks = [
        'Bob", "Eve',
        "Cy\N{RIGHT DOUBLE QUOTATION MARK}, \N{LEFT DOUBLE QUOTATION MARK}Mal",
        'Di","' * 12,
    ]
    site.run(
        "init", "--threshold", 3, "--shares", 3, "--params", "10/2", *site.tokens(0, 1, 2), *labels(*tricks)
    )
    site.run("unlock", *site.tokens(0, 2))
    assert site.status()["keyring"]["holders"] == tricks
    for command in ("list", "info"):
        assert r'"Bob\", \"Eve"' in site.run("token", command, *ports(site, 0)).stdout
        screen = at_terminal(site, ["token", command, *ports(site, 2)], columns=50)
        assert "Di" in screen and max(map(len, screen.splitlines())) <= 50, screen
    for columns in (0, 21):
        with Terminal(site, "join", *ports(site, 1), columns=columns) as terminal:
            joined = terminal.expect("PIN").rpartition("joined:")[2]
        holders = at_terminal(site, ["status"], columns=columns).split("holders:")[1].split("share")[0]
        for text, count in ((joined, 2), (holders, 3)):
            assert len(re.findall(r'(?<!\\)["\u201c\u201d]', text)) == 2 * count, text


def test_approval_lapses_when_an_unlock_gains_a_key(site):
    old = copy_disk(site.init("10/2"))
    site.create("boot", "10/2", tokens=(0, 1))
    restore_disk(site, old)
    with Terminal(site, "unlock", *ports(site, 2)) as terminal:
        assert "boot" not in terminal.answer("PIN for", PIN)
        terminal.finish()
    second = at_terminal(site, ["join", *ports(site, 0)], ("PIN for", PIN))
    assert site.status()["locked"] and "1 more token is needed" in second
    assert '"boot"' in second.split("PIN for")[0]
    assert 'unlocked key "boot"' in site.run("join", *site.tokens(2, 0)).stdout


def test_waiting_holder_is_shown_changed_terms_and_asked_again(site):
    old = copy_disk(site.init("10/2"))
    site.create("boot", "10/2", tokens=(0, 1))
    with Terminal(restore_disk(site, old), "unlock", "--wait", *ports(site, 2)) as terminal:
        terminal.answer("PIN for", PIN)
        terminal.expect("waiting for")
        site.run("join", *site.tokens(0))
        between = terminal.expect("PIN for")
        assert '"boot"' in between and "approval has lapsed" in between and site.status()["locked"]
        terminal.answer(": ", PIN)
        terminal.expect(
            'waiting for token "holder 1"'
        )  # It grants a new key only once a quorum has approved.
        site.run("join", *site.tokens(0))
        assert 'unlocked key "boot"' in terminal.finish()


def test_approval_to_finish_a_reshare_never_starts_another(site):
    public_key, old = site.init("10/2").client.public_key(), copy_disk(site)
    reshare_until(site, lambda said: "retired" in said, (1, 0), (3, 4, 5))
    site.run("cancel")
    (retired,) = (number for number in (0, 1) if listed(site, number)[0]["state"] == "retired")
    site.run(*RESHARE, *site.tokens(1 - retired, 2, new=(3, 4, 5)))
    restore_disk(site, old)
    before, blank = listed(site, 3, 4, 5), flashes(site, 6, 7, 8)
    with Terminal(site, *RESHARE, *ports(site, retired, 3, 4, new=(6, 7, 8))) as terminal:
        attend(terminal, status=None)
    assert flashes(site, 6, 7, 8) == blank and "PIN for" not in terminal.screen
    assert "must be finished first" in terminal.screen
    screen = at_terminal(site, [*RESHARE, *ports(site, retired)], ("to finish a reshare: ", PIN))
    assert "finish the interrupted reshare" in screen
    assert "another reshare has taken effect" in site.run("join", *site.tokens(3, 4), status=7).stderr
    site.run("cancel")
    assert flashes(site, 6, 7, 8) == blank
    assert [each["set"] for each in listed(site, 3, 4, 5)] == [each["set"] for each in before]
    signs(site, public_key, 3, 5)


def test_command_refuses_a_ceremony_that_differs_from_its_arguments(site):
    before = flashes(site.init("10/2"), 0, 1, 3)
    site.run("key", "create", "boot", "--params", "5/2")
    for command in (
        ["key", "create", "boot", "--params", "10/2"],
        ["key", "create", "root", "--params", "5/2"],
    ):
        assert "another ceremony" in site.run(*command, *site.tokens(0, 1), status=2).stderr
    site.run("cancel")
    site.run(*RESHARE, *site.tokens(new=[3]), "--label", "Eve")
    command = [*RESHARE, *site.tokens(0, 1, new=(3, 0, 1)), *labels("Bob", "Ann", "Cy")]
    assert '"Bob" is called "Eve"' in site.run(*command, status=2).stderr
    site.run("cancel")
    assert "another signer" in site.run("unlock", *site.tokens(0, 1), "--signer", "f" * 16, status=2).stderr
    assert "not a signer's id" in site.run("unlock", *site.tokens(0, 1), "--signer", "f", status=2).stderr
    assert flashes(site, 0, 1, 3) == before and site.open_ceremony() is None
    site.run("unlock", *site.tokens(0, 1), "--signer", site.status()["signer"]["id"][:16].upper())
    assert not site.status()["locked"]
