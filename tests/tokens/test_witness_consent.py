"""A token holds a dishonest signer to the witness that it remembers, whatever the signer's own checks say."""

from dataclasses import replace

import pytest

from leafsign_core.errors import BadInput
from leafsign_core.link import messages as m
from leafsign_core.terms import WitnessTerms
from leafsign_core.witness import WitnessRule
from leafsign_token import flash
from support.raw import KEY, PIN, Keyring, Plugged, outcome

RING, FOREIGN = Keyring(), Keyring(b"another keyring's master seed...")
X, Y = b"cluster1", b"cluster2"


def rule(serial, cluster, ring=RING, line=0):
    return ring.master.sign(WitnessRule(serial, cluster, line=line))


class Token(Plugged):
    def __init__(self):
        super().__init__()
        self.dealt = RING.enrol(self)
        self.read, self.reserve = (
            m.ReadShare(self.dealt.id),
            m.Reserve(self.dealt.id, (m.Wanted(KEY, 100, 8),)),
        )

    def log_in(self, purpose, witness=None):
        self.terms, self.visit = RING.terms(purpose, self.dealt, witness=witness), RING.visit(self)
        self.visit.holder(m.Propose(self.terms))
        self.visit.holder(m.Login(PIN))
        return self

    def ask(self, request):
        """A refusal changes nothing."""
        before, answer = self.disk.snapshot(), outcome(self.visit.signer, request)
        assert answer == "ok" or self.disk.snapshot() == before
        return answer

    def confirm(self, shown=None):
        return self.ask(m.Confirm(self.terms.digest, (), shown))


@pytest.fixture
def token(monkeypatch):
    monkeypatch.setattr(flash, "MEMORY_KIB", 8)
    return Token()


def test_token_gives_nothing_to_an_unlock_that_is_not_under_its_witness(token):
    assert token.log_in("export").confirm(rule(3, X)) == "ok"
    for witness, shown in (
        (None, None),
        (None, rule(2, b"")),
        (WitnessTerms(Y), rule(1, Y)),
        (WitnessTerms(Y), rule(3, Y)),
        (WitnessTerms(Y, adopts=True), None),
    ):
        assert token.log_in("unlock", witness).confirm(shown) == "witness"
        assert token.ask(token.read) == token.ask(token.reserve) == "not-approved"
    assert token.log_in("unlock", WitnessTerms(X)).confirm() == "ok"
    assert token.ask(token.read) == token.ask(token.reserve) == "ok"
    assert token.confirm(rule(4, b"")) == "witness"
    assert token.log_in("unlock").confirm(rule(4, b"")) == token.ask(token.reserve) == "ok"


def test_token_grants_under_a_witness_only_once_it_remembers_it(token):
    assert token.log_in("unlock").confirm(rule(1, X)) == "witness"
    assert token.log_in("unlock", WitnessTerms(X)).confirm() == "witness"
    assert token.log_in("unlock", WitnessTerms(X, adopts=True)).confirm() == token.ask(token.read) == "ok"
    assert token.ask(token.reserve) == token.confirm(rule(1, Y)) == "witness"
    assert token.confirm(rule(1, X)) == token.ask(token.reserve) == "ok"
    assert Plugged(files=token.disk.snapshot()).info.witness == rule(1, X)


def test_token_takes_only_a_newer_rule_of_its_own_keyring_and_line(token):
    assert token.log_in("witness drop", WitnessTerms(X)).confirm(rule(3, X)) == "ok"
    for false in (
        rule(4, b"", FOREIGN),
        rule(4, b"", line=7),
        replace(rule(4, b"", line=7), line=0),
        replace(rule(2, b""), serial=4),
        replace(rule(5, X), cluster=b""),
    ):
        assert token.confirm(false) == "not-approved"
    for stale in (rule(2, b""), rule(3, Y)):
        assert token.confirm(stale) == "ok" and token.info.witness == rule(3, X)
    assert token.confirm(rule(4, b"")) == "ok" and token.info.witness == rule(4, b"")


def test_witness_rides_along_with_no_purpose_that_would_not_show_it():
    dealt = RING.deal(bytes(32), 10)
    for purpose, adopts in (("export", False), ("reshare", False), ("witness drop", True), ("restore", True)):
        RING.terms(purpose, dealt, dealt)
        with pytest.raises(BadInput):
            RING.terms(purpose, dealt, dealt, witness=WitnessTerms(X, adopts))
