"""Three etcd nodes and three signers, each on a host of its own; a door; clients; and the faults that they suffer.

The door reaches the signers by their Unix sockets, so a signer that is cut off still gets requests.
"""

import contextlib
import itertools
import os
import pickle
import random
import signal
import subprocess
import sys
import threading
import time
from collections import Counter, deque
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from leafsign_core.errors import LeafsignError
from leafsignd.keeper.witness.signing import TAKE_OVER_SECONDS
from support.chaos_client import GIVE_UP_SECONDS, Job
from support.door import PROXIES, Door
from support.etcd import Etcd
from support.fleet import Fleet
from support.network import Network
from support.outside import ROOT
from support.pki import Pki
from support.site import wait_until

PARAMS = "10/4,10/4"
BRIEF, LONG = (
    (0.1 * TAKE_OVER_SECONDS, 0.5 * TAKE_OVER_SECONDS),
    (1.5 * TAKE_OVER_SECONDS, 2.5 * TAKE_OVER_SECONDS),
)
# Each harm, and the range of seconds that it lasts.
HARMS = {"kill": BRIEF, "brief pause": BRIEF, "long pause": LONG, "brief cut": BRIEF, "long cut": LONG}
# Every fourth client gives a try up so soon that its next one races it.
IMPATIENT_SECONDS = 1.5


class Round(NamedTuple):
    """What happens to a signer and to etcd's leader at the same moment. One of the two may be None."""

    signer: str | None
    leader: str | None


class Result(NamedTuple):
    job: Job
    given: list[set[bytes]]
    errors: list[tuple[str, str]]
    seconds: float


def sizes(source, total):
    """Of each request's messages: mostly a single small one, and some large ones and batches."""
    while total:
        draw = source.random()
        count = min(total, source.randint(2, 70)) if draw < 0.008 else 1
        large = 0.02 if count > 1 else 0.03
        yield tuple(
            source.randint(40_000, 2_000_000) if source.random() < large else source.randint(16, 2000)
            for _ in range(count)
        )
        total -= count


def health(site):
    """The code of the problem that its health route gives, if any."""
    try:
        site.client._wire.json("GET", "/v1/health")
    except LeafsignError as error:
        return error.code
    return None


