"""A token serves only what its holder approved. Each refusal here stands beside a request that is accepted."""

import random
from collections import Counter
from dataclasses import replace

import pytest

from leafsign.tokens.port import Port
from leafsign_core.custody import Holder, ShareRecord
from leafsign_core.errors import TokenError
from leafsign_core.keyring import Mark, Span, commitment, is_signed
from leafsign_core.link import messages as m
from leafsign_core.memory import Secret
from leafsign_core.terms import PURPOSES, KeyTerms, Recipient
from leafsign_token import flash
from leafsign_token.session import Session
from support.raw import IMPORTED_KEY, KEY, NONCE, OTHER_KEY, PIN, Keyring, Plugged, Visit, outcome, signer
from support.site import Rack

RING, FOREIGN = Keyring(), Keyring(b"another keyring's master seed...")
BALLOT, OTHER_NONCE = (1).to_bytes(8) + NONCE, b"another ceremony"
SIXTEENTH = 64


@pytest.fixture(autouse=True)
def cheap_pins(monkeypatch):
    monkeypatch.setattr(flash, "MEMORY_KIB", 8)


class Token(Plugged):
    """`old` is in force on it, with KEY at leaf 100. `new` is a later set with a share for it."""

    def __init__(self, version=2, limits=None):
        super().__init__(limits)
        self.new = RING.deal(self.identity, 20)
        if version == 2:
            self.old = RING.enrol(self)
        else:
            self.old = RING.deal(self.identity, 10).as_version_1()
            self.upgraded_with()

    def upgraded_with(self, *staged):
        """As a flash of version 1 is found."""
        records = tuple(each.record for each in staged)
        info = m.Info(True, share=self.old.record, staged=records, keys=(Mark(KEY, 100),))
        key = self.flash.log_in(PIN) if self.info.has_pin else flash.PinKey(PIN)
        vault = key.seal({each.id: each.sealed for each in (self.old, *staged)})
        self.flash.write(replace(self.flash.contents, info=info, vault=vault), key)

    def terms(self, purpose, **fields):
        dealt = self.old if purpose in ("init", "restore") else self.new
        return replace(RING.terms(purpose, self.old, dealt, fields.pop("name", "home")), **fields)

    def approved(self, purpose, **fields):
        return RING.visit(self).approve(self.terms(purpose, **fields))

    def staged(self):
        self.approved("reshare").signer(self.new.stage)
        return self

    def verdict(self, certificate, purpose="unlock", name="home", **fields):
        """What it says to these terms, which changes nothing."""
        visit, before = Visit(self, signer(name), certificate), self.disk.snapshot()
        try:
            return visit.holder(m.Propose(self.terms(purpose, name=name, **fields))).signer
        except TokenError as error:
            return error.code.removeprefix("token-")
        finally:
            assert self.disk.snapshot() == before

    def refuses(self, visit, request, reason="not-approved"):
        before = self.disk.snapshot()
        assert outcome(visit.signer, request) == reason
        assert self.disk.snapshot() == before

    def mark(self, key=KEY):
        return next(each.mark for each in self.info.keys if each.descriptor == key)


@pytest.fixture
def token():
    return Token()


def forged(record):
    return FOREIGN.master.sign(record)


def reserve(dealt, floor=100, size=8, key=KEY):
    return m.Reserve(dealt.id, (m.Wanted(key, floor, size),))


# The review of the signer.


@pytest.mark.parametrize("purpose", [each for each in PURPOSES if each != "recover"])
def test_only_a_certified_signer_is_served(token, purpose):
    assert token.verdict(None, purpose) == "unknown-signer"
    assert token.verdict(RING.certificate(), purpose) == "certified"


def wrong_certificates():
    right, theirs = RING.certificate(), FOREIGN.certificate()
    # All that someone who has broken Ed25519, and not ML-DSA, could make.
    endorsed = replace(theirs, endorsement=RING.master._keyring_key().sign(theirs.endorsed))
    assert endorsed.is_genuine(RING.id)
    return {
        "of another signer": RING.certificate("standby"),
        "with its signer changed": replace(RING.certificate("standby"), signer=right.signer),
        "of another line": RING.certificate(line=7),
        "with its line changed": replace(RING.certificate(line=7), line=0),
        "of another keyring": theirs,
        "of another authority key": endorsed,
        "with no signature": replace(right, signature=b""),
        "with no endorsement": replace(right, endorsement=b""),
    }


@pytest.mark.parametrize("fault", wrong_certificates())
def test_wrong_certificate_counts_for_nothing(token, fault):
    assert token.verdict(wrong_certificates()[fault]) == "unknown-signer"
    assert token.verdict(wrong_certificates()[fault], "recover") == "new"
    assert token.verdict(RING.certificate(), "recover") == "certified"


