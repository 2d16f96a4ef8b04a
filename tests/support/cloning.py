"""Run as a program: `FIRST_SEED TRIALS [ENDPOINT]`. Each trial forks an unlocked keeper at a random call.

The keeper is the real one, on a simulated disk and with no threads, so a fork copies all of it, as a snapshot of
a virtual machine would. Both copies have one clock and draw the same random numbers. Some of etcd's answers
get lost. A copy that is locked is then unlocked again with its own copies of the tokens, and signs on.
For each trial, a line of JSON says what each copy computed, gave out and logged.
"""

import asyncio
import base64
import contextlib
import functools
import hashlib
import itertools
import json
import os
import random
import selectors
import sys
import traceback
from collections import Counter
from concurrent.futures import Executor, Future
from dataclasses import replace
from unittest import mock

import etcd3gw  # noqa: F401 - loaded once, for all trials
import urllib3

from leafsign_core.errors import LeafsignError
from leafsign_core.lms.ots import MessageHash
from leafsign_core.lms.tree import Tree
from leafsign_core.memory import Secret
from leafsignd.boundary.signing import Message
from leafsignd.config import WitnessSettings
from leafsignd.keeper.signer import Leaves
from leafsignd.keeper.signing import Signing
from leafsignd.keeper.witness import etcd, member
from leafsignd.keeper.witness.fleet import Fleet
from leafsignd.keeper.witness.signing import WitnessedSigning
from leafsignd.logs import logger
from support.quick import quick_crypto
from support.world import World

ROUNDS = 8


class Inline(Executor):
    def submit(self, job, *arguments):
        future = Future()
        try:
            future.set_result(job(*arguments))
        except Exception as error:
            future.set_exception(error)
        return future


class NoSearch:
    async def first(self, *arguments): ...


