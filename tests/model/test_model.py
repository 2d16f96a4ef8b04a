"""Spin searches every state of custody.pml, a model of leases, reshare and recovery. `-rP` shows the sizes."""

import itertools
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from support.outside import tool

MODEL = Path(__file__).with_name("custody.pml")
QUORUMS = ["2of3", "2of4", "3of4"]

# Words from each of the model's assertions.
REUSE, TWO_SUCCESSORS, REACHED = "leased", "successor_in_force", "reached"


@pytest.fixture
def search(tmp_path, request):
    """Gives the assertion that some history breaks, or None if a complete search finds no such history."""
    spin, gcc = tool("spin"), tool("gcc")
    optimise = "-O2" if request.node.get_closest_marker("long") else "-O0"
    shutil.copy(MODEL, tmp_path)

    def run(*command):
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def search(old, new, **macros):
        macros["OLD_M"], macros["OLD_N"] = old.split("of")
        macros["NEW_M"], macros["NEW_N"] = new.split("of")
        run(spin, *(f"-D{name}={value}" for name, value in macros.items()), "-a", MODEL.name)
        run(gcc, optimise, "-w", "-DSAFETY", "-DNOREDUCE", "-DMEMLIM=4096", "-o", "pan", "pan.c")
        report = run("./pan", "-n", "-b", "-m100000", "-w20")  # With -b, the depth limit is an error.
        print(report)
        if broken := re.search(r"assertion violated (.*) \(at depth", report):
            return broken[1]
        assert "Full statespace search" in report  # Neither bitstate nor hash-compact.
        assert re.search(r"assertion violations\s+\+", report)
        assert "errors: 0\n" in report
        assert not re.search("not completed|too small|out of memory|MEMLIM", report)
        return None

    return search


@pytest.mark.parametrize(
    ("old", "new"), [("2of3", "2of4"), ("2of4", "2of3"), ("2of4", "2of4"), ("2of4", "3of4"), ("3of4", "3of4")]
)
def test_no_leaf_is_leased_twice(search, old, new):
    assert search(old, new) is None


def test_a_third_attempt_never_puts_a_second_successor_in_force(search):
    assert search("2of3", "2of3", BALLOTS=3) is None


def test_two_signers_never_share_a_leaf_or_a_reshare(search):
    assert search("2of3", "2of3", SIGNERS=2, SHARED=3) is None


@pytest.mark.parametrize(
    ("event", "new"),
    [
        ("LOST", "2of4"),
        ("RECOVERED_NEW_SET", "2of4"),
        ("FINISHED_BY_RETIRING", "2of4"),
        ("FINISHED_BY_HANDOVER", "2of4"),
        ("ADOPTED", "2of3"),
        ("RESTORED", "2of3"),
    ],
)
def test_the_new_set_can_lease_after(search, event, new):
    assert REACHED in (search("2of3", new, REACH=event) or "")


@pytest.mark.parametrize(
    "switch",
    ["SHORT_FINISH", "SHORT_RETIRE", "SHORT_RECOVER", "BARE_ACTIVATE", "ADOPT_MINORITY", "RESTORE_MINORITY"],
)
def test_a_broken_rule_reuses_a_leaf(search, switch):
    # One attempt, so that a short retire cannot show as two successors first.
    assert REUSE in (search("2of3", "2of4", BALLOTS=1, **{switch: 1}) or "")


def test_finishing_a_lower_ballot_puts_two_successors_in_force(search):
    assert TWO_SUCCESSORS in (search("2of3", "2of3", BALLOTS=3, ANY_BALLOT=1) or "")


def test_a_broken_promise_puts_two_successors_in_force(search):
    assert TWO_SUCCESSORS in (search("2of3", "2of3", SIGNERS=2, SHARED=3, BROKEN_PROMISE=1) or "")


@pytest.mark.long
@pytest.mark.parametrize("shared", range(4))
@pytest.mark.parametrize(("old", "new"), list(itertools.product(QUORUMS, QUORUMS)))
def test_every_reshare_is_safe_through_three_attempts(search, old, new, shared):
    assert search(old, new, SHARED=shared, BALLOTS=3) is None


@pytest.mark.long
@pytest.mark.parametrize(("old", "new"), list(itertools.product(QUORUMS, QUORUMS)))
def test_every_reshare_is_safe_with_two_leaves(search, old, new):
    assert search(old, new, LEAVES=2) is None


@pytest.mark.long
@pytest.mark.parametrize(
    ("old", "new", "ballots"),
    # The last outgrows the memory limit with a second attempt.
    [("2of3", "2of3", 2), ("2of3", "3of4", 2), ("3of4", "2of3", 2), ("3of4", "3of4", 1)],
)
def test_every_majority_reshare_is_safe_with_two_signers(search, old, new, ballots):
    assert search(old, new, SIGNERS=2, SHARED=2, BALLOTS=ballots) is None