def test_copied_certificate_is_no_use_without_the_signers_key(token):
    thief = signer("thief")
    posing = type("Posing", (), {"public": signer("home").public, "decrypt": staticmethod(thief.decrypt)})
    with pytest.raises(TokenError, match="does not decrypt"):
        Visit(token, posing, RING.certificate())


def test_terms_must_name_the_signer_at_the_tunnels_end(token):
    assert token.verdict(RING.certificate(), signer=signer("standby").identity) == "not-approved"
    assert token.verdict(RING.certificate("standby"), name="standby") == "certified"


def test_terms_must_name_every_recipient(token):
    everyone = token.terms("reshare").recipients
    assert token.verdict(RING.certificate(), "reshare", recipients=everyone[:2]) == "not-approved"
    assert token.verdict(RING.certificate(), "reshare", recipients=everyone) == "certified"


def test_terms_must_be_of_the_tokens_keyring(token):
    assert token.verdict(RING.certificate(), keyring=FOREIGN.id) == "in-use"
    assert token.verdict(None, "recover", keyring=FOREIGN.id) == "in-use"
    assert token.verdict(None, "recover") == "new"


@pytest.mark.parametrize("purpose", ["init", "restore"])
def test_token_in_use_takes_no_first_share_of_another_set(token, purpose):
    assert token.verdict(RING.certificate(), purpose, share_set=token.new.id) == "in-use"
    assert token.verdict(RING.certificate(), purpose, share_set=token.old.id) == "certified"


@pytest.mark.parametrize("purpose", PURPOSES)
def test_blank_token_serves_any_signer_but_only_to_be_dealt_a_share(purpose):
    blank = Plugged()
    dealt, visit = RING.deal(blank.identity, 10), Visit(blank, signer("home"))
    if purpose in ("init", "restore", "reshare"):
        assert visit.approve(RING.terms(purpose, dealt, dealt)).verdict == "blank"
        assert blank.info == m.Info()
    else:
        assert outcome(visit.approve, RING.terms(purpose, dealt)) == "wrong-set"


def test_terms_for_a_set_with_no_room_are_refused_before_the_pin():
    token = Token(limits=m.Limits(shares=3))
    four = RING.deal(token.identity, 20, threshold=3, shares=4)
    assert outcome(RING.visit(token).holder, m.Propose(RING.terms("reshare", token.old, four))) == "full"
    assert token.verdict(RING.certificate(), "reshare") == "certified"


def test_revoked_signer_is_refused_even_a_recovery(token):
    assert token.verdict(RING.certificate("lost"), name="lost") == "certified"
    token.approved("revoke").signer(m.Revoke(RING.revocation("lost")))
    assert token.verdict(RING.certificate("lost"), name="lost") == "revoked-signer"
    assert token.verdict(None, "recover", name="lost") == "revoked-signer"
    assert token.verdict(RING.certificate()) == "certified"


def test_revocation_outlasts_a_reshare(token):
    token.approved("revoke").signer(m.Revoke(RING.revocation("lost")))
    token.staged().approved("reshare").signer(m.Activate(token.new.handover()))
    assert token.verdict(RING.certificate("lost"), name="lost") == "revoked-signer"


def test_confirm_passes_on_only_the_keyrings_own_revocations(token):
    visit, real = token.approved("unlock"), RING.revocation("lost")
    visit.signer(m.Confirm(token.terms("unlock").digest, (FOREIGN.revocation("standby"), real, real)))
    assert token.info.revoked == (real,)


def test_share_of_version_1_adopts_its_first_signer_and_no_second():
    token = Token(version=1)
    assert token.verdict(None, name="standby") == token.verdict(None) == "adopted"
    Visit(token, signer("home")).approve(token.terms("unlock"))
    assert token.verdict(None, name="standby") == "unknown-signer"
    assert token.verdict(None) == "adopted"
    assert token.verdict(RING.certificate("standby"), name="standby") == "certified"


def test_share_of_version_1_keeps_the_first_authority_that_it_meets():
    token, other_authority = Token(version=1), wrong_certificates()["of another authority key"]
    assert token.verdict(other_authority) == "certified"
    token.approved("unlock")
    assert token.verdict(other_authority) == token.verdict(None) == "unknown-signer"
    assert token.verdict(RING.certificate()) == "certified"


def test_share_of_version_1_adopts_nobody_through_a_recovery():
    token = Token(version=1)
    Visit(token, signer("home"), FOREIGN.certificate()).approve(token.terms("recover"))
    assert (token.info.adopted, token.info.authority) == (b"", b"")
    assert token.verdict(RING.certificate()) == "certified"


def test_signer_adopted_for_version_1_needs_a_certificate_for_the_next_set():
    token = Token(version=1)
    visit = Visit(token, signer("home")).approve(token.terms("reshare"))
    visit.signer(token.new.stage)
    assert token.verdict(None) == "adopted"
    Visit(token, signer("home")).approve(token.terms("reshare")).signer(m.Activate(token.new.handover()))
    assert token.verdict(None) == "unknown-signer"