class Trial:
    def __init__(self, seed, endpoint):
        self.choices, self.endpoint, self.calls = random.Random(seed), endpoint, 0
        self.moment = self.choices.random()
        self.order = self.choices.choice(["original first", "copy first", "side by side"])
        self.alike = self.choices.choice(
            [0, 0, 1, 3]
        )  # Rounds after the fork with the same requests for both.
        self.loss = self.choices.choice([0, 0, 0.15])
        self.role, self.fork_at, self.line = "", None, random.Random(seed)
        self.entropy, self.draws = os.urandom(16), Counter()
        self.computed, self.given, self.own, self.unclaimed = [], [], set(), []
        self.claiming, self.confirmed = [], []  # The second: the claims that etcd answered before the fork.

    def draw(self, size):
        """Each place in the code has a stream of its own, so the copies agree however they part."""
        name = (sys._getframe(1).f_code.co_qualname, size)
        self.draws[name] += 1
        return hashlib.shake_256(self.entropy + repr((name, self.draws[name])).encode()).digest(size)

    def patches(self):
        def sign_many(tree, first, Cs, Qs, real=Tree.sign_many):
            self.computed += [
                (tree.I.hex(), q, (C + Q).hex()) for q, C, Q in zip(itertools.count(first), Cs, Qs)
            ]
            self.unclaimed += [q for q in range(first, first + len(Qs)) if (tree.I.hex(), q) not in self.own]
            return real(tree, first, Cs, Qs)

        def transact(client, asked, real=etcd.Etcd.transact):
            role, lost = self.role, self.line.random() < self.loss and self.line.choice(["request", "answer"])
            self.claiming *= lost != "request"
            outcome = lost == "request" or real(client, asked)
            if lost or (role != self.role == "copy" and self.line.random() < 0.5):
                raise etcd.NoAnswer("lost")
            return outcome

        def claim(leaves, values, real=Leaves._claims):
            self.claiming += [(leaves.I.hex(), leaves.first + at) for at in range(leaves.count)]
            return real(leaves, values)

        def urlopen(*arguments, real=urllib3.HTTPConnectionPool.urlopen, **options):
            answer, claiming, self.claiming = real(*arguments, **options), self.claiming, []
            if b'"succeeded":true' in answer.data:
                self.own.update(claiming)
                self.confirmed += [] if self.role else claiming
            return answer

        return [
            mock.patch("os.urandom", self.draw),
            mock.patch.object(Secret, "random", lambda size: Secret.of(self.draw(size))),
            mock.patch.object(Tree, "sign_many", sign_many),
            mock.patch.object(etcd.Etcd, "transact", transact),
            mock.patch.object(Leaves, "_claims", claim),
            mock.patch.object(urllib3.HTTPConnectionPool, "urlopen", urlopen),
            mock.patch.object(member, "RETRY_SECONDS", 0),
        ]

    def on_call(self, frame, event, argument):
        if event == "call" and "/leafsignd/" in frame.f_code.co_filename:
            self.calls += 1
            if self.calls == self.fork_at:
                self.fork(frame.f_code.co_qualname)

    def fork(self, where):
        sys.setprofile(None)
        loop, (wait, self.go) = asyncio.get_running_loop(), os.pipe()
        self.where, self.child = where, os.fork()
        self.role = "original" if self.child else "copy"
        if not self.child:
            asyncio._set_running_loop(loop)
            for client in self.fleet.member._etcd._clients if self.fleet else ():
                client.session.close()  # A connection goes on in one copy only.
        self.line = random.Random(f"{self.line.random()} {self.role}")
        if self.order not in ("side by side", f"{self.role} first"):
            os.close(self.go)
            os.read(wait, 1)  # Until the other has had its turn.
            self.go = None

    async def run(self):
        world = World().init(levels=self.choices.choice(["10/2", "5/2,5/2", "5/2,5/2,5/2"]))
        self.signer, service, self.fleet, witnessed = world.signer, world.signer.service, None, None
        if self.endpoint:
            service.config = replace(
                service.config, witness=WitnessSettings((self.endpoint,), timeout_seconds=60)
            )
            self.fleet = Fleet(service, service.config.witness, Inline())
            self.fleet.start()
            witnessed = WitnessedSigning(service, self.fleet, Inline(), NoSearch())

        async def durable():
            service.log.flush()

        self.signing = Signing(service, durable, Inline(), None, witnessed)
        await self.unlock()
        sys.setprofile(self.on_call)
        await self.round(0)
        self.fork_at, parted = self.calls + 1 + int(self.moment * 3 * self.calls), 0
        for number in itertools.count(1):
            await self.round(number, self.role if parted >= self.alike else "")
            parted += bool(self.role)
            if parted == ROUNDS:
                break
        if self.go is not None:
            os.close(self.go)
        result = {"problem": service.failure, "confirmed": self.confirmed, "logged": self.logged()}
        result |= {"computed": list(self.computed), "where": self.where}
        if not service.signers:
            await self.unlock()
            await self.round(-1, self.role)
        return {
            **result,
            "unclaimed": self.unclaimed,
            "given": self.given,
            "public_key": self.signer.key().public_key.hex(),
        }

    async def unlock(self):
        if self.fleet:
            self.fleet.before_opening(await self.fleet.reconcile())
        self.signer.unlock(self.signer.world.tokens, 400)

    async def round(self, number, role=""):
        choices = random.Random(f"{self.moment} {number}")
        kinds = choices.choices(["small", "batch", "large"], k=choices.randint(1, 3))
        names = [f"{role} {number} {at}" for at in range(len(kinds))]
        await asyncio.gather(
            *(
                self.request(kind, name, choices.random() < 0.5)
                for kind, name in zip(kinds, names, strict=True)
            )
        )

    async def request(self, kind, name, has_id):
        texts = [f"{name} {at}".encode() for at in range(9 if kind == "batch" else 1)]
        messages = [Message(hashlib.sha256(each).digest(), len(each), each) for each in texts]
        order = self.signer.order(request_id=name if has_id else None, index=0 if kind == "batch" else None)
        with contextlib.suppress(LeafsignError), self.signer.service.guard():
            if kind == "large":
                large = await self.signing.begin(order, len(texts[0]), None)
                await asyncio.sleep(0)
                signed = await self.signing.finish(
                    large, messages[0].sha256, self.hash_for(large.leaves, texts[0])
                )
            else:
                signed = await self.signing.sign(order, messages)
            pairs = zip(texts, signed.signatures, strict=False)
            self.given += [(text.decode(), base64.b64encode(signature).decode()) for text, signature in pairs]

    def hash_for(self, leaves, text):
        if not isinstance(leaves, Leaves):
            return b""
        Q = MessageHash(self.signer.key().descriptor.params.levels[-1], leaves.I, leaves.first, leaves.Cs[0])
        Q.update(text)
        return Q.digest()

    def logged(self):
        self.signer.service.log.flush()
        files = (
            data for name, data in sorted(self.signer.disk.snapshot().items()) if name.startswith("audit-")
        )
        records = map(json.loads, b"".join(files).splitlines())
        return [each["leaves"][-1] for each in records if each["event"] in ("signature", "failover")]


def _in_own_process(seed, endpoint):
    trial, (read, write) = Trial(seed, endpoint), os.pipe()
    with contextlib.ExitStack() as stack:
        for patch in trial.patches():
            stack.enter_context(patch)
        result = asyncio.SelectorEventLoop(selectors.SelectSelector()).run_until_complete(trial.run())
    if trial.role == "copy":
        with open(write, "w") as pipe:
            return json.dump(result, pipe)
    os.close(write)
    with open(read) as pipe:
        print(json.dumps({"seed": seed, "copies": [result, json.load(pipe)]}), flush=True)
    os.waitpid(trial.child, 0)


def _forked(job):
    if not (pid := os.fork()):
        try:
            job()
            os._exit(0)
        finally:
            traceback.print_exc()
            os._exit(1)
    assert os.waitpid(pid, 0)[1] == 0


if __name__ == "__main__":
    first, trials, *endpoint = sys.argv[1:]
    logger.addFilter(lambda record: "internal error" in record.msg)
    with quick_crypto():
        for seed in range(int(first), int(first) + int(trials)):
            _forked(functools.partial(_in_own_process, seed, "".join(endpoint)))
