"""An unlocked keeper is copied at a random moment, and both copies go on. See `support.cloning`."""

import base64
import json
import subprocess
import sys
from collections import Counter

import pytest

import leafsign
from support.checker import Checker, Reuse
from support.outside import ROOT


def trials(first, count, *endpoint):
    command = [sys.executable, "-m", "support.cloning", str(first), str(count), *endpoint]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT / "tests")
    assert (done.returncode, done.stderr) == (0, "")
    found = [json.loads(line) for line in done.stdout.splitlines()]
    assert len(found) == count
    return found


def check_signatures(trial):
    checker = Checker()
    for copy in trial["copies"]:
        public_key = bytes.fromhex(copy["public_key"])
        for text, signature in copy["given"]:
            leafsign.verify(public_key, text.encode(), base64.b64decode(signature))
            checker.add(public_key, text.encode(), base64.b64decode(signature))
    return checker.count


@pytest.mark.parametrize(
    ("first", "count"),
    [(0, 16), *(pytest.param(n, 250, marks=pytest.mark.long) for n in range(0, 1000, 250))],
)
def test_of_two_copies_of_a_keeper_one_signs_and_the_other_locks(shared_etcd, first, count):
    seen = Counter()
    for trial in trials(first, count, shared_etcd.endpoints[0]):
        seen["signatures"] += check_signatures(trial)
        winner, loser = sorted(trial["copies"], key=lambda copy: copy["problem"])
        assert winner["problem"] == "" and "another copy of this signer" in loser["problem"], trial["seed"]

        # Not even in memory did a leaf sign unclaimed, or twice. One in both logs was claimed before they parted.
        assert not winner["unclaimed"] and not loser["unclaimed"], trial["seed"]
        signed = {}
        for I, q, what in (*winner["computed"], *loser["computed"]):
            assert signed.setdefault((I, q), what) == what, trial["seed"]
        both = [[each["I"], each["q"]] for each in loser["logged"] if each in winner["logged"]]
        assert all(leaf in loser["confirmed"] for leaf in both), trial["seed"]
        seen["the copy won"] += winner is trial["copies"][1]
        seen[f"forked in {loser['where']}"] = 1
    places = sum(name.startswith("forked") for name in seen)
    print(
        f"{count} clones in {places} functions, {seen['signatures']} signatures; the copy won {seen['the copy won']}"
    )
    assert 0 < seen["the copy won"] < count and places > 8


def test_with_no_witness_two_copies_reuse_a_leaf():
    for trial in trials(0, 3):
        with pytest.raises(Reuse):
            check_signatures(trial)
