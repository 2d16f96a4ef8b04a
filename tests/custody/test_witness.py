"""Tokens remember a witness, and only a quorum drops it. Signers and tokens are real, in one process."""

import collections
import contextlib
import functools
import itertools
import json
import random
from dataclasses import replace

import pytest

from leafsign_core import codec, wording
from leafsign_core.errors import LeafsignError
from leafsign_core.link import kem
from leafsign_core.link import messages as m
from leafsign_core.memory import Secret
from leafsign_core.terms import EXPORT_CONTEXT, NewSet, NextLeaf, Proposal
from leafsignd.ceremony.master import Master
from support.quick import quick_crypto
from support.world import CALLER, Signer, World

X, Y = b"cluster1", b"cluster2"
UNLOCK, DROP = Proposal("unlock", signatures=1), Proposal("witness drop")
OLD_PROGRAM = {"features": (m.IMPORTED_KEYS,)}


@pytest.fixture(autouse=True)
def quick():
    with quick_crypto():
        yield


@functools.cache
def _image(threshold, shares):
    world = World(7, signers=2).init(threshold, shares, "10/1")
    world.signers[1].recover(world.tokens[:shares])
    return world.image()


def fleet(threshold=2, shares=3):
    """Two signers, of which the first has the witness X, and seven tokens."""
    world = World(image=_image(threshold, shares))
    return under(X, world.signers[0]), world.signers[1], world.tokens


def under(cluster, signer):
    signer.service.witness_id = cluster
    return signer


def signs(signer, *tokens):
    ceremony = signer.unlock(tokens, 1)
    assert ceremony.state == "done"
    signer.sign()
    return ceremony


def drop(signer, *tokens):
    ceremony = signer.command(DROP, tokens)
    assert ceremony.state == "done"
    return ceremony


def refusal(signer, action, *arguments, **options):
    with pytest.raises(LeafsignError) as raised:
        action(*arguments, **options)
    signer.cancel()
    return raised.value


def refused(signer, *tokens):
    """The code with which an unlock fails, having given no lease."""
    signer.service.lock("test")
    error = refusal(signer, signer.unlock, tokens, 1)
    assert not signer.service.signers
    return error.code


def remembered(*tokens):
    return [token.info.witness and token.info.witness.cluster for token in tokens]


def abandon(signer, proposal, *tokens):
    """Each token comes once, so only the last is there when a quorum has approved."""
    ceremony = signer.open(proposal)
    for token in tokens:
        signer.present(ceremony, token)
    assert ceremony.state == "open"
    signer.cancel()
    return ceremony


def plant(token, rule):
    """A dishonest holder edits their flash."""
    token.flash.write(replace(token.flash.contents, info=replace(token.info, witness=rule)))


def events(signer, event):
    lines = (
        line for name, data in signer.disk.snapshot().items() if "audit" in name for line in data.splitlines()
    )
    return [each for each in map(json.loads, lines) if each["event"] == event]


def test_first_unlock_adopts_the_witness_in_its_terms_and_later_ones_only_name_it():
    first, second, (a, b, c, *_) = fleet()
    assert f"adopt witness {X.hex()}" in wording.in_one_line(signs(first, a, b).terms)
    assert remembered(a, b, c) == [X, X, None]
    words = wording.in_one_line(signs(under(X, second), c, b).terms)
    assert f"under witness {X.hex()}" in words and "adopt" not in words
    assert remembered(c) == [X] and second.keyring.witness == first.keyring.witness
    assert [(each["cluster"], each["serial"]) for each in events(second, "witness-rule")] == [(X.hex(), 1)]


def test_lease_under_a_witness_leaves_a_signed_mark_at_its_end():
    first, _, (a, b, *_) = fleet()
    first.unlock((a, b), 5)
    key, keyring = first.key(), first.keyring.share_set.keyring
    assert (key.witnessed.key_id, key.witnessed.mark) == (key.id, 5) and key.witnessed.is_genuine(keyring)
    assert not replace(key.witnessed, mark=1024).is_genuine(keyring)
    assert not replace(key.witnessed, key_id=bytes(32)).is_genuine(keyring)