def test_signer_is_remembered_only_once_it_has_confirmed(token):
    visit, terms = RING.visit(token, "standby"), token.terms("unlock", name="standby")
    visit.holder(m.Propose(terms))
    visit.holder(m.Login(PIN))
    assert terms.signer not in token.info.signers
    visit.signer(m.Confirm(terms.digest, ()))
    assert terms.signer in token.info.signers


# The order of a conversation.


def test_terms_need_a_signer(token):
    assert outcome(Visit(token).holder, m.Propose(token.terms("unlock"))) == "not-approved"
    assert outcome(RING.visit(token).holder, m.Propose(token.terms("unlock"))) == "ok"


def test_second_propose_changes_nothing(token):
    visit, unlock, export = RING.visit(token), token.terms("unlock"), token.terms("export")
    visit.holder(m.Propose(unlock))
    assert outcome(visit.holder, m.Propose(export)) == "not-approved"
    visit.holder(m.Login(PIN))
    assert outcome(visit.holder, m.Propose(export)) == "not-approved"
    token.refuses(visit, m.Confirm(export.digest, ()))
    visit.signer(m.Confirm(unlock.digest, ()))


def test_refused_terms_are_not_approved_by_the_pin(token):
    visit, terms = Visit(token, signer("home")), token.terms("unlock")
    assert outcome(visit.holder, m.Propose(terms)) == "unknown-signer"
    visit.holder(m.Login(PIN))
    token.refuses(visit, m.Confirm(terms.digest, ()), "no-login")


def test_pin_approves_no_terms_that_come_after_it(token):
    visit, terms = RING.visit(token), token.terms("unlock")
    visit.holder(m.Login(PIN))
    assert outcome(visit.holder, m.Propose(terms)) == "not-approved"
    token.refuses(visit, m.Confirm(terms.digest, ()), "no-login")


def test_signer_gets_nothing_without_the_right_pin(token):
    visit, terms = RING.visit(token), token.terms("unlock")
    visit.holder(m.Propose(terms))
    token.refuses(visit, m.Confirm(terms.digest, ()), "no-login")
    assert outcome(visit.holder, m.Login("wrong")) == "wrong-pin"
    token.refuses(visit, m.Confirm(terms.digest, ()), "no-login")
    visit.holder(m.Login(PIN))
    visit.signer(m.Confirm(terms.digest, ()))
    assert outcome(visit.holder, m.Login("wrong")) == "wrong-pin"
    token.refuses(visit, m.Promise(token.old.id, BALLOT), "no-login")


def test_login_that_the_store_answers_with_a_refusal_approves_nothing(token):
    class Store(Session):
        def carry_out(self, request, nonce):
            return m.Refusal("wrong-pin", 4) if isinstance(request, m.Login) else m.Done()

    gate = Store(token.flash, m.Limits())
    gate.handle(m.Login(PIN))
    assert gate.handle(m.ChangePin("0000")) == m.Refusal("no-login", 5)


@pytest.mark.parametrize(
    "change", [{"nonce": OTHER_NONCE}, {"opener": "oleg"}, {"keys": (KeyTerms(KEY, "boot", 100, 0, 9),)}]
)
def test_signer_must_first_confirm_these_very_terms(token, change):
    visit, terms = RING.visit(token), token.terms("unlock")
    visit.holder(m.Propose(terms))
    visit.holder(m.Login(PIN))
    token.refuses(visit, m.ReadShare(token.old.id))
    token.refuses(visit, m.Confirm(replace(terms, **change).digest, ()))
    token.refuses(visit, m.ReadShare(token.old.id))
    visit.signer(m.Confirm(terms.digest, ()))
    assert commitment(visit.signer(m.ReadShare(token.old.id)).share) == token.old.record.commitment


def test_conversation_has_one_signer(token):
    standby = RING.visit(token, "standby").tunnel.packet
    visit = token.approved("unlock")
    assert outcome(visit.holder, m.Relay(standby)) == "malformed"
    visit.signer(m.ReadShare(token.old.id))


def test_approval_ends_with_its_conversation(token):
    token.approved("unlock")
    token.refuses(RING.visit(token), m.Confirm(token.terms("unlock").digest, ()), "no-login")


def test_holder_can_neither_repeat_nor_alter_a_request_of_the_signer(token):
    visit = token.approved("unlock")
    packet = visit.tunnel.cipher.seal(reserve(token.old))
    assert outcome(visit.holder, m.Relay(packet[:-1] + bytes([packet[-1] ^ 1]))) == "malformed"
    assert token.mark() == 100
    visit.holder(m.Relay(packet))
    assert outcome(visit.holder, m.Relay(packet)) == "malformed" and token.mark() == 108


