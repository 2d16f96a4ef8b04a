"""Runs docs/getting-started.md in one bash, as it is written, and compares what each command prints with the page."""

import contextlib
import os
import pwd
import re
import signal
import subprocess
import tempfile
from pathlib import Path

import pytest

from support.command import BIN
from support.outside import ROOT, tool
from support.site import wait_until
from support.users import as_user

PAGE = ROOT / "docs/getting-started.md"
# Follows each command. It leaves `$?` as it was, because the page prints that.
END_OF_STEP = r"""end_of_step() { local status=$?; printf '\036%d\036' $status; return $status; }"""
VARYING = {
    r"\d{4}-\d\d-\d\dT[\d:.]+\+00:00": "TIME",
    r"(?<!sha256=)\b(?:[0-9a-f]{16}){1,4}\b": lambda found: f"HEX{len(found[0])}",
    r'(by user "|caller=)[^" ]+': r"\1USER",
    r"(?m)^(kernel|front): .*": r"\1: MACHINE",
    r"(?m)^building key .*\n": "",  # Only a slow machine takes long enough to say so.
}


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGE.read_text(), re.S | re.M)


def steps():
    """Each command of the page, with the output that is shown under it."""
    return re.findall(r"^\$ ((?:.*\\\n)*.*)\n((?:(?!\$ ).*\n)*)", "".join(blocks("console")), re.M)


def normalised(output):
    for pattern, replacement in VARYING.items():
        output = re.sub(pattern, replacement, output)
    return output


def is_running(group):
    try:
        os.killpg(group, 0)
    except ProcessLookupError:
        return False
    return True


def run_page(home, path, *, first="", user=(), cwd=None, seconds=120):
    """Returns each step's output and exit status. `first` must succeed, and its output is left out."""
    script = [END_OF_STEP, "set -e", first, "set +e", "end_of_step"]
    script += [f"{command}\nend_of_step" for command, _ in steps()]
    environment = {name: value for name, value in os.environ.items() if not name.startswith("LEAFSIGN_")}
    environment.setdefault("XDG_CONFIG_HOME", str(Path.home() / ".config"))  # For pip's settings.
    with tempfile.NamedTemporaryFile() as screen:
        shell = subprocess.Popen(
            [*user, tool("bash"), "-c", "\n".join(script)],
            stdin=subprocess.DEVNULL,
            stdout=screen,
            stderr=screen,
            cwd=cwd or home,
            env={**environment, "HOME": str(home), "PATH": path},
            start_new_session=True,
        )
        try:
            with contextlib.suppress(subprocess.TimeoutExpired):
                shell.wait(seconds)
            said = Path(screen.name).read_text()
            assert shell.returncode is not None and said.count("\x1e") == 2 * (len(steps()) + 1), said
            wait_until(lambda: not is_running(shell.pid), 10)  # The page stops all that it starts.
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
            shell.wait(10)
    return [(output, int(status)) for output, status in re.findall("(.*?)\x1e(\\d+)\x1e", said, re.S)[1:]]


def assert_as_shown(results):
    assert len(results) == len(re.findall(r"^ *\$ ", PAGE.read_text(), re.M)) > 0
    for (command, shown), (output, status) in zip(steps(), results, strict=True):
        assert normalised(output) == normalised(shown), command
        assert (status != 0) == shown.startswith("leafsign: "), (command, status)


@pytest.fixture
def home():
    # Not pytest's folder: a socket's path must be short, and another user must be able to reach it.
    with tempfile.TemporaryDirectory(prefix="ls-", dir="/tmp") as folder:
        yield Path(folder)


def test_an_ordinary_user_sees_what_the_page_shows(home):
    user = []
    if os.geteuid() == 0:
        uid = pwd.getpwnam("nobody").pw_uid
        os.chown(home, uid, uid)
        user = as_user(uid)
    assert_as_shown(run_page(home, f"{BIN}:{os.environ['PATH']}", user=user))


@pytest.mark.long
def test_the_page_works_from_a_fresh_clone(home):
    clone = home / "checkout"
    subprocess.run([tool("git"), "clone", "--quiet", ROOT, clone], check=True, timeout=120)
    (install,) = blocks("sh")
    path = os.pathsep.join(folder for folder in os.get_exec_path() if Path(folder) != BIN)
    first = f"{install}type -P leafsign leafsignd leafsign-token > ~/programs"
    assert_as_shown(run_page(home, path, first=first, cwd=clone, seconds=900))
    programs = (home / "programs").read_text().split()
    assert [Path(program).parent for program in programs] == [home / "leafsign-venv/bin"] * 3
