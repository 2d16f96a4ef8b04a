"""Signers and tokens in one process: the real service, store and token rules, on simulated disks.

Left out, for speed and because other tests cover them: sockets, the serial line and its encryption, the
cost of a PIN, locked pages, and the signature on audit checkpoints.
"""

import contextlib
import ctypes
import functools
import hashlib
import itertools
from concurrent.futures import Executor, Future
from unittest import mock

from leafsign_core import keyring
from leafsign_core.errors import LeafsignError, TokenError
from leafsign_core.link import messages as m
from leafsign_core.memory import Secret
from leafsign_core.storage import Folder
from leafsign_core.terms import KeyTerms, SetTerms, Terms
from leafsign_token.flash import Flash, PinKey
from leafsign_token.session import Session
from leafsignd.ceremonies.visits import AskPin, Visitor
from leafsignd.config import Config, Limits
from leafsignd.desk import Visit
from leafsignd.policy import Caller
from leafsignd.service import Service
from support.checker import Checker
from support.disk import Disk, Power, PowerCut

CALLER = Caller(0)
CONFIG = Config(limits=Limits(audit_file_bytes=256 << 10))


class _QuickAuditKey:
    public = b"quick"

    def __init__(self, seed): ...
    def wipe(self): ...
    def sign(self, message):
        return b""


def _unlocked_page(secret, size):
    secret._address = (ctypes.c_char * size)()
    secret.view = memoryview(secret._address).cast("B")


_known_pin_key = functools.lru_cache(PinKey)


def _pin_key(pin, stretch=None):
    return _known_pin_key(pin, stretch) if stretch else PinKey(pin)


@contextlib.contextmanager
def quick_crypto():
    with (
        mock.patch.multiple("leafsign_token.flash", MEMORY_KIB=8, PASSES=1),
        mock.patch("leafsignd.master.AuditKey", _QuickAuditKey),
        mock.patch.object(Secret, "__init__", _unlocked_page),
        mock.patch("leafsign_core.keyring._share_key", functools.lru_cache(keyring._share_key)),
        mock.patch("leafsign_token.session.PinKey", _pin_key),
    ):
        yield


class _OnDemand(Future):
    """A spare tree that is built only if it is used."""

    def __init__(self, job):
        super().__init__()
        self.result = functools.cache(job)

    def done(self):
        return True


class Builders(Executor):
    def submit(self, function, *arguments):
        return _OnDemand(functools.partial(function, *arguments))


class Token:
    def __init__(self, world, files=None):
        self.world = world
        self.boot(files)

    def boot(self, files):
        self.disk = Disk(files, self.world.power)
        self.flash = Flash(Folder(self.disk, "/token"), "flash")
        self.identity = hashlib.sha256(self.flash.contents.identity_seed).digest()
        self.session = None

    @property
    def info(self):
        return self.flash.contents.info


