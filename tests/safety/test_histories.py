import pytest
from hypothesis import Phase, seed, settings
from hypothesis.stateful import run_state_machine_as_test

from leafsign_core import storage
from leafsign_core.link.messages import Mark
from support import machine
from support.checker import Reuse
from support.world import quick_crypto


def explore(histories, first_seed, steps=12, kind=machine.SurvivableHistories, **options):
    """In batches, each with its own seed, so that Hypothesis's memory of what it has tried stays small."""
    machine.totals.clear()
    with quick_crypto():
        for number in range(first_seed, first_seed + histories):
            left = histories - machine.totals["histories"]
            if left <= 0:
                break
            chosen = settings(max_examples=min(left, 1000), stateful_step_count=steps, **options)
            run_state_machine_as_test(seed(number)(kind), settings=chosen)
    return machine.totals


def test_no_history_reuses_a_leaf():
    totals = explore(200, first_seed=0, steps=16)
    assert min(totals[name] for name in ("signatures", "unlocks", "recoveries", "reshares")) > 20


@pytest.mark.long
@pytest.mark.parametrize("part", range(20))
def test_no_history_reuses_a_leaf_in_100_000(part, monkeypatch):
    monkeypatch.setattr(machine.SurvivableHistories, "rescue_every", 10)
    totals = explore(5000, first_seed=1000 * (part + 1), steps=8 if part < 4 else 5)
    print(dict(totals))
    assert totals["histories"] >= 5000


def expect_reuse():
    with pytest.raises(Reuse):
        explore(
            3000, first_seed=0, kind=machine.Histories, phases=[Phase.generate], report_multiple_bugs=False
        )


def test_checker_reports_reuse_when_marks_are_ignored(monkeypatch):
    monkeypatch.setattr(Mark, "first_free", lambda self, nonce: 0)
    expect_reuse()


def test_checker_reports_reuse_when_the_flush_is_removed(monkeypatch):
    monkeypatch.setattr(storage.Folder, "_flush_names", lambda self: None)
    expect_reuse()
