"""Raw requests to a real token: the holder's end, the signer's end, and a keyring that will sign anything."""

import os
from dataclasses import replace
from functools import cache

from leafsign.tokens.conversation import converse
from leafsign_core.custody import Handover, Holder, Retirement, Revocation, ShareRecord
from leafsign_core.errors import TokenError
from leafsign_core.keyring import Descriptor, Imported, Mark, ShareSet, commitment
from leafsign_core.link import channel, frames, kem, pages
from leafsign_core.link import messages as m
from leafsign_core.link.tunnel import SignerEnd
from leafsign_core.memory import Secret
from leafsign_core.terms import KeyTerms, NewSet, Recipient, Terms
from leafsign_token.device import Device
from leafsignd.ceremony.master import Master
from support.disk import Disk
from support.swtpm import open_flash

PIN = "correct horse 42"
NONCE = b"this ceremony..."
KEY = Descriptor("boot", "sha256", "10/8", "hss", bytes(16))  # 1,024 leaves, so a sixteenth is 64.
OTHER_KEY = replace(KEY, name="spare")
IMPORTED_KEY = replace(KEY, name="rom", imported=Imported(bytes(32), 100))


@cache
def signer(name):
    return kem.PrivateKey(name.encode().ljust(kem.SEED_SIZE, b"."))


class Plugged:
    """A token in this process, on a simulated disk, that stands where a port does."""

    path, version = "the bench", frames.VERSION
    tpm = None

    def __init__(self, limits=None, files=None, tpm=None):
        self.disk = files if isinstance(files, Disk) else Disk(files)
        self.flash = open_flash(self.disk, "/token", "flash", tpm or self.tpm)
        self.device = Device(self.flash, limits or m.Limits())

    @property
    def info(self):
        """Read again from the disk."""
        self.flash.reload()
        return self.flash.contents.info

    @property
    def identity(self):
        return self.flash.key.identity

    def hello(self):
        return self.exchange(channel.HELLO)

    def exchange(self, packet):
        return pages.exchange(self._send, packet)

    def _send(self, page):
        heard = self.device.receive(frames.Frame(frames.TO_TOKEN, os.urandom(4), page).encode())
        (frame,) = frames.FrameReader().feed(heard)
        return frame.packet


def outcome(action, *arguments):
    """The reason that the token gave for refusing, or "ok" if it did not."""
    try:
        action(*arguments)
    except TokenError as error:
        return error.code.removeprefix("token-")
    return "ok"


class Visit:
    """One conversation, with the signer's tunnel opened if there is a signer."""

    def __init__(self, port, key=None, certificate=None):
        self.talk = converse(port)
        if key:
            self.tunnel = SignerEnd(key, certificate, self.talk.identity_key, b"")
            self.greeting = self.tunnel.accept(self.holder(m.Relay(self.tunnel.packet)).packet)

    def holder(self, request):
        return self.talk.ask(request, request.reply)

    def signer(self, request):
        relayed = self.holder(m.Relay(self.tunnel.cipher.seal(request)))
        return channel.read_reply(self.tunnel.cipher, relayed.packet, request.reply)

    def approve(self, terms, pin=PIN):
        self.verdict = self.holder(m.Propose(terms)).signer
        self.holder(m.Login(pin))
        self.signer(m.Confirm(terms.digest, ()))
        return self


class Dealt:
    """A set of 2 of 3 whose first share is for one token, and the records that go with it."""

    def __init__(self, master, identity, serial, line=0, threshold=2, shares=3):
        self.master, self.new_set = master, NewSet(threshold, shares, allow_minority=True)
        self.set, sealed = master.deal(threshold, shares, serial, line)
        self.id, self.sealed = self.set.id, bytes(sealed[0].view)
        others = (Holder(index, bytes([index]) * 32, f"holder {index}") for index in range(2, shares + 1))
        self.holders = (Holder(1, identity, "alice"), *others)

    def as_version_1(self):
        """The same, but unsealed and with nothing signed except the set."""
        self.sealed = os.urandom(85)
        commitments = (commitment(self.sealed), *self.set.commitments[1:])
        self.set = self.master.sign(
            ShareSet(self.set.keyring, self.set.serial, self.set.threshold, commitments, b"")
        )
        self.id = self.set.id
        return self

    @property
    def record(self):
        return self.master.sign(ShareRecord(self.set, self.holders[0]))

    @property
    def stage(self):
        return m.Stage(self.record, self.sealed)

    def handover(self, *marks):
        return self.master.sign(Handover(self.set, marks, self.master.seal(self.set)))

    def retirement(self, attempt=1, nonce=NONCE):
        return self.master.sign(Retirement(attempt.to_bytes(8) + nonce, self.set, self.holders))


class Keyring:
    """Whoever has a master seed. Its own signer is "home"."""

    def __init__(self, seed=bytes(32)):
        self.master = Master(Secret.of(seed))
        self.id, self._certificates = self.master.keyring_id, {}

    def certificate(self, name="home", line=0):
        if (name, line) not in self._certificates:
            self._certificates[name, line] = self.master.certify(signer(name).identity, line)
        return self._certificates[name, line]

    def revocation(self, name):
        return self.master.sign(Revocation(signer(name).identity[:8]))

    def deal(self, identity, serial, **options):
        return Dealt(self.master, identity, serial, **options)

    def terms(self, purpose, share_set, to=None, name="home", **fields):
        """`to` is the set that is dealt. An unlock leases 8 leaves of KEY from leaf 100."""
        usual = {
            "init": {"keys": (KeyTerms(KEY, KEY.name),)},
            "unlock": {"keys": (KeyTerms(KEY, KEY.name, 100, signatures=8),)},
            "key create": {"keys": (KeyTerms(OTHER_KEY, OTHER_KEY.name),)},
            "key import": {"keys": (KeyTerms(IMPORTED_KEY, IMPORTED_KEY.name, 100),)},
            "revoke": {"revoke": signer("lost").identity[:8]},
        }.get(purpose, {})
        if purpose in ("init", "restore", "reshare"):
            usual["new_set"] = to.new_set
        if purpose in ("restore", "reshare"):
            usual["recipients"] = tuple(map(Recipient, to.holders))
        return replace(
            Terms(purpose, NONCE, signer(name).identity, "olga", self.id, share_set.id, **usual), **fields
        )

    def visit(self, port, name="home"):
        return Visit(port, signer(name), self.certificate(name))

    def enrol(self, port, mark=100):
        """Put a first share in force on a blank token, with this mark on KEY."""
        visit = self.visit(port)
        dealt = self.deal(visit.talk.identity, 10)
        visit.approve(self.terms("init", dealt, dealt))
        visit.signer(dealt.stage)
        visit.signer(m.Activate(dealt.handover(Mark(KEY, mark))))
        return dealt
