"""Scenarios from the safety argument, each on the real rules."""

import itertools

import pytest

from leafsign_core.errors import BadInput, KeyExhausted, Locked, TokenError
from leafsign_core.link import messages as m
from leafsign_core.lms.tree import Tree
from leafsign_core.terms import Proposal
from leafsignd.keeper import status
from leafsignd.keeper.signer import Fault
from support.checker import Reuse
from support.world import Signer, World

pytestmark = pytest.mark.usefixtures("quick")


def marks(world):
    return [token.info.keys[0].mark for token in world.tokens]


def test_usual_unlock_takes_each_token_once_and_notices_nothing():
    world = World().init()
    for first, second in itertools.permutations(world.tokens, 2):
        ceremony = world.signer.open(Proposal("unlock"))
        assert world.signer.present(ceremony, first).endswith("accepted")
        assert world.signer.present(ceremony, first).endswith("has already been counted")
        assert ceremony.standing().missing == 1
        world.signer.present(ceremony, second)
        assert (ceremony.state, ceremony.notices) == ("done", [])


@pytest.mark.parametrize("used", list(itertools.combinations(range(3), 2)))
@pytest.mark.parametrize("quorum", list(itertools.permutations(range(3), 2)))
def test_restored_backup_is_noticed_by_any_quorum(used, quorum):
    world = World().init()
    backup = world.signer.disk.snapshot()
    world.signer.unlock([world.tokens[n] for n in used], 10)
    world.signer.sign()
    world.signer.boot(backup)
    ceremony = world.signer.unlock([world.tokens[n] for n in quorum], 10, accept_skip=False)
    assert "restored from a backup" in ceremony.notices[0]
    assert world.signer.sign() == [10]
    assert b'"event":"rollback"' in world.signer.disk.snapshot()["audit-000001.jsonl"]


def test_abandoned_ceremony_wastes_one_lease_and_is_not_taken_for_a_rollback():
    world = World().init()
    world.signer.unlock(world.tokens[:1], 7)
    world.signer.boot(world.signer.disk.snapshot())
    assert world.signer.unlock(world.tokens, 1).notices == []
    assert world.signer.sign() == [7]


def test_ceremony_that_no_token_joined_wastes_nothing():
    world = World().init()
    world.signer.unlock([], 7)
    world.signer.cancel()
    world.signer.unlock(world.tokens, 1)
    assert world.signer.sign() == [0]


def test_token_repeats_its_grant_to_the_same_ceremony_only():
    token = World().init().tokens[0]

    def ask(nonce, floor, size):
        session = token.converse()._session
        wanted = m.Wanted(token.info.keys[0].descriptor, floor, size)
        (grant,) = session.carry_out(m.Reserve(token.info.share.share_set.id, (wanted,)), nonce * 16).grants
        return grant.start, grant.end

    assert [ask(b"a", 0, 4), ask(b"a", 0, 4), ask(b"b", 0, 4), ask(b"a", 0, 4)] == [
        (0, 4),
        (0, 4),
        (4, 8),
        (8, 12),
    ]
    assert [ask(b"c", 1020, 9), ask(b"d", 0, 9)] == [(1020, 1024), (1024, 1024)]


def test_racing_ceremonies_never_share_a_leaf_in_any_order():
    base = World(signers=2).init()
    base.signers[1].recover(base.tokens)
    image = base.image()
    for order in itertools.permutations([(0, 0), (0, 1), (1, 1), (1, 2), (1, 0)]):
        world = World(image=image)
        ceremonys = [signer.open(Proposal("unlock", signatures=3)) for signer in world.signers]
        for signer, token in order:
            world.signers[signer].present(ceremonys[signer], world.tokens[token])
        for signer, ceremony in zip(world.signers, ceremonys, strict=True):
            if ceremony.state == "open":
                signer.unlock(world.tokens)
            for _ in range(3):
                signer.sign()
        assert world.checker.count == 6


def far_ahead_world():
    world = World().init()
    other = Signer(world)
    other.recover(world.tokens)
    other.unlock(world.tokens[:1], 65)  # One leaf more than a sixteenth of 1,024.
    return world


