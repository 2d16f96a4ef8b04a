"""Every disk and every token, put back together to an earlier day."""

import contextlib
import shutil
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from leafsign_core.errors import Locked
from leafsign_core.keyring import Span
from leafsign_core.terms import Proposal
from leafsign_core.witness import WitnessMark
from leafsignd.config import WitnessSettings
from leafsignd.keeper.service import Unrecorded
from leafsignd.keeper.signer import Fault
from leafsignd.keeper.witness.marks import MAX_GAPS, with_leases
from support.checker import Checker, Reuse
from support.fleet import post
from support.quick import quick_crypto
from support.site import Rack, wait_until
from support.world import World


def copy_of_everything(*sites):
    """Returns what puts it back."""
    rack = sites[0].rack
    flashes = {path: path.read_bytes() for path in map(rack.flash, range(3))}
    for site in sites:
        shutil.copytree(site.state, site.folder / "copy")

    def put_back():
        rack.unplug(*rack.processes)
        for path, data in flashes.items():
            path.write_bytes(data)
        for site in sites:
            site.stop(9)
            shutil.rmtree(site.state)
            shutil.copytree(site.folder / "copy", site.state)
            site.start()

    return put_back


def top_leaf(site, key="default"):
    return Checker().add(site.client.public_key(key), b"a", site.client.sign(b"a", key))[0]


@pytest.mark.parametrize("witness", [None, ""], ids=["witness", "no witness"])
def test_rollback_of_everything_reuses_no_leaf_under_a_witness(fleet, witness):
    (site,), checker = fleet.unlocked(1, witness=witness), Checker()
    put_back, public_key = copy_of_everything(site), site.client.public_key()
    site.run("lock")
    site.unlock(100)
    assert checker.add(public_key, b"before", site.client.sign(b"before")) == [1, 0]
    put_back()
    site.unlock()
    with pytest.raises(Reuse) if witness == "" else contextlib.nullcontext():
        assert checker.add(public_key, b"after", site.client.sign(b"after")) == [5, 0]
        assert [each["mark"] for each in site.records("mark") if each["ceremony"] is None] == [5]


def test_lease_that_the_witness_has_seen_before_never_signs(fleet):
    """The second signer has asked the witness before the first one's unlock, and has copies of the tokens."""
    (first,), second = fleet.unlocked(1), fleet.add()
    second.rack = Rack(second.folder)
    fleet.callback(lambda: second.rack.unplug(*second.rack.processes))
    for number in range(3):
        shutil.copy(first.rack.flash(number), second.rack.flash(number))
    assert second.ceremony(Proposal("unlock"), 0).state == "open"
    first.unlock()
    wait_until(lambda: any(lease["end"] == 2 for run in fleet.runs() for lease in run["leases"]))
    first.client.sign(b"a")
    second.ceremony(Proposal("unlock"), 1)
    answer = post(second, b"b")
    assert answer.code == "locked" and "tokens were rolled back" in answer.detail
    second.unlock()
    assert Checker().add(first.client.public_key(), b"b", second.client.sign(b"b")) == [2, 0]


def test_unrecorded_lease_gives_no_leaf_that_a_rollback_would_forget():
    with quick_crypto():
        signer = World().init().signer
        signer.service.config = replace(signer.service.config, witness=WitnessSettings(()))
        signer.service.witness_id = bytes(range(8))
        signer.unlock(signer.world.tokens)
    with pytest.raises(Unrecorded):
        signer.service.reserve(signer.order(), 1)
    with pytest.raises(Fault, match="behind the witness's back"):
        signer.service.take(signer.order(), 1)


def test_signer_with_no_witness_locks_when_it_learns_that_the_keyring_has_one():
    with quick_crypto():
        world = World(signers=2).init()
        old, new = world.signers
        new.recover(world.tokens)
        old.unlock(world.tokens)
        new.service.witness_id = bytes(range(8))
        new.unlock(world.tokens)
        old.service.tick()
        old.sign()
        old.create("rom", world.tokens)
        old.service.tick()
        with pytest.raises(Locked, match="has taken a witness"):
            old.sign()


def test_adoption_covers_the_keys_that_it_does_not_unlock(fleet):
    site = fleet.add(witness="")
    site.create("rom", "5/2")
    put_back = copy_of_everything(site)
    site.unlock(1, keys=("rom",))
    site.config.write_text(fleet.etcd.table())
    site.restart().unlock(keys=("default",))
    wait_until(lambda: fleet.runs()[-1]["leases"] and fleet.contents("/marks"))
    put_back()
    site.unlock(1, keys=("rom",))
    assert top_leaf(site, "rom") == 1


def test_gap_in_the_marks_serves_no_unlock_that_opens_later(fleet):
    """The standby learns of the key from the tokens, so its own floor is no help."""
    site, standby = fleet.add(), fleet.add()
    site.create("rom", "10/2")
    put_back = copy_of_everything(site, standby)
    site.config.write_text("")
    site.restart().unlock(4, keys=("rom",))
    site.config.write_text(fleet.etcd.table())
    site.restart().unlock(2, keys=("rom",))
    assert top_leaf(site, "rom") == 4
    put_back()
    standby.unlock(2)
    with pytest.raises(Locked, match="tokens were rolled back"):
        top_leaf(standby, "rom")
    standby.unlock(2)
    assert top_leaf(standby, "rom") == 6


def test_unlocks_may_end_in_another_order_than_they_began(fleet):
    (early,) = fleet.unlocked(1)
    early.create("rom", "10/2")
    late, unlock = fleet.add(), Proposal("unlock", keys=("rom",), signatures=2)
    assert early.ceremony(unlock, 0).state == "open"
    assert late.ceremony(unlock, 0, 1).state == "done"
    assert top_leaf(late, "rom") == 2
    assert early.ceremony(unlock, 2).state == "done"
    assert top_leaf(early, "rom") == 0


@given(st.lists(st.tuples(st.integers(0, 150), st.integers(1, 4)), min_size=1, max_size=80))
def test_witness_takes_a_lease_only_if_none_of_its_leaves_was_leased(asked):
    leased, used = None, set()
    for start, size in asked:
        leaves = set(range(start, start + size))
        after = with_leases(leased, WitnessMark(bytes(32), start + size), [Span(start, start + size)])
        if after:
            assert not leaves & used
            leased, used = after, used | leaves
        else:
            assert start <= max(used)
        assert leased.top.mark == max(used) + 1 and len(leased.gaps) <= MAX_GAPS