def requests_of_the_signer(token):
    """One of each kind, with the purpose that it was written for."""
    old, new = token.old, token.new
    return {
        m.Confirm: ("unlock", m.Confirm(token.terms("unlock").digest, ())),
        m.ReadShare: ("unlock", m.ReadShare(old.id)),
        m.Reserve: ("unlock", reserve(old)),
        m.Promise: ("reshare", m.Promise(old.id, BALLOT)),
        m.Stage: ("reshare", new.stage),
        m.Retire: ("reshare", m.Retire(old.id, new.retirement())),
        m.Activate: ("reshare", m.Activate(new.handover())),
        m.Erase: ("reshare", m.Erase(new.handover())),
        m.Revoke: ("revoke", m.Revoke(RING.revocation("lost"))),
        m.Deliver: ("export", m.Deliver(b"backup share")),
    }


@pytest.mark.parametrize("kind", m.FROM_SIGNER)
def test_holder_cannot_send_the_signers_requests(token, kind):
    purpose, request = requests_of_the_signer(token.staged())[kind]
    visit, before = token.approved(purpose), token.disk.snapshot()
    assert outcome(visit.holder, request) == "present-again"  # The token hangs up.
    # The adapter calls the gate directly, with no parser in between.
    gate = Session(token.flash, m.Limits())
    assert gate.handle(m.Login(PIN)) == m.Done()
    assert gate.handle(request) == m.Refusal("not-approved", 5)
    assert token.disk.snapshot() == before
    token.approved(purpose).signer(request)


def test_signer_cannot_send_the_holders_requests(token):
    for request in (m.Reset(), m.ChangePin("0000"), m.Login("guess"), m.Prove(token.old.id, b"x")):
        token.refuses(token.approved("unlock"), request, "malformed")


def test_holder_needs_the_pin_for_all_but_a_reset(token):
    visit, identity, prove = Visit(token), token.identity, m.Prove(token.old.id, b"challenge")
    assert outcome(visit.holder, prove) == outcome(visit.holder, m.ChangePin("0000")) == "no-login"
    visit.holder(m.Login(PIN))
    assert is_signed(token.old.record.commitment, b"challenge", visit.holder(prove).proof)
    visit.holder(m.ChangePin("0000"))
    Visit(token).holder(m.Reset())
    assert token.info == m.Info() and token.identity != identity


def test_approval_does_not_outlast_a_reset():
    blank = Plugged()
    dealt = RING.deal(blank.identity, 10)
    visit = RING.visit(blank).approve(RING.terms("init", dealt, dealt))
    visit.holder(m.Reset())
    assert outcome(visit.signer, dealt.stage) == "flash" and blank.info == m.Info()


# What each purpose allows.

ALLOWED = {
    "init": "Confirm Stage Activate",
    "restore": "Confirm Stage Activate",
    "recover": "Confirm ReadShare",
    "unlock": "Confirm ReadShare Activate Reserve",
    "key create": "Confirm ReadShare Activate Reserve",
    "key import": "Confirm ReadShare Activate Reserve",
    "export": "Confirm ReadShare Activate Deliver",
    "witness drop": "Confirm ReadShare Activate",
    "revoke": "Confirm ReadShare Activate Revoke",
    "reshare": "Confirm ReadShare Activate Promise Stage Retire Erase",
}


@pytest.mark.parametrize("purpose", PURPOSES)
def test_each_purpose_allows_its_own_requests_and_no_others(purpose):
    """Each request fits the terms as well as it can, so that only its kind is against it."""
    token, accepted = Token().staged(), []
    start, new, key = token.flash.contents, token.new, token.flash.log_in(PIN)
    for kind, (_, request) in requests_of_the_signer(token).items():
        token.flash.write(start, key)
        terms = token.terms(purpose)
        if purpose in ("init", "restore") and kind in (m.Stage, m.Activate):
            vault = key.seal({new.id: new.sealed})
            token.flash.write(replace(start, info=m.Info(True, staged=(new.record,)), vault=vault), key)
            terms = RING.terms(purpose, new, new)
        elif kind is m.Activate and purpose != "reshare":
            terms = replace(terms, share_set=new.id)
        elif kind is m.Reserve and purpose == "key import":
            request = reserve(token.old, 100, 0, RING.master.wrap(IMPORTED_KEY, Secret.random(32)))
        elif kind is m.Reserve:
            terms = replace(terms, keys=(KeyTerms(KEY, KEY.name, 100, skip_to=100),))
            request = reserve(token.old, size=0)
        elif kind is m.Confirm:
            request = m.Confirm(terms.digest, ())
        answer = outcome(RING.visit(token).approve(terms).signer, request)
        assert answer in ("ok", "not-approved")
        accepted += [kind.__name__] * (answer == "ok")
    assert sorted(accepted) == sorted(ALLOWED[purpose].split())


