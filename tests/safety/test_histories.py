"""The state machine of support/machine.py, and proof that each of its checks can fail."""

from dataclasses import replace

import pytest

from leafsign.ceremony.approval import Approver
from leafsign_core import custody, storage
from leafsign_core.keyring import Descriptor, Mark
from leafsign_core.link import consent
from leafsign_core.link.messages import Info
from leafsignd import leases
from leafsignd.ceremony import visits
from leafsignd.ceremony.importing import ImportKey
from leafsignd.ceremony.reshare import STAGE, Reshare
from support.adversary import Theft
from support.checker import Reuse
from support.machine import explore

PARTS, HISTORIES = 20, 1000


@pytest.mark.parametrize("part", range(2))
def test_no_history_reuses_a_leaf_gives_the_seed_away_or_loses_the_key(part):
    totals = explore(range(60 * part, 60 * (part + 1)))
    kinds = ("signatures", "unlocks", "recoveries", "reshares", "interrupted reshares", "attacks")
    assert min(totals[kind] for kind in kinds) > 10


@pytest.mark.long
@pytest.mark.parametrize("part", range(PARTS))
def test_the_same_in_20_000_histories(part):
    totals = explore(range(HISTORIES * (part + 1), HISTORIES * (part + 2)))
    print(dict(totals))
    assert totals["steps"] >= 15 * totals["histories"] and totals["reshares to a minority"]


@pytest.mark.parametrize(
    "seeds", [range(40), pytest.param(range(40, 1040), marks=pytest.mark.long, id="long")]
)
def test_the_same_with_a_key_that_is_imported_again_and_again(seeds):
    totals = explore(seeds, imports=8)
    print(dict(totals))
    assert totals["imports"] > len(seeds) / 2


def finds(fault, *steps, **options):
    with pytest.raises(fault):
        explore(range(300), liveness=False, only=steps, **options)


def test_machine_finds_a_reuse_when_marks_are_ignored(monkeypatch):
    monkeypatch.setattr(Mark, "first_free", lambda self, nonce: 0)
    finds(Reuse, "unlock", "restore")


def test_machine_finds_a_reuse_when_the_flush_is_removed(monkeypatch):
    monkeypatch.setattr(storage.Folder, "_flush_names", lambda self: None)
    finds(Reuse, "unlock", "crash", "wipe")


def test_machine_finds_a_reuse_when_each_name_of_an_import_has_a_counter(monkeypatch):
    real = Descriptor.id.func
    monkeypatch.setattr(Descriptor, "id", property(lambda key: real(key)[:: -1 if key.name == "boot" else 1]))
    monkeypatch.setattr(ImportKey, "_require_one_counter", lambda self: None)
    finds(Reuse, "import", imports=1)


def test_machine_finds_a_reuse_when_a_share_is_not_bound_to_its_token(monkeypatch):
    monkeypatch.setattr(Info, "is_genuine", lambda self, identity: True)
    finds(Reuse, "unlock", "counterfeit")


def test_machine_finds_a_reuse_when_a_mere_quorum_finishes_a_reshare(monkeypatch):
    real = Reshare.standing

    def too_few(self):
        standing, successor = real(self), self._unfinished and self._unfinished.successor
        spare = successor.witnesses - successor.threshold if successor and self._step == STAGE else 0
        return replace(standing, missing=standing.missing - spare)

    monkeypatch.setattr(Reshare, "standing", too_few)
    finds(Reuse, "deadline", "finish", minorities=1)


def test_machine_finds_a_theft_when_tokens_serve_any_signer(monkeypatch):
    monkeypatch.setattr(consent, "review", lambda *arguments: "certified")
    finds(Theft, "poses")


def test_machine_finds_a_theft_when_a_certificate_is_not_checked(monkeypatch):
    monkeypatch.setattr(custody.Certificate, "is_genuine", lambda self, keyring: True)
    finds(Theft, "poses")


def test_machine_finds_a_theft_when_join_serves_a_signer_that_nobody_named(monkeypatch):
    monkeypatch.setattr(Approver, "_require_signer_named", lambda self, terms: None)
    finds(Theft, "poses")


def test_machine_finds_a_theft_when_the_signer_asks_for_no_code(monkeypatch):
    monkeypatch.setattr(visits, "require_opener_or_code", lambda *arguments: None)
    finds(Theft, "joins")


def test_machine_finds_a_lost_key_when_one_holder_moves_the_floor(monkeypatch):
    monkeypatch.setattr(leases, "with_early_grant", lambda key, span, **rules: replace(key, floor=span.end))
    with pytest.raises(AssertionError, match="a sixteenth"):
        explore(range(300), only=["wastes"])