class Clients(contextlib.ExitStack):
    """Each process takes the next request that has been offered as soon as it has finished one."""

    def __init__(self, door, count):
        super().__init__()
        self._door, self._count, self._changed = door, count, threading.Condition()
        self._offered, self._is_over, self._drivers = deque(), False, []
        self.results, self.signed, self.asking = [], 0, 0

    def start(self):
        threads, processes = self.enter_context(ThreadPoolExecutor(self._count)), {}
        self.callback(self._end)
        for number in range(self._count):
            name, timeout = f"client{number}", IMPATIENT_SECONDS if number % 4 == 3 else 0
            path = os.pathsep.join(filter(None, (str(ROOT / "tests"), os.environ.get("PYTHONPATH"))))
            processes[name] = process = subprocess.Popen(
                [sys.executable, "-m", "support.chaos_client", str(timeout)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env={**os.environ, **self._door.env(name), "PYTHONPATH": path},
            )
            self.enter_context(process)
            self.callback(process.kill)
        for name, process in processes.items():
            assert pickle.load(process.stdout) == "ready"
            self._drivers.append(threads.submit(self._drive, name, process))
        return self

    def offer(self, requests):
        with self._changed:
            self._offered.extend(requests)
            self._changed.notify_all()

    def await_signed(self, count):
        with self._changed:
            while not self._changed.wait_for(lambda: self.signed >= count, 1):
                for driver in self._drivers:
                    assert not driver.done(), driver.result()

    def _drive(self, name, process):
        for number in itertools.count():
            with self._changed:
                self._changed.wait_for(lambda: self._offered or self._is_over)
                if self._is_over:
                    return
                job = Job(name, f"job-{number}", self._offered.popleft())
                self.asking += 1
            pickle.dump(tuple(job), process.stdin)
            process.stdin.flush()
            result = Result(job, *pickle.load(process.stdout))
            assert all(result.given), f"{job} was not signed in {GIVE_UP_SECONDS} s: {set(result.errors)}"
            with self._changed:
                self.results.append(result)
                self.asking -= 1
                self.signed += len(job.sizes)
                self._changed.notify_all()

    def _end(self):
        with self._changed:
            self._is_over = True
            self._changed.notify_all()


class Chaos(contextlib.ExitStack):
    """`faults` counts only those that struck while a client was waiting for a signature."""

    def __init__(self, folder, seed, *, witness=True):
        super().__init__()
        self._folder, self._source, self._has_witness = folder, random.Random(seed), witness
        self.faults = Counter()

    def run(self, rounds, signatures, clients):
        """Each round has an equal share of the requests: half are offered before it strikes, and half as it ends."""
        self._lease, source = signatures + 1024, self._source
        self._start(clients)
        requests, offered, began = list(sizes(source, signatures)), 0, time.monotonic()
        cuts = [len(requests) * n // (2 * len(rounds)) for n in range(2 * len(rounds) + 1)]
        halves = (requests[start:end] for start, end in itertools.pairwise(cuts))
        for harms in source.sample(rounds, len(rounds)):
            first, second = next(halves), next(halves)
            self.etcd.await_quorum()
            signer, leader = source.randrange(len(self.sites)), self._leader()
            seconds = max(source.uniform(*HARMS[harm]) for harm in harms if harm)
            self._clients.offer(first)
            self._clients.await_signed(offered + source.uniform(0.1, 0.5) * len(first))
            with contextlib.ExitStack() as mending:
                for role, harm, harming in (
                    ("signer", harms.signer, self._harm_signer(harms.signer, signer)),
                    ("leader", harms.leader, self._harm_leader(harms.leader, leader)),
                ):
                    if harm:
                        mending.enter_context(harming)
                        self.faults[role, harm] += self._clients.asking > 0
                time.sleep(seconds)
                self._clients.offer(second)
            offered += sum(map(len, first + second))
            self._clients.await_signed(offered)
        self.etcd.await_quorum()
        self.results, self.seconds = self._clients.results, time.monotonic() - began
        return self

    def _start(self, clients):
        self._network = network = self.enter_context(Network())
        self._nodes, self._hosts = [network.host() for _ in range(3)], [network.host() for _ in range(3)]
        self.etcd = self.enter_context(Etcd(hosts=self._nodes, tls=Pki(self._folder / "pki")))
        fleet = self.enter_context(Fleet(self.etcd))
        for number, (_, wrapper) in enumerate(self._hosts):
            # Each signer starts with another node, so one of them talks to the leader itself.
            endpoints = self.etcd.endpoints[number:] + self.etcd.endpoints[:number]
            table = self.etcd.table(endpoints) if self._has_witness else ""
            fleet.add(PROXIES, *wrapper, params=PARAMS, witness=table)
        self.sites = fleet.sites
        for site in self.sites:
            site.unlock(self._lease)
        self.door = self.enter_context(Door([site.socket for site in self.sites]))
        self._clients = self.enter_context(Clients(self.door, clients))
        self._clients.start()

    def _leader(self, *nodes):
        return wait_until(lambda: [node for node in [self.etcd.leader(*nodes)] if node is not None])[0]

    @contextlib.contextmanager
    def _harm_signer(self, harm, number):
        site, (address, wrapper) = self.sites[number], self._hosts[number]
        if harm == "kill":
            site.stop(signal.SIGKILL)
            yield
            site.start(*wrapper)
            site.unlock(self._lease)
        elif harm.endswith("pause"):
            processes = site.processes().values()
            try:
                for pid in processes:
                    os.kill(pid, signal.SIGSTOP)
                yield
            finally:
                for pid in processes:
                    os.kill(pid, signal.SIGCONT)
        else:
            self._network.cut(address)
            yield
            if harm == "long cut" and self._has_witness:  # It has noticed.
                wait_until(lambda: health(site) == "witness-unavailable")
            self._network.join(address)

    @contextlib.contextmanager
    def _harm_leader(self, harm, node):
        etcd, address = self.etcd, self._nodes[node][0]
        strike, mend, victim = {
            "kill": (etcd.kill, etcd.start, node),
            "pause": (etcd.pause, etcd.resume, node),
            "cut": (self._network.cut, self._network.join, address),
        }[harm.split()[-1]]
        strike(victim)
        yield
        if harm.startswith("long"):  # The others have noticed.
            self._leader(*(each for each in etcd.nodes if each != node))
        mend(victim)
