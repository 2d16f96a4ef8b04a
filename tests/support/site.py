"""A real daemon and real tokens, as processes, in a folder of their own.

The `site` fixture is a started, empty daemon: `site.init(params=...)`, `site.unlock()`, then
`site.run("sign", ...)` or `site.client`. `site.tokens(0, 1)` gives the options for two tokens.
"""

import contextlib
import json
import os
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from pathlib import Path

from leafsign import Client, wire
from leafsign.ceremony.admin import Admin
from leafsign.ceremony.approval import Intent
from leafsign.ceremony.participant import Participant, Slot
from leafsign.tokens.conversation import Ports
from leafsign_core.terms import NewKey, NewSet, Proposal
from support.command import BIN, QUICK, leafsign
from support.forked import Forked
from support.person import Nobody
from support.token_process import TokenProcess

PIN = "correct horse 42"
# aiohttp's reading of every certificate authority takes a third of a daemon's start.
_DAEMON_ENV = {"SSL_CERT_FILE": os.devnull} if QUICK else {}
_ROLES = {"(leafsign-keeper)": "keeper", "(leafsign-front)": "front", "(leafsign-ceremo)": "ceremony"}


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return result


def _is_listening(path):
    """The other processes of a daemon that was killed outlive the main one by a moment."""
    with socket.socket(socket.AF_UNIX) as probe:
        return probe.connect_ex(str(path)) == 0


def _is_spent(pid):
    """Its first thread is a zombie while the others still hold its descriptors."""
    try:
        status = Path(f"/proc/{pid}/status").read_text()
    except OSError:
        return True
    return "State:\tZ" in status and "Threads:\t1\n" in status


class Rack:
    """Token processes, started when first named. They are anchored in `tpm`, if that is a `Swtpm`."""

    tpm = None

    def __init__(self, folder):
        self.folder = folder
        self.processes = {}
        self.pin_file = folder / "pin"
        self.pin_file.write_text(PIN + "\n")

    def flash(self, number):
        return self.folder / f"token{number}.flash"

    def ports(self, *numbers):
        links = {number: self.folder / f"token{number}" for number in numbers}
        for number, link in links.items():
            if number not in self.processes:
                arguments, log = ["serve", self.flash(number), "--link", link], self.folder / "tokens.log"
                arguments += ["--tpm", self.tpm.tcti] if self.tpm else []
                self.processes[number] = TokenProcess(arguments, log, cheap_pins=QUICK)
        wait_until(lambda: all(link.exists() for link in links.values()))
        return [links[number] for number in numbers]

    def unplug(self, *numbers):
        for number in numbers:
            process = self.processes.pop(number)
            process.kill()
            process.wait()
            (self.folder / f"token{number}").unlink(missing_ok=True)


