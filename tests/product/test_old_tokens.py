"""The released `leafsign-token`, unchanged, with this tree's daemon and command."""

import contextlib
import json

import pytest

from leafsign.ceremony.admin import Admin
from leafsign.tokens import adapter
from leafsign.tokens.conversation import converse
from leafsign.tokens.port import Port
from leafsign_core.admin import Answer, Arrival, Opening
from leafsign_core.errors import TokenError
from leafsign_core.link import kem, v1
from leafsign_core.link import messages as m
from leafsign_core.link.tunnel import TokenEnd
from leafsign_core.terms import Proposal
from support.release import History, MixedSite, released_keyring

RESHARE = ["reshare", "--threshold", 2, "--shares", 3]
NOTICE = "speaks protocol 1"


@pytest.fixture
def history():
    return released_keyring()[1].copy()


@pytest.fixture
def site():
    """The release's keyring on a new daemon. Tokens 0 to 2 have its shares, and every token runs the old program."""
    with MixedSite(old=False) as made:
        yield made.load(released_keyring()[0]).start()


def as_json(site, *arguments):
    return json.loads(site.run(*arguments, "--json").stdout)


def facts(site, *numbers, names=("state", "protocol")):
    listed = as_json(site, "token", "list", *site.tokens(*numbers)[:-2])
    return [" ".join(str(each[name]) for name in names) for each in listed]


def recover(site, *tokens):
    assert site.lose_disk().ceremony(Proposal("recover"), *tokens).state == "done"


def test_old_tokens_unlock_with_a_notice_of_what_they_lack(site, history):
    site.rack.upgrade(1)
    said = site.run("unlock", "--signatures", 1, *site.tokens(0, 1)).stderr
    assert said.count(NOTICE) == 1 and f"{site.rack.ports(0)[0]} {adapter.LACKS}" in said
    assert history.sign(site) == 2
    assert history.unlock_and_sign(site, 2, 0) == 3
    assert [record.get("protocol") for record in site.records("token")[-4:]] == [1, 2, 1, 1]
    assert site.rack.flash(0).read_bytes().startswith(b"leafsign flash 1\n")


def test_old_token_is_told_to_upgrade_before_it_drops_a_witness(site):
    before = site.rack.flash(0).read_bytes()
    said = site.run("witness", "drop", *site.tokens(0, 1), status=7).stderr
    assert "too old to remember a witness" in said and site.rack.flash(0).read_bytes() == before


def test_old_tokens_take_a_new_keyring_and_keep_it_through_their_upgrade():
    with MixedSite(old=False) as site:
        init = ["init", "--threshold", 2, "--shares", 3, "--params", "10/2", *site.tokens(0, 1, 2)]
        assert site.start().run(*init).stderr.count(NOTICE) == 3
        assert site.status()["keyring"]["tokens_certified"]
        history = History(site.client.public_key())
        assert history.unlock_and_sign(site, 0, 1) == 0
        recover(site, 1, 2)
        assert history.unlock_and_sign(site, 2, 0) == 1
        site.rack.upgrade(0, 1)
        recover(site, 0, 1)
        assert history.unlock_and_sign(site, 1, 0) == 2


def test_key_made_on_old_tokens_is_recovered_from_them(site, history):
    site.run("key", "create", "boot", "--params", "5/2", *site.tokens(0, 1))
    boot = site.client.public_key("boot")
    assert NOTICE in site.lose_disk().run("recover", *site.tokens(1, 2)).stderr
    assert history.unlock_and_sign(site, 2, 0) == 2
    assert site.client.public_key("boot") == boot and site.client.sign(b"image", "boot")


@pytest.mark.parametrize("each", [pytest.param(False, marks=pytest.mark.long), True])
def test_backup_from_old_tokens_restores_to_old_tokens(site, history, each):
    if each:
        for number in (0, 1, 0):  # The first holder collects once there is a quorum.
            site.run("share", "export", "--each", "--out", f"safe{number}", *site.tokens(number))
        assert "2 of 3 backup shares were collected" in site.run("cancel").stderr
    else:
        site.run("share", "export", "--out", "safe", *site.tokens(0, 1))
    files = sorted(site.folder.glob("safe*/share-*"))
    assert len(files) == (2 if each else 3)
    restore = ["recover", "--backup", files[0], "--backup", files[1], "--next-leaf", "default=2"]
    site.lose_disk().run(*restore, "--threshold", 2, "--shares", 2, *site.tokens(new=(3, 4)))
    assert history.unlock_and_sign(site, 3, 4) == 2


@pytest.mark.parametrize("upgraded", [(2, 4), pytest.param((0, 1, 3), marks=pytest.mark.long)])
def test_old_and_new_tokens_leave_stay_and_join_in_one_reshare(site, history, upgraded):
    site.rack.upgrade(*upgraded)
    assert as_json(site, *RESHARE, *site.tokens(0, 2, new=(1, 3, 4)))["state"] == "done"
    assert facts(site, *range(5), names=["state"]) == ["erased", "ready", "erased", "ready", "ready"]
    assert history.unlock_and_sign(site, 1, 3) == 2
    # Out of a set that this tree dealt, and back to a token that was erased.
    assert as_json(site, *RESHARE, *site.tokens(3, 4, new=(0, 1, 4)))["state"] == "done"
    recover(site, 0, 1)
    assert history.unlock_and_sign(site, 0, 4) == 3


# Who has come, after the naming, when a reshare from tokens 0 to 2 to tokens 1, 3 and 4 stops; and what it leaves.
TURNS = [(0, 2), (1,), (3, 4), (0,), (2,), (3,), (4,), (1,)]
STOPS = {
    "staged": (3, "ready ready ready staged staged"),
    "one retired": (4, "retired ready ready staged staged"),
    "disk has the new set": (5, "retired ready retired staged staged"),
    "one in force": (6, "retired ready retired ready staged"),
    "all in force": (8, "retired ready retired ready ready"),
}


