"""`leafsign draw`, run as a user runs it."""

import json
import os
import re
import resource
import subprocess
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

import pytest

from leafsign.cli import draw_files, run
from leafsign_core.selection.record import selected, verify
from support.command import BIN, leafsign, running
from support.outside import ROOT

EXAMPLE = ["--source", "9319", "--source", "2, 5, 12, 8, 10", "--source", "9, 18, 26, 34, 41, 45"]
PLAN = [
    "draw",
    "plan",
    "d.json",
    "--pool",
    "pool.txt",
    "--count",
    "4",
    "--source",
    "A lottery",
    "--bits",
    "6/49",
]
RECORD, SECRET = Path("d.json"), Path("d.json.secret")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("pool.txt").write_text("".join(f"Bénévole {n:02}\n" for n in range(1, 26)), encoding="utf-8")


@pytest.fixture
def seated():
    """A record that has been run, and the numbers that it selects."""
    assert run(PLAN) == 0 and run(["draw", "run", "d.json", "--source", "1 2 3 4 5 6"]) == 0
    return [str(position) for position in verify(RECORD.read_bytes()).current.seated]


def files():
    return {path.name: path.read_bytes() for path in Path().iterdir()}


def test_run_prints_the_rfcs_example():
    command = ["draw", "run", "--count", 3, "--method", "rfc3797", *EXAMPLE]
    result = json.loads(leafsign(*command, "--pool-size", 25, "--json").stdout)
    assert (result["method"], result["key"]) == ("rfc3797", "9319./2.5.8.10.12./9.18.26.34.41.45./")
    assert [pick["position"] for pick in result["picks"]] == [17, 7, 2]
    text = leafsign(*command, "--pool", "pool.txt", env={"PYTHONIOENCODING": "ascii"}).stdout
    assert "rfc3797" in text and result["key"] in text and "11.2 bits" in text
    assert re.search(r"1 +990DD0A5692A029A98B5E01AA28F3459 +25 +17 +B\\xe9n\\xe9vole 17", text)


def test_the_manuals_commands_work():
    manual = (ROOT / "docs/operators/selection.md").read_text()
    env = {**os.environ, "PATH": f"{BIN}:{os.environ['PATH']}"}
    record, shown = Path("holders.json"), ""
    for block in re.findall(r"```sh\n(.*?)```", manual, re.S):
        done = subprocess.run(["sh", "-ec", block], env=env, capture_output=True, text=True, input="")
        assert done.returncode == 0 and "warning" not in done.stderr, (block, done.stderr)
        shown += done.stdout + done.stderr
        if announced := re.search(r"digest of step (\d): (\w+)", done.stdout):
            env["PLAN_DIGEST" if announced[1] == "1" else "LAST_DIGEST"] = announced[2]
            if announced[1] != "1":
                first = selected(record.read_bytes()).names[0]
                env.setdefault("INELIGIBLE" if announced[1] == "2" else "DECLINED", first)
    result = selected(record.read_bytes())
    assert len(result.names) == 3 and not {env["INELIGIBLE"], env["DECLINED"]} & set(result.names)
    assert [step["step"] for step in verify(record.read_bytes()).steps] == [
        "plan",
        "run",
        "eliminate",
        "extend",
    ]
    report = Path("announcement.md").read_text()
    assert result.digest == env["LAST_DIGEST"] and result.digest in report
    secret = Path("holders.json.secret")
    assert secret.stat().st_mode & 0o077 == 0
    assert secret.read_text().split()[-1][3:40] not in shown + report + record.read_text()


@pytest.mark.parametrize(("answer", "status"), [("y", 0), ("n", 2)])
def test_at_a_terminal_the_pool_is_shown_before_it_is_frozen(answer, status):
    ours, theirs = os.openpty()
    with running([BIN / "leafsign", *PLAN, "--json"], stdin=theirs, stderr=theirs, stdout=-1) as process:
        os.close(theirs)
        shown = b""
        while b"Freeze" not in shown:
            shown += os.read(ours, 4096)
        written_early = RECORD.exists()
        os.write(ours, f"{answer}\n".encode())
        process.communicate(timeout=60)
    os.close(ours)
    assert re.search("25 +Bénévole 25", shown.decode()) and not written_early
    assert process.returncode == status and RECORD.exists() == SECRET.exists() == (status == 0)


