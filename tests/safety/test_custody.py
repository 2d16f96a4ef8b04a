"""One holder alone, and reshares that lose their disk, each on the real rules."""

import contextlib
import itertools
import random
from unittest import mock

import pytest

from leafsign_core.errors import LeafsignError, TokenError
from leafsign_core.link import messages as m
from leafsign_core.terms import NewKey, NewSet, Proposal
from leafsign_token import session
from leafsignd.ceremony.create import MAX_DRAFTS
from leafsignd.ceremony.reshare import ACTIVATE
from leafsignd.keeper import status
from support.adversary import STRANGER, Adversary
from support.checker import Reuse
from support.world import World

pytestmark = pytest.mark.usefixtures("quick")


def test_one_pin_cannot_lower_a_mark_or_make_a_standby_sign_again():
    world = World(signers=2).init()
    first, standby = world.signers
    standby.recover(world.tokens[1:])
    first.unlock(world.tokens[:2], 4)
    assert first.sign() == [0]
    adversary, chance = Adversary(world, world.tokens[0]), random.Random(0)
    for _ in range(60):
        adversary.send_raw_requests(chance)
    assert adversary.loot and world.tokens[0].info.keys[0].mark == 4
    for _ in range(6):
        with pytest.raises(TokenError, match="not the token that was enrolled"):
            standby.unlock([adversary.counterfeit(chance), world.tokens[2]], 1)
    standby.unlock([world.tokens[0], world.tokens[2]], 1)
    assert standby.sign() == [4]


@pytest.mark.parametrize("quorum", [(2, 3), (3, 5), (2, 2), (3, 4), (4, 5)])
def test_one_rolled_back_token_reuses_a_leaf_exactly_where_status_says_so(quorum):
    """The standby's disk knows nothing of the first lease, so only the tokens that both quorums share do."""
    threshold, shares = quorum
    world = World(shares, signers=2).init(threshold, shares)
    first, standby = world.signers
    standby.recover(world.tokens)
    bad = world.tokens[threshold - 1]
    flash = bad.disk.snapshot()
    first.unlock(world.tokens[:threshold])
    first.sign()
    bad.boot(flash)
    standby.unlock(world.tokens[-threshold:])
    survives = status.status(first.service)["keyring"]["survives_one_bad_token"]
    with contextlib.nullcontext() if survives else pytest.raises(Reuse):
        standby.sign()


def reshare_until(world, new_set, old, new, activated):
    """Holders come one at a time, and stop once so many new tokens are in force."""
    signer = world.signer
    ceremony = signer.open(Proposal("reshare", new_set))
    for token in itertools.islice(itertools.cycle([*new, *old]), 99):
        in_force = [each for each in new if each.info.handover == signer.keyring.handover]
        if ceremony.standing().number > ACTIVATE and len(in_force) >= activated:
            signer.cancel()
            return in_force
        signer.present(ceremony, token, new=token in new)
    raise AssertionError("never got there")


def test_minority_reshare_is_not_finished_by_tokens_that_missed_its_first_lease():
    world = World(7).init()
    old, new = world.tokens[:2], world.tokens[3:]
    activated = reshare_until(world, NewSet(2, 4, True), old, new, activated=2)
    others = [token for token in new if token not in activated]
    world.signer.unlock(activated, 4)
    assert world.signer.sign() == [0]
    world.signer.boot(None)
    world.signer.recover(old)
    ceremony = world.signer.reshare(2, [*old, *others], (), shares=4)
    assert (ceremony.state, ceremony.standing().missing) == ("open", 1)
    assert world.signer.reshare(2, [activated[0], *others, *old], (), shares=4).state == "done"
    world.signer.unlock(others, 1)
    assert world.signer.sign() == [4]


@pytest.mark.parametrize(
    ("threshold", "numbers"),
    [(2, [0, 1, 3]), (2, [1, 0, 3]), (2, [3, 4, 5]), (3, [0, 1, 3, 4, 5]), (2, [0, 1, 2])],
)
def test_losing_the_disk_and_every_activated_token_leaves_a_set_that_recovers(threshold, numbers):
    """Wherever activation stops, for as long as a quorum of the new tokens is left. Token 2 is lost or stays."""
    for count in range(len(numbers) - threshold + 1):
        world = World(6).init()
        world.signer.unlock(world.tokens[:2], 3)
        world.signer.sign()
        new = [world.tokens[number] for number in numbers]
        lost = reshare_until(world, NewSet(threshold, len(new)), world.tokens[:2], new, activated=count)
        left = [token for token in dict.fromkeys([*world.tokens[:2], *new]) if token not in lost]
        signer, tokens = world.rescue(left)
        assert signer.unlock(tokens, 1, lenient=True).state == "done"
        assert signer.sign() == [3]


def test_tokens_that_stay_give_up_their_old_shares_last():
    world = World(5).init()
    new = [*world.tokens[:2], *world.tokens[3:]]
    assert reshare_until(world, NewSet(3, 4), world.tokens[:2], new, activated=2) == world.tokens[3:]


