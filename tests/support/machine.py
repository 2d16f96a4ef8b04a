"""Seeded histories: two signers, a drawer of tokens, a stranger and a dishonest holder, in any order of events.

What must hold:
- No leaf signs twice, and no mark falls under one token identity.
- At most one set of shares can grant.
- Nobody unapproved gathers M shares, and no holder alone wastes over a sixteenth of a key.
- At the end, an honest quorum can still sign.

A history that may have a minority set has one signer and restores no disk, as the promise for such sets says.
"""

import collections
import contextlib
import errno
import functools
import itertools
import random

from leafsign_core.errors import KeyExhausted, LeafsignError
from leafsign_core.link import messages as m
from leafsign_core.terms import Proposal
from support.adversary import Adversary
from support.quick import ByReference, quick_crypto
from support.world import World

TOKENS = 6
MAJORITIES = [(2, 3), (2, 3), (2, 3), (3, 4), (3, 5), (2, 2), (1, 1)]
MINORITIES = [(2, 4), (2, 4), (2, 5), (2, 3), (3, 4)]
LEVELS = ["10/1", "10/1", "10/1", "5/2", "5/2,5/2"]
STEPS = []


def step(weight):
    def register(method):
        STEPS.extend([method] * weight)
        return method

    return register


@functools.cache
def _initialised(threshold, shares, levels):
    world = World(TOKENS, signers=2).init(threshold, shares, levels)
    world.signers[1].recover(world.tokens[:shares])
    return world.image()


