"""Real daemons and tokens: killed, traced, restored, and on disks that fail."""

import base64
import contextlib
import errno
import itertools
import json
import os
import random
import re
import shutil
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import leafsign
from leafsign.wire import refusal
from leafsign_core.terms import Proposal
from support.checker import Checker
from support.command import running
from support.outside import require, tool
from support.patched import QUICK_DISK, patched
from support.site import Site, wait_until


class Clients:
    """Sign without a break, and hand everything received to one checker."""

    def __init__(self):
        self.checker, self.numbers, self.received = Checker(), itertools.count(), set()

    def sign(self, site, key="default"):
        message = b"image %d" % next(self.numbers)
        # Not the client's `sign`, whose retries would only wait for a daemon that is dead.
        signature = site.client._wire.request("POST", f"/v1/keys/{key}/sign", message).body
        return self.receive(site, key, message, signature)

    def receive(self, site, key, message, signature):
        leafsign.verify(site.public_keys[key], message, signature)
        self.received.add(signature)
        return self.checker.add(site.public_keys[key], message, signature)

    def sign_many(self, site, key):
        messages = [b"image %d" % next(self.numbers) for _ in range(5)]
        body = {"messages": [base64.b64encode(each).decode() for each in messages]}
        reply = site.client._wire.exchange(
            "POST", f"/v1/keys/{key}/sign-many", json.dumps(body).encode(), None
        )
        for message, text in zip(messages, json.loads(reply.body).get("signatures", ()), strict=False):
            self.receive(site, key, message, base64.b64decode(text))
        if reply.status != 200:
            raise refusal(reply)

    def until_refused(self, site, key, *, batches=False):
        with contextlib.suppress(leafsign.DaemonError, leafsign.Locked):
            while True:
                self.sign_many(site, key) if batches else self.sign(site, key)


def note_public_keys(site):
    site.public_keys = {key["name"]: site.client.public_key(key["name"]) for key in site.status()["keys"]}


VICTIMS = ("front", "keeper", "ceremony", "supervisor", "all")


def kill(site, victim):
    processes = site.processes()
    for pid in processes.values() if victim == "all" else [processes[victim]]:
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)


def kill_rounds(site, rounds, seed):
    """A second unlock is half done in each round, so there is a ceremony's process too."""
    chance, clients, backups, received = random.Random(seed), Clients(), [], []
    site.init("15/2", "sha256-192").create("two-level", "15/2,5/2", "sha256-192")
    note_public_keys(site)
    for number, victim in zip(range(rounds), itertools.cycle(VICTIMS)):
        site.unlock(64, chance.sample(range(3), 2), accept_skip=True)
        site.ceremony(Proposal("unlock", signatures=1), chance.randrange(3), accept_skip=True)
        before, goal = clients.checker.count, chance.randrange(1, 90)
        with ThreadPoolExecutor(6) as threads:
            work = itertools.product(site.public_keys, (False, False, True))
            jobs = [threads.submit(clients.until_refused, site, key, batches=many) for key, many in work]
            deadline = time.monotonic() + 30
            while clients.checker.count - before < goal and time.monotonic() < deadline:
                time.sleep(0.0005)
            kill(site, victim)
            for job in jobs:
                job.result()
        if victim in ("supervisor", "all"):
            site.stop()
        else:  # Whatever is left of the lease is used.
            for key in site.public_keys:
                clients.until_refused(site, key)
            wait_until(lambda: victim != "keeper" or site.status()["problem"])  # noqa: B023
            assert site.status()["locked"] == (victim == "keeper")
            site.admin.request("POST", "/v1/lock")
        received.append(clients.checker.count - before)
        if number % 7 == 0:
            site.rack.unplug(chance.choice(list(site.rack.processes)))
        backups.append((site.state / "keyring").read_bytes())
        if not site.daemon:
            if chance.random() < 0.5:
                (site.state / "keyring").write_bytes(chance.choice(backups))
            site.start()
    assert min(received) > 0
    site.run("audit", "verify", timeout=600)
    recorded = {base64.b64decode(record["signature"]) for record in site.records("signature")}
    assert clients.received and clients.received <= recorded
    print(f"{rounds} kills, {clients.checker.count} signatures received")


def test_sigkill_of_each_process_and_of_all_under_load_never_reuses_a_leaf(site):
    kill_rounds(site, 6, seed=0)


@pytest.mark.long
@pytest.mark.parametrize("part", range(4))
def test_sigkill_under_load_never_reuses_a_leaf_in_1000_rounds(site, part):
    kill_rounds(site, 250, seed=1 + part)


def test_restored_folder_is_reported_and_signing_goes_on_beyond_it(site):
    clients, backup = Clients(), site.folder / "backup"
    site.init("10/2")
    note_public_keys(site)
    shutil.copytree(site.state, backup)
    site.unlock(5)
    assert clients.sign(site) == [0]
    site.stop()
    shutil.rmtree(site.state)
    shutil.copytree(backup, site.state)
    said = site.start().run("unlock", *site.tokens(2, 1)).stderr
    assert "restored from a backup" in said and "restored from a backup" in site.log()
    assert clients.sign(site) == [5]


