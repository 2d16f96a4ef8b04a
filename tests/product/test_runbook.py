"""Runs the commands of docs/operators/runbook.md as they are written."""

import os
import re
import subprocess

from support.checker import Checker
from support.command import BIN
from support.outside import ROOT
from support.site import Site


def blocks(heading):
    section = (ROOT / "docs/operators/runbook.md").read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0]
    return re.findall(r"```sh\n(.*?)```", section, re.S)


def follow(site, heading, **variables):
    """Line by line in a shell. There is no systemd here, so the test starts and stops the daemon itself."""
    tokens = {f"TOKEN_{name}": " ".join(map(str, site.tokens(n))) for n, name in enumerate("ABC")}
    environment = {**os.environ, **site.env, **tokens, "STATE": str(site.state), **variables}
    environment["PATH"] = f"{BIN}:{os.environ['PATH']}"
    said = ""
    for line in "".join(blocks(heading)).splitlines():
        if line.startswith("systemctl"):
            site.stop() if line.split()[1] == "stop" else site.start()
            continue
        done = subprocess.run(
            ["bash", "-ec", line], env=environment, cwd=site.folder, capture_output=True, text=True
        )
        assert done.returncode == 0, (line, done.stderr)
        said += done.stdout + done.stderr
    assert said
    return said


def test_runbook(site):
    public_key, checker = site.init().client.public_key(), Checker()

    def signs(signer):
        message = b"release %d" % checker.count
        return checker.add(public_key, message, signer.client.sign(message))[0]

    site.file("default.pub", public_key)
    assert follow(site, "Back up").count("holds share") == 3
    site.unlock()
    assert signs(site) == 0
    assert "restored from a backup" in follow(site, "Restore a backup")
    assert signs(site) == 1
    follow(site, "Recover a lost or damaged disk")
    assert signs(site) == 2
    with Site(site.rack) as standby:
        standby.file("default.pub", public_key)
        follow(standby, "Add a standby signer")
        assert [signs(standby), signs(site)] == [3, 2]
        assert "no leaf signed twice" in follow(site, "Check all signers' logs", OTHER=str(standby.state))
    new_tokens = [word for port in site.rack.ports(0, 1, 3) for word in ("--new-token", str(port))]
    ports = [word for port in site.rack.ports(0, 1) for word in ("--token", str(port))]
    staying = {"TOKEN_A": " ".join(ports[:2]), "TOKEN_B": " ".join(ports[2:])}
    follow(
        site,
        "Replace a lost token",
        NEW_TOKENS=f"{' '.join(new_tokens)} --pin-file {site.rack.pin_file}",
        **staying,
    )
    site.run("lock")
    site.unlock(tokens=(3, 0))
    assert signs(site) == 4
