"""What a copy of an anchored flash is worth: to a thief, to a careless holder, and to root without the PIN."""

import contextlib
import os
from dataclasses import replace

import pytest

from leafsign_core.keyring import Mark, Span
from leafsign_core.link import messages as m
from leafsign_token.flash import PinKey
from support.anchored import RING, enrolled, grant, log_in, refusal
from support.disk import Disk
from support.raw import KEY, PIN, Plugged, Visit, outcome
from support.secrets import found_in
from support.swtpm import Swtpm


def test_file_is_useless_on_another_tpm_and_with_none(tpm):
    token, _ = enrolled(tpm)
    files = token.disk.snapshot()
    with Swtpm() as other:
        assert "anchored in another TPM" in refusal(files, other) and other.handles() == []
    assert "is anchored in a TPM" in refusal(files, None)
    assert refusal(files, tpm) == ""


def test_file_has_nothing_to_guess_a_pin_against_even_on_its_own_tpm(tpm):
    from leafsign_token.tpm.flash import TpmPinKey

    token, _ = enrolled(tpm)
    contents = token.flash.contents
    inside = {
        "salt": contents.vault.stretch.salt,
        "vault": contents.vault.ciphertext,
        "seed": contents.identity_seed,
    }
    assert found_in(token.disk.snapshot()["flash"], inside) == []
    for kind in (PinKey, TpmPinKey):  # Even the right PIN opens nothing, until the TPM has been asked.
        assert kind(PIN, contents.vault.stretch).open(contents.vault) is None
    assert token.flash.log_in(PIN).open(contents.vault)


def test_tpm_counts_five_tries_whatever_is_done_to_the_file_the_power_or_the_lockout(tpm):
    token, _ = enrolled(tpm)
    files = token.disk.snapshot()
    assert [log_in(token, "wrong"), token.info.tries, log_in(token), token.info.tries] == [
        "wrong-pin",
        4,
        "ok",
        5,
    ]
    for left in (4, 3, 2, 1, 0):
        assert log_in(Plugged(files=files, tpm=tpm), "wrong") == ("wrong-pin" if left else "blocked")
        tpm.reboot()
        tpm.run("dictionarylockout", "--clear-lockout")
        assert Plugged(files=files, tpm=tpm).info.tries == left
    assert log_in(token) == "blocked"
    assert token.flash.log_in(PIN) is None  # Not the program but the TPM refuses.
    Visit(token).holder(m.Reset())
    assert tpm.handles() == []


def test_count_of_tries_cannot_be_written_or_made_anew(tpm):
    from leafsign_token.tpm.errors import FlashError
    from leafsign_token.tpm.indexes import Indexes

    token, _ = enrolled(tpm)
    lock, seed, fresh = token.flash._state.lock, token.flash.contents.identity_seed, bytes(7) + b"\xff"
    handle = hex(lock.handle)
    log_in(token, "wrong")
    for who in ("o", "p"):
        assert tpm.run("nvwrite", handle, "-C", who, "-i-", input=fresh, check=False).returncode
    assert token.info.tries == 4

    # A program of root's own puts an index with a PIN that it knows in that place, and asks the TPM.
    def replace_pin(connection):
        indexes = Indexes(connection, seed)
        indexes.free_pins(keep=None)
        return indexes.add_pin(b"known", b"bait")

    def opened(own):
        return token.flash._tpm.run(lambda connection: Indexes(connection, seed).open(own, b"known"))

    own = token.flash._tpm.run(replace_pin)
    assert own.handle == lock.handle and opened(own) == b"bait"
    with pytest.raises(FlashError, match="policy check failed"):
        opened(replace(own, secret=lock.secret))
    assert "removed from the TPM" in refusal(token.disk.snapshot(), tpm)


