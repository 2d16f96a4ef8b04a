"""A power cut at every point of every kind of change: before each call to the disk or the TPM, and at the end.

Nothing runs after a cut, so one run gives them all: at each point, what the emulator has stored and what the
disk could be found to hold. Each different pair is then started, from a TPM that has been switched off.
"""

import contextlib
from dataclasses import replace

import pytest

from leafsign_core.errors import LeafsignError
from leafsign_core.keyring import Mark
from leafsign_core.link import messages as m
from support.anchored import RING, enrolled
from support.disk import Disk, PowerCut
from support.raw import KEY, PIN, Plugged


@contextlib.contextmanager
def before_each_command(action):
    import tpm2_pytss

    def watched(name, command):
        def call(*arguments, **options):
            action(name)
            return command(*arguments, **options)

        return call

    with pytest.MonkeyPatch.context() as patch:
        for name, command in list(vars(tpm2_pytss.ESAPI).items()):
            if callable(command) and not name.startswith("_") and name != "close":
                patch.setattr(tpm2_pytss.ESAPI, name, watched(name, command))
        yield


class Recorder(Disk):
    """`cuts` has, for each (TPM, file) that a cut could leave, every file that the flash had been until then."""

    def __init__(self, files, tpm):
        super().__init__(files)
        self._tpm, self.versions, self.cuts = tpm, [files["flash"]], {}

    def note(self, *_):
        if self.files["flash"].data != self.versions[-1]:
            self.versions.append(self.files["flash"].data)
        stored = self._tpm.snapshot()
        for seed in range(4):
            self.cuts[stored, self.after_power_cut(seed)["flash"]] = tuple(self.versions)

    _operation = note


def marked(flash, key, mark):
    flash.write(replace(flash.contents, info=replace(flash.contents.info, keys=(Mark(KEY, mark),))), key)


def first_share(flash):
    dealt, key = RING.deal(flash.key.identity, 10), flash.new_pin(PIN)
    info = m.Info(True, staged=(dealt.record,))
    flash.write(replace(flash.contents, info=info, vault=key.seal({dealt.id: dealt.sealed})), key)


def erase(flash):
    key, info = flash.log_in(PIN), replace(flash.contents.info, has_pin=False, erased=True)
    flash.write(replace(flash.contents, info=info, vault=None), key)


# What the token is at first, and the change. A plain file's change is its first start with a TPM.
CHANGES = {
    "first share": ("blank", first_share),
    "grant": ("anchored", lambda flash: marked(flash, flash.log_in(PIN), 108)),
    "change of PIN": ("anchored", lambda flash: flash.change_pin(flash.log_in(PIN), "another")),
    "erase": ("anchored", erase),
    "reset": ("anchored", lambda flash: flash.reset()),
    "move of the file": ("plain", lambda flash: None),
    "move of the PIN": ("moving", lambda flash: flash.log_in(PIN)),
}


def starting_from(kind, tpm):
    token = Plugged(tpm=tpm) if kind == "blank" else enrolled(tpm if kind == "anchored" else None)[0]
    return (Plugged(files=token.disk.snapshot(), tpm=tpm) if kind == "moving" else token).disk.snapshot()


def condition(flash):
    """All that matters of a token, found out by using it, and the key of its vault."""
    info, vault = flash.contents.info, flash.contents.vault
    tried = ((pin, flash.log_in(pin)) for pin in ((PIN, "another") if vault else ()))
    pin, key = next((each for each in tried if each[1]), (None, None))
    assert (key is None) == (vault is None)
    shares = len(key.open(flash.contents.vault)) if key else 0
    return (pin, shares, info.erased, info.share is None, tuple(each.mark for each in info.keys)), key


def starts_from(token, file):
    """A file that is refused is called an older copy, and is left as it is."""
    token.disk.files["flash"].data = file
    try:
        token.flash.reload()
    except LeafsignError as error:
        assert "older copy" in str(error) and token.disk.files["flash"].data == file
        return False
    return True


def check_that_one_state_goes_on(token, others, tpm, allowed):
    """The token is as before the change or as after it, it works, and from then on no other file does."""
    found, key = condition(token.flash)
    assert found in allowed
    marked(token.flash, key, 500)
    assert len(tpm.handles()) == (2 if key else 1)  # No earlier PIN's index is left.
    identity, current = token.identity, token.disk.files["flash"].data
    for file in others:
        # A reset may be finished twice. That gives another blank token, not this one again.
        assert not starts_from(token, file) or (token.info == m.Info() and token.identity != identity)
    assert starts_from(token, current) and token.flash.contents.info.keys == (Mark(KEY, 500),)
    token.flash.reset()
    assert tpm.handles() == []


@pytest.mark.parametrize("name", CHANGES)
def test_power_cut_at_any_point_neither_forks_nor_bricks_even_with_the_file_swapped(tpm, name):
    kind, change = CHANGES[name]
    files = starting_from(kind, tpm)
    at_first = tpm.snapshot()
    before = condition(Plugged(files=files, tpm=tpm).flash)[0]
    tpm.reboot(at_first)
    disk = Recorder(files, tpm)
    with before_each_command(disk.note):
        change((token := Plugged(files=disk, tpm=tpm)).flash)
    disk.note()
    cuts, done = dict(disk.cuts), (tpm.snapshot(), disk.versions[-1])
    after, swaps = condition(token.flash)[0], []
    assert (before != after) == (not name.startswith("move"))

    for (stored, file), versions in cuts.items():
        allowed = (after,) if (stored, file) == done else (before, after)
        tpm.reboot(stored)
        token = Plugged(files={"flash": file}, tpm=tpm)
        check_that_one_state_goes_on(token, versions, tpm, allowed)
        if at := versions.index(file):
            predecessor = versions[at - 1]
            tpm.reboot(stored)
            swaps.append(starts_from(token, predecessor))
            if swaps[-1]:
                check_that_one_state_goes_on(token, versions, tpm, allowed)
            else:
                assert starts_from(token, file)
    assert True in swaps and False in swaps


def test_wrong_pin_is_counted_before_it_is_answered(tpm):
    token, _ = enrolled(tpm)
    assert token.flash.log_in("wrong") is None
    tpm.reboot()
    assert token.info.tries == 4


def test_token_that_is_killed_again_and_again_leaves_a_tpm_that_stays_on_usable(tpm, monkeypatch):
    """With no resource manager, what it had loaded stays there, beside another program's object."""
    monkeypatch.setattr("leafsign_token.tpm.access.PATIENCE_SECONDS", 0.05)
    token, _ = enrolled(tpm)
    tpm.run("createprimary", "-G", "ecc")
    theirs, called = tpm.handles("transient"), []

    def killed_at_the_pin(command):
        called.append(command)
        if "policy_secret" in called:
            raise PowerCut

    for _ in range(4):
        called.clear()
        with before_each_command(killed_at_the_pin), pytest.raises(PowerCut):
            token.flash.log_in(PIN)
        assert len(tpm.handles("transient")) == 3
    assert token.flash.log_in(PIN)
    assert tpm.handles("transient") == theirs and tpm.handles("loaded-session") == []
