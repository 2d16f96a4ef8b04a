"""Runs a page of docs/pipelines/boot as it is written, with a vendor's tool from `.ci/outside-tools`."""

import os
import re
import shlex
import subprocess

from support.command import BIN
from support.outside import ROOT, require, tool


def installed(name):
    folder = ROOT / ".tools" / name
    require((folder / "complete").exists(), f".tools/{name} is not installed; run .ci/outside-tools")
    return folder


class VendorPage:
    """The page `name`.md, for a user who has the tool's environment in the folder `name`."""

    def __init__(self, name, site):
        self.site, self.folder = site, site.folder / "work"
        self.text = (ROOT / f"docs/pipelines/boot/{name}.md").read_text()
        self.folder.mkdir()
        (self.folder / name).symlink_to(installed(name))
        # The tools keep logs and caches under HOME.
        self.env = {"PATH": f"{BIN}:{os.environ['PATH']}", "HOME": str(self.folder), **site.env}

    def blocks(self, heading):
        section = self.text.split(f"\n## {heading}\n")[1].split("\n## ")[0]
        return re.findall(r"^```\w+\n(.*?)^```", section, re.S | re.M)

    def run(self, script, status=0):
        """Returns what it printed. Two holders come to each ceremony."""
        holders = shlex.join(map(str, self.site.tokens(0, 1)))
        prelude = f"""leafsign() {{
            case "$1 $2" in "key create" | "unlock "*) set -- "$@" {holders};; esac
            command leafsign "$@"
        }}\n"""
        done = subprocess.run(
            [tool("bash"), "-ec", prelude + script],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            cwd=self.folder,
            env=self.env,
            timeout=180,
        )
        assert done.returncode == status and "Traceback" not in done.stdout, done.stdout
        return done.stdout

    def leaves_left(self):
        return sum(key["lease_remaining"] for key in self.site.status()["keys"])

    def flip_a_bit(self, name, at):
        data = bytearray((self.folder / name).read_bytes())
        data[at] ^= 1
        (self.folder / name).write_bytes(data)
