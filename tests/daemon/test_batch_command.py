"""`leafsign sign` with several files."""

import contextlib
import hashlib
import json
import os
import resource
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import ANY

import pytest

import leafsign
from leafsign.cli import run
from support.command import BIN, running
from support.command import leafsign as leafsign_command
from support.site import Site, wait_until
from support.terminal import at_terminal
from support.users import User


@pytest.fixture(scope="module")
def daemon():
    with Site() as site:
        site.start().init("10/2,5/2", "sha256-192").unlock(20_000)
        yield site


@pytest.fixture
def shared(daemon):
    """The module's daemon, with an empty folder `lot`."""
    (daemon.folder / "lot").mkdir()
    yield daemon
    drafts = list(daemon.folder.glob("lot/.leafsign-*"))
    (daemon.folder / "lot").rename(daemon.folder / f"lot-{os.urandom(4).hex()}")
    assert not drafts


def lot(site, count):
    names = [f"lot/{number}" for number in range(count)]
    for name in names:
        site.file(name, name.encode())
    return names


def leased(site, name, signatures):
    site.create(name, "10/2", "sha256-192")
    site.unlock(signatures, keys=(name,))


def check(site, names, key="default", **options):
    public_key = site.client.public_key(key)
    for name in names:
        leafsign.verify(public_key, site.folder / name, (site.folder / f"{name}.sig").read_bytes(), **options)


def signed(site, names):
    return [name for name in names if (site.folder / f"{name}.sig").exists()]


@contextlib.contextmanager
def spending(site, leaves, key="default"):
    before = site.key(key)["lease_remaining"]
    yield
    assert before - site.key(key)["lease_remaining"] == leaves


@pytest.fixture
def interruptible():
    """A run in a shell's background ignores SIGINT, and so would its children."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@contextlib.contextmanager
def started(site, *arguments, **more):
    options = {"cwd": site.folder, "env": {**os.environ, **site.env}, "stderr": subprocess.PIPE, "text": True}
    with running([BIN / "leafsign", "sign", *arguments], **options, **more) as process:
        yield process


def test_thousands_of_files_need_few_descriptors(shared):
    def limit():
        resource.setrlimit(resource.RLIMIT_NOFILE, (64, 64))

    names = lot(shared, 2000)
    for name in names[:700:10]:
        shared.file(name, os.urandom(70_000))
    with spending(shared, 2000):
        done = shared.run("sign", *names, names[0], preexec_fn=limit)
    assert done.stderr.splitlines() == [f"wrote {name}.sig" for name in names] and not done.stdout
    assert signed(shared, names) == names
    check(shared, names[::37])


def test_request_id_repeats_the_files_that_it_has_seen(shared):
    names, before = lot(shared, 40), shared.key()
    shared.run("sign", "--request-id", "lot 7", *names[:20])
    first = (shared.folder / "lot/19.sig").read_bytes()
    done = shared.run("sign", "--request-id", "lot 7", "--json", *names)
    assert not done.stderr and (shared.folder / "lot/19.sig").read_bytes() == first
    assert json.loads(done.stdout) == [
        {
            "file": name,
            "signature": f"{name}.sig",
            "key": "default",
            "replayed": index < 20,
            "format": "hss",
            "prehash": None,
            "leaf": ANY,
            "leaves": ANY,
            **dict.fromkeys(("digest", "sha256"), hashlib.sha256(name.encode()).hexdigest()),
            **{part: before[part] - max(20, index + 1) for part in ("lease_remaining", "key_remaining")},
        }
        for index, name in enumerate(names)
    ]
    with spending(shared, 0):
        shared.file("lot/2", b"changed")
        said = shared.run("sign", "--request-id", "lot 7", *names, status=2).stderr
        assert "wrote lot/1.sig (the same signature as before)" in said and "was used for another" in said
        assert "signed 2 of 40 files, and the first not signed is lot/2\n" in said
        assert "-o is for one file" in shared.run("sign", "-o", "out", *names, status=2).stderr


def test_lease_runs_out_part_way(shared):
    leased(shared, "brief", 21)
    names = lot(shared, 50)
    command = ["sign", "--key", "brief", "--request-id", "brief", *names]
    done = shared.run(*command, "--json", status=3)
    *_, cause, hint = done.stderr.splitlines()
    assert "used up its lease" in cause and "leafsign unlock" in hint
    assert cause.endswith("signed 21 of 50 files, and the first not signed is lot/21")
    results = json.loads(done.stdout)
    assert [each["file"] for each in results] == signed(shared, names) == names[:21]
    assert [each["lease_remaining"] for each in results] == list(range(20, -1, -1))
    with ThreadPoolExecutor() as thread:
        (shared.folder / "lot/20.sig").unlink()
        waiting = thread.submit(shared.run, *command, "--wait", 60)
        wait_until((shared.folder / "lot/20.sig").exists)
        shared.unlock(30, keys=("brief",))
        said = waiting.result().stderr
    assert said.count("the same signature as before") == 21 and said.count("warning: ") == 1
    assert shared.key("brief")["lease_remaining"] == 1
    check(shared, names, "brief")


def test_options_apply_to_every_file(shared):
    names = lot(shared, 3)
    large = shared.file(names[1], os.urandom(200_000))
    shared.run("sign", "--prehash", "sha384", "--label", "line 3", *names)
    check(shared, names, prehash="sha384")
    assert [record["label"] for record in shared.records("signature")[-3:]] == 3 * ["line 3"]
    shared.run("sign", "--format", "cose", "--attached", *names)
    check(shared, names)
    assert large.read_bytes() in (shared.folder / "lot/1.sig").read_bytes()
    assert b"lot/2" in (shared.folder / "lot/2.sig").read_bytes()
    shared.create("certified", "5/2")
    shared.unlock(9, keys=("certified",))
    shared.run("key", "certificate", "certified", "--subject", "Boot", "--format", "der", "-o", "lot/key")
    shared.run("sign", "--key", "certified", "--format", "cms", "--certificate", "lot/key", *names)
    check(shared, names, "certified")
    certificate = (shared.folder / "lot/key").read_bytes()
    assert all(certificate in (shared.folder / f"{name}.sig").read_bytes() for name in names)


def test_pipe_is_not_opened_until_the_files_before_it_are_signed(shared):
    first, last = lot(shared, 2)
    os.mkfifo(shared.folder / "lot/pipe")
    with ThreadPoolExecutor() as thread:
        done = thread.submit(
            shared.run, "sign", first, "lot/pipe", "-", last, input=b"in", text=False, timeout=60
        )
        wait_until(lambda: signed(shared, [first]))
        subprocess.run(["sh", "-c", "printf fed > lot/pipe"], cwd=shared.folder, timeout=60, check=True)
    leafsign.verify(shared.client.public_key(), b"in", done.result().stdout)
    leafsign.verify(shared.client.public_key(), b"fed", (shared.folder / "lot/pipe.sig").read_bytes())
    check(shared, [first, last])


def test_output_that_cannot_be_written_is_found_before_the_first_leaf(shared):
    names = lot(shared, 20)
    (shared.folder / "lot/taken.sig").mkdir()
    (shared.folder / "lot/astray.sig").symlink_to("no/such/folder")
    with spending(shared, 0):
        for name in ("taken", "astray", 254 * "x"):
            said = shared.run("sign", *names, shared.file(f"lot/{name}", b"x"), status=2).stderr
            assert f"cannot write {shared.folder}/lot/{name}.sig" in said
    assert not signed(shared, names)


def test_folder_of_another_user_is_found_before_the_first_leaf(shared):
    user = User(shared)
    shared.socket.chmod(0o666)
    own, foreign = shared.file(user.home / "own", b"x"), shared.file("lot/foreign", b"x")
    with spending(shared, 0):
        assert "foreign.sig: Permission denied" in user.run("sign", own, foreign, status=2).stderr


def test_failed_write_loses_no_other_signature(shared):
    """A folder takes one signature's place after the checks, while the command waits for an unlock."""
    shared.create("late", "10/2", "sha256-192")
    names = lot(shared, 20)
    with started(
        shared, "--key", "late", "--wait", "60", "--json", *names, stdout=subprocess.PIPE
    ) as process:
        assert "waiting up to 60 s" in process.stderr.readline()
        (shared.folder / "lot/3.sig").mkdir()
        shared.unlock(20, keys=("late",))
        listed, said = process.communicate(timeout=60)
    assert process.returncode == 2 and "cannot write lot/3.sig: Is a directory" in said and "--reuse" in said
    assert "signed 16 of 20 files but wrote only 15, and the first not signed is lot/16" in said
    assert [each["file"] for each in json.loads(listed)] == names[:3] + names[4:16]
    (shared.folder / "lot/3.sig").rmdir()
    shared.run("sign", "--key", "late", "--reuse", *names)
    check(shared, names, "late")