@pytest.mark.parametrize(
    ("stop", "program", "disk"),
    [
        ("one retired", "upgraded", "lost"),
        pytest.param("one in force", "old", "kept", marks=pytest.mark.long),
        *(pytest.param(stop, "old", "lost", marks=pytest.mark.long) for stop in STOPS),
        *(pytest.param(stop, "upgraded", "kept", marks=pytest.mark.long) for stop in STOPS),
    ],
)
def test_interrupted_reshare_on_old_tokens_is_finished(site, history, stop, program, disk):
    turns, states = STOPS[stop]
    site.run(*RESHARE, *site.tokens(new=(1, 3, 4)))
    for numbers in TURNS[:turns]:
        site.run("join", *site.tokens(*numbers))
    site.run("cancel")
    if program == "upgraded":
        site.rack.upgrade(*range(5))
    protocol = 1 if program == "old" else 2
    assert facts(site, *range(5)) == [f"{state} {protocol}" for state in states.split()]
    if disk == "lost":
        recover(site, *((3, 4) if "in force" in stop else (0, 2)))
    assert as_json(site, *RESHARE, *site.tokens(0, 1, 2, new=(1, 3, 4)))["state"] == "done"
    assert history.unlock_and_sign(site, 4, 1) == 2


@pytest.mark.long
@pytest.mark.parametrize("program", ["old", "upgraded"])
def test_old_token_pulled_between_unsealing_and_activation_is_put_in_force_later(
    site, history, monkeypatch, program
):
    site.run(*RESHARE, *site.tokens(new=(1, 3, 4)))
    for numbers in TURNS[:5]:
        site.run("join", *site.tokens(*numbers))
    site.run("cancel")
    send = adapter.Adapter._send

    def pulled(self, request, expected):
        if isinstance(request, adapter.Activate):
            raise TokenError("the token was unplugged", code="unplugged")
        return send(self, request, expected)

    with monkeypatch.context() as patch, pytest.raises(TokenError, match="unplugged"):
        patch.setattr(adapter.Adapter, "_send", pulled)
        site.unlock(1, (3, 4))
    site.run("cancel")
    if program == "upgraded":
        site.rack.upgrade(3)
    assert history.unlock_and_sign(site, 3, 4) == 2


def test_token_commands_work_on_an_old_token(site):
    port, new_pin = site.tokens(0)[:2], site.file("new", b"another PIN")
    info = as_json(site, "token", "info", *port)
    assert (info["protocol"], info["standing"], info["keys"][0]["mark"]) == (1, "current", 1)
    site.run("token", "change-pin", *site.tokens(0), "--new-pin-file", new_pin)
    for left in (4, 3, 2):
        assert f"{left} tries left" in site.run("token", "check", *site.tokens(0), status=7).stderr
    assert "never spends" in site.run("unlock", *site.tokens(0), status=7).stderr
    assert as_json(site, "token", "info", *port)["tries"] == 2

    site.run("token", "change-pin", *site.tokens(1), "--new-pin-file", new_pin)
    assert as_json(site, "token", "check", *site.tokens(1)[:2], "--pin-file", new_pin)["valid"]
    assert site.status()["keyring"]["confirmations"][1]["confirmed"]

    site.run("token", "reset", *port, "--yes")
    blank = as_json(site, "token", "info", *port)
    assert blank["state"] == "blank" and blank["identity"] != info["identity"]


def test_old_token_cannot_store_a_revocation(site):
    said = site.run("signer", "revoke", "0123456789abcdef", *site.tokens(0, 1), status=7).stderr
    assert "cannot remember a revocation" in said


def attestation(port, challenge, adapter_key):
    offer = port.hello()
    keys = v1.challenge_packet(offer, challenge, adapter_key)
    return v1.Attestation(offer, keys, port.exchange(keys))


def arrive_as(site, talk, attest):
    """An adapter claims to be the token of `talk`. Returns the daemon's next step."""
    admin, key = Admin(site.admin), kem.PrivateKey(kem.new_seed())
    view = admin.open(Opening(Proposal("unlock")))
    step = admin.arrive(view.id, Arrival(talk.identity_key, key.public))
    tunnel = TokenEnd(key, step.packet)
    greeting = tunnel.greet(m.Greeting(talk.info, m.Limits()), attest(tunnel.challenge, key.public))
    return admin.answer(step.visit, Answer(greeting))


def test_adapter_speaks_only_for_the_old_token_on_its_port(site):
    site.rack.upgrade(2)
    with contextlib.ExitStack() as stack:
        ports = [stack.enter_context(Port(str(path))) for path in site.rack.ports(0, 1, 2)]
        old, _, new = map(converse, ports)
        recorded = []

        def honest(challenge, key):
            recorded.append(attestation(ports[0], challenge, key))
            return recorded[-1]

        assert arrive_as(site, old, honest).action == "approve"
        for claimed, attest in (
            (old, lambda challenge, key: None),
            (old, lambda challenge, key: recorded[0]),
            (old, lambda challenge, key: attestation(ports[1], challenge, key)),
            # The real token answers the challenge, but through its own holder's adapter.
            (old, lambda challenge, key: attestation(ports[0], challenge, old.adapter_key)),
            (new, lambda challenge, key: None),
            (new, lambda challenge, key: attestation(ports[0], challenge, key)),
            (new, lambda challenge, key: attestation(ports[2], challenge, key)),
        ):
            with pytest.raises(TokenError, match="makes no sense"):
                arrive_as(site, claimed, attest)
