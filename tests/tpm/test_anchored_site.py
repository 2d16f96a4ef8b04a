"""Anchored tokens as operators meet them: real processes, and the commands of docs/operators/tpm.md."""

import json
import shutil
from dataclasses import replace

import pytest

from leafsign import wire
from leafsign.ceremony.admin import Admin
from leafsign.tokens.port import Port
from leafsign_core.admin import ShareProof, to_prove
from leafsign_core.errors import BadInput, TokenError
from leafsign_core.link import messages as m
from leafsign_core.terms import Proposal
from leafsignd import config
from support.checker import Checker
from support.quick import quick_crypto
from support.raw import PIN, Visit
from support.release import MixedSite, released_keyring
from support.site import Site
from support.swtpm import Swtpm
from support.world import World


def serve(site, number, tpm):
    """Start this token again, with a TPM or with none."""
    site.rack.unplug(*{number} & set(site.rack.processes))
    site.rack.tpm = tpm
    port = site.rack.ports(number)[0]
    site.rack.tpm = None
    return ["--token", port]


def anchored(site):
    return [each["anchored"] for each in site.status()["keyring"]["confirmations"]]


def test_move_shows_in_token_info_status_and_the_log(site, tpm):
    site.init().unlock()
    assert "anchored: no\n" in site.run("token", "info", *site.tokens(0)[:2]).stdout
    port = serve(site, 0, tpm)
    assert "`leafsign token check` to finish" in (site.folder / "tokens.log").read_text()
    assert "anchored: not yet" in site.run("token", "info", *port).stdout and anchored(site) == [False] * 3
    site.run("token", "check", *site.tokens(0))
    facts = json.loads(site.run("token", "info", *port, "--json").stdout)
    assert (facts["anchored"], facts["keys"][0]["mark"]) == (True, 1) and anchored(site) == [
        True,
        False,
        False,
    ]
    site.restart().unlock()
    assert [each["anchored"] for each in site.records("token")[-2:]] == [True, False]
    lines = [line for line in site.run("status").stdout.splitlines() if "share " in line]
    assert [", anchored" in line for line in lines] == [True, False, False]


def test_policy_refuses_other_tokens_before_their_pin(tpm):
    with Site() as site:
        site.config.write_text("")
        site.start().init()
        site.reload("require_anchored_tokens = true")
        assert "policy:   only tokens that say" in site.run("status").stdout
        serve(site, 0, tpm)
        before = site.rack.flash(1).read_bytes()
        for number, hint in ((1, "--tpm"), (0, "hint: run `leafsign token check`")):
            said = site.run("unlock", *site.tokens(number), status=7).stderr
            assert "is not anchored in a TPM, and this signer's policy requires that" in said and hint in said
        assert site.rack.flash(1).read_bytes() == before
        assert site.records("token")[-1]["outcome"].startswith("refused")
        serve(site, 1, tpm)
        for number in (0, 1):
            site.run("token", "check", *site.tokens(number))
        site.unlock()
        reshare = ["reshare", "--threshold", 2, "--shares", 2, *site.tokens(0, 1, new=(0, 3))]
        assert "not anchored" in site.run(*reshare, status=7).stderr


def test_signer_that_has_seen_a_share_anchored_refuses_earlier_copies_with_no_policy(site, tpm):
    earlier = site.init().rack.flash(0).read_bytes()
    serve(site, 0, tpm)
    site.run("token", "check", *site.tokens(0))
    serve(site, 0, tpm)
    assert " ".join(tpm.handles()).lower() in (site.folder / "tokens.log").read_text()
    with Swtpm() as second:
        for where in (None, second):
            site.rack.unplug(0)
            site.rack.flash(0).write_bytes(earlier)
            serve(site, 0, where)
            served = site.rack.flash(0).read_bytes()
            for command in (["token", "check"], ["unlock"]):
                said = site.run(*command, *site.tokens(0), status=7).stderr
                assert "a copy of its file from before" in said and "--tpm" not in said
            assert site.rack.flash(0).read_bytes() == served and anchored(site)[0]