def test_imported_key_is_stored_only_as_approved_and_signed(token):
    def wrapped(key):
        return RING.master.wrap(key, Secret.random(32))

    visit, key = token.approved("key import"), wrapped(IMPORTED_KEY)
    lower = wrapped(replace(IMPORTED_KEY, imported=replace(IMPORTED_KEY.imported, first_leaf=0)))
    forged = replace(key, imported=replace(key.imported, wrapped=bytes(48)))
    for floor, size, shown in [
        (100, 0, IMPORTED_KEY),
        (100, 0, lower),
        (100, 0, forged),
        (0, 0, key),
        (100, 1, key),
    ]:
        token.refuses(visit, reserve(token.old, floor, size, shown))
    visit.signer(reserve(token.old, 100, 0, key))
    assert token.mark(key) == 100


def test_recovery_by_an_unknown_signer_can_only_read(token):
    visit = Visit(token.staged(), signer("home")).approve(token.terms("recover"))
    for kind, (_, request) in requests_of_the_signer(token).items():
        if kind is not m.ReadShare:
            token.refuses(visit, request)
    assert commitment(visit.signer(m.ReadShare(token.old.id)).share) == token.old.record.commitment
    assert visit.signer(m.ReadShare(token.new.id)).share == token.new.sealed
    assert token.verdict(None) == "unknown-signer"


def test_only_the_share_that_the_terms_name_is_read(token):
    token.refuses(token.staged().approved("unlock"), m.ReadShare(token.new.id))
    token.refuses(token.approved("reshare"), m.ReadShare(token.new.id))
    token.refuses(token.approved("unlock", share_set=token.new.id), m.ReadShare(token.old.id))
    token.approved("unlock").signer(m.ReadShare(token.old.id))
    token.approved("reshare", successor=token.new.id).signer(m.ReadShare(token.new.id))


def test_reserve_keeps_to_the_approved_size_key_and_set(token):
    visit, old = token.approved("unlock"), token.old
    token.refuses(visit, reserve(old, size=9))
    token.refuses(visit, reserve(old, key=OTHER_KEY))
    token.refuses(visit, reserve(old, key=replace(KEY, salt=b"the same name..."), size=0))
    token.refuses(visit, m.Reserve(old.id, (m.Wanted(KEY, 100, 8), m.Wanted(OTHER_KEY, 0, 0))))
    token.refuses(token.approved("unlock", share_set=token.new.id), reserve(old))
    assert token.approved("unlock").signer(reserve(old)).grants == (Span(100, 108),)


@pytest.mark.parametrize("skip_to", [0, 500])
def test_reserve_starts_at_most_a_sixteenth_beyond_the_terms(token, skip_to):
    visit = token.approved("unlock", keys=(KeyTerms(KEY, KEY.name, 100, skip_to, 8),))
    latest = max(100, skip_to) + SIXTEENTH
    token.refuses(visit, reserve(token.old, latest + 1))
    assert visit.signer(reserve(token.old, latest)).grants == (Span(latest, latest + 8),)


def test_reserve_is_refused_when_the_tokens_own_mark_is_beyond_the_terms(token):
    def lease_from(floor):
        return token.approved("unlock", keys=(KeyTerms(KEY, KEY.name, floor, 0, 8),))

    token.refuses(lease_from(99 - SIXTEENTH), reserve(token.old, 0))
    assert lease_from(100 - SIXTEENTH).signer(reserve(token.old, 0)).grants == (Span(100, 108),)


def test_another_keys_mark_does_not_count_against_a_reserve(token):
    visit = token.approved("unlock", keys=(KeyTerms(OTHER_KEY, OTHER_KEY.name, 0, 0, 8),))
    assert visit.signer(reserve(token.old, 0, key=OTHER_KEY)).grants == (Span(0, 8),)


def test_repeating_reserve_uses_up_no_more_than_was_approved(token):
    visit, twice = token.approved("unlock"), (m.Wanted(KEY, 100 + SIXTEENTH, 8),) * 2
    for _ in range(3):
        assert visit.signer(m.Reserve(token.old.id, twice)).grants == (Span(164, 172),) * 2
    later = token.approved("unlock", nonce=OTHER_NONCE, keys=(KeyTerms(KEY, KEY.name, 172, 0, 8),))
    assert later.signer(reserve(token.old, 0)).grants == (Span(172, 180),)


def test_key_create_teaches_its_one_key_and_grants_nothing(token):
    visit, old = token.approved("key create"), token.old
    token.refuses(visit, reserve(old, 0, 1, OTHER_KEY))
    token.refuses(visit, reserve(old, 1, 0, OTHER_KEY))
    token.refuses(visit, reserve(old, 0, 0, KEY))
    assert visit.signer(reserve(old, 0, 0, OTHER_KEY)).grants == (Span(0, 0),)
    assert token.mark(OTHER_KEY) == 0


def test_promise_is_for_this_ceremony_and_this_set(token):
    token.refuses(token.approved("reshare"), m.Promise(token.old.id, BALLOT[:8] + OTHER_NONCE))
    token.refuses(token.approved("reshare", share_set=token.new.id), m.Promise(token.old.id, BALLOT))
    token.approved("reshare").signer(m.Promise(token.old.id, BALLOT))
    assert token.info.promised == BALLOT


