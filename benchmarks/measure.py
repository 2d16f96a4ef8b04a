"""leafsign's figures. Signing goes through a real daemon with a policy, verification and the durable log."""

import hashlib
import multiprocessing
import os
import subprocess
import sys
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
from support.person import Nobody
from support.site import PIN, Site

CORES = len(os.sched_getaffinity(0))
# `leafsignd` on a disk whose every synchronous write and fsync takes at least 5 ms.
SLOW_DISK = """
import os, sys, time, leafsignd.main
def slowed(call):
    def slow(*arguments):
        due, result = time.perf_counter() + 0.005, call(*arguments)
        time.sleep(max(0, due - time.perf_counter()))
        return result
    return slow
os.write, os.fsync = slowed(os.write), slowed(os.fsync)
leafsignd.main.main(sys.argv[2:])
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


def start(site: Site, params: str, *, slow_disk: bool = False) -> Site:
    site.config.write_text(f"[keys.default]\nusers = [{os.getuid()}]\nquota = 100000000\n")
    return site.start(*([sys.executable, "-c", SLOW_DISK] if slow_disk else [])).init(params)


def _client(socket: Path, count: int) -> list[float]:
    client = leafsign.Client(socket)
    return [seconds(lambda: client.sign(b"image")) for _ in range(count)]


class Load(NamedTuple):
    rate: float
    latencies: list[float]


def load(site: Site, clients: int, total: int) -> Load:
    """Each client is a process that signs without a break."""
    site.run("lock")
    site.unlock(total)
    with multiprocessing.Pool(clients) as pool:
        parts: list[list[float]] = []
        elapsed = seconds(
            lambda: parts.extend(pool.starmap(_client, clients * [(site.socket, total // clients)], 1))
        )
    latencies = sorted(each for part in parts for each in part)
    return Load(len(latencies) / elapsed, latencies)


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
    return int(Path(f"/proc/{site.pid}/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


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
