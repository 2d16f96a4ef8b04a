"""`leafsign share`, run as a user runs it, and the files that it writes."""

import errno
import json
import os
import pty
import subprocess
from dataclasses import replace
from pathlib import Path

import pytest

from leafsign import share_files
from leafsign_core.errors import BadInput
from leafsign_core.sharing import forms
from leafsign_core.sharing.rtss import split
from support.command import BIN, leafsign
from support.outside import tool, vectors

SECRET = b"open sesame\x00\xff\r\n"
TERMS = ("--threshold", 2, "--shares", 3)


@pytest.fixture(autouse=True)
def shares(tmp_path, monkeypatch):
    """A folder with the file `secret`, and its 2-of-4 shares in the files `1` to `4`."""
    monkeypatch.chdir(tmp_path)
    Path("secret").write_bytes(SECRET)
    made = split(SECRET, 2, 4)
    for share in made:
        save(share.index, share)
    return made


def save(name, share, form="protected"):
    Path(str(name)).write_bytes(forms.write(share, form))


def mode(path):
    return os.stat(path).st_mode & 0o777


@pytest.mark.parametrize(("flags", "form"), [((), "protected"), (("--bare",), "bare"), (("--text",), "text")])
def test_split_then_combine_with_private_files(flags, form):
    paths = leafsign("share", "split", "secret", *TERMS, "--out", "a/b", *flags, umask=0).stdout.split()
    assert [forms.form_of(Path(path).read_bytes()) for path in paths] == [form] * 3
    leafsign("share", "combine", paths[2], paths[0], "-o", "back", umask=0)
    assert Path("back").read_bytes() == SECRET
    assert [mode(path) for path in ("a", "a/b", *paths, "back")] == [0o700] * 2 + [0o600] * 4


def test_a_secret_can_stay_in_pipes():
    done = leafsign("share", "split", "-", *TERMS, "--out", "d", "--json", input=SECRET, text=False)
    files = json.loads(done.stdout)["files"]
    assert leafsign("share", "combine", *files, "-o", "-", text=False).stdout == SECRET


def test_a_secret_never_goes_to_a_terminal():
    ours, theirs = pty.openpty()
    with open(ours, "rb"), open(theirs, "wb") as terminal:
        command = [BIN / "leafsign", "share", "combine", "1", "2", "-o", "-"]
        done = subprocess.run(command, stdout=terminal, stderr=subprocess.PIPE, text=True, timeout=60)
    assert done.returncode == 2
    assert "terminal" in done.stderr


def test_nothing_is_overwritten():
    Path("share-3.rtss").write_text("mine")
    for command in (("split", "secret", *TERMS, "--out", "."), ("combine", 1, 2, "-o", "share-3.rtss")):
        assert "already exists" in leafsign("share", *command, status=2).stderr
    assert [path.read_text() for path in Path().glob("share-*")] == ["mine"]


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("split secret --threshold 4 --shares 3 --out d", "cannot split 4 of 3"),
        ("split /dev/zero --threshold 2 --shares 3 --out d", "65,502 bytes"),
        ("split secret --threshold 2 --shares 3 --out d --bare --text", "different forms"),
        ("split secret --threshold 2 --shares 3 --out secret/d", "secret is not a folder"),
        ("combine 1 1 -o d", "1 of the 2 needed"),
        ("combine 1 secret -o d", "secret: not a share"),
        ("combine 1 2 absent -o d", "cannot read absent"),
    ],
)
def test_bad_input_gets_a_cause_and_a_hint_and_writes_nothing(command, cause):
    before = sorted(os.listdir())
    done = leafsign("share", *command.split(), status=2)
    message, hint = done.stderr.splitlines()
    assert cause in message
    assert hint.startswith("hint: ")
    assert (done.stdout, sorted(os.listdir())) == ("", before)


def test_the_secret_and_json_cannot_share_standard_output():
    done = leafsign("share", "combine", "1", "2", "-o", "-", "--json", status=2)
    assert "cannot share" in json.loads(done.stdout)["error"]


