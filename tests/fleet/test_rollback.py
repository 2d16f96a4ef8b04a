"""Every disk and every token, put back together to an earlier day."""

import contextlib
import shutil

import pytest
from hypothesis import given
from hypothesis import strategies as st

from leafsign_core.keyring import Span
from leafsign_core.terms import Proposal
from leafsign_core.witness import WitnessMark
from leafsignd.keeper.witness.marks import MAX_GAPS, with_leases
from support.checker import Checker, Reuse
from support.fleet import post
from support.site import Rack, wait_until


def copy_of_everything(site):
    """Returns what puts it back."""
    flashes = {path: path.read_bytes() for path in map(site.rack.flash, range(3))}
    shutil.copytree(site.state, site.folder / "copy")

    def put_back():
        site.stop(9)
        site.rack.unplug(*site.rack.processes)
        shutil.rmtree(site.state)
        shutil.copytree(site.folder / "copy", site.state)
        for path, data in flashes.items():
            path.write_bytes(data)
        site.start()

    return put_back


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


def test_unlocks_may_end_in_another_order_than_they_began(fleet):
    (early,), late = fleet.unlocked(1), fleet.add()
    early.run("lock")
    assert early.ceremony(Proposal("unlock"), 0).state == "open"
    late.unlock()
    tops = [Checker().add(late.client.public_key(), b"a", late.client.sign(b"a"))[0]]
    assert early.ceremony(Proposal("unlock"), 2).state == "done"
    tops += [Checker().add(late.client.public_key(), b"a", early.client.sign(b"a"))[0]]
    assert tops == [2, 1]


@given(st.lists(st.tuples(st.integers(0, 150), st.integers(1, 4)), min_size=1, max_size=80))
def test_witness_takes_a_lease_only_if_none_of_its_leaves_was_leased(asked):
    leased, used = None, set(range(asked[0][0]))
    for start, size in asked:
        leaves = set(range(start, start + size))
        after = with_leases(leased, WitnessMark(bytes(32), start + size), [Span(start, start + size)])
        if after:
            assert not leaves & used
            leased, used = after, used | leaves
        else:
            assert start <= max(used)
        assert leased.top.mark == max(used) + 1 and len(leased.gaps) <= MAX_GAPS