class Site:
    def __init__(self, rack=None):
        # Not pytest's folder: a socket's path must be short, and other users must be able to reach it.
        self.folder = Path(tempfile.mkdtemp(prefix="ls-", dir="/tmp"))
        self.folder.chmod(0o755)
        self.state, self.config = self.folder / "state", self.folder / "leafsign.toml"
        self.socket, self.admin_socket = self.folder / "sign.sock", self.folder / "admin.sock"
        self.env = {
            "LEAFSIGN_SOCKET": str(self.socket),
            "LEAFSIGN_ADMIN_SOCKET": str(self.admin_socket),
            "LEAFSIGN_TOKENS": str(self.folder / "plugged-*"),
        }
        self.rack, self._owns_rack = rack or Rack(self.folder), rack is None
        self.client, self.admin = Client(self.socket), wire.admin(str(self.admin_socket))
        self.daemon = None

    def __enter__(self):
        return self

    def __exit__(self, *error):
        log = self.log()
        if self.daemon:
            self.stop(signal.SIGKILL)
        if self._owns_rack:
            self.rack.unplug(*self.rack.processes)
        shutil.rmtree(self.folder)
        assert "Traceback" not in log and "internal error" not in log, log

    def command(self):
        options = ["--state", self.state, "--socket", self.socket, "--admin-socket", self.admin_socket]
        return [BIN / "leafsignd", *options, *(["--config", self.config] if self.config.exists() else [])]

    def start(self, *wrapper, env=None, **options):
        with open(self.folder / "daemon.log", "ab") as log, open(os.devnull, "r+") as nothing:
            command, is_plain = [*wrapper, *self.command()], QUICK and not (env or options)
            env = {**os.environ, **_DAEMON_ENV, **(env or {})}
            if is_plain and command[0] == BIN / "leafsignd":
                self.daemon = Forked(command, [nothing.fileno(), nothing.fileno(), log.fileno()], env)
            else:
                self.daemon = subprocess.Popen(command, stderr=log, env=env, **options)
        wait_until(self._is_up)
        return self

    def _is_up(self):
        assert self.daemon.poll() is None, self.log()
        with socket.socket(socket.AF_UNIX) as probe:
            if probe.connect_ex(str(self.admin_socket)):
                return False
            credentials = probe.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
        self.pid = memoryview(credentials).cast("i")[0]  # The daemon's own, under a wrapper too.
        return self.status()

    def processes(self):
        """The daemon's living processes, by role."""
        found = {"supervisor": self.pid}
        for child in Path(f"/proc/{self.pid}/task/{self.pid}/children").read_text().split():
            with contextlib.suppress(OSError):
                _, name, state, *_ = Path(f"/proc/{child}/stat").read_text().split()
                if name in _ROLES and state != "Z":
                    found[_ROLES[name]] = int(child)
        return found

    def kill(self, role):
        """Returns once the process is gone."""
        pid = self.processes()[role]
        os.kill(pid, signal.SIGKILL)
        wait_until(lambda: _is_spent(pid))

    def stop(self, how=signal.SIGTERM):
        daemon, self.daemon = self.daemon, None
        if daemon.poll() is None:
            os.kill(self.pid, how)
        status = daemon.wait(60)
        wait_until(lambda: not _is_listening(self.admin_socket) and not _is_listening(self.socket))
        return status

    def restart(self, how=signal.SIGTERM):
        self.stop(how)
        return self.start()

    def reload(self, text):
        """For a daemon that was started with a configuration file."""
        before = self.log().count("configuration")
        self.config.write_text(text)
        os.kill(self.pid, signal.SIGHUP)
        wait_until(lambda: self.log().count("configuration") > before)

    def log(self):
        path = self.folder / "daemon.log"
        return path.read_text() if path.exists() else ""

    def run(self, *arguments, **options):
        return leafsign(*arguments, env=self.env, **{"cwd": self.folder, **options})

    def tokens(self, *numbers, new=()):
        self.rack.ports(*numbers, *new)
        old = [word for port in self.rack.ports(*numbers) for word in ("--token", port)]
        fresh = [word for port in self.rack.ports(*new) for word in ("--new-token", port)]
        return [*old, *fresh, "--pin-file", self.rack.pin_file]

    def ceremony(self, proposal, *numbers, accept_skip=False, person=None, pin=PIN):
        """The command line's own code, in this process: quicker, for a test's set-up."""
        slots = [Slot(str(port), pin) for port in self.rack.ports(*numbers)]
        intent = Intent(proposal, accept_skip)
        with contextlib.closing(Ports()) as ports:
            return Participant(Admin(self.admin), ports, person or Nobody(), intent, lambda: slots).open()

    def open_ceremony(self):
        return Admin(self.admin).current()

    def init(self, params="10/2,5/2", hash="sha256", threshold=2, shares=3):
        proposal = Proposal("init", NewSet(threshold, shares), NewKey("default", hash, params, "hss"))
        assert self.ceremony(proposal, *range(shares)).state == "done"
        return self

    def create(self, name, params, hash="sha256", tokens=(0, 1)):
        proposal = Proposal("key create", new_key=NewKey(name, hash, params, "hss"))
        assert self.ceremony(proposal, *tokens).state == "done"

    def unlock(self, signatures=None, tokens=(0, 1), keys=(), accept_skip=False):
        proposal = Proposal("unlock", keys=keys, signatures=signatures)
        view = self.ceremony(proposal, *tokens, accept_skip=accept_skip)
        assert view.state == "done"
        return view

    def status(self):
        return self.admin.json("GET", "/v1/status")

    def key(self, name="default"):
        return next(key for key in self.status()["keys"] if key["name"] == name)

    def records(self, event=None):
        lines = [
            line for path in sorted(self.state.glob("audit-*")) for line in path.read_text().splitlines()
        ]
        return [record for record in map(json.loads, lines) if event in (None, record["event"])]

    def file(self, name, data):
        (self.folder / name).write_bytes(data)
        return self.folder / name