def alone(signer, token, signatures, **choices):
    with contextlib.suppress(LeafsignError):
        ceremony = signer.open(Proposal("unlock", signatures=signatures), caller=STRANGER)
        signer.present(ceremony, token, caller=STRANGER, **choices)
    signer.cancel()


@pytest.mark.parametrize("quorum", [(2, 2), (2, 3), (3, 4), (3, 5)])
@pytest.mark.parametrize("seed", range(4))
def test_unlocks_without_a_quorum_cost_the_others_a_sixteenth_in_all(quorum, seed):
    """The others go on with that holder's token for as long as it asks them for no confirmation."""
    world, chance, leased = World(quorum[1]).init(*quorum), random.Random(seed), 0
    signer = world.signer
    for _ in range(40):
        size = chance.choice([1, 4, 20, 63, 64, 65, 70, 1024 - signer.key().floor][: chance.choice([3, 8])])
        alone(signer, world.tokens[0], size, accept_skip=chance.random() < 0.3)
        if chance.random() < 0.2:
            signer.boot(signer.disk.snapshot())
        if chance.random() < 0.5:
            assert signer.unlock(world.tokens, 5, accept_skip=False, lenient=True).state == "done"
            leased += 5
    assert signer.key().floor - leased <= 64
    assert signer.key().wasted or signer.key().stray  # The lone unlocks did get leaves granted.


def test_grant_that_is_asked_for_and_withheld_hides_no_earlier_loss():
    world = World().init()
    signer, cheat = world.signer, world.tokens[0]
    for _ in range(8):
        alone(signer, cheat, 65)
        signer.unlock(world.tokens[1:], 4)
        with mock.patch.dict(session._HANDLERS, {m.Reserve: lambda *_: m.Grants(())}):
            alone(signer, cheat, 4)
        signer.unlock(world.tokens, 4, accept_skip=False, lenient=True)
    assert 0 < signer.key().floor - 8 * 8 <= 64


def test_one_after_another_too_few_holders_cannot_make_a_quorums_tokens_stray():
    world = World(5).init(3, 5)
    for token in world.tokens:
        alone(world.signer, token, 1024)
    assert [token.info.keys[0].mark for token in world.tokens] == [1024, 0, 0, 0, 0]


def test_large_lease_takes_each_token_once_while_one_can_be_spared_and_waits_otherwise():
    for quorum, wanted_again in (((2, 3), 0), ((2, 2), 1), ((3, 4), 1)):
        world = World(4).init(*quorum)
        ceremony = world.signer.open(Proposal("unlock", signatures=500))
        for token in world.tokens[: quorum[0]]:
            world.signer.present(ceremony, token)
        assert ceremony.standing().missing == wanted_again
        if wanted_again:
            assert world.signer.unlock(world.tokens[: quorum[0]], 500).state == "done"
        assert (world.signer.sign(), world.signer.key().wasted) == ([0], 0)


def test_command_that_has_all_its_tokens_risks_none_of_them():
    world = World().init()
    with pytest.raises(TokenError):
        world.signer.unlock([world.tokens[0], World().tokens[0]], 1024)
    assert world.tokens[0].info.keys[0].mark == 0


def test_skip_that_one_holder_accepts_needs_the_others_acceptance_too():
    world = World().init()
    alone(world.signer, world.tokens[0], 1000)
    world.signer.unlock(world.tokens[:1], 1, accept_skip=True)
    with pytest.raises(TokenError, match="skip 1,000 top-tree leaves"):
        world.signer.command(None, world.tokens[1:2], accept_skip=False)
    assert (world.signer.key().floor, world.tokens[1].info.keys[0].mark) == (0, 0)


def test_approvals_lapse_when_an_unlock_gains_a_key():
    world = World(signers=2).init()
    maker, other = world.signers
    other.recover(world.tokens)
    maker.create("boot", world.tokens[1:])
    ceremony = other.open(Proposal("unlock"))
    other.present(ceremony, world.tokens[0])
    approved = ceremony.terms
    other.present(ceremony, world.tokens[1])
    assert [[key.name for key in terms.keys] for terms in (approved, ceremony.terms)] == [
        ["default"],
        ["default", "boot"],
    ]
    assert ceremony.state == "open" and list(ceremony.approvals) == [world.tokens[1].identity]
    assert list(ceremony.shares) == [2]


def test_one_holder_cannot_turn_unfinished_keys_into_real_ones():
    world = World(signers=2).init()
    world.signers[1].recover(world.tokens)
    world.signer.create("junk", world.tokens[:1], levels="10/2")
    for signer in reversed(world.signers):
        signer.cancel()
        alone(signer, world.tokens[0], 1)
        assert list(signer.keyring.by_name) == ["default"]


def test_one_holder_cannot_fill_the_keyring_with_unfinished_keys():
    world = World().init()
    for number in range(MAX_DRAFTS + 5):
        ceremony = world.signer.open(
            Proposal("key create", new_key=NewKey(f"k{number}", "sha256", "5/2", "hss"))
        )
        world.signer.present(ceremony, world.tokens[0])
        world.signer.cancel()
    assert len(world.signer.keyring.keys) == len(world.tokens[0].info.keys) == 1 + MAX_DRAFTS
    assert world.signer.create("real", world.tokens).state == "done"
