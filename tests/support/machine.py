"""Every order of events that Hypothesis can think of, for two signers and a drawer of tokens."""

import collections
import contextlib
import errno
import functools
import itertools
import random
import sys

from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

from leafsign_core.errors import KeyExhausted, LeafsignError
from leafsign_core.terms import Terms
from support.world import World

TOKENS = 5
QUORUMS = [(2, 3), (2, 3), (3, 4), (3, 5), (2, 2), (1, 1)]
# One number stands for a step's many small choices, which keeps a history cheap to draw.
seeds = st.integers(0, 2**32).map(random.Random)
totals = collections.Counter()


@functools.cache
def _initialised(threshold, shares, levels):
    world = World(TOKENS, signers=2).init(threshold, shares, levels)
    world.signers[1].recover(world.tokens[:shares])
    return world.image()


class Histories(RuleBasedStateMachine):
    world = None

    @initialize(quorum=st.sampled_from(QUORUMS), levels=st.sampled_from(["5/2", "5/2,5/2"]))
    def start(self, quorum, levels):
        self.world = World(image=_initialised(*quorum, levels))
        self.backups = [None, *self.world.image()[1]]
        self.paused = []

    @contextlib.contextmanager
    def turn(self, chance, trouble=0.25):
        """A signer to act on. Now and then some disk loses power, or fails a write, partway through."""
        world, signer = self.world, chance.choice(self.world.signers)
        world.now += chance.choice([0, 0, 5, -5])
        if chance.random() < trouble:
            world.power.fail_after(
                chance.randrange(chance.choice([40, 250])), chance.choice([None, None, errno.EIO])
            )
        with world.surviving(chance.randrange(4)):
            yield signer
        self.backups.append(signer.disk.snapshot())
        totals["steps"] += 1

    def some_tokens(self, chance):
        """Usually those that hold a share, in any order; sometimes too few, which leaves a ceremony open."""
        tokens = [token for token in self.world.tokens if token.info.has_pin]
        chance.shuffle(tokens)
        return tokens if chance.random() < 0.75 else tokens[: chance.randint(0, len(tokens))]

    def make_way(self, signer, chance):
        if chance.random() < 0.7:
            signer.service.desk.end("cancelled")

    def sign_some(self, signer, chance):
        keyring = signer.service.store.keyring
        for name in list(keyring.by_name) if keyring else ():
            with contextlib.suppress(LeafsignError):
                for _ in range(chance.choice([1, 2, 3, 3, 3, 34])):
                    signer.sign(name, busy=chance.random() < 0.3)

    @rule(chance=seeds)
    def unlock_by_any_quorum_and_sign(self, chance):
        with self.turn(chance) as signer:
            self.make_way(signer, chance)
            signatures, skip = chance.choice([1, 2, 3, None, 34]), chance.random() < 0.85
            tokens = self.some_tokens(chance)
            totals["unlocks"] += (
                signer.unlock(tokens, signatures, accept_skip=skip, lenient=True).state == "done"
            )
            self.sign_some(signer, chance)

    @rule(chance=seeds)
    def sign(self, chance):
        with self.turn(chance) as signer:
            self.sign_some(signer, chance)

    @rule(chance=seeds)
    def lose_a_reply_or_hold_it_back(self, chance):
        with self.turn(chance, trouble=0) as signer:
            sitting = signer.service.desk.current or signer.open(Terms("unlock", signatures=2))
            steps = signer.steps(sitting, chance.choice(self.world.tokens), new=chance.random() < 0.5)
            self.paused.append((signer, signer.service, steps))
            list(itertools.islice(steps, chance.randint(1, 5)))

    @rule(chance=seeds)
    def deliver_late_replies_or_abandon(self, chance):
        with self.turn(chance) as signer:
            while self.paused:
                owner, service, steps = self.paused.pop(chance.randrange(len(self.paused)))
                if owner.service is service:
                    list(steps)
            self.make_way(signer, chance)

    @rule(chance=seeds)
    def crash(self, chance):
        if chance.random() < 0.5:
            self.world.blackout(chance.randrange(4))
        else:
            signer = chance.choice(self.world.signers)
            signer.boot(signer.disk.snapshot())

    @rule(chance=seeds)
    def restore_any_earlier_disk_of_either_signer(self, chance):
        with self.turn(chance, trouble=0) as signer:
            signer.boot(chance.choice(self.backups))
            signer.unlock(self.some_tokens(chance), 2, lenient=True)
            self.sign_some(signer, chance)

    @rule(chance=seeds)
    def wipe_and_recover(self, chance):
        with self.turn(chance) as signer:
            if chance.random() < 0.7:
                signer.boot(None)
            self.make_way(signer, chance)
            tokens, skip = self.some_tokens(chance), chance.random() < 0.85
            totals["recoveries"] += signer.recover(tokens, accept_skip=skip, lenient=True).state == "done"

    @rule(chance=seeds)
    def create_a_key(self, chance):
        with self.turn(chance) as signer:
            self.make_way(signer, chance)
            signer.create("second", self.some_tokens(chance), lenient=True)

    @rule(chance=seeds)
    def reshare(self, chance):
        with self.turn(chance, trouble=0.6) as signer:
            self.make_way(signer, chance)
            threshold, shares = chance.choice([(2, 3), (2, 3), (2, 2), (1, 1)])
            new = chance.sample(self.world.tokens, shares)
            totals["reshares"] += (
                signer.reshare(threshold, self.some_tokens(chance), new, lenient=True).state == "done"
            )

    def teardown(self):
        if self.world:
            totals.update(histories=1, signatures=self.world.checker.count)


class SurvivableHistories(Histories):
    """Besides no reuse: never two sets that grant, and never none that can be brought to."""

    rescue_every = 1

    @invariant()
    def at_most_one_set_grants(self):
        assert self.world is None or len(self.world.granting_sets()) <= 1

    def teardown(self):
        """Whatever happened, the tokens alone still bring the key back, at a leaf that has not signed."""
        if self.world and sys.exception() is None and totals["histories"] % self.rescue_every == 0:
            self.world.power.cut_at = None
            signer, tokens = self.world.rescue()
            with contextlib.suppress(KeyExhausted):
                assert (
                    signer.ceremony(
                        Terms("unlock", keys=("default",), signatures=1), tokens, lenient=True
                    ).state
                    == "done"
                )
                signer.sign()
        super().teardown()
