"""A token is one guest of a TPM among others, and says what is wrong with its host."""

import re
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from leafsign_core.errors import TokenError
from leafsign_core.keyring import Span
from leafsign_core.link import messages as m
from support.anchored import RING, enrolled, grant, log_in, refusal
from support.command import BIN
from support.raw import PIN, Plugged, Visit, outcome
from support.site import wait_until
from support.swtpm import Swtpm
from support.users import as_user, need_root


def complaint(tmp_path, tcti, *wrapper, files=None):
    """What `leafsign-token serve` says as it refuses to start."""
    flash = tmp_path / "token.flash"
    if files:
        flash.write_bytes(files["flash"])
    command = [*wrapper, BIN / "leafsign-token", "serve", flash, "--link", tmp_path / "link", "--tpm", tcti]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    cause, hint = done.stderr.splitlines()
    assert done.returncode == 7 and cause.startswith("leafsign-token: ") and hint.startswith("hint: ")
    assert not files or flash.read_bytes() == files["flash"]
    return cause


def everything(tpm):
    kinds = ("nv-index", "persistent", "transient", "loaded-session", "saved-session")
    settings = tpm.run("getcap", "properties-variable").stdout.decode().splitlines()
    return [
        *map(tpm.handles, kinds),
        [line for line in settings if "LOCKOUT" in line or "AUTH" in line.upper()],
    ]


def test_tokens_leave_disk_encryption_and_the_lockout_alone_and_reset_frees_all(tpm):
    tpm.run("createprimary", "-G", "ecc", "-c", "root.ctx")
    tpm.run("evictcontrol", "-c", "root.ctx", "0x81000001")
    tpm.run("flushcontext", "-t")
    tpm.run("create", "-C", "0x81000001", "-i-", "-p", "disk", "-c", "disk.ctx", input=b"the disk's key")
    tpm.run("flushcontext", "-t")
    tpm.run("nvdefine", "0x1000000", "-s", 8)
    before = everything(tpm)
    tokens = [enrolled(tpm) for _ in range(2)]
    assert len(tpm.handles()) == 1 + 2 * 2
    for token, dealt in tokens:
        assert [log_in(token, "wrong") for _ in range(4)] == ["wrong-pin"] * 4
        assert grant(token, dealt) == Span(100, 108)
    assert everything(tpm)[1:] == before[1:]
    for token, _ in tokens:
        files = token.disk.snapshot()
        Visit(token).holder(m.Reset())
        assert "a token that has been reset" in refusal(files, tpm)
    assert everything(tpm) == before
    assert tpm.run("unseal", "-c", "disk.ctx", "-p", "disk").stdout == b"the disk's key"


def test_lockout_that_another_program_caused_does_not_stop_a_token(tpm):
    token, dealt = enrolled(tpm)
    tpm.run("nvdefine", "0x1000000", "-s", 8, "-p", "right")
    while b"inLockout:                 1" not in tpm.run("getcap", "properties-variable").stdout:
        tpm.run("nvwrite", "0x1000000", "-P", "wrong", "-i-", input=b"x", check=False)
    assert grant(token, dealt) == Span(100, 108)


def test_tokens_work_side_by_side_with_no_resource_manager(tpm):
    def life(_):
        token, dealt = enrolled(tpm)
        return [grant(token, dealt, nonce).start for nonce in (b"a", b"b")]

    with ThreadPoolExecutor(4) as threads:
        assert list(threads.map(life, range(4))) == [[100, 108]] * 4


def test_token_goes_round_indexes_that_others_have(tpm):
    from leafsign_token.tpm.indexes import Indexes

    token = Plugged(tpm=tpm)
    seed = token.flash.contents.identity_seed
    blocks = token.flash._tpm.run(lambda connection: Indexes(connection, seed)._candidates)
    tpm.run("nvdefine", hex(blocks[0]), "-p", "theirs", "-s", 32)
    tpm.run(
        "nvdefine", hex(blocks[1]), "-p", "theirs", "-a", "nt=extend|authread|authwrite|no_da", "-g", "sha256"
    )
    before = everything(tpm)
    dealt = RING.enrol(token)
    tpm.run("nvdefine", hex(blocks[2] + 2), "-s", 8)
    visit = Visit(token)
    visit.holder(m.Login(PIN))
    visit.holder(m.ChangePin("another"))
    assert grant(token, dealt, pin="another") == Span(100, 108)
    Visit(token).holder(m.Reset())
    tpm.run("nvundefine", hex(blocks[2] + 2))
    assert everything(tpm) == before


@pytest.mark.parametrize("tcti", ["device:{}/tpmrm0", "swtpm:path={}/socket", "nonsense"])
def test_absent_tpm_is_named_and_no_file_is_made(tpm, tmp_path, tcti):
    assert "no TPM answers at" in complaint(tmp_path, tcti.format(tmp_path))
    assert not (tmp_path / "token.flash").exists()


