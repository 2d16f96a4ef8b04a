"""No secret on the daemon's disk or in a log, and none in its memory longer than it must be."""

import contextlib
import os
import subprocess
from pathlib import Path

from leafsign_core.lms import hss
from leafsign_core.lms.tree import Tree
from leafsign_core.memory import Secret
from support.outside import require
from support.secrets import found_in, secrets_of


def memory(pid, *, locked_only=False):
    """What root sees."""
    require(os.geteuid() == 0, "only root can read the daemon's memory")
    pieces = []
    with open(f"/proc/{pid}/mem", "rb", 0) as mem:
        for line in Path(f"/proc/{pid}/smaps").read_text().splitlines():
            words = line.split()
            if not words[0].endswith(":"):
                start, end = (int(each, 16) for each in words[0].split("-"))
            elif words[0] == "VmFlags:" and "wr" in words and (not locked_only or {"lo", "dd"} <= set(words)):
                with contextlib.suppress(OSError):
                    pieces.append(os.pread(mem.fileno(), end - start, start))
    return b"".join(pieces)


def test_no_secret_reaches_the_state_folder_the_flash_or_any_output(site):
    init = ["init", "--threshold", 2, "--shares", 3, "--params", "5/2,5/2", *site.tokens(0, 1, 2)]
    runs = [
        site.run(*init),
        site.run("unlock", *site.tokens(0, 1)),
        site.run("sign", site.file("image", b"x")),
    ]
    runs += [site.run("status", "--json"), site.run("audit", "show", "--json")]
    secrets = secrets_of(site)
    # These are the real ones: the top SEED gives the public key, and the daemon's locked pages hold it.
    top = hss.PublicKey.parse(site.client.public_key()).top
    assert Tree.build(top.level, top.I, secrets["top SEED"]).root == top.root
    locked = memory(site.pid, locked_only=True)
    pages = {locked[at : at + 32] for at in range(0, len(locked), 4096)} - {bytes(32)}
    lower = hss.Signature.parse((site.folder / "image.sig").read_bytes()).keys[0]
    (secrets["lower SEED"],) = (
        seed for seed in pages if Tree.build(lower.level, lower.I, seed).root == lower.root
    )
    assert found_in(locked, secrets) == ["audit seed", "lower SEED", "top SEED"]
    site.run("lock")
    everywhere = memory(site.pid)
    assert not any(secrets[name] in everywhere for name in ("top SEED", "lower SEED"))
    assert not any(memory(site.pid, locked_only=True))
    site.stop()
    files = [*site.state.iterdir(), *site.folder.glob("*.log"), *site.folder.glob("*.flash")]
    written = (
        b"".join(path.read_bytes() for path in files) + "".join(r.stdout + r.stderr for r in runs).encode()
    )
    assert len(files) == 9 and found_in(written, secrets) == []


def test_cancel_wipes_the_shares_that_were_gathered(site):
    site.init().run("unlock", *site.tokens(1))
    assert found_in(memory(site.pid, locked_only=True), secrets_of(site)) == ["share 2"]
    site.run("cancel")
    assert not any(memory(site.pid, locked_only=True))


def test_daemon_leaves_no_core_file(site):
    limits = subprocess.check_output(["grep", "core file", f"/proc/{site.pid}/limits"], text=True)
    assert limits.split()[4:6] == ["0", "0"]


def test_view_of_a_dropped_secret_keeps_its_bytes():
    assert bytes(Secret.of(b"still here").view) == b"still here"