class History:
    def __init__(self, seed, totals, minorities, imports):
        self.chance, self.totals = random.Random(seed), totals
        self.minority = self.chance.random() < minorities
        self.quorums = MINORITIES if self.minority else MAJORITIES
        quorum, self.levels = self.chance.choice(self.quorums), self.chance.choice(LEVELS)
        tokens, signers = _initialised(*quorum, self.levels)
        self.world = World(image=(tokens, signers[: 1 if self.minority else 2]))
        self.adversary = Adversary(self.world, self.world.tokens[0] if quorum[0] > 1 else None)
        self.steps = STEPS + imports * [History.import_a_key_under_any_name]
        self.world.old_tool_signs(0, 1, 2)
        self.backups, self.paused, self.marks = [None, *signers], [], {}
        self.explained = 0  # The highest floor of the key "default" that any signer's log would show.

    def run(self, steps, *, liveness=True, only=()):
        """`only` has words, one of which must be in a step's name."""
        allowed = [each for each in self.steps if not only or any(word in each.__name__ for word in only)]
        for _ in range(steps):
            self.chance.choice(allowed)(self)
            self.check(liveness)
        if liveness:
            self.check_that_an_honest_quorum_signs()
        self.totals.update(histories=1, steps=steps, signatures=self.world.checker.count)

    def check(self, liveness):
        self.adversary.check_has_no_quorum()
        if liveness:
            assert len(self.world.granting_sets()) <= 1
            for token in self.world.tokens:
                now = {mark.descriptor.id: mark.mark for mark in token.info.keys}
                assert all(
                    now.get(key, -1) >= mark for key, mark in self.marks.get(token.identity, {}).items()
                )
                self.marks[token.identity] = now

    def check_that_an_honest_quorum_signs(self):
        """The tokens alone bring the key back. Only a key of 32 leaves may have been used up by its holders."""
        signer, tokens = self.world.rescue(self.usable_tokens())
        with contextlib.suppress(*([] if self.levels == "10/1" else [KeyExhausted])):
            assert signer.unlock(tokens, 1, keys=("default",), lenient=True).state == "done"
            signer.sign()

    @contextlib.contextmanager
    def turn(self, trouble=0.2):
        """A signer to act on. Now and then some disk loses power, or fails a write, partway through."""
        world, chance = self.world, self.chance
        signer = chance.choice(world.signers)
        world.now += chance.choice([0, 0, 5, -5])
        if chance.random() < trouble:
            world.power.fail_after(
                chance.randrange(chance.choice([30, 200])), chance.choice([None, None, errno.EIO])
            )
        with world.surviving(chance.randrange(4)):
            yield signer
        self.backups.append(signer.disk.snapshot())
        if signer.keyring and "default" in signer.keyring.by_name:
            self.explained = max(self.explained, signer.key().floor)

    def usable_tokens(self):
        """As the runbook says: a token whose mark no log explains is left out."""
        tokens, suspect = list(self.world.tokens), self.adversary.token
        if (
            suspect
            and self.levels == "10/1"
            and any(mark.mark > self.explained + 64 for mark in suspect.info.keys)
        ):
            tokens.remove(suspect)
        return tokens

    def some_tokens(self):
        """Usually those that hold a share, in any order; sometimes too few, which leaves a ceremony open."""
        tokens = [token for token in self.usable_tokens() if token.info.has_pin]
        self.chance.shuffle(tokens)
        return tokens if self.chance.random() < 0.75 else tokens[: self.chance.randint(0, len(tokens))]

    def can_be_spared(self, token):
        """Any N-M+1 holders can destroy a key, so the dishonest one harms their token only where that is two."""
        return token and all(each.share_set.shares > each.share_set.witnesses for each in token.info.records)

    def make_way(self, signer):
        if self.chance.random() < 0.8:
            signer.cancel()

    def sign_some(self, signer):
        for name in list(signer.keyring.by_name) if signer.keyring else ():
            with contextlib.suppress(LeafsignError):
                for _ in range(self.chance.choice([1, 1, 2, 3, 34 if "," in self.levels else 1])):
                    signer.sign(name, busy=self.chance.random() < 0.3, count=self.chance.choice([1, 1, 1, 2]))

    def count(self, name, ceremony):
        self.totals[name] += ceremony.state == "done"

    @step(4)
    def unlock_by_any_quorum_and_sign(self):
        with self.turn() as signer:
            self.make_way(signer)
            signatures, skip = self.chance.choice([1, 2, 3, None, 34]), self.chance.random() < 0.85
            self.count(
                "unlocks", signer.unlock(self.some_tokens(), signatures, accept_skip=skip, lenient=True)
            )
            self.sign_some(signer)

    @step(2)
    def sign(self):
        with self.turn() as signer:
            self.sign_some(signer)

    @step(2)
    def lose_a_reply_or_hold_it_back(self):
        with self.turn(trouble=0) as signer:
            ceremony = signer.ceremony or signer.open(Proposal("unlock", signatures=2))
            steps = signer.steps(ceremony, self.chance.choice(self.usable_tokens()), new=False)
            self.paused.append((signer, signer.service, steps))
            list(itertools.islice(steps, self.chance.randint(1, 5)))

    @step(2)
    def deliver_late_replies_or_abandon(self):
        with self.turn() as signer:
            while self.paused:
                owner, service, steps = self.paused.pop(self.chance.randrange(len(self.paused)))
                if owner.service is service:
                    list(steps)
            self.make_way(signer)

    @step(2)
    def crash(self):
        if self.chance.random() < 0.3:
            self.world.blackout(self.chance.randrange(4))
        else:
            signer = self.chance.choice(self.world.signers)
            signer.boot(signer.disk.snapshot())

    @step(2)
    def restore_any_earlier_disk_of_either_signer(self):
        with self.turn(trouble=0) as signer:
            if not self.minority:
                signer.boot(self.chance.choice(self.backups))
            self.count("unlocks", signer.unlock(self.some_tokens(), 2, lenient=True))
            self.sign_some(signer)

    @step(3)
    def wipe_and_recover(self):
        with self.turn() as signer:
            if self.chance.random() < 0.7:
                signer.boot(None)
            self.make_way(signer)
            skip = self.chance.random() < 0.85
            self.count("recoveries", signer.recover(self.some_tokens(), accept_skip=skip, lenient=True))

    @step(1)
    def create_a_key(self):
        with self.turn() as signer:
            self.make_way(signer)
            signer.create("second", self.some_tokens(), lenient=True)

    def import_a_key_under_any_name(self):
        with self.turn() as signer:
            self.make_way(signer)
            name, first_leaf = self.chance.choice(["rom", "rom", "boot"]), self.chance.choice([3, 3, 4, 9])
            self.count("imports", signer.import_key(name, self.some_tokens(), first_leaf, lenient=True))
            signer.unlock(self.some_tokens(), 2, lenient=True)
            self.sign_some(signer)

    def a_new_set(self):
        threshold, shares = self.chance.choice(self.quorums)
        tokens = [each for each in self.usable_tokens() if threshold > 1 or each is not self.adversary.token]
        return threshold, self.chance.sample(tokens, min(shares, len(tokens)))

    @step(1)
    def reshare(self):
        with self.turn(trouble=0.5) as signer:
            self.make_way(signer)
            threshold, new = self.a_new_set()
            ceremony = signer.reshare(threshold, self.some_tokens(), new, lenient=True)
            self.count("reshares", ceremony)
            self.count(
                "reshares to a minority" if 2 * threshold <= len(new) else "reshares to a majority", ceremony
            )

    @step(1)
    def reshare_until_the_deadline(self):
        """Holders come one by one, and stop somewhere after the shares are staged. Then whoever can, signs."""
        with self.turn(trouble=0) as signer:
            signer.cancel()
            threshold, new = self.a_new_set()
            visits = self.chance.randint(1, 6)
            ceremony = signer.reshare(threshold, (), new[:-1], len(new))
            for token in 5 * [new[-1], *self.usable_tokens()]:
                if ceremony.state != "open" or (ceremony.standing().number > 3 and visits <= 0):
                    break
                late = ceremony.standing().number > 3
                visits -= late and "not needed" not in signer.present(
                    ceremony, token, new=token in new, accept_skip=True
                )
                if not late:
                    signer.present(ceremony, token, new=token in new, accept_skip=True)
            self.totals["interrupted reshares"] += ceremony.state == "open" and ceremony.standing().number > 3
            signer.cancel()
            tokens = sorted(self.some_tokens(), key=lambda token: bool(token.info.staged))
            signer.unlock(tokens, 1, lenient=True)
            self.sign_some(signer)

    @step(1)
    def lose_the_disk_and_finish_a_reshare_from_its_old_tokens(self):
        old = [token for token in self.usable_tokens() if token.info.retired and token.info.in_force]
        with self.turn(trouble=0) as signer:
            if not old:
                return self.sign_some(signer)
            old_set, new_set = old[0].info.share.share_set, old[0].info.retired.successor
            old += [
                token
                for token in self.usable_tokens()
                if token.info.record_in(old_set.id) and token not in old
            ]
            signer.boot(None)
            signer.recover(old, lenient=True)
            # Those that have not been put in force come first: they know nothing of what the others granted.
            new = [token for token in self.usable_tokens() if token.info.record_in(new_set.id)]
            new.sort(key=lambda token: not token.info.staged)
            new = new[: self.chance.randint(new_set.threshold, new_set.shares)]
            self.count(
                "finished reshares",
                signer.reshare(new_set.threshold, old + new, (), new_set.shares, lenient=True),
            )
            signer.unlock(new, 1, lenient=True)
            self.sign_some(signer)

    @step(1)
    def stranger_joins_what_is_open(self):
        with self.turn(trouble=0) as signer:
            if self.chance.random() < 0.5:
                signer.cancel()
                threshold, new = self.a_new_set()
                signer.reshare(threshold, (), new[:-1], len(new))
            self.adversary.join_what_is_open(signer, self.chance)
            if signer.ceremony:
                signer.command(None, self.some_tokens(), lenient=True)
            self.totals["attacks"] += 1

    @step(1)
    def stranger_proposes_and_holders_run_their_commands(self):
        with self.turn(trouble=0) as signer:
            try:
                proposal = self.adversary.propose(signer, self.chance)
                self.totals["attacks"] += 1
                own = [None, Proposal("unlock"), proposal if proposal.new_set else None]
                new = self.usable_tokens()[-1:] if proposal.new_set else ()
                signer.command(
                    self.chance.choice(own), self.some_tokens(), new, accept_skip=False, lenient=True
                )
            finally:
                signer.cancel()

    @step(1)
    def stranger_poses_as_the_signer(self):
        with self.turn(trouble=0) as signer:
            if signer.keyring:
                self.adversary.pose_as_the_signer(signer, self.some_tokens(), self.chance)
                self.totals["attacks"] += 1

    @step(2)
    def dishonest_holder_sends_raw_requests(self):
        with self.turn(trouble=0):
            if self.adversary.token:
                self.adversary.send_raw_requests(self.chance)
                self.totals["attacks"] += 1

    @step(1)
    def dishonest_holder_wastes_what_one_holder_can(self):
        token = self.adversary.token
        with self.turn(trouble=0) as signer:
            share_set = signer.keyring and signer.keyring.share_set
            if self.can_be_spared(token) and share_set and share_set.threshold > 1:
                if self.chance.random() < 0.15:
                    token.converse().raw(m.Reset())
                else:
                    before = signer.key()
                    self.adversary.unlock_alone(signer, self.chance)
                    lost = before.wasted + signer.key().floor - before.floor
                    assert signer.keyring.share_set != share_set or lost <= max(
                        before.wasted, before.descriptor.sixteenth
                    ), "one holder cost the others over a sixteenth"
                self.totals["attacks"] += 1

    @step(1)
    def dishonest_holder_brings_a_counterfeit(self):
        with self.turn(trouble=0) as signer:
            if self.adversary.token:
                signer.cancel()
                others = [token for token in self.some_tokens() if token is not self.adversary.token]
                others.sort(key=lambda token: sum(mark.mark for mark in token.info.keys))
                tokens = [self.adversary.counterfeit(self.chance), *others]
                if self.chance.random() < 0.5:
                    signer.boot(None)
                    signer.recover(tokens, lenient=True)
                signer.unlock(tokens, 1, lenient=True)
                self.sign_some(signer)
                self.totals["attacks"] += 1


def explore(seeds, minorities=0.3, imports=0, **options):
    """One history for each seed, of 11 to 20 steps. The seed fixes the steps; keys and nonces are fresh.

    `imports` is the weight of a step that imports a key.
    """
    totals, references = collections.Counter(), ByReference()
    with quick_crypto():
        for seed in seeds:
            history = History(seed, totals, minorities, imports)
            references.records.clear()
            with references.in_use():
                try:
                    history.run(history.chance.randint(11, 20), **options)
                except BaseException as error:
                    error.add_note(f"in the history with seed {seed}")
                    raise
    return totals
