"""Signing with a witness and without, in turn. etcd's nodes share this machine's cores and disk with the signer."""

import argparse
import os
import statistics
from collections import defaultdict
from pathlib import Path

import measure
from peers import seconds

from leafsign.cli.output import note, say_table
from leafsignd.config import WitnessSettings
from leafsignd.keeper.witness import etcd as calls
from support.etcd import Etcd
from support.site import Site

# Clients, signatures, and whether they come in batches.
LOADS = {
    "1 client": (1, 512, False),
    "8 clients": (8, 2048, False),
    "64 clients": (64, 4096, False),
    "2 clients, in batches": (2, 16384, True),
}
SIGNATURE_BYTES = 2964


def transaction_seconds(etcd: Etcd) -> float:
    """The median of a compare-and-swap that stores one signature, through the keeper's client."""
    client, revision, times = calls.Etcd(WitnessSettings(tuple(etcd.endpoints))), 0, []
    client.folder = "/bench/"
    for _ in range(300):
        asked = calls.Transaction(
            revisions={"key": revision}, puts={"key": calls.Put(bytes(SIGNATURE_BYTES))}
        )
        outcomes: list[calls.Outcome] = []
        times.append(seconds(lambda: outcomes.append(client.transact(asked))))  # noqa: B023
        assert outcomes[0].succeeded
        revision = outcomes[0].revision
    client.transact(calls.Transaction(puts={"key": None}))
    return statistics.median(times)


def processor_seconds(etcd: Etcd) -> list[float]:
    stats = (Path(f"/proc/{each.pid}/stat").read_text().split() for each in etcd.processes.values())
    return [(int(each[13]) + int(each[14])) / os.sysconf("SC_CLK_TCK") for each in stats]


def figures(nodes: int, rounds: int) -> dict[str, float]:
    found: defaultdict[str, list[float]] = defaultdict(list)
    with Etcd(nodes) as etcd, Site() as alone, Site() as witnessed:
        measure.start(alone, "10/8,10/8")
        measure.start(witnessed, "10/8,10/8", witness=etcd.table())
        for _ in range(rounds):
            for name, (clients, total, batches) in LOADS.items():
                without, before = (
                    measure.load(alone, clients, total, batches=batches),
                    processor_seconds(etcd),
                )
                load = measure.load(witnessed, clients, total, batches=batches)
                note(f"  {nodes} nodes, {name}: {without.rate:.0f}/s, and {load.rate:.0f}/s with the witness")
                found[f"{name} alone"].append(without.rate)
                found[name].append(load.rate)
                found[f"{name} share"].append(load.rate / without.rate)
                found[f"{name} etcd"].append(max(map(float.__sub__, processor_seconds(etcd), before)) / total)
                if clients == 1:
                    found["median alone"].append(statistics.median(without.latencies))
                    found["median"].append(statistics.median(load.latencies))
                    found["transaction"].append(transaction_seconds(etcd))
    return {name: statistics.median(values) for name, values in found.items()}


def rows(nodes: int, f: dict[str, float]) -> list[tuple[str, ...]]:
    def ms(name: str) -> str:
        return f"{f[name] * 1e3:.2f} ms"

    longer = f"{(f['median'] - f['median alone']) / f['transaction']:.1f} transactions longer"
    rates = (
        (name, f"{f[f'{name} alone']:,.0f}/s", f"{f[name]:,.0f}/s", f"{f[f'{name} share']:.0%}", "50%")
        for name in list(LOADS)[1:]
    )
    table = [*rates, ("1 client", ms("median alone"), ms("median"), longer, "2")]
    return [
        *((str(nodes), *row, ms(f"{row[0]} etcd")) for row in table),
        (str(nodes), "One transaction", "", ms("transaction"), "", "", ""),
    ]


def report(rounds: int) -> None:
    heading = ("NODES", "WORK", "NO WITNESS", "WITNESS", "RATIO", "TARGET", "BUSIEST NODE, EACH SIGNATURE")
    say_table(heading, [row for nodes in (1, 3) for row in rows(nodes, figures(nodes, rounds))])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    report(parser.parse_args().rounds)