def test_every_older_copy_is_refused_by_name_and_the_current_one_still_works(tpm):
    token = Plugged(tpm=tpm)
    copies = [token.disk.snapshot()]
    dealt = RING.enrol(token)
    for nonce in (b"a", b"b"):
        copies.append(token.disk.snapshot())
        grant(token, dealt, nonce)
    copies.append(token.disk.snapshot())
    visit = Visit(token)
    visit.holder(m.Login(PIN))
    visit.holder(m.ChangePin("another"))
    for files in copies:
        assert refusal(files, tpm) == "/token/flash is an older copy of its token's flash; it is untouched"
    assert grant(Plugged(files=token.disk.snapshot(), tpm=tpm), dealt, b"c", "another") == Span(116, 124)


def test_older_copy_that_is_put_under_a_running_token_is_refused_too(tpm):
    token, dealt = enrolled(tpm)
    file = token.disk.files["flash"].data
    grant(token, dealt)
    current, token.disk.files["flash"].data = token.disk.files["flash"].data, file
    assert outcome(grant, token, dealt, b"b") == "old-copy" and token.disk.files["flash"].data == file
    token.disk.files["flash"].data = current
    assert grant(token, dealt, b"b") == Span(108, 116)


@pytest.mark.parametrize("change", ["grant", "first share"])
def test_of_two_copies_that_change_at_the_same_moment_one_goes_on_and_one_is_refused(
    tpm, monkeypatch, change
):
    """The second makes its whole change just before the first extends the anchor, as a resource manager allows."""
    import tpm2_pytss

    extend, outcomes = tpm2_pytss.ESAPI.nv_extend, []
    first, dealt = enrolled(tpm) if change == "grant" else (Plugged(tpm=tpm), None)
    second = Plugged(files=first.disk.snapshot(), tpm=tpm)

    def act(token, nonce):
        return outcome(grant, token, dealt, nonce) if dealt else outcome(RING.enrol, token)

    def overtaken(esys, *arguments, **options):
        monkeypatch.setattr(tpm2_pytss.ESAPI, "nv_extend", extend)
        outcomes.append(second.flash.write(replace(second.flash.contents, info=changed), key))
        return extend(esys, *arguments, **options)

    monkeypatch.setattr("leafsign_token.tpm.access.Tpm._turn", lambda self: contextlib.nullcontext())
    key = second.flash.log_in(PIN) if dealt else None
    changed = replace(second.info, keys=(Mark(KEY, 200),))
    monkeypatch.setattr(tpm2_pytss.ESAPI, "nv_extend", overtaken)
    assert act(first, b"a") == "old-copy" and outcomes
    assert "older copy" in refusal(first.disk.snapshot(), tpm)
    assert Plugged(files=second.disk.snapshot(), tpm=tpm).info == changed


def test_anchor_that_is_removed_and_made_anew_brings_no_copy_back(tpm):
    from leafsign_token.tpm.indexes import Indexes

    token, dealt = enrolled(tpm)
    older, seed = token.disk.snapshot(), token.flash.contents.identity_seed
    grant(token, dealt)
    tpm.run("nvundefine", tpm.handles()[0])
    assert "removed from the TPM" in refusal(older, tpm)
    token.flash._tpm.run(lambda connection: Indexes(connection, seed).advance(lambda value: None))
    assert "older copy" in refusal(older, tpm)


def test_root_without_the_pin_cannot_pass_off_lower_marks(tpm):
    """It can open the file and move the anchor, so it writes the older state again as the newest."""
    from leafsign_token.tpm.indexes import Indexes

    token, dealt = enrolled(tpm)
    flash, older = token.flash, token.flash._state
    grant(token, dealt)

    def forge(connection):
        indexes = Indexes(connection, older.contents.identity_seed)
        indexes.advance(lambda value: flash._save(replace(older, value=value)))

    flash._tpm.run(forge)
    assert token.info.keys[0].mark == 100
    assert outcome(grant, token, dealt, b"b") == "altered"