def test_ctrl_c_while_waiting_says_how_far_it_got(shared, interruptible):
    leased(shared, "tiny", 2)
    names = lot(shared, 5)
    with started(shared, "--key", "tiny", "--wait", "60", *names) as process:
        wait_until(lambda: signed(shared, names) == names[:2])
        process.send_signal(signal.SIGINT)
        said = process.communicate(timeout=60)[1]
    assert process.returncode == 130 and "signed 2 of 5 files, and the first not signed is lot/2" in said


def test_signatures_in_hand_are_made_durable_in_spite_of_ctrl_c(shared, interruptible, monkeypatch, capsys):
    def fsync(descriptor):
        flushed.append(os.path.isdir(descriptor))
        if len(flushed) == 3:
            signal.raise_signal(signal.SIGINT)

    names, flushed = lot(shared, 20), []
    monkeypatch.setenv("LEAFSIGN_SOCKET", str(shared.socket))
    monkeypatch.chdir(shared.folder)
    monkeypatch.setattr(os, "fsync", fsync)
    with spending(shared, 16):
        assert run(["sign", *names]) == 130
    assert flushed == [*16 * [False], True] and signed(shared, names) == names[:16]
    assert "signed 16 of 20 files, and the first" in capsys.readouterr().err


def test_terminal_gets_a_bar_and_names_stay_plain_text(shared):
    leased(shared, "bar", 45)
    names, odd = lot(shared, 40), "lot/[bold]\x1b[31m"
    screen = at_terminal(shared, ["sign", "--key", "bar", *names], columns=100)
    assert "signing" in screen and "40/40" in screen and "wrote 40 signatures\n" in screen
    assert "wrote lot" not in screen
    shared.file(odd, b"x")
    screen = at_terminal(shared, ["sign", "--key", "bar", *names[:5], odd], status=3, columns=200)
    assert "signed 5 of 6 files" in screen and "lot/[bold]" in screen and odd not in screen


def test_one_file_loads_nothing_of_batches_and_a_pipeline_no_bar(shared):
    def imports(*names):
        return leafsign_command("sign", *names, env=env, cwd=shared.folder).stderr

    names, env = lot(shared, 2), {**shared.env, "PYTHONPROFILEIMPORTTIME": "1"}
    one = imports(names[0])
    assert "leafsign.client" in one and "leafsign.batch" not in one
    assert "index" not in shared.records("signature")[-1]
    assert " rich" not in one + imports(*names)
