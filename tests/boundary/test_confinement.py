"""What code that has taken over the front can do. It runs in the real front, behind a route that the test adds."""

import ast
import json
import os
import shutil
from pathlib import Path

import pytest

from support.outside import ROOT, require
from support.patched import patched
from support.site import Site
from support.users import as_user, need_root

SERVICE_USER = 61003
SUBVERTED = """
import ctypes, json, os, signal, socket
from concurrent.futures import ThreadPoolExecutor
from aiohttp import web
from leafsignd.front import batches

libc = ctypes.CDLL(None)

def call(function, *arguments):
    if function(*map(ctypes.c_long, arguments)) < 0:
        raise OSError

def start_a_process():
    os.waitpid(os.fork() or os._exit(0), 0)

def attach(pid):
    with ThreadPoolExecutor() as thread:  # PTRACE_SEIZE does not stop it, and ends with the thread.
        thread.submit(call, libc.ptrace, 0x4206, pid, 0, 0).result()

async def subverted(request, caller):
    told = json.loads(await request.read())
    state, keeper, done = told["state"], told["keeper"], []
    for name, attempt in {
        "read the identity": lambda: open(f"{state}/identity", "rb").read(),
        "list the state": lambda: os.listdir(state),
        "write the keyring": lambda: open(f"{state}/keyring", "ab").close(),
        "cut a file": lambda: os.truncate(f"{state}/bait", 0),
        "rename a file": lambda: os.rename(f"{state}/bait", f"{state}/moved"),
        "make a file": lambda: open(f"{state}/planted", "x").close(),
        "remove a file": lambda: os.unlink(f"{state}/other-bait"),
        "read the keeper's memory": lambda: open(f"/proc/{keeper}/mem", "rb").close(),
        "trace the keeper": lambda: attach(keeper),
        "change a mode": lambda: os.chmod(f"{state}/identity", 0o600),
        "signal the keeper": lambda: os.kill(keeper, signal.SIGCONT),
        "open the admin socket": lambda: socket.socket(socket.AF_UNIX).connect(told["admin"]),
        "start a process": start_a_process,
    }.items():
        try:
            attempt()
            done.append(name)
        except OSError:
            pass
    return web.json_response(done)

routes = batches.Batches.routes
batches.Batches.routes = lambda self: [*routes(self), ("POST", "/subverted", subverted)]
"""
WITHOUT = {
    "landlock": "import leafsignd.front.confinement as c; c._landlock = bool\n",
    "seccomp": "import leafsignd.front._seccomp as s; s.install = bool\n",
    "dropped capabilities": "import leafsignd.front.confinement as c; c._drop_capabilities = bool\n",
}
BEYOND_LANDLOCK = {"change a mode", "signal the keeper", "open the admin socket", "start a process"}


def what_succeeds(site, *without, wrapper=()):
    source = SUBVERTED + "".join(WITHOUT[name] for name in without)
    site.start(*wrapper, *patched(source)).init().unlock()
    for name in ("bait", "other-bait"):
        (site.state / name).write_text("bait")
        shutil.chown(site.state / name, site.state.stat().st_uid)
    told = {"state": str(site.state), "admin": str(site.admin_socket), "keeper": site.processes()["keeper"]}
    assert site.client.sign(b"small") and site.client.sign(bytes(1 << 20), format="cms")
    return set(site.client._wire.json("POST", "/subverted", told))


@pytest.fixture
def fresh():
    with Site() as site:
        yield site


@pytest.mark.parametrize("user", ["own", "service"])
def test_subverted_front_reaches_no_file_process_or_socket(fresh, user):
    wrapper = as_user(SERVICE_USER) if user == "service" else ()
    if wrapper:
        shutil.chown(fresh.folder, SERVICE_USER)
    done = what_succeeds(fresh, wrapper=wrapper)
    require(all(fresh.status()["front"].values()), "this system lacks Landlock or seccomp")
    assert done == set() and fresh.status()["warnings"] == []
    assert "front:    confined by Landlock and seccomp" in fresh.run("status").stdout


def test_seccomp_alone_does_as_much(fresh):
    done = what_succeeds(fresh, "landlock", "dropped capabilities")
    require(fresh.status()["front"]["seccomp"], "this system lacks seccomp")
    assert done == set() and fresh.status()["front"] == {"landlock": False, "seccomp": True}


def test_landlock_alone_guards_the_files_and_the_keepers_memory_and_status_names_the_rest(fresh):
    done = what_succeeds(fresh, "seccomp", "dropped capabilities")
    require(fresh.status()["front"]["landlock"], "this system lacks Landlock")
    assert "open the admin socket" in done and done <= BEYOND_LANDLOCK
    assert "no seccomp filter" in fresh.run("status").stderr


def test_status_says_when_the_front_is_not_confined_and_then_every_attempt_succeeds(fresh):
    need_root()
    assert len(what_succeeds(fresh, *WITHOUT)) == 13
    status = fresh.run("status")
    assert "front:    not confined" in status.stdout and "the front is not confined" in status.stderr
    assert json.loads(fresh.run("status", "--json").stdout)["front"] == {"landlock": False, "seccomp": False}
    assert "the front is not confined" in fresh.log()


def test_front_has_no_descriptor_of_the_state_the_admin_socket_or_the_terminal(site):
    need_root()
    site.init().unlock()
    site.kill("front")  # The next one starts while the keeper has secrets.
    site.client.sign(b"image", wait=30)
    held = {
        role: {os.readlink(each) for each in Path(f"/proc/{pid}/fd").iterdir()}
        for role, pid in site.processes().items()
    }
    assert {each for each in held["front"] if each.startswith("/")} == {os.devnull}
    (shared,) = {each for each in held["front"] & held["supervisor"] if each != os.devnull}
    sockets = {line.split()[6]: line.split()[-1] for line in Path("/proc/net/unix").read_text().splitlines()}
    assert sockets[shared.strip("socket:[]")] == str(site.socket)


@pytest.mark.parametrize(
    ("folder", "may_not_import"),
    [
        ("front", {"keeper", "ceremony", "audit_key", "memory"}),
        ("http", {"keeper", "ceremony", "front", "audit_key", "memory"}),
        ("boundary", {"keeper", "ceremony", "front"}),
        ("keeper", {"ceremony", "front", "sharing"}),
        ("ceremony", {"keeper", "front", "http"}),
    ],
)
def test_folders_are_the_processes(folder, may_not_import):
    imported = set()
    for path in (ROOT / "daemon/leafsignd" / folder).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("leafsign"):
                imported |= {f"{node.module}.{each.name}".split(".")[1] for each in node.names}
    assert imported and not imported & may_not_import
