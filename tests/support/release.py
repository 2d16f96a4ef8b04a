"""The released programs, unchanged, out of the project's own history.

`MixedSite()` is a `Site` whose daemon, command and tokens are all the release's. `upgrade()` replaces them in
place, and `upgrade(tokens=False)` leaves the tokens on their old program.
"""

import atexit
import compileall
import functools
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import leafsign
from leafsign_core.lms import _native
from support.checker import Checker
from support.outside import ROOT, require, tool
from support.site import Rack, Site

COMMIT = "2c06799"
SOURCES = ("core", "daemon", "firmware_sim", "client")
PROGRAMS = {"leafsign": "leafsign", "leafsignd": "leafsignd", "leafsign-token": "leafsign_token"}
_LAUNCHER = """#!/bin/sh
PYTHONPATH='{path}' exec '{python}' -P -m {package} "$@"
"""


@functools.cache
def released_bin():
    """A folder with the release's three programs. Call it inside a test or a fixture."""
    archive = subprocess.run([tool("git"), "-C", ROOT, "archive", COMMIT, *SOURCES], capture_output=True)
    require(archive.returncode == 0, f"the git history here lacks the release, {COMMIT}")
    folder = Path(tempfile.mkdtemp(prefix="ls-release-"))
    atexit.register(shutil.rmtree, folder)
    subprocess.run([tool("tar"), "-x", "-C", folder], input=archive.stdout, check=True)
    kernel = Path(_native.__file__)
    (folder / "core/leafsign_core/lms" / kernel.name).symlink_to(kernel)
    compileall.compile_dir(folder, quiet=1)
    path = ":".join(str(folder / name) for name in SOURCES)
    for program, package in PROGRAMS.items():
        (folder / program).write_text(_LAUNCHER.format(path=path, python=sys.executable, package=package))
        (folder / program).chmod(0o755)
    return folder


class MixedRack(Rack):
    """The tokens whose numbers are in `old` run the release's program."""

    def __init__(self, folder):
        super().__init__(folder)
        self.old = set(range(16))

    def ports(self, *numbers):
        for number in self.old.intersection(numbers) - set(self.processes):
            program = released_bin() / "leafsign-token"
            command = [program, "serve", self.flash(number), "--link", self.folder / f"token{number}"]
            with open(self.folder / "tokens.log", "ab") as log:
                self.processes[number] = subprocess.Popen(command, stderr=log)
        return super().ports(*numbers)

    def upgrade(self, *numbers):
        self.unplug(*self.old.intersection(numbers, self.processes))
        self.old.difference_update(numbers)


class MixedSite(Site):
    """`old` says whether the daemon, and the command that `run` runs, are the release's."""

    def __init__(self, rack=None, *, old=True):
        released_bin()
        super().__init__(rack)
        self.rack, self.old = rack or MixedRack(self.folder), old

    def command(self):
        program, *options = super().command()
        return [released_bin() / "leafsignd" if self.old else program, *options]

    def run(self, *arguments, **options):
        return (self.run_old if self.old else super().run)(*arguments, **options)

    def run_old(self, *arguments, status=0):
        done = subprocess.run(
            [released_bin() / "leafsign", *map(str, arguments)],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=180,
            env={**os.environ, **self.env},
            cwd=self.folder,
            start_new_session=True,  # It has no terminal, so asking for a PIN would be an error.
        )
        assert "Traceback" not in done.stderr, done.stderr
        assert status in (None, done.returncode), (done.returncode, done.stdout, done.stderr)
        return done

    def upgrade(self, *, tokens=True):
        if self.daemon:
            self.stop()
        if tokens:
            self.rack.upgrade(*self.rack.old)
        self.old = False
        return self.start()

    def lose_disk(self):
        self.stop()
        shutil.rmtree(self.state)
        return self.start()

    def save(self, target):
        """Copy the state folder and every flash, as a power cut between two commands would leave them."""
        shutil.copytree(self.state, target / "state")
        for flash in self.rack.folder.glob("*.flash"):
            shutil.copy(flash, target)
        return target

    def load(self, saved, *, disk=True):
        if disk:
            shutil.copytree(saved / "state", self.state)
        for flash in saved.glob("*.flash"):
            shutil.copy(flash, self.rack.folder)
        return self


class History:
    """One key's public key, and every signature that it has made, under either release."""

    def __init__(self, public_key, signed=()):
        self.public_key, self.signed = public_key, list(signed)

    def copy(self):
        return History(self.public_key, self.signed)

    def sign(self, site, key="default"):
        """Returns the top-tree leaf, which has signed nothing else."""
        assert site.client.public_key(key) == self.public_key
        message = b"release %d" % len(self.signed)
        self.signed.append((message, site.client.sign(message, key)))
        leafsign.verify(self.public_key, *self.signed[-1])
        checker = Checker()
        return [checker.add(self.public_key, *each) for each in self.signed][-1][0]

    def unlock_and_sign(self, site, *tokens):
        if site.old:
            site.run("unlock", "--signatures", 1, *site.tokens(*tokens))
        else:
            site.unlock(1, tokens)
        return self.sign(site)


@functools.cache
def released_keyring():
    """What the release left after `init` on tokens 0 to 2, two signatures and an export: a folder, and its history.

    Leaf 0 was granted by tokens 0 and 1, and leaf 1 by tokens 1 and 2. The backup is in the folder's `backup`.
    """
    folder = released_bin() / "keyring"
    with MixedSite() as site:
        site.start().run("init", "--threshold", 2, "--shares", 3, "--params", "10/2", *site.tokens(0, 1, 2))
        history = History(site.client.public_key())
        history.unlock_and_sign(site, 0, 1)
        history.unlock_and_sign(site, 1, 2)
        site.run("share", "export", "--out", site.folder / "backup", *site.tokens(1, 2))
        site.run("audit", "key", "-o", "audit.pem")
        site.stop()
        site.save(folder)
        shutil.copytree(site.folder / "backup", folder / "backup")
        shutil.copy(site.folder / "audit.pem", folder)
    return folder, history