def test_a_dry_run_saves_nothing(capsys):
    assert run([*PLAN, "--dry-run"]) == 0 and list(files()) == ["pool.txt"]
    assert "Bénévole 25" in capsys.readouterr().out
    assert run(PLAN) == 0
    before = files()
    assert run(["draw", "run", "d.json", "--source", "5", "--dry-run"]) == 0 and files() == before


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("plan d.json --pool pool.txt --count 2 --source x --secret new", "d.json already exists"),
        ("plan new --pool pool.txt --count 2 --source x --secret d.json.secret", "already exists"),
        ("plan new --pool pool.txt --count 2 --source x --secret ./new", "cannot be one file"),
        ("plan new --pool pool.txt --count 2 --source x --secret -", "standard output"),
        ("plan new --pool pool.txt --count 2 --source x --secret none/new", "cannot write"),
        ("plan new --pool pool.txt --count 2 --source x --method rfc3797 --extensions 3", "no extensions"),
        ("plan new --pool pool.txt --count 2 --source x --limit 1", "one column"),
        ("plan new --pool pool.txt --count 26 --source x", "cannot pick 26"),
        ("run d.json --source 7", "already been run"),
        ("run d.json --source 7 --count 2", "record fixes"),
        ("run --pool-size 65536 --count 1 --source 7", "too large"),
        ("run --pool-size 9 --count 1 --source 1,234", '"1234" for one number, or "1, 234"'),
        ("run --count 1 --source 7", "either --pool or --pool-size"),
        ("eliminate d.json Nobody --reason x", "not among those selected"),
        ("extend d.json", "--declined"),
        ("extend d.json --declined {} --secret none", "secret is not at none"),
        ("extend d.json --declined {} --secret pool.txt", "line 1"),
        ("verify d.json.secret", "not JSON"),
        ("verify d.json --digest abc", "not a digest"),
        ("report d.json -o d.json", "record or secret"),
        ("report d.json -o d.json.secret", "record or secret"),
    ],
)
def test_bad_input_gets_one_error_and_loses_nothing(seated, capsys, command, message):
    before = files()
    capsys.readouterr()
    assert run(["draw", *command.format(seated[0]).split()]) == 2
    error = capsys.readouterr().err
    assert message in error and "\nhint: " in error and files() == before


def test_a_report_replaces_an_older_report(seated):
    assert [run(["draw", "report", "d.json", "-o", "out.md"]) for _ in range(2)] == [0, 0]


def test_a_changed_record_fails_and_takes_no_more_steps(seated):
    RECORD.write_text(RECORD.read_text().replace("1 2 3 4 5 6", "1 2 3 4 5 7"))
    before = files()
    assert "step 2 (run)" in leafsign("draw", "verify", RECORD, status=1).stderr
    assert run(["draw", "extend", "d.json", "--declined", seated[0]]) == 1 and files() == before


def test_a_full_disk_leaves_the_record_as_it_was(seated):
    before = files()
    done = leafsign(
        *("draw", "extend", RECORD, "--declined", seated[0]),
        status=2,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000)),
    )
    assert "cannot write" in done.stderr and not done.stdout and files() == before


def test_commands_at_the_same_time_lose_no_step(seated, monkeypatch):
    def eliminate(number):
        return run(["draw", "eliminate", "d.json", number, "--reason", "ineligible"])

    def load_then_let_another_start(path):
        record = load(path)
        if not others:
            others.append(threads.submit(eliminate, seated[1]))
            wait(others, timeout=0.5)  # Only without the lock can it finish now.
        return record

    load, others = draw_files.load_record, []
    monkeypatch.setattr(draw_files, "load_record", load_then_let_another_start)
    with ThreadPoolExecutor() as threads:
        assert eliminate(seated[0]) == 0 and others[0].result() == 0
    assert len(verify(RECORD.read_bytes()).steps) == 4


def test_a_reason_cannot_steer_the_terminal(seated, capsys):
    assert run(["draw", "eliminate", "d.json", seated[0], "--reason", "gone\x1b[2J\nSelected"]) == 0
    assert r"gone\x1b[2J\nSelected" in capsys.readouterr().out
