"""Tokens serve the signers that a quorum has certified, and none that it has revoked."""

import itertools
import shutil
import subprocess

from custody.steps import RESHARE, as_json, flashes, ports, signs
from support.site import Site


def signer_of(site):
    return site.status()["signer"]["id"][:16]


def test_no_quorum_unlocks_a_revoked_signer_even_after_a_reshare(site):
    public_key = site.init("10/2").client.public_key()
    with Site(site.rack) as stolen:
        stolen.start().run("recover", *site.tokens(0, 1))
        stolen.unlock(tokens=(1, 2))
        ours, theirs = signer_of(site), signer_of(stolen.restart())

        def states():
            return {each["id"]: each["state"] for each in as_json(site, "signer", "list", *ports(site, 1))}

        assert states() == {ours: "this signer", theirs: "served by a token"}
        assert "cannot revoke itself" in site.run("signer", "revoke", ours, status=2).stderr
        done = site.run("signer", "revoke", theirs, *site.tokens(0, 1))
        assert f"revoked signer {theirs}" in done.stdout and "check the id" not in done.stderr
        assert states() == {ours: "this signer", theirs: "revoked"}
        assert "check the id" in site.run("signer", "revoke", "0" * 16, *site.tokens(0, 1)).stderr

        def refuses(numbers):
            for pair in itertools.combinations(numbers, 2):
                assert "revoked" in stolen.run("unlock", *site.tokens(*pair), status=None).stderr
                assert stolen.status()["locked"]
                stolen.run("cancel")

        refuses((2, 0, 1))
        site.run(*RESHARE, *site.tokens(0, 1, new=(3, 4, 5)))
        refuses((3, 4, 5))
        assert "revoked" in stolen.run("recover", *site.tokens(3, 4), status=None).stderr
    signs(site, public_key, 3, 4)


class KeptApart(Site):
    options = ()

    def command(self):
        return [*super().command(), *self.options]


def test_signer_is_its_identity_file_wherever_that_is_kept():
    with KeptApart() as site:
        credentials = site.folder / "credentials"
        credentials.mkdir()
        site.options = ("--identity", site.folder / "identity")
        ours = signer_of(site.start().init("10/2"))
        assert (
            not (site.state / "identity").exists() and (site.folder / "identity").stat().st_mode & 0o077 == 0
        )
        site.stop()

        site.options = ()
        shutil.copy(site.folder / "identity", credentials / "leafsign-identity")
        assert signer_of(site.start(env={"CREDENTIALS_DIRECTORY": str(credentials)})) == ours
        site.unlock()
        assert not (site.state / "identity").exists()

        before = flashes(site, 0, 1)
        assert signer_of(site.restart()) != ours
        assert "identity file" in site.run("unlock", *site.tokens(0, 1), status=4).stderr
        assert flashes(site, 0, 1) == before
        site.run("recover", *site.tokens(0, 1))
        site.unlock(tokens=(1, 2))
        site.stop()

        site.options = ("--identity", site.state / "keyring")
        refused = subprocess.run(site.command(), capture_output=True, text=True, timeout=60)
        assert refused.returncode == 2 and "no signer's identity" in refused.stderr