def test_far_ahead_token_moves_no_other_until_confirmed():
    world = far_ahead_world()
    with pytest.raises(TokenError, match=r'"holder 1" is far ahead.*65 of 1,024'):
        world.signer.unlock([world.tokens[1], world.tokens[0]], 2, accept_skip=False)
    assert marks(world) == [65, 2, 0] and world.signer.key().floor == 2
    assert world.signer.unlock(world.tokens[:2], 2, accept_skip=True).state == "done"
    assert marks(world) == [67, 67, 0] and world.signer.sign() == [65]


def test_far_ahead_token_can_be_left_out():
    world = far_ahead_world()
    assert world.signer.unlock(world.tokens, 2, accept_skip=False, lenient=True).state == "done"
    assert world.signer.sign() == [0]


def test_exactly_a_sixteenth_needs_no_confirmation():
    world = World().init()
    backup = world.signer.disk.snapshot()
    world.signer.unlock(world.tokens, 64)
    world.signer.boot(backup)
    assert world.signer.unlock(world.tokens, 1, accept_skip=False).state == "done"


def test_recovery_believes_tokens_that_agree_and_doubts_one_alone():
    world = far_ahead_world()
    with pytest.raises(TokenError, match="far ahead"):
        Signer(world).recover(world.tokens[:2], accept_skip=False)
    leaving_out, confirming, agreeing = Signer(world), Signer(world), Signer(world)
    leaving_out.recover(world.tokens, accept_skip=False)
    confirming.recover(world.tokens[:2], accept_skip=True)
    assert (leaving_out.key().floor, confirming.key().floor) == (0, 65)
    confirming.unlock(world.tokens[:2], 500)
    assert agreeing.recover(world.tokens[:2], accept_skip=False).state == "done"
    assert agreeing.key().floor == 565


def test_minority_recovery_needs_enough_tokens_to_meet_every_quorum():
    world = World(5).init(2, 5)
    world.signer.unlock(world.tokens[3:], 3)
    world.signer.sign()
    assert "minority quorum" in status.status(world.signer.service)["warnings"][-1]
    world.signer.boot(None)
    assert world.signer.recover(world.tokens[:3]).standing().missing == 1
    assert world.signer.recover(world.tokens[3:]).state == "done"
    world.signer.unlock(world.tokens[:2], 1)
    assert world.signer.sign() == [3]


def test_minority_quorum_does_not_survive_a_restored_disk():
    """The weaker promise is real, which is why such a quorum is refused by default."""
    world = World(4).init(2, 4)
    backup = world.signer.disk.snapshot()
    world.signer.unlock(world.tokens[:2])
    world.signer.sign()
    world.signer.boot(backup)
    world.signer.unlock(world.tokens[2:])
    with pytest.raises(Reuse):
        world.signer.sign()


@pytest.mark.parametrize("levels", ["10/2", "5/2,5/2", "5/2,5/2,5/2"])
@pytest.mark.parametrize("count", [1, 31, 32, 33, 70])
def test_unlock_allows_exactly_the_number_asked_for(levels, count):
    world = World().init(levels=levels)
    world.signer.unlock(world.tokens, count)
    world.signer.sign()
    world.signer.unlock(world.tokens, 2)
    for _ in range(count + 1):
        world.signer.sign(busy=True)
    with pytest.raises(Locked, match="used up its lease"):
        world.signer.sign()


def test_three_levels_change_their_middle_tree():
    world = World().init(levels="5/1,5/1,5/1")
    world.signer.unlock(world.tokens, 1026)
    assert [world.signer.sign() for _ in range(1026)][1023:] == [[0, 31, 31], [1, 0, 0], [1, 0, 1]]


def test_more_signatures_than_the_key_has_are_refused_before_any_is_leased():
    world = World().init(levels="5/2")
    with pytest.raises(BadInput, match="only 32 signatures left"):
        world.signer.unlock(world.tokens, 33)
    assert marks(world) == [0, 0, 0]


def test_every_counter_value_survives_a_reload():
    world = World().init(levels="10/1")
    world.signer.unlock(world.tokens, 1024)
    for q in range(1024):
        assert world.signer.sign() == [q]
        reloaded = Signer(world, {"keyring": world.signer.disk.snapshot()["keyring"]})
        assert (reloaded.key().counter, reloaded.key().floor) == (q + 1, 1024)
    for signer in (world.signer, reloaded):
        with pytest.raises(KeyExhausted):
            signer.sign()


def test_key_whose_last_leaves_are_being_unlocked_is_locked_not_exhausted():
    world = World().init(levels="5/2")
    world.signer.unlock(world.tokens[:1], 32)
    with pytest.raises(Locked):
        world.signer.sign()