def test_without_a_witness_no_record_mentions_one():
    _, second, (a, b, *_) = fleet()
    terms = signs(second, a, b).terms
    assert drop(second, a, b).result == {"dropped": None}
    for data in (codec.encode(terms), second.disk.snapshot()["keyring"], a.disk.snapshot()["flash"]):
        assert b"witness" not in data


@pytest.mark.parametrize("cluster", [b"", Y])
@pytest.mark.parametrize("quorum", list(itertools.permutations(range(3), 2)))
def test_no_quorum_unlocks_a_signer_with_another_configuration(quorum, cluster):
    first, second, tokens = fleet()
    signs(first, *tokens[:2])
    before = [token.disk.snapshot() for token in tokens]
    error = refusal(second, under(cluster, second).unlock, [tokens[each] for each in quorum], 1)
    assert (error.code, error.exit_status) == ("witness-required", 4) and X.hex() in str(error)
    assert [token.disk.snapshot() for token in tokens] == before and not second.service.signers
    assert events(second, "token")[-1]["outcome"] == f"refused: {error}"


def test_approval_from_a_token_that_never_heard_of_the_witness_leads_to_no_lease():
    first, second, (a, b, c, *_) = fleet()
    signs(first, a, b)
    ceremony = second.open(UNLOCK)
    assert "accepted" in second.present(ceremony, c)
    for token in (a, c, b):
        with pytest.raises(LeafsignError, match="signs only under witness"):
            second.present(ceremony, token)
    assert not ceremony.approvals and not second.service.signers


def test_signer_that_knows_it_lacks_the_witness_says_so_on_opening():
    first, _, (a, b, *_) = fleet()
    assert not signs(first, a, b).notices
    assert "has no [witness]" in under(b"", first).open(UNLOCK).notices[0]


def test_witness_that_changes_during_the_last_visit_gives_no_lease():
    _, second, (a, b, *_) = fleet()
    ceremony = second.open(UNLOCK)
    second.present(ceremony, a)
    steps = second.steps(ceremony, b)
    list(itertools.islice(steps, 2))
    under(X, second)
    assert "changed after the holders had approved" in str(refusal(second, list, steps))
    assert not second.service.signers


@pytest.mark.parametrize(("proposal", "adopted"), [(UNLOCK, None), (DROP, X)], ids=["adopt", "drop"])
def test_one_holder_neither_adopts_nor_drops(proposal, adopted):
    first, _, (a, b, *_) = fleet()
    if adopted:
        signs(first, a, b)
    before = first.keyring.witness, a.info.keys, first.key().floor
    abandon(first, proposal, a, a)
    assert (first.keyring.witness, a.info.keys, first.key().floor) == before
    assert remembered(a) == [adopted]


def test_abandoned_adoption_spreads_until_it_is_dropped():
    first, second, (a, b, c, *_) = fleet()
    assert "too few tokens may know" in abandon(first, UNLOCK, a, b).left_behind[0]
    assert remembered(a, b, c) == [None, X, None] and not first.service.signers
    signs(second, a, c)  # No lease was ever under the witness.
    assert refused(second, a, b) == "witness-required"
    drop(second, a, c)
    signs(second, b, a)
    assert remembered(a, b, c) == [b"", b"", b""]


@pytest.mark.parametrize("finisher", [0, 1, 2], ids=["same signer", "other signer", "recovered signer"])
def test_minority_quorum_leases_only_once_every_quorum_has_a_token_that_remembers(finisher):
    *signers, (a, b, c, d, *_) = fleet(2, 4)
    abandon(signers[0], UNLOCK, a, b, a)
    signers.append(Signer(a.world))
    signers[2].recover((a, b, c))
    signer, other = under(X, signers[finisher]), under(b"", signers[finisher == 0])
    assert signer.unlock((a, b), 1).state == "open" and not signer.service.signers
    signs(signer, c)
    assert refused(other, d, c) == "witness-required"
    signs(signer, a, d)
    assert signer.command(DROP, (a, b)).state == "open"
    drop(signer, c)


