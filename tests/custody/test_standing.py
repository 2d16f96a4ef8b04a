"""The commands tell the truth about which shares exist, and which tokens still matter."""

import re

import pytest

from custody.steps import INIT, RESHARE, as_json, listed, lose_disk, ports, reshare_until, signs
from support.terminal import at_terminal


def confirmations(site):
    return re.findall(r"share \d, (not confirmed|confirmed \d{4}-\d\d-\d\d)", site.run("status").stdout)


@pytest.mark.parametrize(
    ("threshold", "shares", "verdict"),
    [(2, 3, "2 of 3 does not survive one bad token"), (3, 4, "3 of 4 survives one bad token")],
)
def test_init_and_status_say_whether_the_quorum_survives_one_bad_token(site, threshold, shares, verdict):
    command = ["init", "--threshold", threshold, "--shares", shares, "--params", "5/2"]
    assert verdict in site.run(*command, *site.tokens(*range(shares))).stdout
    assert verdict in site.run("status").stdout


def test_share_that_was_never_dealt_is_never_shown_as_confirmed(site):
    site.run(*INIT, *site.tokens(0, 1))
    recovered = site.restart().run("recover", *site.tokens(0, 1))
    assert "1 of the 3 shares not confirmed" in recovered.stderr
    assert "2 of 3, with 2 confirmed" in site.run("status").stdout
    assert [each.split()[0] for each in confirmations(site)] == ["confirmed", "confirmed", "not"]


def test_token_check_confirms_a_share_for_good(site):
    assert "not confirmed" not in confirmations(site.init("10/2"))
    lose_disk(site).run("recover", *site.tokens(0, 2))
    assert confirmations(site)[1] == "not confirmed"
    site.run("token", "check", *site.tokens(1))
    assert "not confirmed" not in confirmations(site.restart())
    assert [each["holder"] for each in as_json(site, "status")["keyring"]["confirmations"]] == [
        f"holder {number}" for number in (1, 2, 3)
    ]


def test_tokens_that_stayed_are_told_from_those_that_a_reshare_left_behind(site):
    said = site.init("10/2").run(*RESHARE, *site.tokens(0, 1, new=(0, 3, 4))).stdout
    assert 'keep the tokens of "holder 1"' in said and 'still holding an old share: "holder 3"' in said
    assert "superseded" in said.splitlines()[-1]
    table = site.run("token", "list", *ports(site, 0, 1, 2)).stdout.splitlines()
    assert "current" in table[1] and "erased" in table[2] and "superseded" in table[3]
    screen = at_terminal(site, ["token", "reset", *ports(site, 0)], ("[y/N]", ""), status=2)
    assert "is current: a quorum may need it" in screen.split("[y/N]")[0]
    site.stop()
    alone = site.run("token", "list", *ports(site, 2))
    assert "may have been superseded" in alone.stderr
    assert [each["standing"] for each in listed(site, 2, 0)] == ["superseded", "current"]
    assert "may be current" in site.run("token", "reset", *ports(site, 4), "--yes").stderr
    assert "warning" not in site.start().run("token", "reset", *ports(site, 2), "--yes").stderr


def test_staged_shares_show_and_reset_warns_of_them(site):
    site.init("10/2")
    reshare_until(site, lambda said: "retired" in said, (0, 1), (0, 3, 4))
    cancelled = site.run("cancel").stderr
    table = site.run("token", "list", *ports(site, 0, 3)).stdout.splitlines()
    assert "current, and staged" in table[1] and "staged" in table[2]
    assert "staged:   share 1" in site.run("token", "info", *ports(site, 0)).stdout
    for number in (0, 3):
        screen = at_terminal(site, ["token", "reset", *ports(site, number)], ("[y/N]", "n"), status=2)
        assert "staged: finishing that reshare may need it" in screen.split("[y/N]")[0]
    assert "reset no token" in cancelled
    site.run(*RESHARE, *site.tokens(0, 1, new=(0, 3, 4)))
    signs(site, site.client.public_key(), 0, 4)