def test_tpm_that_the_user_may_not_open_is_named(tpm):
    need_root()
    tpm.folder.chmod(0o777)
    (tpm.folder / "tpmrm0").touch(0o600)
    assert "you may not open the TPM" in complaint(tpm.folder, f"device:{tpm.folder}/tpmrm0", *as_user(61004))


@pytest.mark.parametrize("kind", ["device", "libtss2-tcti-device.so.0"])
def test_file_that_is_named_as_the_tpm_is_not_written_to(tpm, tmp_path, kind):
    (other := tmp_path / "other.flash").write_bytes(b"some other token's flash")
    assert "not a character device" in complaint(tmp_path, f"{kind}:{other}")
    assert other.read_bytes() == b"some other token's flash"


def test_silent_tpm_is_named_and_waited_for(tpm, monkeypatch, caplog):
    monkeypatch.setattr("leafsign_token.tpm.access.SILENCE_SECONDS", 0.05)
    with ThreadPoolExecutor(1) as thread:
        with tpm.paused():
            starting = thread.submit(Plugged, tpm=tpm)
            wait_until(lambda: "still waiting for the TPM" in caplog.text)
        assert starting.result().info == m.Info()


def test_lost_token_names_the_indexes_that_it_leaves_and_no_others(tpm):
    def advised(files):
        with pytest.raises(TokenError) as caught:
            Plugged(files=files, tpm=tpm)
        return re.findall(r"0x\w+", caught.value.hint)

    other = enrolled(tpm)[0].flash.indexes().split()
    token, dealt = enrolled(tpm)
    own, older = token.flash.indexes().split(), token.disk.snapshot()
    grant(token, dealt)
    assert sorted(own + other) == [each.lower() for each in tpm.handles()] and advised(older) == own
    tpm.run("nvundefine", own[1])
    assert advised(token.disk.snapshot()) == own[:1]


def test_tpm_that_goes_away_is_refused_until_it_is_back(tpm):
    token, dealt = enrolled(tpm)
    visit = Visit(token)
    tpm.stop()
    assert outcome(visit.holder, m.Login(PIN)) == outcome(grant, token, dealt) == "tpm"
    tpm.start()
    assert grant(token, dealt) == Span(100, 108)


def test_cleared_tpm_is_named(tpm, tmp_path):
    files = enrolled(tpm)[0].disk.snapshot()
    tpm.run("clear")
    assert "this TPM has been cleared" in complaint(tmp_path, tpm.tcti, files=files)


def test_owner_password_is_named_and_costs_nothing(tpm, tmp_path):
    token, dealt = enrolled(tpm)
    tpm.run("changeauth", "-c", "owner", "theirs")
    assert "has an owner password" in complaint(tmp_path, tpm.tcti)
    assert "has an owner password" in complaint(tmp_path, tpm.tcti, files=token.disk.snapshot())
    tpm.run("changeauth", "-c", "owner", "-p", "theirs")
    assert grant(token, dealt) == Span(100, 108)


def test_full_tpm_is_named_and_costs_nothing(tmp_path):
    with Swtpm() as tpm:
        (token, dealt), blank = enrolled(tpm), Plugged(tpm=tpm)
        others, taken = tpm.fill(), tpm.handles()
        assert "is full" in complaint(tmp_path, tpm.tcti)
        assert "is full" in complaint(tmp_path, tpm.tcti, files=enrolled(None)[0].disk.snapshot())
        visit = Visit(token)
        visit.holder(m.Login(PIN))
        assert outcome(visit.holder, m.ChangePin("another")) == outcome(RING.enrol, blank) == "tpm-full"
        assert grant(token, dealt) == Span(100, 108) and tpm.handles() == taken
        tpm.run("nvundefine", others[0])
        assert grant(blank, RING.enrol(blank)) == Span(100, 108)


def test_tpm_whose_slots_others_keep_is_named_and_they_keep_them(tpm, monkeypatch):
    monkeypatch.setattr("leafsign_token.tpm.access.PATIENCE_SECONDS", 0.05)
    files = enrolled(tpm)[0].disk.snapshot()
    for _ in range(3):
        tpm.run("createprimary", "-G", "ecc")
    assert "full of other programs' objects" in refusal(files, tpm) and len(tpm.handles("transient")) == 3


def test_missing_extra_is_named(tmp_path):
    (tmp_path / "tpm2_pytss.py").write_text("raise ImportError('not here')")
    assert "needs the library tpm2-pytss" in complaint(tmp_path, "device:", "env", f"PYTHONPATH={tmp_path}")