def test_drop_lets_a_signer_that_missed_it_unlock_with_a_token_that_missed_it():
    first, second, (a, b, c, *_) = fleet()
    signs(first, a, c)
    assert refused(second, a, b) == "witness-required"
    ceremony = drop(first, a, b)
    assert X.hex() in wording.headline(ceremony.terms) and ceremony.terms.needs_code
    assert remembered(a, b, c) == [b"", b"", X]
    signs(second, c, b)
    assert remembered(c) == [b""]


def test_another_cluster_takes_a_drop_first_and_the_old_one_is_then_refused():
    first, second, (a, b, c, *_) = fleet()
    signs(first, a, c)
    assert refused(under(Y, second), a, b) == "witness-required"
    drop(second, a, b)
    assert signs(second, a, b).terms.adopts
    assert refused(first, c, b) == "witness-required"
    assert not signs(under(Y, first), c, b).terms.adopts and remembered(c) == [Y]


def test_abandoned_drop_is_finished_by_repeating_it_and_cannot_undo_a_later_adoption():
    first, second, (a, b, c, *_) = fleet()
    signs(first, a, b)
    assert "run the command again" in abandon(first, DROP, a, b).left_behind[0]
    assert remembered(a, b) == [X, b""]
    drop(first, a, b)
    assert remembered(a, b) == [b"", b""]
    abandon(first, DROP, b)
    signs(under(Y, second), a, c)
    assert refused(under(b"", first), b, c) == "witness-required"


def rivals():
    """Two signers adopt at once. X gets a lease and the tokens a and c; Y was signed too, and is on b."""
    first, second, (a, b, c, *rest) = fleet()
    ceremony = under(Y, second).open(UNLOCK)
    second.present(ceremony, c)
    signs(first, a, c)
    second.present(ceremony, b)
    assert remembered(a, b, c) == [X, Y, X]
    return first, second, (a, b, c, *rest)


def test_of_two_clusters_adopted_at_once_only_one_gets_a_lease():
    first, second, (a, b, c, d, e, *_) = rivals()
    assert refusal(second, second.present, second.ceremony, c).code == "rival-witness"
    assert refused(second, b, a) == refused(first, a, b) == "rival-witness"
    assert refusal(second, second.reshare, 2, (b, a), (d, e)).code == "rival-witness"
    signs(first, a, c)
    signs(under(X, second), a, c)


def test_drop_ends_both_rivals():
    first, second, (a, b, c, *_) = rivals()
    second.cancel()
    assert any(Y.hex() in each for each in drop(first, a, b).notices)
    signs(second, c, b)
    assert remembered(a, b, c) == [b"", Y, Y]


@pytest.mark.parametrize("cluster", [b"", Y], ids=["drop", "adoption"])
@pytest.mark.parametrize("how", ["signed by another key", "with a real signature"])
def test_one_holders_forged_rule_is_believed_by_nobody(how, cluster):
    first, second, (a, b, c, *_) = fleet()
    signs(first, a, b)
    real = a.info.witness
    forged = replace(real, serial=9, cluster=cluster)
    plant(a, Master(Secret.random(32)).sign(forged) if "another" in how else forged)
    assert refused(first, a, b) == refused(under(cluster, second), a, c) == "false-witness"
    empty = Signer(first.world)
    assert refusal(empty, empty.recover, (a, b)).code == "false-witness"
    signs(first, b, c)
    assert first.keyring.witness == real and second.keyring.witness is None


def test_one_holders_replay_of_an_earlier_rule_neither_drops_nor_locks_out():
    first, second, (a, b, c, *_) = fleet()
    signs(first, a, b)
    adoption = a.info.witness
    drop(first, a, b)
    dropped = a.info.witness
    plant(a, adoption)
    signs(second, a, b)
    signs(first, b, c)
    plant(a, dropped)
    assert refused(second, a, c) == "witness-required"
    assert remembered(b, c) == [X, X]


