"""Reshares that meet each other, or lose a token halfway."""

import contextlib
import itertools
from dataclasses import replace

import pytest

from leafsign_core.errors import BadInput, TokenError
from leafsign_core.link import messages as m
from leafsign_core.terms import NewSet, Proposal
from leafsign_token import session
from leafsignd.ceremony.reshare import ACTIVATE, RETIRE, STAGE
from support.world import Signer, World

pytestmark = pytest.mark.usefixtures("quick")


def run_until(signer, step, old, new, threshold=2):
    ceremony = signer.open(Proposal("reshare", NewSet(threshold, len(new), True)))
    for token in itertools.islice(itertools.cycle([*new, *old]), 60):
        if ceremony.standing().number == step + 1:
            return ceremony
        signer.present(ceremony, token, new=token in new)
    raise AssertionError("never got there")


def test_nobody_approves_before_the_new_holders_are_named():
    world = World(6).init()
    ceremony = world.signer.open(Proposal("reshare", NewSet(2, 2)))
    assert world.signer.present(ceremony, world.tokens[0]).endswith("is not needed at this step")
    for token in world.tokens[3:]:
        world.signer.present(ceremony, token, new=True)
    assert [each.identity for each in ceremony.terms.holders] == [each.identity for each in world.tokens[3:5]]
    world.signer.command(ceremony.proposal, world.tokens[:2], world.tokens[3:5])
    assert ceremony.state == "done" and not world.tokens[5].info.has_pin


def test_old_set_unlocks_until_it_is_retired_and_never_after():
    world = World(5).init()
    old, new = world.tokens[:3], world.tokens[3:]
    stale = Signer(world, world.signer.disk.snapshot())
    ceremony = run_until(world.signer, RETIRE, old[:2], new)
    assert stale.unlock(old[1:], 5).state == "done"
    assert world.signer.command(ceremony.proposal, old[:2], new).state == "done"
    for pair in itertools.permutations(old, 2):
        stale.cancel()
        assert stale.unlock(pair, 5, lenient=True).state == "open"
    world.signer.unlock(new, 1)
    assert [stale.sign(), world.signer.sign()] == [[0], [5]]
    assert [token.info.has_pin for token in old] == [False, False, True]


def test_retired_token_refuses_to_grant_even_if_asked():
    world = World(5).init()
    ceremony = run_until(world.signer, RETIRE, world.tokens[:2], world.tokens[3:])
    world.signer.present(ceremony, world.tokens[0])
    for token, reason in ((world.tokens[0], "retired"), (world.tokens[3], "wrong-set")):
        with pytest.raises(m.Refused, match=reason):
            token.converse()._session.carry_out(m.Reserve(token.info.records[0].share_set.id, ()), bytes(16))


def test_share_that_does_not_read_back_retires_nothing(monkeypatch):
    world = World(5).init()
    ceremony = run_until(world.signer, STAGE, world.tokens[:2], world.tokens[3:])
    honest = session.Session._stage
    monkeypatch.setitem(
        session._HANDLERS, m.Stage, lambda self, asked: honest(self, replace(asked, sealed=b"lost"))
    )
    with pytest.raises(TokenError, match="wrong share"):
        world.signer.command(ceremony.proposal, world.tokens[:2], world.tokens[3:])
    assert not any(token.info.retired for token in world.tokens)


@pytest.mark.parametrize("order", list(itertools.permutations([(0, 0), (0, 1), (1, 1), (1, 2)])))
def test_of_two_racing_reshares_one_set_comes_into_force(order):
    world = World(7, signers=2).init()
    world.signers[1].recover(world.tokens[:2])
    plans = [(world.tokens[:2], world.tokens[3:5]), (world.tokens[1:3], world.tokens[5:])]
    ceremonys = [run_until(signer, RETIRE, *plan) for signer, plan in zip(world.signers, plans, strict=True)]
    for signer, token in order:
        world.signers[signer].present(ceremonys[signer], world.tokens[token])
    for signer, ceremony, plan in zip(world.signers, ceremonys, plans, strict=True):
        with contextlib.suppress(BadInput):  # The loser's command refuses to finish the winner's reshare.
            signer.command(ceremony.proposal, *plan, lenient=True)
    serials = {token.info.share.share_set.id for token in world.tokens[3:] if token.info.share}
    assert len(serials) <= 1 and len(world.granting_sets()) <= 1
    signer, tokens = world.rescue()
    assert signer.unlock(tokens, lenient=True).state == "done"


