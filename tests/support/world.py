"""Signers, tokens and holders' commands in one process: the real rules of each, on simulated disks.

Left out, for speed and because other tests cover them: sockets, and the serial line with its encryption.
Use it inside `quick.quick_crypto`.
"""

import contextlib
import functools
import itertools
from concurrent.futures import Executor, Future
from hashlib import sha256

from leafsign.ceremony.approval import Intent
from leafsign.ceremony.participant import Participant, Slot
from leafsign_core.admin import Answer, Arrival, Opening, seal_secrets
from leafsign_core.errors import LeafsignError, TokenError
from leafsign_core.keyring import Descriptor, Imported
from leafsign_core.link import messages as m
from leafsign_core.lms.params import Params
from leafsign_core.lms.tree import Tree
from leafsign_core.storage import Folder
from leafsign_core.terms import NewKey, NewSet, Proposal
from leafsign_token.flash import Flash
from leafsign_token.session import Session
from leafsignd.boundary.signing import Message, Order
from leafsignd.ceremony.conductor import Conductor
from leafsignd.config import Config, Limits
from leafsignd.keeper import identity
from leafsignd.keeper.admin import Admin
from leafsignd.keeper.service import Service
from leafsignd.policy import Caller
from support.checker import Checker
from support.disk import Disk, Power, PowerCut
from support.person import Nobody

CALLER = Caller(0)
CONFIG = Config(limits=Limits(audit_file_bytes=256 << 10))
PIN = "1234"
OLD_SEED = bytes(range(100, 124))


@functools.cache
def old_tree(seed=OLD_SEED):
    """The key of another tool."""
    return Tree.build(Params.parse("5/2", "sha256-192").top, b"I of an old tool", seed)


class _OnDemand(Future):
    """A tree that is built only if it is used."""

    def __init__(self, job):
        super().__init__()
        self._job, self._made = job, None

    def result(self):
        self._made = self._made or self._job()
        return self._made

    def done(self):
        return True


class Builders(Executor):
    def submit(self, function, *arguments):
        return _OnDemand(functools.partial(function, *arguments))


class _CeremonyProcess:
    """In place of a process: its requests are calls."""

    def __init__(self, clock, keeper):
        self.requests = Conductor(keeper, clock, lambda build, _: _OnDemand(build))

    def stop(self): ...


def inside(ceremony):
    """What is in the ceremony's process."""
    return ceremony and ceremony.process.requests.ceremony


class Token:
    def __init__(self, world, files=None):
        self.world, self.limits = world, m.Limits()
        self.boot(files)

    def boot(self, files):
        self.disk = Disk(files, self.world.power)
        self.flash = Flash(Folder(self.disk, "/token"), "flash")
        self.session = None

    @property
    def info(self):
        return self.flash.contents.info

    @property
    def identity(self):
        return self.flash.key.identity

    def converse(self):
        return Conversation(self)


class Conversation:
    adapter_key = b""

    def __init__(self, token):
        if token.session and token.session._broken:
            token.flash.reload()
        self._token, self.info = token, token.info
        self.identity, self.identity_key = token.identity, token.flash.key.public
        self._session = token.session = Session(token.flash, token.limits)

    def raw(self, request):
        if self._token.session is not self._session:
            raise TokenError("the token has been presented elsewhere")
        return self._session.handle(request)

    def ask(self, request, expected):
        return m.expect(self.raw(request), expected)


class _Ports:
    """A slot's path is its token."""

    last = None

    def open(self, token): ...

    def converse(self, token):
        self.last = token
        return token.converse()

    def features(self, token, talk):
        return talk, talk.ask(m.ListFeatures(), m.Features).names


class Socket:
    """A signer's admin socket, as one Unix user has it. A ceremony is built and committed at once."""

    def __init__(self, signer, caller=CALLER):
        self._service, self._admin, self._caller = signer.service, signer.admin, caller

    def _call(self, name, *arguments, **options):
        with self._service.guard():
            return getattr(self._admin, name)(self._caller, *arguments, **options)

    def __getattr__(self, name):
        return functools.partial(self._call, name)

    def may_be_a_relay(self):
        return False

    def answer(self, visit, answer):
        ceremony, step = self._call("answer", visit, answer)
        if ceremony.state == "building":
            try:
                with self._service.guard():
                    with self._service.ceremonies.asking(ceremony) as process:
                        process.build()
                    self._service.commit_ceremony(ceremony)
            except LeafsignError as error:
                self._service.ceremonies.end("failed", error)
                raise
        return step


