"""leafsign's figures. Signing goes through a real daemon with a policy, verification and the durable log."""

import hashlib
import multiprocessing
import os
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from peers import seconds

import leafsign
from leafsign_core.lms import kernel
from leafsign_core.lms.params import Level, Params
from leafsign_core.lms.tree import Tree
from leafsign_core.storage import Folder
from leafsign_core.terms import Proposal
from support.command import BIN
from support.memory import mebibytes
from support.patched import patched
from support.person import Nobody
from support.site import PIN, Site

CORES = len(os.sched_getaffinity(0))
IDLE_SECONDS = 60
# `leafsignd` on a disk whose every synchronous write and fsync takes at least 5 ms.
SLOW_DISK = """
import os, time
def slowed(call):
    def slow(*arguments):
        due, result = time.perf_counter() + 0.005, call(*arguments)
        time.sleep(max(0, due - time.perf_counter()))
        return result
    return slow
os.write, os.fsync = slowed(os.write), slowed(os.fsync)
"""


def level(spec: str, hash_name: str = "sha256") -> Level:
    return Params.parse(spec, hash_name).top


def chain_rate() -> float:
    """Chain steps a second with every core busy, and no other work."""
    with ThreadPoolExecutor(CORES) as threads:
        steps: list[int] = []
        spin = lambda _: kernel.active().spin(level("10/8"), 40_000_000)  # noqa: E731
        elapsed = seconds(lambda: steps.extend(threads.map(spin, range(CORES))))
    return sum(steps) / elapsed


def signing_limit() -> float:
    """Half of the W8 leaves that all cores build in a second: each signature costs the hashing of two."""
    return 4 * 1024 / sum(build(level("10/8")) for _ in range(4)) / 2


def flush_time(folder: Path) -> float:
    disk = Folder(os, str(folder))
    disk.append("probe", b"x", create=True)
    return seconds(lambda: [disk.append("probe", bytes(4096), create=False) for _ in range(200)]) / 200


def bulk_sha256_rate(streams: int = 1) -> float:
    """Bytes a second through OpenSSL, for each of so many streams side by side."""
    block = os.urandom(1 << 20)

    def stream(_: int) -> None:
        digest = hashlib.sha256()
        for _ in range(1024):
            digest.update(block)

    with ThreadPoolExecutor(streams) as threads:
        return 2**30 / seconds(lambda: list(threads.map(stream, range(streams))))


def build(tree: Level) -> float:
    return seconds(lambda: Tree.build(tree, os.urandom(16), os.urandom(tree.n)))


def _reference_leaves(_: int) -> None:
    kernel.named("hashlib").leaves(level("10/8", "shake256"), bytes(16), bytes(32), 0, 64)


def shake_reference() -> float:
    """An H10 tree's leaves through hashlib, scaled from 64 on each core. Processes, since threads would not help."""
    with multiprocessing.Pool(CORES) as pool:
        return seconds(lambda: pool.map(_reference_leaves, range(CORES), 1)) * 1024 / (64 * CORES)


def start(site: Site, params: str, *, slow_disk: bool = False, witness: str = "") -> Site:
    site.config.write_text(f"[keys.default]\nusers = [{os.getuid()}]\nquota = 100000000\n{witness}")
    return site.start(*(patched(SLOW_DISK) if slow_disk else [])).init(params)


def _one_by_one(socket: Path, count: int) -> list[float]:
    client = leafsign.Client(socket)
    return [seconds(lambda: client.sign(b"image")) for _ in range(count)]


def _in_batches(socket: Path, count: int) -> list[float]:
    signatures = leafsign.Client(socket).sign_many(b"device %d" % number for number in range(count))
    assert sum(1 for _ in signatures) == count
    return []


class Load(NamedTuple):
    rate: float
    share: float  # Of the limit, which is measured just before and just after.
    latencies: list[float]


def load(site: Site, clients: int, total: int, *, batches: bool = False, idle: float = 0) -> Load:
    """Each client is a process that signs without a break, from `idle` seconds after an unlock.

    The lease is larger than the load, so that the daemon builds trees until the end.
    """
    site.run("lock")
    client, parts = _in_batches if batches else _one_by_one, []
    with multiprocessing.Pool(clients) as pool:
        limit = signing_limit()
        site.unlock(total + 4096)
        time.sleep(idle)
        arguments = clients * [(site.socket, total // clients)]
        rate = total / seconds(lambda: parts.extend(pool.starmap(client, arguments, 1)))
    site.run("lock")
    return Load(rate, 2 * rate / (limit + signing_limit()), sorted(each for part in parts for each in part))


def beside_bare_appends(site: Site, total: int) -> tuple[list[float], list[float]]:
    """One client's times, and those of another process that appends 4 KiB durably every 2 ms meanwhile."""
    disk, times, done = Folder(os, str(site.folder)), [], threading.Event()

    def append() -> None:
        disk.append("bare", b"x", create=True)
        while not done.wait(0.002):
            times.append(seconds(lambda: disk.append("bare", bytes(4096), create=False)))

    site.unlock(total + 4096)
    with multiprocessing.Pool(1) as pool, ThreadPoolExecutor(1) as thread:
        appending = thread.submit(append)
        try:
            return sorted(pool.apply(_one_by_one, (site.socket, total))), sorted(times)
        finally:
            done.set()
            appending.result()


def verify_time(public_key: bytes, signatures: list[bytes]) -> float:
    leafsign.verify(public_key, b"image", signatures[0])
    return seconds(lambda: [leafsign.verify(public_key, b"image", each) for each in signatures]) / len(
        signatures
    )


class Usage(NamedTuple):
    seconds: float
    mib: float


def command(site: Site, *arguments: str | Path) -> Usage:
    """A whole `leafsign` command's time and peak memory."""
    report = site.folder / "usage"
    timed = ["time", "-f", "%M", "-o", report, BIN / "leafsign", *arguments]
    elapsed = seconds(
        lambda: subprocess.run(timed, env={**os.environ, **site.env}, check=True, capture_output=True)
    )
    return Usage(elapsed, int(report.read_text()) / 1024)


def sign_image(site: Site, mib: int) -> Usage:
    """The command's time, and the daemon's peak memory."""
    image, block = site.folder / "large", os.urandom(1 << 20)
    with open(image, "wb") as file:
        file.writelines(block for _ in range(mib))
        os.fsync(file.fileno())
    elapsed = command(site, "sign", image).seconds
    image.unlink()
    return Usage(elapsed, peak_mib(site))


def peak_mib(site: Site) -> float:
    return mebibytes(site, "VmHWM")


class _Typist(Nobody):
    """Takes a second over each PIN."""

    def pin(self, label: str, aim: str, *, new: bool, tries: int) -> str:
        time.sleep(1)
        self.typed_at = time.perf_counter()
        return PIN


def unlock_time(site: Site) -> float:
    """From the last PIN to the first signature, in a daemon that has just started."""
    holder = _Typist()
    site.restart().ceremony(Proposal("unlock"), 0, 1, person=holder, pin=None)
    site.client.sign(b"image")
    return time.perf_counter() - holder.typed_at