class Signer:
    def __init__(self, world, files=None):
        self.world = world
        self.boot(files)

    def boot(self, files):
        self.disk = Disk(files, self.world.power)
        self.service = Service(Folder(self.disk, "/state"), CONFIG, self.world.clock, Builders())

    def open(self, terms, backup=()):
        with self.service.guard():
            return self.service.open_ceremony(terms, CALLER, backup)

    def steps(self, sitting, token, new=False, accept_skip=True):
        """One visit. It pauses each time that the token has acted and its reply is on the way."""
        session = token.session = Session(token.flash)
        visit = Visit(sitting, Visitor(token.identity, session.info, new, None, accept_skip))
        with self.service.guard():
            step = visit.advance()
        while not isinstance(step, str):
            if token.session is not session:
                raise TokenError("the token has been presented elsewhere")
            answer = "1234" if isinstance(step, AskPin) else session.handle(step)
            yield
            if isinstance(answer, m.Refusal):
                raise answer.error()
            with self.service.guard():
                step = visit.advance(answer)
        if sitting.state == "open" and not sitting.ceremony.missing():
            self._finish(sitting)
        return step

    def _finish(self, sitting):
        sitting.state = "building"
        try:
            with self.service.guard():
                sitting.ceremony.prepare()
                sitting.ceremony.build()
                self.service.commit_ceremony(sitting)
        except LeafsignError as error:
            self.service.desk.end("failed", error)
            raise

    def present(self, sitting, token, **choices):
        steps = self.steps(sitting, token, **choices)
        while True:
            try:
                next(steps)
            except StopIteration as done:
                return done.value

    def ceremony(self, terms, tokens, new=(), accept_skip=True, lenient=False):
        """As the command does it. `lenient` passes over a refused token, as its holder would."""
        sitting = self.open(terms)
        for _ in range(24):
            before = sitting.ceremony.round
            for token in dict.fromkeys((*tokens, *new)):
                if sitting.state == "open":
                    with contextlib.suppress(*([TokenError] if lenient else [])):
                        self.present(sitting, token, new=token in new, accept_skip=accept_skip)
            if sitting.state != "open" or sitting.ceremony.round == before:
                return sitting
        raise AssertionError("the ceremony goes round in circles")

    def unlock(self, tokens, signatures=None, **options):
        return self.ceremony(Terms("unlock", signatures=signatures), tokens, **options)

    def recover(self, tokens, **options):
        return self.ceremony(Terms("recover"), tokens, **options)

    def reshare(self, threshold, tokens, new, shares=None, **options):
        return self.ceremony(
            Terms("reshare", SetTerms(threshold, shares or len(new), True)), tokens, new, **options
        )

    def create(self, name, tokens, levels="5/2", **options):
        return self.ceremony(
            Terms("key create", new_key=KeyTerms(name, "sha256-192", levels, "hss")), tokens, **options
        )

    def key(self, name="default"):
        return self.service.store.require().named(name)

    def sign(self, name="default", busy=False):
        """The steps of the signing route. Returns the leaf at each level."""
        service, message = self.service, next(self.world.messages).to_bytes(8)
        with service.guard():
            key = self.key(name)
            signer, leaf = service.take_leaf(key, CALLER, busy=busy)
            facts = {"key": name, "key_id": key.id.hex()}
            signature = service.sign(signer, leaf, [leaf.digest([message])], CALLER, facts)
            service.log.flush()
        return self.world.checker.add(key.public_key, message, signature)


class World:
    def __init__(self, tokens=3, signers=1, image=None):
        self.power, self.checker, self.messages = Power(), Checker(), itertools.count()
        self.now = 1_800_000_000.0
        token_files, signer_files = image or ([None] * tokens, [None] * signers)
        self.tokens = [Token(self, files) for files in token_files]
        self.signers = [Signer(self, files) for files in signer_files]
        self.signer = self.signers[0]

    def clock(self):
        return self.now

    def image(self):
        return [each.disk.snapshot() for each in self.tokens], [each.disk.snapshot() for each in self.signers]

    def init(self, threshold=2, shares=3, levels="10/2"):
        terms = Terms(
            "init", SetTerms(threshold, shares, True), KeyTerms("default", "sha256-192", levels, "hss")
        )
        assert self.signer.ceremony(terms, self.tokens[:shares]).state == "done"
        return self

    def blackout(self, seed):
        """Every machine loses power at once, and comes back."""
        self.power.cut_at = None
        for each in (*self.tokens, *self.signers):
            each.boot(each.disk.after_power_cut(seed))

    @contextlib.contextmanager
    def surviving(self, seed):
        """Only the machine whose operation was cut loses power."""
        with contextlib.suppress(PowerCut, LeafsignError):
            yield
        self.power.cut_at = None
        for each in (*self.tokens, *self.signers):
            if each.disk.dead:
                each.boot(each.disk.after_power_cut(seed))

    def granting_sets(self):
        """The sets that could give a lease right now."""
        seats = [t.info.seat for t in self.tokens if t.info.seat and not (t.info.retired or t.info.erased)]
        sets = [seat.share_set for seat in seats]
        return {each.id for each in sets if sum(other.id == each.id for other in sets) >= each.threshold}

    def rescue(self):
        """What the runbook says for the worst case: an empty disk, all tokens, and any reshare finished."""
        signer = Signer(self)
        assert signer.recover(self.tokens, lenient=True).state == "done"
        current = signer.service.store.keyring.share_set
        # A recovery can end before it meets a token of a later set; the next ceremony then learns of it.
        in_force = max(
            (t.info.seat.share_set for t in self.tokens if t.info.seat), key=lambda each: each.serial
        )
        tokens = sorted(self.tokens, key=lambda t: not (t.info.seat and t.info.seat.share_set == in_force))
        if current != in_force:
            assert signer.recover(tokens, lenient=True).state == "done"
        retired = [t.info.retired for t in tokens if t.info.retired and t.info.seat.share_set == in_force]
        if retired:
            latest = max(retired, key=lambda each: each.ballot)
            tokens.sort(key=lambda t: t.info.retired != latest)
            new_set = latest.successor
            assert signer.reshare(new_set.threshold, tokens, (), new_set.shares, lenient=True).state == "done"
        return signer, tokens
