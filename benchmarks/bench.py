"""`make bench`: Each round measures leafsign and its peers in turn; the tables show medians."""

import argparse
import contextlib
import shutil
import statistics
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

import long_log
import measure
import peers
import witness

from leafsign.cli.output import note, say_table
from leafsign_core.lms import kernel
from leafsign_core.lms.nodes import build_blocks
from support.site import Site

TREE_CHANGES = 7
CPUINFO = Path("/proc/cpuinfo").read_text()


class Figures:
    def __init__(self) -> None:
        self._rounds: defaultdict[str, list[float]] = defaultdict(list)

    def add(self, **figures: float) -> None:
        for name, value in figures.items():
            self._rounds[name].append(value)
            note(f"  {name} = {value:.6g}")

    def __getitem__(self, name: str) -> float:
        return statistics.median(self._rounds[name]) if self._rounds[name] else float("nan")

    def last(self, name: str) -> float:
        return self._rounds[name][-1]


def trees(f: Figures, peer: peers.HashSigs | None) -> None:
    f.add(raw=measure.chain_rate(), h15=measure.build(measure.level("15/8")), raw_after=measure.chain_rate())
    f.add(h15_py=peers.pyhsslms_keygen(), **({"h15_peer": peer.keygen()} if peer else {}))
    f.add(shake=measure.build(measure.level("10/8", "shake256")), shake_reference=measure.shake_reference())