def test_interrupted_reshare_finishes_without_a_new_token_that_was_lost():
    world = World(6).init()
    old, new = world.tokens[:2], world.tokens[3:]
    world.signer.present(run_until(world.signer, RETIRE, old, new), old[0])
    world.blackout(0)
    with pytest.raises(TokenError, match="unfinished reshare to 2 of 3"):
        world.signer.reshare(2, old, new[:2])
    world.signer.cancel()
    assert world.signer.reshare(2, old, new[:2], shares=3).state == "done"
    assert (
        world.signer.unlock(new[1:]).state == "done"
    )  # The third turned up after all, and is put in force now.


def test_interrupted_reshare_whose_new_tokens_were_reset_retires_no_more():
    world = World(6).init()
    old, new = world.tokens[:3], world.tokens[3:]
    world.signer.present(run_until(world.signer, RETIRE, old[:2], new), old[0])
    world.blackout(0)
    for token in new:
        token.boot(None)
    with pytest.raises(BadInput, match="must be finished first"):
        world.signer.reshare(2, old, new)
    assert [bool(token.info.retired) for token in old] == [True, False, False]
    assert world.signer.unlock(old[1:]).state == "done"
    assert world.signer.reshare(2, old[1:], new).state == "done"


def test_minority_reshare_retires_enough_tokens_to_stop_every_quorum():
    world = World(7).init(2, 5)
    assert world.signer.reshare(2, world.tokens[:3], world.tokens[5:]).state == "open"
    assert world.signer.reshare(2, world.tokens[:4], world.tokens[5:]).state == "done"
    assert len(world.granting_sets()) == 1


def test_marks_carry_over_to_tokens_that_are_all_new():
    world = World(5).init()
    world.signer.unlock(world.tokens[1:3], 5)
    world.signer.sign()
    world.signer.reshare(2, world.tokens[:2], world.tokens[3:])
    world.signer.boot(None)
    world.signer.recover(world.tokens[3:])
    world.signer.unlock(world.tokens[3:])
    assert world.signer.sign() == [5]


def test_minority_set_is_not_learnt_from_a_mere_quorum():
    world = World(7).init()
    old, new = world.tokens[:2], world.tokens[3:]
    ceremony = world.signer.open(Proposal("reshare", NewSet(2, 4, True)))
    for token in [*new, *old, *new, *old, *new]:
        world.signer.present(ceremony, token, new=token in new)
    world.signer.service.lock("test")
    world.signer.unlock(new[:2], 4)
    world.signer.sign()
    world.signer.boot(None)
    assert "has retired these tokens" in world.signer.recover(old).notices[0]
    with pytest.raises(TokenError, match="minority quorum cannot tell"):
        world.signer.unlock(new[2:])
    world.signer.cancel()
    world.signer.recover(new[1:])
    world.signer.unlock(new[2:])
    assert world.signer.sign() == [4]


def test_repeated_reshare_erases_the_tokens_that_the_first_did_not_reach():
    world = World(5).init()
    old, new = world.tokens[:2], world.tokens[3:]
    run_until(world.signer, ACTIVATE, old, new)
    world.blackout(0)
    assert world.signer.reshare(2, old, new).state == "done"
    assert not any(token.info.has_pin for token in old)


def test_cancelling_says_who_keeps_a_staged_share():
    world = World(5).init()
    ceremony = run_until(world.signer, RETIRE, world.tokens[:2], world.tokens[3:])
    world.signer.cancel()
    assert ceremony.notices[0].count('"holder ') == 2