@pytest.mark.parametrize("cluster", [X, b""], ids=["in force", "dropped"])
def test_reshare_on_a_signer_that_never_heard_of_the_rule_carries_it(cluster):
    first, second, (a, b, c, *new) = fleet()
    signs(first, a, b)
    if not cluster:
        drop(first, a, b)
    assert second.reshare(2, (c, b), new[:3]).state == "done"
    assert remembered(*new[:3]) == [cluster] * 3
    empty = Signer(first.world)
    empty.recover(new[1:3])
    assert empty.keyring.witness == first.keyring.witness
    if cluster:
        assert refused(empty, *new[:2]) == "witness-required"
    signs(under(cluster, empty), *new[:2])


def test_new_token_has_the_rule_as_soon_as_its_share_is_staged():
    first, _, (a, b, _, new, *_) = fleet()
    signs(first, a, b)
    ceremony = first.open(Proposal("reshare", NewSet(1, 1)))
    for token in (new, a, b, new):
        first.present(ceremony, token, new=token is new)
    assert new.info.staged and remembered(new) == [X]


def test_visit_that_was_under_way_when_the_signer_met_the_rule_starts_over():
    first, second, (a, b, c, *_) = fleet()
    signs(first, a, b)
    ceremony = second.open(Proposal("revoke", revoke=bytes(8)))
    steps = second.steps(ceremony, c)
    list(itertools.islice(steps, 2))
    second.present(ceremony, a, only_look=True)
    assert refusal(second, list, steps).code == "present-again"


def adopted_in_mid_reshare(**first_new):
    """The new shares were staged before the adoption, and the old tokens have since been retired."""
    first, second, (a, b, _, *new) = fleet()
    new = new[:3]
    ceremony = second.open(Proposal("reshare", NewSet(2, 3)))
    for token in (*new, a, b, *new):
        second.present(ceremony, token, new=token in new, **first_new if token is new[0] else {})
    signs(first, a, b)
    for token in (a, b):
        assert "retired" in second.present(ceremony, token)
    assert remembered(*new) == [None] * 3
    return second, ceremony, new


def test_witness_adopted_in_mid_reshare_reaches_the_new_set_even_through_a_recovery():
    second, ceremony, new = adopted_in_mid_reshare()
    second.present(ceremony, new[0])
    empty = Signer(second.world)
    recovery = empty.open(Proposal("recover"))
    empty.present(recovery, new[0], only_look=True)
    for token in new[1:]:
        empty.present(recovery, token)
    assert recovery.state == "done" and refused(empty, *new[1:]) == "witness-required"


def test_old_token_staged_before_the_adoption_never_comes_into_force():
    second, ceremony, new = adopted_in_mid_reshare(**OLD_PROGRAM)
    assert refusal(second, second.present, ceremony, new[0], **OLD_PROGRAM).code == "token-too-old"
    ceremony = second.open(Proposal("export", ticket=kem.PrivateKey(kem.new_seed()).public))
    assert refusal(second, second.present, ceremony, new[0], **OLD_PROGRAM).code == "token-too-old"
    assert new[0].info.in_force is None


def test_old_token_is_refused_only_where_it_would_have_to_remember():
    first, _, (a, b, c, d, *_) = fleet()
    signs(first, a, b)
    before = c.disk.snapshot()
    for proposal, token in ((UNLOCK, c), (DROP, c), (Proposal("reshare", NewSet(1, 1)), d)):
        error = refusal(first, first.present, first.open(proposal), token, new=True, **OLD_PROGRAM)
        assert error.code == "token-too-old" and "upgrade" in error.hint
    assert c.disk.snapshot() == before
    ceremony = first.open(Proposal("revoke", revoke=bytes(8)))
    assert "approved" in first.present(ceremony, c, **OLD_PROGRAM) and remembered(c) == [None]