def signing(f: Figures, peer: peers.HashSigs | None) -> None:
    with Site() as site:
        measure.start(site, "10/8,10/8")
        total = 1024 * (TREE_CHANGES + 1)
        singles, batches = measure.load(site, 8, total), measure.load(site, 2, 2 * total, batches=True)
        f.add(flush=measure.flush_time(site.folder), limit=singles.rate / singles.share)
        f.add(rate=singles.rate, rate_share=singles.share, batches=batches.rate, batches_share=batches.share)
        f.add(rate_py=peers.pyhsslms_signing_rate(), **({"rate_demo": peer.signing_rate()} if peer else {}))
        burst = measure.load(site.restart(), 1, 5000, batches=True, idle=measure.IDLE_SECONDS)
        f.add(burst=burst.rate, burst_share=burst.share, burst_mib=measure.peak_mib(site))
        times, bare = measure.beside_bare_appends(site, total)
        f.add(median=statistics.median(times), p999=times[len(times) * 999 // 1000])
        f.add(bare_p999=bare[len(bare) * 999 // 1000])
        site.unlock()
        public_key, signatures = site.client.public_key(), [site.client.sign(b"image") for _ in range(500)]
        f.add(verify=measure.verify_time(public_key, signatures))
        f.add(verify_py=peers.pyhsslms_verify(public_key, signatures[:50]))
        image = site.file("small", b"image")
        f.add(command=statistics.median(measure.command(site, "sign", image).seconds for _ in range(11)))
        if peer:
            f.add(verify_peer=peer.verify(), command_peer=peer.command())
            f.add(rate_peer=peers.in_memory_rate(f.last("h15_peer"), f.last("verify_peer")))
    with Site() as site:
        f.add(slow_disk=measure.load(measure.start(site, "15/8", slow_disk=True), 8, 4000).rate)


def default_key(f: Figures) -> None:
    with Site() as site:
        measure.start(site, "15/8,10/8")
        f.add(unlock=measure.unlock_time(site), h10=measure.build(measure.level("10/8")))
        small, large = measure.sign_image(site, 102), measure.sign_image(site, 1024)
        f.add(image_1=small.seconds, image_10=large.seconds, image_mib_1=small.mib, image_mib_10=large.mib)
        f.add(bulk=measure.bulk_sha256_rate(), bulk_pair=measure.bulk_sha256_rate(2))


def scaling(f: Figures) -> None:
    with Site() as site:
        measure.start(site, "10/8,10/8")
        # The larger run adds nine parts to the smaller one's log.
        for size, total in ((1, 4096), (10, 9 * 4096)):
            rate = measure.load(site, 8, total).rate
            figures = {"signatures": size * 4096 / rate, "signatures_mib": measure.peak_mib(site)}
            figures["records"], figures["records_mib"] = measure.command(site, "audit", "verify")
            site.stop()
            figures["start"], figures["start_mib"] = peers.seconds(site.start), measure.peak_mib(site)
            f.add(**{f"{name}_{size}": value for name, value in figures.items()})
        for size in (1, 10):
            rate = measure.load(site, 8 * size, 8000).rate
            f.add(**{f"clients_{size}": 8000 / rate, f"clients_mib_{size}": measure.peak_mib(site)})


def table(f: Figures) -> list[tuple[str, ...]]:
    def versus(work: str, name: str, form: str, scale: float, target: str) -> tuple[str, ...]:
        values = [f[name], f[f"{name}_peer"], f[f"{name}_py"]]
        ratio = values[1] / values[0]
        cells = [form.format(value * scale) if value == value else "-" for value in values]
        return work, *cells, f"{ratio:.1f}x hash-sigs" if ratio == ratio else "-", target

    def alone(work: str, value: str, ratio: str = "", target: str = "") -> tuple[str, ...]:
        return work, value, "", "", ratio, target

    def of_limit(work: str, name: str, target: str) -> tuple[str, ...]:
        peer = f"; {f[name] / f['rate_peer']:.1f}x hash-sigs" if f["rate_peer"] == f["rate_peer"] else ""
        return alone(work, f"{f[name]:,.0f}/s", f"{f[f'{name}_share']:.0%} of the limit{peer}", target)

    def peers_rate(work: str, name: str) -> tuple[str, ...]:
        cell = f"{f[name]:,.0f}/s".replace("nan/s", "-")
        return work, "", *(("", cell) if name.endswith("_py") else (cell, "")), "", ""

    def tenfold(work: str, name: str) -> tuple[str, ...]:
        times = f"{f[f'{name}_1']:.2f} s to {f[f'{name}_10']:.2f} s"
        memory = f"{f[f'{name}_mib_1']:.0f} to {f[f'{name}_mib_10']:.0f} MiB"
        return alone(f"10x {work}", times, f"{f[f'{name}_10'] / f[f'{name}_1']:.1f}x; {memory}", "10x; flat")

    # The higher targets assume AVX-512, and a peer without SHA extensions.
    wide = kernel.active().name == "avx512" and "sha_ni" not in CPUINFO.split()
    keygen, verifying = ("9x", "4x") if wide else ("2x", "2x")
    raw = (f["raw"] + f["raw_after"]) / 2
    achieved, image_rate = build_blocks(measure.level("15/8")) / f["h15"], 2**30 / f["image_10"]
    return [
        alone("Limit: raw chain steps, all cores", f"{raw / 1e6:.1f} M/s"),
        alone("Limit: signatures on 10/8,10/8", f"{f['limit']:,.0f}/s"),
        alone("Limit: one durable 4 KiB append", f"{f['flush'] * 1e3:.2f} ms"),
        alone("Limit: OpenSSL bulk SHA-256", f"{f['bulk'] / 1e6:.0f} MB/s"),
        alone("  each of two streams at once", f"{f['bulk_pair'] / 1e6:.0f} MB/s"),
        versus("H15/W8 key generation", "h15", "{:.1f} s", 1, keygen),
        alone("  its hashing rate", f"{achieved / 1e6:.1f} M/s", f"{achieved / raw:.0%} of raw", "90%"),
        of_limit("Signing: 8 clients, one to a request", "rate", "40%"),
        of_limit("  2 clients, in batches", "batches", "70%"),
        of_limit("  a burst of 5,000 after a minute", "burst", "100%"),
        alone("  the daemon's peak memory then", f"{f['burst_mib']:.0f} MiB"),
        peers_rate("  hash-sigs in memory, estimated", "rate_peer"),
        peers_rate("  hash-sigs' `demo sign` of many files", "rate_demo"),
        peers_rate("  pyhsslms", "rate_py"),
        versus("Verifying in process", "verify", "{:.2f} ms", 1e3, verifying),
        versus("`leafsign sign`, whole command", "command", "{:,.0f} ms", 1e3, "10x"),
        alone("One client: median request", f"{f['median'] * 1e3:.2f} ms"),
        alone(
            "  99.9th percentile",
            f"{f['p999'] * 1e3:.1f} ms",
            f"a bare append's {(f['p999'] - f['bare_p999']) * 1e3:+.1f} ms",
            "+10 ms",
        ),
        alone("Single tree, 8 clients, 5 ms flush", f"{f['slow_disk']:,.0f}/s", "", "500/s"),
        alone(
            "1 GiB image", f"{image_rate / 1e6:.0f} MB/s", f"{image_rate / f['bulk']:.0%} of OpenSSL", "70%"
        ),
        alone(
            "Unlock, last PIN to signature",
            f"{f['unlock']:.2f} s",
            f"{f['unlock'] / f['h10']:.1f} H10 trees",
            "2",
        ),
        alone(
            "SHAKE256 H10/W8 key generation",
            f"{f['shake']:.2f} s",
            f"{f['shake_reference'] / f['shake']:.0f}x hashlib",
            "8x",
        ),
        alone("`audit find` in a million records", f"{f['find']:.2f} s", "", "2 s"),
        alone("  in the state folder, with no daemon", f"{f['find_folder']:.2f} s", "", "2 s"),
        alone("  the same with no index", f"{f['find_unindexed']:.1f} s"),
        alone("  `sign --reuse`", f"{f['reuse']:.2f} s"),
        tenfold("signatures, from 4,096", "signatures"),
        tenfold("log records: audit verify", "records"),
        tenfold("log records: daemon start", "start"),
        tenfold("clients, from 8", "clients"),
        tenfold("image, from 102 MiB", "image"),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hash-sigs", metavar="DEMO", help="the path of cisco/hash-sigs' `demo` binary")
    parser.add_argument("--rounds", type=int, default=3)
    options, f = parser.parse_args(), Figures()
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir="/dev/shm")))
        peer = peers.HashSigs(options.hash_sigs, folder) if options.hash_sigs else None
        for number in range(options.rounds):
            note(f"round {number + 1} of {options.rounds}")
            trees(f, peer)
            signing(f, peer)
            default_key(f)
        scaling(f)
        f.add(**long_log.figures())
    processor = CPUINFO.partition("model name")[2].split("\n")[0].strip("\t :")
    print(
        f"{processor}; {measure.CORES} cores; kernel {kernel.active().name}; Python {sys.version.split()[0]}"
    )
    say_table(("WORK", "LEAFSIGN", "HASH-SIGS", "PYHSSLMS", "RATIO", "TARGET"), table(f))
    if shutil.which("etcd"):
        witness.report(options.rounds)
    else:
        note("etcd is not installed, so signing with a witness was not measured")


if __name__ == "__main__":
    main()