def test_promise_shuts_out_a_lower_ballot(token):
    visit = token.approved("reshare")
    visit.signer(m.Promise(token.old.id, (2).to_bytes(8) + NONCE))
    token.refuses(visit, m.Promise(token.old.id, BALLOT), "superseded")
    token.refuses(visit, m.Retire(token.old.id, token.new.retirement(1)), "superseded")
    visit.signer(m.Retire(token.old.id, token.new.retirement(2)))


def test_stage_is_only_for_a_listed_recipient(token):
    new = token.new
    without_us = (Recipient(Holder(1, bytes(32), "alice")), *map(Recipient, new.holders[1:]))
    token.refuses(token.approved("reshare", recipients=without_us), new.stage)
    visit = token.approved("reshare")
    for holder in (Holder(1, token.identity, "eve"), Holder(2, token.identity, "alice"), new.holders[1]):
        token.refuses(visit, m.Stage(RING.master.sign(ShareRecord(new.set, holder)), new.sealed))
    assert visit.signer(new.stage).share == new.sealed


def test_stage_is_only_for_the_approved_kind_of_set(token):
    visit, identity = token.approved("reshare"), token.identity
    token.refuses(visit, RING.deal(identity, 20, threshold=1).stage)
    token.refuses(visit, RING.deal(identity, 20, shares=4).stage)
    token.refuses(visit, FOREIGN.deal(identity, 20).stage)
    token.refuses(visit, RING.deal(identity, 20).as_version_1().stage)
    token.refuses(visit, m.Stage(forged(token.new.record), token.new.sealed))
    token.refuses(visit, RING.deal(identity, 10).stage, "in-use")
    token.refuses(visit, RING.deal(identity, 20, line=20).stage, "in-use")
    visit.signer(token.new.stage)


def test_finishing_a_reshare_stages_nothing(token):
    token.refuses(token.approved("reshare", successor=token.new.id), token.new.stage)
    token.approved("reshare").signer(token.new.stage)


@pytest.mark.parametrize("purpose", ["init", "restore"])
def test_first_share_is_of_the_approved_set_and_for_this_token(purpose):
    blank = Plugged()
    dealt = RING.deal(blank.identity, 10)
    visit = RING.visit(blank).approve(RING.terms(purpose, dealt, dealt))
    theirs = RING.master.sign(ShareRecord(dealt.set, dealt.holders[1]))
    assert outcome(visit.signer, RING.deal(blank.identity, 10).stage) == "not-approved"
    assert outcome(visit.signer, m.Stage(theirs, dealt.sealed)) == "not-approved"
    # Only an init deals to a token that its terms do not list.
    unlisted = m.Stage(RING.master.sign(ShareRecord(dealt.set, Holder(1, blank.identity, "eve"))), b"x")
    assert outcome(visit.signer, unlisted) == ("ok" if purpose == "init" else "not-approved")
    visit.signer(dealt.stage)
    assert blank.info.staged == (dealt.record,)


def test_retire_is_only_for_the_approved_successor(token):
    old, new, identity = token.old, token.new, token.identity
    token.refuses(token.approved("reshare", share_set=new.id), m.Retire(old.id, new.retirement()))
    visit, others = token.approved("reshare"), (*new.holders[:2], Holder(3, bytes(32), "eve"))
    for retirement in (
        new.retirement(nonce=OTHER_NONCE),
        RING.master.sign(replace(new.retirement(), holders=others)),
        RING.deal(identity, 20, threshold=1).retirement(),
        RING.deal(identity, 20).as_version_1().retirement(),
        RING.deal(identity, 10).retirement(),
        RING.deal(identity, 20, line=20).retirement(),
        FOREIGN.deal(identity, 20).retirement(),
        forged(new.retirement()),
    ):
        token.refuses(visit, m.Retire(old.id, retirement))
    visit.signer(m.Retire(old.id, new.retirement()))
    token.refuses(token.approved("unlock"), reserve(old), "retired")


def test_finishing_a_reshare_retires_for_its_successor_alone(token):
    unfinished = RING.deal(token.identity, 20).as_version_1()
    visit = token.approved("reshare", successor=unfinished.id)
    token.refuses(visit, m.Retire(token.old.id, token.new.retirement()))
    visit.signer(m.Retire(token.old.id, unfinished.retirement()))


def test_token_with_no_share_in_force_neither_retires_nor_erases_nor_grants():
    blank = Plugged()
    old, new = RING.deal(bytes(32), 10), RING.deal(blank.identity, 20)
    visit = RING.visit(blank).approve(RING.terms("reshare", old, new))
    visit.signer(new.stage)
    assert outcome(visit.signer, m.Retire(old.id, new.retirement())) == "not-approved"
    assert outcome(visit.signer, m.Erase(new.handover())) == "not-approved"
    visit = RING.visit(blank).approve(RING.terms("unlock", new))
    assert outcome(visit.signer, reserve(new)) == "wrong-set"
    visit.signer(m.Activate(new.handover()))
    visit.signer(reserve(new))