def test_other_ceremonies_teach_the_rule_and_lease_nothing():
    first, second, (a, b, c, *_) = fleet()
    signs(first, a, b)
    assert second.create("spare", (c, b)).state == second.import_key("rom", (c, b)).state == "done"
    assert remembered(c) == [X] and not second.service.signers
    assert refusal(second, second.unlock, (c, b), 1, ("rom",)).code == "witness-required"


def open_restore(signer, exporter, old):
    ticket = kem.PrivateKey(kem.new_seed())
    sealed = exporter.command(Proposal("export", ticket=ticket.public), old).sealed_export
    backup = codec.decode(tuple[bytes, ...], ticket.decrypt(sealed, EXPORT_CONTEXT))
    signer.service.lock("test", CALLER)
    proposal = Proposal("restore", NewSet(2, 3), next_leaves=(NextLeaf("default", 9),))
    return signer.open(proposal, backup)


def restore(signer, exporter, old, new):
    open_restore(signer, exporter, old)
    ceremony = signer.command(None, (), new)
    assert ceremony.state == "done"
    return ceremony


def test_restore_keeps_the_disks_witness():
    first, _, (a, b, _, *new) = fleet()
    signs(first, a, b)
    ceremony = open_restore(first, first, (a, b))
    assert refusal(first, first.present, ceremony, new[0], **OLD_PROGRAM).code == "token-too-old"
    assert X.hex() in wording.in_one_line(restore(first, first, (a, b), new[:3]).terms)
    assert remembered(*new[:3]) == [X] * 3
    assert refused(under(b"", first), *new[:2]) == "witness-required"
    signs(under(X, first), *new[:2])


def test_restore_on_an_empty_disk_has_no_witness_and_nobody_can_bring_the_old_rule_back():
    first, _, (a, b, _, *new) = fleet()
    signs(first, a, b)
    empty = Signer(first.world)
    restore(empty, first, (a, b), new[:3])
    plant(new[0], a.info.witness)
    assert refused(empty, *new[:2]) == "false-witness"
    signs(empty, *new[1:3])
    first.recover(new[1:3])
    assert first.keyring.witness is None and signs(first, *new[1:3]).terms.adopts


def history(seed, totals):
    """Visits to two signers in any order. A lease under a witness binds every later one, until a drop is signed."""
    chance, (*signers, tokens) = random.Random(seed), fleet(*[(2, 3), (2, 3), (2, 4)][seed % 3])
    tokens = [token for token in tokens if token.info.has_pin]
    binding, last_drop = None, 0
    for _ in range(30):
        signer = chance.choice(signers)
        if chance.random() < 0.15 or not signer.ceremony:
            signer.cancel()
            under(chance.choice([b"", X, X, Y]), signer).open(chance.choice([UNLOCK, UNLOCK, UNLOCK, DROP]))
        ceremony = signer.ceremony
        with contextlib.suppress(LeafsignError):
            for token in chance.sample(tokens, 2):
                signer.present(ceremony, token)
        rule = signer.keyring.witness
        if rule and not rule.cluster:
            last_drop = max(last_drop, rule.serial)
        if ceremony.state == "done" and ceremony.terms.purpose == "unlock":
            if binding and last_drop < binding.serial:
                assert ceremony.terms.cluster == binding.cluster, seed
                totals["bound"] += 1
            if ceremony.terms.witness:
                binding = rule
            if not signer.keyring.share_set.is_minority:  # Two signers of such a set can share a leaf.
                signer.sign()
    totals["drops"] += last_drop // 2


@pytest.mark.parametrize("seeds", [range(12), pytest.param(range(12, 600), marks=pytest.mark.long)])
def test_no_order_of_visits_gives_a_lease_around_the_witness(seeds):
    totals = collections.Counter()
    for seed in seeds:
        history(seed, totals)
    assert totals["bound"] >= 5 and totals["drops"] >= 5