def test_two_signers_sign_at_once_under_one_public_key(site):
    clients = Clients()
    site.init()
    with Site(site.rack) as second:
        second.start().run("recover", *site.tokens(1, 2))
        site.unlock(100)
        second.unlock(100, (2, 0))
        for each in (site, second):
            note_public_keys(each)
        assert site.public_keys == second.public_keys
        with ThreadPoolExecutor(4) as threads:
            list(threads.map(clients.until_refused, [site, second] * 2, ["default"] * 4))
        assert clients.checker.count == 200
        assert "2 logs verify" in site.run("audit", "verify", site.state, second.state).stdout


def test_far_ahead_token_needs_accept_skip_on_the_command_line(site):
    site.init("10/2")
    backup = (site.state / "keyring").read_bytes()
    site.unlock(100)
    site.stop()
    (site.state / "keyring").write_bytes(backup)
    assert "--accept-skip" in site.start().run("unlock", *site.tokens(2, 0), status=7).stderr
    site.run("join", "--accept-skip", *site.tokens(0, 2))
    assert site.key()["next_leaf"] == 104


def test_damaged_keyring_names_itself_and_recover_repairs_it(site):
    public_key = site.init().client.public_key()
    site.stop()
    (site.state / "keyring").write_bytes(b"")
    site.start()
    for command in (["unlock", *site.tokens(0, 1)], ["sign", site.rack.pin_file]):
        said = site.run(*command, status=6).stderr
        assert f"{site.state}/keyring is damaged" in said and "leafsign recover" in said
    site.run("recover", *site.tokens(0, 2))
    assert site.client.public_key() == public_key


@pytest.mark.parametrize(("params", "way"), [("5/2", "single"), ("5/2,5/2", "batch"), ("5/2,5/2", "large")])
def test_counter_and_record_are_durable_before_the_reply(site, params, way):
    trace = site.folder / "trace"
    site.init(params).stop()
    calls = "openat,write,fsync,rename,renameat,renameat2,sendto,sendmsg"
    site.start(
        tool("strace"), "-f", "-y", "-o", trace, "-s", "40", "-e", f"trace={calls}", *patched(QUICK_DISK)
    )
    require(os.geteuid() == 0, "strace cannot read the daemon's memory unless it is root")
    site.unlock()
    message = bytes(40_000 if way == "large" else 5)
    list(site.client.sign_many(2 * [message])) if way == "batch" else site.client.sign(message)
    site.stop()
    text = trace.read_text()
    reply = text.rindex("HTTP/1.1 200 OK")
    text = text[text.rindex("HTTP/1.1 200 OK", 0, reply) : reply]
    state = re.escape(str(site.state))
    for step in (
        rf'openat\(.*"{state}/keyring.new", \S*O_DSYNC',
        rf"write\(\d+<{state}/keyring.new>",
        rf'rename\w*\(.*"{state}/keyring.new", .*"{state}/keyring"',
        rf"fsync\(\d+<{state}>",
        rf'openat\(.*"{state}/audit-000001.jsonl", \S*O_DSYNC',
        rf"write\(\d+<{state}/audit-000001.jsonl>[^\n]*(?:\) = \d+|unfinished(?s:.*?)write resumed>\)\s+= \d+)",
    ):
        found = re.search(step, text)
        assert found, step
        text = text[found.end() :]


def test_failed_fsync_releases_nothing_and_locks(site):
    require(os.geteuid() == 0, "only root can attach to the daemon")
    site.init("5/2").unlock()
    keeper = str(site.processes()["keeper"])
    inject = [tool("strace"), "-f", "-e", "trace=fsync", "-e", "inject=fsync:error=EIO", "-p", keeper]
    with running(inject, stderr=subprocess.PIPE) as tracer:
        tracer.stderr.readline()
        said = site.run("sign", site.file("image", b"x"), status=6).stderr
    assert "Input/output error" in said and not (site.folder / "image.sig").exists()
    assert "Input/output error" in site.run("sign", "image", status=3).stderr


def test_full_disk_releases_nothing_locks_and_can_be_cleared():
    with Site() as site:
        site.state.mkdir()
        mounted = subprocess.run(
            ["mount", "-t", "tmpfs", "-o", "size=1m", "tmpfs", site.state], capture_output=True
        )
        require(mounted.returncode == 0, "cannot mount a small disk")
        try:
            site.start().init().unlock(20)
            site.client.sign(b"first")
            with pytest.raises(OSError) as full:
                (site.state / "filler").write_bytes(bytes(2 << 20))
            assert full.value.errno == errno.ENOSPC
            with pytest.raises(leafsign.DaemonError, match="No space left"):
                site.client.sign(b"second")
            assert site.status()["locked"] and "No space left" in site.status()["problem"]
            (site.state / "filler").unlink()
            site.unlock()
            site.client.sign(b"third")
            assert len(site.records("signature")) == 2 and site.status()["problem"] is None
            site.run("audit", "verify")
        finally:
            subprocess.run(["umount", "--lazy", site.state], check=True)