def test_activate_needs_the_keyrings_handover_for_a_staged_share(token):
    new, visit = token.new, token.approved("reshare")
    token.refuses(visit, m.Activate(new.handover()))
    visit.signer(new.stage)
    # A set's id covers neither its line nor its authority.
    twin = RING.master.sign(replace(new.set, line=20))
    token.refuses(visit, m.Activate(RING.master.sign(replace(new.handover(), share_set=twin))))
    token.refuses(visit, m.Activate(forged(new.handover())))
    token.refuses(visit, m.Activate(replace(new.handover(Mark(KEY, 300)), keys=(Mark(KEY, 0),))))
    token.refuses(visit, m.Activate(RING.master.sign(replace(new.handover(), seal=bytes(32)))), "wrong-set")
    visit.signer(m.Activate(new.handover(Mark(KEY, 300))))
    assert token.info.records == (new.record,) and token.mark() == 300


def test_activate_is_only_for_a_set_that_the_terms_name_or_deal(token):
    activate = m.Activate(token.staged().new.handover())
    others = tuple(map(Recipient, RING.deal(bytes(32), 20).holders))
    token.refuses(token.approved("unlock"), activate)
    token.refuses(token.approved("reshare", recipients=others), activate)
    token.approved("unlock", share_set=token.new.id).signer(activate)


def test_unsigned_handover_of_version_1_counts_only_if_the_terms_name_its_set():
    token = Token(version=1)
    unfinished = RING.deal(token.identity, 20).as_version_1()
    handover = replace(unfinished.handover(), signature=b"")
    for request in (m.Activate(handover), m.Erase(handover)):
        token.upgraded_with(unfinished)
        token.refuses(token.approved("reshare"), request)
        token.approved("reshare", successor=unfinished.id).signer(request)


def test_erase_needs_the_keyrings_handover_to_a_later_set(token):
    visit, identity = token.approved("reshare"), token.identity
    for handover in (
        token.old.handover(),
        RING.deal(identity, 20, line=20).handover(),
        FOREIGN.deal(identity, 20).handover(),
        forged(token.new.handover()),
    ):
        token.refuses(visit, m.Erase(handover))
    visit.signer(m.Erase(token.new.handover()))
    assert (token.info.erased, token.info.has_pin, token.mark()) == (True, False, 100)


def test_revoke_is_only_for_the_named_signer_and_on_the_keyrings_word(token):
    visit = token.approved("revoke")
    token.refuses(visit, m.Revoke(RING.revocation("standby")))
    token.refuses(visit, m.Revoke(FOREIGN.revocation("lost")))
    visit.signer(m.Revoke(RING.revocation("lost")))
    assert token.info.revoked == (RING.revocation("lost"),)


def test_backup_share_reaches_the_holder_only_in_an_export_to_each(token):
    visit = token.approved("export", ticket=bytes(32))
    token.refuses(visit, m.Deliver(b"backup share"))
    assert outcome(visit.holder, m.Collect()) == "not-approved"
    visit = token.approved("export")
    visit.signer(m.Deliver(b"backup share"))
    assert visit.holder(m.Collect()).share == b"backup share"
    assert outcome(token.approved("export").holder, m.Collect()) == "not-approved"


# Marks.


def try_to_lower_the_mark(port):
    """ReadShare, Erase, Stage the same share, Activate with marks of 0; then a later share the same way."""
    old = RING.enrol(port)
    identity = old.holders[0].identity
    new, from_0 = RING.deal(identity, 20), Mark(KEY, 0)

    # A holder who has only the PIN can be the signer of a recovery, and that is all.
    visit = Visit(port, signer("thief")).approve(RING.terms("recover", old, name="thief"))
    same = m.Stage(old.record, visit.signer(m.ReadShare(old.id)).share)
    for request in (m.Erase(new.handover()), same, m.Activate(old.handover(from_0))):
        assert outcome(visit.signer, request) == "not-approved"
    terms = RING.terms("reshare", old, new, name="thief")
    assert outcome(Visit(port, signer("thief")).approve, terms) == "unknown-signer"

    # A signer that has the master seed gets further, and gains no more.
    RING.visit(port).approve(RING.terms("reshare", old, new)).signer(m.Erase(new.handover()))
    for purpose in ("init", "restore", "reshare"):
        visit = RING.visit(port).approve(RING.terms(purpose, old, old))
        assert outcome(visit.signer, same) == "in-use"
        assert outcome(visit.signer, m.Activate(old.handover(from_0))) == "not-approved"
    visit.signer(new.stage)
    visit.signer(m.Activate(new.handover(from_0)))
    visit = RING.visit(port).approve(RING.terms("unlock", new))
    assert visit.talk.identity == identity
    assert visit.signer(reserve(new, 0)).grants == (Span(100, 108),)