class Signer:
    def __init__(self, world, files=None):
        self.world = world
        self.boot(files)

    def boot(self, files):
        self.disk = Disk(files)
        folder = Folder(self.disk, "/state")
        clock, start = self.world.clock, functools.partial(_CeremonyProcess, self.world.clock)
        self.service = Service(folder, identity.load(folder, identity.NAME), CONFIG, clock, Builders(), start)
        self.admin, self.disk.power = Admin(self.service), self.world.power  # A boot itself is never cut.

    @property
    def keyring(self):
        return self.service.stored.keyring

    @property
    def ceremony(self):
        return inside(self.service.ceremonies.current)

    def open(self, proposal, backup=(), caller=CALLER):
        with self.service.guard():
            sealed = seal_secrets(self.admin.sealing_keys(caller), backup) if backup else b""
            return inside(self.service.open_ceremony(Opening(proposal, sealed), caller))

    def cancel(self):
        self.service.ceremonies.end("cancelled")

    def steps(self, ceremony, token, caller=CALLER, code="", **choices):
        """One visit, by a holder who approves anything. It pauses whenever a token's reply is on the way."""
        socket, talk = Socket(self, caller), token.converse()
        step = socket.arrive(
            ceremony.id,
            Arrival(talk.identity_key, **{"new": False, "features": Session.features, **choices}).with_code(
                code
            ),
        )
        while step.action != "done":
            packet = b""
            if step.action == "relay":
                packet = talk.ask(m.Relay(step.packet), m.Relayed).packet
                yield
            elif step.action == "approve":
                talk.ask(m.Propose(step.view.terms), m.Verdict)
                talk.ask(m.Login(PIN), m.Done)
            step = socket.answer(step.visit, Answer(packet))
        return step.text

    def present(self, ceremony, token, **choices):
        steps = self.steps(ceremony, token, **choices)
        while True:
            try:
                next(steps)
            except StopIteration as done:
                return done.value

    def command(self, proposal, tokens, new=(), accept_skip=True, lenient=False, socket=None, backup=()):
        """The holders' command; `join` if there is no proposal. `lenient` leaves out a token that is refused."""
        left, ports = list(dict.fromkeys((*tokens, *new))), _Ports()
        while True:
            slots = [Slot(token, PIN, token in new if proposal or new else None) for token in left]
            intent, admin = Intent(proposal, accept_skip), socket or Socket(self)
            participant = Participant(admin, ports, Nobody(), intent, slots.copy)
            try:
                participant.open(backup) if proposal else participant.join(admin.recent()[-1])
                return inside(self.service.ceremonies.recent[-1])
            except TokenError:
                if not lenient or ports.last not in left:
                    raise
                left.remove(ports.last)

    def unlock(self, tokens, signatures=None, keys=(), **options):
        return self.command(Proposal("unlock", keys=keys, signatures=signatures), tokens, **options)

    def recover(self, tokens, **options):
        return self.command(Proposal("recover"), tokens, **options)

    def reshare(self, threshold, tokens, new, shares=None, **options):
        proposal = Proposal("reshare", NewSet(threshold, shares or len(new), True))
        return self.command(proposal, tokens, new, **options)

    def create(self, name, tokens, levels="5/2", **options):
        proposal = Proposal("key create", new_key=NewKey(name, "sha256-192", levels, "hss"))
        return self.command(proposal, tokens, **options)

    def import_key(self, name, tokens, first_leaf=3, seed=OLD_SEED, tree=None, **options):
        tree = tree or old_tree()
        descriptor = Descriptor(name, "sha256-192", "5/2", "hss", tree.I, Imported(tree.root, first_leaf))
        proposal = Proposal("key import", imported=descriptor)
        return self.command(proposal, tokens, backup=(seed, tree.cache), **options)

    def key(self, name="default"):
        return self.service.stored.require().named(name)

    def order(self, name="default", **fields):
        return Order(CALLER, name, self.key(name).id, "hss", **fields)

    def sign(self, name="default", busy=False, count=1, **fields):
        """The steps of `keeper.signing`, for up to `count` messages. Returns the last one's leaf at each level."""
        service, order = self.service, self.order(name, **fields)
        with service.guard():
            leaves = service.take(order, count, busy=busy)
            messages = [next(self.world.messages).to_bytes(8) for _ in range(leaves.count)]
            signatures = leaves.sign(messages)
            entries = [(order, at, Message(sha256(each).digest(), 8)) for at, each in enumerate(messages)]
            service.record(leaves, entries, signatures)
            service.log.flush()
        add = functools.partial(self.world.checker.add, self.key(name).public_key)
        return list(map(add, messages, signatures))[-1]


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
        proposal = Proposal(
            "init", NewSet(threshold, shares, True), NewKey("default", "sha256-192", levels, "hss")
        )
        assert self.signer.command(proposal, self.tokens[:shares]).state == "done"
        return self

    def old_tool_signs(self, *leaves):
        self.checker.signed |= {(old_tree().I, q): "the old tool's" for q in leaves}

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
        sets = [t.info.in_force.share_set for t in self.tokens if t.info.in_force and not t.info.retired]
        return {each.id for each in sets if sum(other.id == each.id for other in sets) >= each.threshold}

    def rescue(self, tokens=None):
        """What the runbook says for the worst case: an empty disk, all tokens, and any reshare finished."""
        signer, tokens = Signer(self), [token for token in tokens or self.tokens if token.info.has_pin]
        latest = max(
            (t.info.in_force.share_set for t in tokens if t.info.in_force), key=lambda each: each.serial
        )
        # A recovery can end before it meets a token of a later set, so those come first.
        in_force = [t for t in tokens if t.info.in_force and t.info.in_force.share_set == latest]
        tokens = [*in_force, *(token for token in tokens if token not in in_force)]
        assert signer.recover(tokens, lenient=True).state == "done"
        if retired := [token.info.retired for token in in_force if token.info.retired]:
            last = max(retired, key=lambda each: each.ballot)
            tokens.sort(key=lambda token: token.info.retired != last)
            new_set = last.successor
            assert signer.reshare(new_set.threshold, tokens, (), new_set.shares, lenient=True).state == "done"
        return signer, tokens
