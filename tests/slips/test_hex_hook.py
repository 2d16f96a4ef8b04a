"""`sign --digest - --hex` as another tool's signing hook: a hex digest in, a hex signature out."""

import hashlib
import pty
import re
import subprocess
import tomllib

import pyhsslms
import pytest

from support.command import BIN
from support.outside import ROOT

DIGEST = hashlib.sha384(b"a manifest").digest()


def test_commands_on_the_aspeed_page_answer_as_its_hook_requires(daemon, here):
    page = (ROOT / "docs/pipelines/boot/aspeed.md").read_text()
    helpers = tomllib.loads(re.search(r"```toml\n(.*?)```", page, re.S)[1])["sign_helper"]
    for role, name in {"fw": "single", "man": "spare"}.items():
        program, *words = helpers[f"owner_lms_{role}_key_sign_helper"].replace(f"owner-{role}", name).split()
        printed = subprocess.check_output([BIN / program, *words], input=f"{DIGEST.hex()}\n", text=True)
        assert re.fullmatch("[0-9a-f]+\n", printed)
        key = pyhsslms.LmsPublicKey.deserialize(daemon.client.public_key(name)[4:])
        assert key.verify(DIGEST, bytes.fromhex(printed))


@pytest.mark.parametrize("form", ["hss", "cms", "cose"])
def test_hex_is_the_same_signature_and_is_verified_and_replaced(form, command, here):
    command("sign", "fw.bin", "--format", form, "-o", "out")
    binary = (here / "out").read_bytes()
    assert "warning" not in command("sign", "fw.bin", "--format", form, "--hex", "--reuse", "-o", "out").err
    assert (here / "out").read_text() == f"{binary.hex()}\n"
    command("verify", "fw.bin", "--signature", "out", "--public-key", "default.pub")
    assert "warning" not in command("sign", "fw.bin", "--format", form, "--hex", "-o", "out").err


def test_digest_is_read_as_shells_write_it(shell, here):
    shell("sha384sum fw.bin | leafsign sign --digest - --hex >fw.bin.sig")
    shell("leafsign verify fw.bin --prehash sha384 --public-key default.pub")
    digest = hashlib.sha384((here / "fw.bin").read_bytes()).hexdigest()
    (here / "digest").write_bytes(f"{digest.upper()}\r\n\r\n".encode("utf-16"))
    shell("leafsign verify --digest - --signature fw.bin.sig --public-key default.pub <digest")


def test_hex_may_go_to_a_terminal(here):
    ours, theirs = pty.openpty()
    with open(ours, "rb", 0) as screen, open(theirs, "wb") as terminal:
        words = ["sign", "--digest", DIGEST.hex(), "--hex", "--key", "single"]
        with subprocess.Popen([BIN / "leafsign", *words], stdout=terminal, stderr=terminal) as process:
            shown = screen.readline()
        assert process.returncode == 0 and re.fullmatch(rb"[0-9a-f]{1000,}\r\n", shown)


def test_what_is_not_one_hex_digest_costs_no_leaf(shell, command, spending, here):
    (here / "binary").write_bytes(DIGEST)
    with spending(0):
        for source, cause in {
            "true": "standard input is empty",
            "cat binary": "give a binary digest as FILE",
            "sha384sum fw.bin default.pub": "several lines",
            "echo abcd": "has 4 digits",
        }.items():
            assert cause in shell(f"{source} | leafsign sign --digest - --hex", status=2)
        both = ("--digest", "-", "--format", "cms", "--certificate", "-")
        assert "only one file" in command("sign", *both, status=2).err
        command("sign", "fw.bin", "--format", "cose", "--attached", "--hex", status=2)
    both = ("--digest", "-", "--signature", "-", "--public-key", "default.pub")
    assert "only one file" in command("verify", *both, status=2).err