def test_whoever_passes_on_a_proof_cannot_call_its_token_anchored(site, monkeypatch):
    monkeypatch.setenv("LEAFSIGN_ADMIN_SOCKET", site.init().env["LEAFSIGN_ADMIN_SOCKET"])
    admin = Admin(wire.admin())
    with Port(str(site.rack.ports(0)[0])) as port:
        visit, current = Visit(port), admin.current_set()
        visit.holder(m.Login(PIN))
        proof = visit.holder(m.Prove(current.share_set.id, current.challenge)).proof
    with pytest.raises(BadInput, match="proves no share"):
        admin.confirm_share(ShareProof(visit.talk.info.in_force, proof, anchored=True))
    assert admin.confirm_share(ShareProof(visit.talk.info.in_force, proof)).anchored == ()


def test_holder_cannot_have_the_token_of_another_taken_for_an_earlier_copy(monkeypatch):
    """A share of version 1 does not name its token, so its holder can claim any identity for it."""
    with MixedSite() as site:
        site.load(released_keyring()[0]).upgrade().lose_disk().run("recover", *site.tokens(0, 1))
        monkeypatch.setenv("LEAFSIGN_ADMIN_SOCKET", site.env["LEAFSIGN_ADMIN_SOCKET"])
        admin = Admin(wire.admin())
        with Port(str(site.rack.ports(2)[0])) as port:
            visit, current = Visit(port), admin.current_set()
            visit.holder(m.Login(PIN))
            proof = visit.holder(m.Prove(current.share_set.id, to_prove(current.challenge, True))).proof
        own = visit.talk.info.in_force
        claimed = replace(own, holder=replace(own.holder, identity=current.holders[0].identity))
        admin.confirm_share(ShareProof(claimed, proof, anchored=True))
        site.run("token", "check", *site.tokens(0))
        site.unlock(tokens=(0, 1))
        assert anchored(site) == [False, False, True]


def test_policy_that_is_loaded_ends_a_ceremony_that_file_tokens_have_joined():
    with quick_crypto():
        world = World().init()
        signer, token = world.signer, world.tokens[0]
        visit = signer.steps(signer.open(Proposal("unlock")), token)
        ceremony = signer.service.ceremonies.current
        next(visit), next(visit)  # The greeting, and the answer to the first request after the PIN.
        signer.service.reconfigure(config.Config(require_anchored_tokens=True))
        with pytest.raises(TokenError, match="lapsed"):
            list(visit)
        assert token.info.keys[0].mark == 0 and ceremony.report.view.failure.code == "not-anchored"


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ('require_anchored_tokens = "true"', "no quotes"),
        ("[keys.boot]\nrequire_anchored_tokens = true", "top of the file"),
        ("[limits]\nrequire_anchored_tokens = true", "top of the file"),
    ],
)
def test_setting_that_would_not_take_effect_is_an_error(text, advice):
    with pytest.raises(BadInput) as caught:
        config.parse(text.encode(), "policy")
    assert advice in caught.value.hint


@pytest.mark.parametrize("kind", ["file", "tpm"])
def test_restored_flash_beside_a_standby_reuses_a_leaf_only_on_a_file_token(site, tpm, kind):
    site.rack.tpm = tpm if kind == "tpm" else None
    public_key, checker = site.init().client.public_key(), Checker()
    with Site(site.rack) as standby:
        standby.start().run("recover", *site.tokens(1, 2))
        shutil.copy(site.rack.flash(1), site.folder / "backup")
        site.unlock(tokens=(0, 1))
        checker.add(public_key, b"one", site.client.sign(b"one"))
        shutil.copy(site.folder / "backup", site.rack.flash(1))
        done = standby.run("unlock", *site.tokens(1, 2), status=7 if kind == "tpm" else 0)
        if kind == "tpm":
            assert "the token's flash is an older copy" in done.stderr and standby.status()["locked"]
        else:
            with pytest.raises(AssertionError):
                checker.add(public_key, b"two", standby.client.sign(b"two"))