@pytest.mark.parametrize("tag", ["kept", "dropped"])
def test_lower_marks_that_are_slipped_in_during_a_session_never_get_its_tag(tpm, monkeypatch, tag):
    """A share that is staged is read back from the file, after the login has checked the state."""
    token, dealt = enrolled(tpm)
    flash, reload = token.flash, token.flash.reload
    grant(token, dealt)
    later = RING.deal(token.identity, 11)
    visit = RING.visit(token).approve(RING.terms("reshare", dealt, later), PIN)

    def swapped():
        state = flash._state
        low = replace(state.contents, info=replace(state.contents.info, keys=(Mark(KEY, 0),)))
        flash._save(replace(state, contents=low, lock=state.lock if tag == "kept" else None))
        reload()

    monkeypatch.setattr(flash, "reload", swapped)
    assert outcome(visit.signer, later.stage) == "altered"
    assert outcome(visit.signer, m.Promise(dealt.id, b"a")) == "altered"
    monkeypatch.undo()
    assert outcome(grant, token, dealt, b"b") == ("altered" if tag == "kept" else "wrong-pin")


def test_bus_carries_no_secret():
    from leafsign_token.tpm.indexes import Indexes

    with Swtpm(record=True) as tpm, pytest.MonkeyPatch.context() as patch:
        made, urandom = [], os.urandom
        patch.setattr(os, "urandom", lambda size: made.append(urandom(size)) or made[-1])
        token, dealt = enrolled(tpm)
        token = Plugged(files=token.disk.snapshot(), tpm=tpm)
        grant(token, dealt)
        key, seed = token.flash.log_in(PIN), token.flash.contents.identity_seed
        patch.undo()
        anchor = token.flash._tpm.run(lambda connection: Indexes(connection, seed)._password)
        secrets = {f"random {at}": each for at, each in enumerate(made) if len(each) >= 16}
        assert key.secret in made
        secrets |= {"PIN": PIN.encode(), "its password": key.password, "the anchor's": anchor}
        assert found_in(tpm.traffic(), {**secrets, "value": token.flash._state.value}) == ["value"]


def test_file_token_moves_in_with_its_share_marks_and_tries(tpm):
    plain, dealt = enrolled(None)
    grant(plain, dealt)
    log_in(plain, "wrong")
    before = plain.disk.snapshot()
    token = Plugged(files=before, tpm=tpm)
    assert (token.identity, token.info, Visit(token).talk.anchor) == (plain.identity, plain.info, m.MOVING)
    moving = token.disk.snapshot()
    assert "is anchored in a TPM" in refusal(moving, None) and "older copy" in refusal(before, tpm)
    assert (log_in(token, "wrong"), token.info.tries) == ("wrong-pin", 3) and "older copy" in refusal(
        moving, tpm
    )
    assert grant(token, dealt, b"b") == Span(108, 116) and Visit(token).talk.anchor == m.IN_TPM
    vault = token.flash.contents.vault
    assert token.info.tries == 5 and PinKey(PIN, vault.stretch).open(vault) is None


def test_damaged_file_is_named_and_untouched(tpm):
    from leafsign_core import codec
    from leafsign_core.storage import Folder
    from leafsign_token.tpm.flash import File

    token, _ = enrolled(tpm)
    file = codec.decode(File, Folder(token.disk, "/token").load("flash", "flash", 5)[1])
    flipped = file.key.private[:-1] + bytes([file.key.private[-1] ^ 1])
    unknown_type = file.key.public[:2] + bytes([file.key.public[2] ^ 1]) + file.key.public[3:]
    for damaged in (
        replace(file, ciphertext=file.ciphertext[:-1]),
        replace(file, nonce=b""),
        replace(file, key=replace(file.key, public=b"\xff")),
        replace(file, key=replace(file.key, private=flipped)),
        replace(file, key=replace(file.key, public=unknown_type)),
    ):
        disk = Disk()
        Folder(disk, "/token").save("flash", "flash", codec.encode(damaged), 5)
        assert "is damaged" in refusal(disk.snapshot(), tpm)