def test_erasing_and_staging_again_lowers_no_mark():
    try_to_lower_the_mark(Plugged())


def test_erasing_and_staging_again_lowers_no_mark_over_a_real_port(tmp_path):
    rack = Rack(tmp_path)
    try:
        with Port(str(rack.ports(0)[0])) as port:
            try_to_lower_the_mark(port)
    finally:
        rack.unplug(*rack.processes)


class Adversary:
    """The holder and a signer that has the master seed, together. Half of what they try is well formed."""

    def __init__(self, seed):
        self.chance, self.token = random.Random(seed), Plugged(m.Limits(keys=3, staged=2))
        self.keys = [KEY, OTHER_KEY, replace(KEY, salt=b"the same name..."), replace(KEY, name="fourth")]
        self.sets = [RING.enrol(self.token)]
        self.accepted, self.granted = Counter(), {}

    def some_set(self):
        chance, latest = self.chance, max(each.set.serial for each in self.sets)
        if chance.random() < 0.3:
            return chance.choice(self.sets)
        ring, line = chance.choice([(RING, 0)] * 6 + [(RING, 1), (FOREIGN, 0)])
        self.sets.append(
            ring.deal(self.token.identity, chance.choice([1, latest + 1, latest + 1]), line=line)
        )
        return self.sets[-1]

    def converse(self):
        chance, records = self.chance, self.token.info.records
        held = chance.choice(records).share_set.id if records else None
        old, new = next((each for each in self.sets if each.id == held), self.sets[0]), self.some_set()
        purpose = chance.choice(
            [*(each for each in PURPOSES if each != "key import"), *["unlock", "reshare"] * 5]
        )
        terms = RING.terms(purpose, new if purpose in ("init", "restore") else old, new)
        terms = replace(terms, nonce=bytes([chance.randrange(3)]) * 16)
        if not records:
            terms = replace(terms, keyring=new.set.keyring)
        if purpose in ("unlock", "key create"):
            key, size = chance.choice(self.keys), 8 * (purpose == "unlock")
            terms = replace(terms, keys=(KeyTerms(key, key.name, chance.randrange(300), 0, size),))
        visit = RING.visit(self.token)
        if outcome(visit.approve, terms) == "ok":
            for _ in range(6):
                self.ask(visit, terms, self.some_request(terms, old, new))

    def some_request(self, terms, old, new):
        chance = self.chance
        dealt = chance.choice([new, new, new, old, chance.choice(self.sets)])
        marks = [Mark(key, chance.choice([0, 0, 50, 200])) for key in chance.choices(self.keys, k=3)]
        handover = dealt.handover(*marks[: chance.randrange(4)])
        requests = [
            *[dealt.stage, m.Activate(handover)] * 3,
            m.Erase(handover),
            m.Retire(old.id, dealt.retirement(nonce=terms.nonce)),
            m.Promise(old.id, bytes(8) + terms.nonce),
            chance.choice([m.ReadShare(old.id), m.ChangePin(PIN), m.Login(PIN)]),
        ]
        for key in terms.keys * 8:
            floor, size = chance.choice([0, key.floor, key.floor + 30]), chance.randint(0, key.leaves)
            requests.append(reserve(old, floor, size, key.descriptor))
        return chance.choice(requests)

    def ask(self, visit, terms, request):
        disk, before = self.token.disk, self.marks()
        if self.chance.random() < 0.05:
            disk.power.fail_after(self.chance.randrange(4), error=5)
        try:
            reply = (visit.holder if isinstance(request, m.FROM_HOLDER) else visit.signer)(request)
        except TokenError:
            reply = None
        disk.power.cut_at = None
        after = self.marks()
        assert all(after.get(key, -1) >= mark for key, mark in before.items()), request
        self.accepted[type(request)] += reply is not None
        if isinstance(reply, m.Grants):
            key, (grant,) = request.wanted[0].descriptor, reply.grants
            assert after[key] >= grant.end
            for leaf in range(grant.start, grant.end):
                assert self.granted.setdefault((key, leaf), terms.nonce) == terms.nonce

    def marks(self):
        return {each.descriptor: each.mark for each in self.token.info.keys}


def test_no_sequence_of_requests_lowers_or_drops_a_mark(token_kind):
    accepted, (seeds, least) = Counter(), (12, 5) if token_kind == "file" else (2, 1)
    changes = (m.Reserve, m.Promise, m.Stage, m.Retire, m.Activate, m.Erase)
    for seed in range(40):  # Until each kind of change has been accepted often enough.
        adversary = Adversary(seed)
        identity = adversary.token.identity
        for _ in range(15):
            adversary.converse()
        assert adversary.token.identity == identity and adversary.marks()[KEY] >= 100
        accepted += adversary.accepted
        if seed + 1 >= seeds and all(accepted[kind] >= least for kind in changes):
            return
    pytest.fail(f"too few requests were accepted: {accepted}")
