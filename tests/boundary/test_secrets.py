"""No secret on the daemon's disk or in a log, and none in its memory longer than it must be."""

import os
import shutil
import struct
import subprocess
from pathlib import Path

import pytest

from custody.steps import RESHARE, export, lose_disk, restore
from leafsign.ceremony.admin import Admin
from leafsign_core.admin import Opening
from leafsign_core.lms import hss
from leafsign_core.lms.tree import Tree
from leafsign_core.memory import Secret
from leafsign_core.sharing import forms
from leafsign_core.terms import Proposal
from support.command import BIN, running
from support.memory import kibibytes, memory
from support.outside import tool
from support.secrets import found_in, lower_seeds, secrets_of, share_of
from support.site import Site, wait_until
from support.users import as_user

SERVICE_USER = 61003


def found(site, secrets):
    """For each of the daemon's processes that has any of them, their names."""
    by_role = {role: found_in(memory(pid), secrets) for role, pid in site.processes().items()}
    assert {"supervisor", "keeper", "front"} <= by_role.keys()
    return {role: names for role, names in by_role.items() if names}


def shares_of(site, *numbers):
    return {f"token {number}'s share": share_of(site, number).data[:32] for number in numbers}


def lower_seed(site, signature):
    lower = hss.Signature.parse(signature).keys[0]
    (seed,) = (
        each for each in lower_seeds(site) if Tree.build(lower.level, lower.I, each).root == lower.root
    )
    return seed


def test_outside_a_ceremony_no_process_has_the_master_seed_a_share_or_a_pin(site):
    secrets = secrets_of(site.init("5/2,5/2"))
    assert found(site, secrets) == {}
    site.unlock()
    site.client.sign(b"image")
    site.kill("front")  # One that starts now inherits nothing either.
    site.client.sign(b"image")
    while_unlocked = {"keeper": ["audit seed", "top SEED"]}
    assert found(site, secrets) == while_unlocked
    files = export(site, 0, 1)
    for path in files:
        data = forms.read(Path(path).read_bytes()).data
        secrets |= {f"{path} at {at}": data[at : at + 24] for at in (0, len(data) - 24)}
    site.create("boot", "5/2")
    site.run(*RESHARE, *site.tokens(0, 1, new=(3, 4, 5)))
    secrets |= shares_of(site, 3, 4, 5)
    site.run("unlock", *site.tokens(3))
    site.run("cancel")
    assert found(site, secrets) == while_unlocked
    lose_disk(site).run("recover", "--accept-skip", *site.tokens(3, 4))
    assert found(site, secrets) == {}
    lose_disk(site).run(*restore(files, default=8), *site.tokens(new=(6, 7, 8)))
    assert found(site, secrets | shares_of(site, 6, 7, 8)) == {}


def test_during_a_ceremony_its_process_alone_has_them(site):
    secrets = secrets_of(site.init())
    site.run("unlock", *site.tokens(1))
    assert found(site, secrets) == {"ceremony": ["share 2"]}
    site.run("cancel")
    slow = [BIN / "leafsign", "key", "create", "tall", "--params", "20/8", *site.tokens(0, 1)]
    with running(slow, env={**os.environ, **site.env}, stderr=subprocess.DEVNULL) as command:
        wait_until(lambda: (view := site.open_ceremony()) and view.progress)
        during = found(site, secrets)
        assert during.keys() == {"ceremony"} and {"master seed", "share 1", "share 2"} <= set(
            during["ceremony"]
        )
        assert "PIN" not in during["ceremony"] and found_in(memory(command.pid), secrets) == ["PIN"]
        site.run("cancel")
    assert found(site, secrets) == {} and "ceremony" not in site.processes()


@pytest.mark.parametrize("params", ["5/2,5/8", "5/2,10/8"])
def test_after_lock_no_process_has_a_tree_seed_or_a_waypoint(site, params):
    """The lock comes while further trees are being built."""
    secrets = secrets_of(site.init(params))
    site.unlock(8000 if "10" in params else 800)
    keeper, (*_, signature) = site.processes()["keeper"], site.client.sign_many(40 * [b"image"])
    site.client.sign(bytes(1 << 20))
    seeds, locked = lower_seeds(site), memory(keeper, locked_only=True)
    assert lower_seed(site, signature) in seeds and secrets["top SEED"] in seeds and len(seeds) >= 4
    waypoints = [value for at in range(2048, len(locked), 4096) if any(value := locked[at : at + 32])]
    wanted = [*seeds, *waypoints[:: len(waypoints) // 3]]
    wanted += [struct.pack("<8I", *struct.unpack(">8I", seed)) for seed in seeds]  # As the kernel holds them.

    def holders():
        pages = {role: memory(pid) for role, pid in site.processes().items()}
        return [role for role in pages if any(each in pages[role] for each in wanted)]

    assert holders() == ["keeper"]
    site.admin.request("POST", "/v1/lock")
    assert not any(memory(keeper, locked_only=True)) and holders() == []


def test_ceremonies_give_back_their_locked_pages():
    with Site() as site:
        shutil.chown(site.folder, SERVICE_USER)  # Root has no such limit.
        site.start(tool("prlimit"), "--memlock=65536", *as_user(SERVICE_USER)).init("10/2,5/8")
        for number in range(12):
            site.unlock(40)
            assert len(list(site.client.sign_many(33 * [b"image"]))) == 33
            if number % 4 == 1:
                site.run("unlock", *site.tokens(2))
                site.run("cancel")
            if number % 3 == 2:
                site.admin.request("POST", "/v1/lock")
        site.run(*RESHARE, *site.tokens(0, 1, new=(3, 4, 5)))
        export(site, 3, 4)
        assert [kibibytes(pid, "VmLck") for pid in site.processes().values()] == [0, 0, 0]


def test_unlock_that_is_cancelled_while_its_trees_grow_gives_back_their_pages(site):
    site.init("5/2,10/8")
    admin, keeper = Admin(site.admin), site.processes()["keeper"]
    for _ in range(3):
        admin.cancel(admin.open(Opening(Proposal("unlock"))).id)
    wait_until(lambda: kibibytes(keeper, "VmLck") == 0, 10)


def test_no_secret_reaches_the_state_folder_the_flash_or_any_output(site):
    init = ["init", "--threshold", 2, "--shares", 3, "--params", "5/2,5/2", *site.tokens(0, 1, 2)]
    runs = [
        site.run(*init),
        site.run("unlock", *site.tokens(0, 1)),
        site.run("sign", site.file("image", b"x")),
    ]
    runs += [site.run("status", "--json"), site.run("audit", "show", "--json")]
    secrets = secrets_of(site)
    top = hss.PublicKey.parse(site.client.public_key()).top
    assert Tree.build(top.level, top.I, secrets["top SEED"]).root == top.root  # These are the real ones.
    secrets["lower SEED"] = lower_seed(site, (site.folder / "image.sig").read_bytes())
    site.stop()
    files = [*site.state.iterdir(), *site.folder.glob("*.log"), *site.folder.glob("*.flash")]
    written = (
        b"".join(path.read_bytes() for path in files) + "".join(r.stdout + r.stderr for r in runs).encode()
    )
    assert len(files) == 10 and found_in(written, secrets) == []


def test_daemon_leaves_no_core_file(site):
    for pid in site.processes().values():
        limits = subprocess.check_output(["grep", "core file", f"/proc/{pid}/limits"], text=True)
        assert limits.split()[4:6] == ["0", "0"]


def test_view_of_a_dropped_secret_keeps_its_bytes():
    assert bytes(Secret.of(b"still here").view) == b"still here"