def test_each_file_gets_its_verdict_and_the_secret_is_not_shown(shares):
    save(1, replace(shares[0], data=shares[1].data))
    Path("2").write_bytes(Path("2").read_bytes()[:-1])
    save(3, shares[2], "text")
    save("again", shares[2], "bare")
    save("other\x1b[2J", split(b"other", 2, 2)[0])
    names = ["1", "2", "3", "again", "other\x1b[2J", "secret"]
    as_json, plain = leafsign("share", "check", *names, "--json"), leafsign("share", "check", *names)
    verdicts = [entry["status"] for entry in json.loads(as_json.stdout)["shares"]]
    assert verdicts == ["bad", "repaired", "good", "repeated", "foreign", "unreadable"]
    assert "the secret can be rebuilt" in plain.stdout
    combined = leafsign("share", "combine", *names, "-o", "back")
    assert "warning: 1: bad" in combined.stderr
    assert "other\\x1b[2J: belongs to another secret" in combined.stderr
    assert Path("back").read_bytes() == SECRET
    shown = "".join(done.stdout + done.stderr for done in (as_json, plain, combined))
    assert not any(text in shown for text in ("sesame", SECRET.hex(), "\x1b"))


def test_a_failed_hash_check_exits_1_and_writes_nothing(shares):
    save(1, replace(shares[0], data=shares[1].data))
    assert "hash check" in leafsign("share", "combine", 1, 2, "-o", "back", status=1).stderr
    assert not os.path.exists("back")
    assert json.loads(leafsign("share", "check", 1, 2, "--json", status=1).stdout)["recoverable"] is False


def test_with_no_hash_the_user_is_told():
    made = leafsign("share", "split", "secret", *TERMS, "--out", "d", "--hash", "none")
    checked = leafsign("share", "check", *made.stdout.split()[:2])
    assert "cannot always be detected" in made.stderr
    assert "cannot always be detected" in checked.stderr
    assert "only a spare share could confirm" in checked.stdout


def test_padded_ruby_shares_are_read():
    case = vectors("rtss/ruby-tss.json")["cases"][0]
    for name, text in zip("123", case["text_shares"], strict=False):
        Path(name).write_text(text)
    done = leafsign("share", "combine", 1, 2, 3, "-o", "-")
    assert done.stdout.encode().hex() == case["secret_unpadded"]
    assert "padding" in done.stderr


@pytest.mark.parametrize(("ours", "theirs"), [("sha256", "SHA-256"), ("sha1", "SHA-1"), ("none", "None")])
def test_botan_and_leafsign_recover_each_others_shares(ours, theirs):
    def botan(*arguments):
        return subprocess.run([tool("botan"), *arguments], capture_output=True, check=True, timeout=60).stdout

    botan("tss_split", "2", "3", "secret", "--share-prefix=b", f"--hash={theirs}")
    files = sorted(Path().glob("b*.tss"))[1:]
    assert leafsign("share", "combine", *files, "-o", "-", text=False).stdout == SECRET
    made = leafsign("share", "split", "secret", *TERMS, "--out", "d", "--bare", "--hash", ours)
    assert botan("tss_recover", *made.stdout.split()[1:]) == SECRET


def test_scan_recovers_a_secret_from_a_damaged_image():
    one, two = Path("1").read_bytes(), Path("2").read_bytes()
    start = (1 << 20) - 3
    Path("disk").write_bytes(bytes(start) + one + one[:8] + bytes(999) + two[:8] + bytes(20) + two[28:])
    assert f"byte {start}: share 1" in leafsign("share", "scan", "disk").stdout
    report = json.loads(leafsign("share", "scan", "disk", "--out", "d", "--json").stdout)
    assert [(entry["index"], entry["damaged"]) for entry in report["shares"]] == [(1, False), (2, True)]
    assert report["unreadable"] == 1
    assert [Path(entry["file"]).read_bytes() for entry in report["shares"]] == [one, two]
    assert "found no share" in leafsign("share", "scan", "secret", status=1).stderr


@pytest.mark.parametrize("successes", range(7))
def test_a_failed_write_leaves_nothing_behind(shares, monkeypatch, successes):
    before, allowed = sorted(os.listdir()), iter(range(successes))

    def fsync(_descriptor):
        if next(allowed, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(BadInput, match="No space"):
        share_files.write_shares("a/b", shares)
    assert sorted(os.listdir()) == before


def test_a_file_that_appears_after_the_check_is_kept(shares, monkeypatch):
    monkeypatch.setattr(share_files, "check_destination", lambda *_: Path("share-2.rtss").write_text("mine"))
    with pytest.raises(BadInput, match="exists"):
        share_files.write_shares(".", shares)
    assert [path.read_text() for path in Path().glob("share-*")] == ["mine"]


def test_the_destination_can_be_checked_without_touching_it():
    share_files.refuse_existing("new/folder", 3)
    assert not os.path.exists("new")
    os.symlink("nowhere", "share-3.txt")
    with pytest.raises(BadInput, match="already exists"):
        share_files.refuse_existing(".", 3, "text")