def test_key_made_elsewhere_is_learnt_and_unlocked():
    world = World(signers=2).init()
    maker, other = world.signers
    other.recover(world.tokens)
    maker.create("boot", world.tokens[:2])
    assert 'learnt key "boot"' in other.unlock(world.tokens[:0:-1]).notices[0]
    assert other.key("boot").public_key == maker.key("boot").public_key
    assert other.sign("boot") == [0]


def test_key_name_known_only_to_a_token_is_not_given_out_again():
    world = World(signers=2).init()
    world.signers[1].recover(world.tokens)
    world.signer.create("boot", world.tokens[:2])
    with pytest.raises(BadInput, match='already a key "boot" on token'):
        world.signers[1].create("boot", world.tokens[:0:-1])


def test_abandoned_key_keeps_its_name_and_can_be_finished():
    world = World().init()
    world.signer.create("boot", world.tokens[:1], levels="5/1")
    world.signer.cancel()
    assert len(world.signer.unlock(world.tokens).result["leases"]) == 1
    with pytest.raises(BadInput, match="unfinished `key create`"):
        world.signer.create("boot", world.tokens[1:], levels="5/2")
    assert world.signer.create("boot", world.tokens[1:], levels="5/1").state == "done"
    assert world.tokens[0].info.keys[1].descriptor == world.signer.key("boot").descriptor


def test_two_keys_of_one_name_are_both_kept_and_reported():
    world = World(signers=2).init()
    world.signers[1].recover(world.tokens)
    world.signers[1].create("boot", world.tokens[:1])
    world.signer.create("boot", world.tokens[1:])
    real = world.signer.key("boot").public_key
    world.signer.unlock(world.tokens[1:])
    assert "two keys are called" in Signer(world).recover(world.tokens[1::-1]).notices[0]
    assert "two keys are called" in " ".join(world.signer.unlock(world.tokens).notices)
    assert world.signer.key("boot").public_key == real


@pytest.mark.parametrize("levels", ["25/8", "5/2,25/8"])
def test_cancelled_key_that_takes_hours_holds_up_no_recovery_or_unlock(levels):
    world = World().init()
    world.signer.create("typo", world.tokens[:1], levels=levels)
    world.signer.boot(None)
    assert "takes hours" in world.signer.recover(world.tokens).notices[0]
    assert len(world.signer.unlock(world.tokens).result["leases"]) == 1


def test_keys_share_no_tree():
    world = World().init(levels="5/2")
    world.signer.create("other", world.tokens)
    first, second = (world.signer.key(name).top for name in ("default", "other"))
    assert first[:16] != second[:16] and first[16:] != second[16:]


@pytest.mark.parametrize("levels", ["10/2", "5/2,5/2"])
@pytest.mark.parametrize("count", [1, 20])
def test_faulty_signature_is_withheld_and_locks(monkeypatch, levels, count):
    world = World().init(levels=levels)
    world.signer.unlock(world.tokens, 20)
    honest = Tree.sign_many

    def flip_a_bit(*arguments):
        *others, last = honest(*arguments)
        return [*others, last[:100] + bytes([last[100] ^ 1]) + last[101:]]

    monkeypatch.setattr(Tree, "sign_many", flip_a_bit)
    with pytest.raises(Fault):
        world.signer.sign(count=count)
    assert not world.signer.service.signers


def test_faulty_signature_on_a_large_message_is_withheld(monkeypatch):
    world = World().init()
    world.signer.unlock(world.tokens)
    honest = Tree.sign
    monkeypatch.setattr(Tree, "sign", lambda tree, q, C, Q: honest(tree, q, C, Q[::-1]))
    with pytest.raises(Fault):
        world.signer.service.take(world.signer.order(), 1).sign_hash(bytes(range(24)))


def test_leaf_signs_once_and_not_after_a_lock():
    world = World().init()
    world.signer.unlock(world.tokens)
    service = world.signer.service
    first, second = (service.take(world.signer.order(), 1) for _ in range(2))
    first.sign([b"a"])
    for again in (lambda: first.sign([b"b"]), lambda: first.sign_hash(bytes(24))):
        with pytest.raises(IndexError):
            again()
    service.lock("test")
    with pytest.raises(Locked):
        second.sign([b"b"])
