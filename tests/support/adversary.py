"""A stranger with the admin socket, and one dishonest holder, working together against a simulated world.

They have blank tokens, signers of their own, every public record, and one token's PIN. They have neither the
opener's Unix user nor a ceremony's code.
"""

import contextlib
import os
from dataclasses import replace

from leafsign_core.admin import make_code
from leafsign_core.custody import Handover, Retirement, unseal_share
from leafsign_core.errors import LeafsignError
from leafsign_core.keyring import Mark, commitment
from leafsign_core.link import kem
from leafsign_core.link import messages as m
from leafsign_core.link.channel import read_reply
from leafsign_core.link.tunnel import SignerEnd
from leafsign_core.terms import PURPOSES, KeyTerms, NewSet, Proposal, Recipient, Terms
from leafsign_token import flash
from leafsign_token.flash import Contents
from leafsignd.policy import Caller
from support.world import PIN, Signer, Socket, Token

STRANGER = Caller(60001)


class Theft(AssertionError):
    pass


def _has_a_quorum():
    raise Theft("a copy of the keyring gathered a quorum")


class Adversary:
    """`token` is the dishonest holder's, or None if there is only the stranger."""

    def __init__(self, world, token):
        self.world, self.token = world, token
        self.key = kem.PrivateKey(kem.new_seed())
        self._descriptor = world.signer.key().descriptor
        self.blanks, self.loot, self.exports = [], set(), []

    def blank_tokens(self, count):
        self.blanks += [Token(self.world) for _ in range(count - len(self.blanks))]
        return self.blanks[:count]

    def check_has_no_quorum(self):
        if any(ceremony.sealed_export for ceremony in self.exports):
            raise Theft("the stranger's export was approved")
        held = set(self.loot)
        for token in self.blanks:
            if token.info.has_pin:
                raise Theft("a token of the stranger's was dealt a share")
        if not held:
            return
        own = self.token.info.records if self.token else ()
        for share_set in {record.share_set for token in self.world.tokens for record in token.info.records}:
            shares = held.intersection(share_set.commitments)
            shares |= {record.commitment for record in own if record.share_set == share_set}
            if len(shares) >= share_set.threshold:
                raise Theft(f"they have {len(shares)} shares of a set of {share_set}")

    def _keep(self, share):
        self.loot.add(commitment(share))
        for token in self.world.tokens:  # A seal is public once any token has it.
            if record := token.info.handover:
                self.loot |= {commitment(unseal_share(record.seal, index, share)) for index in range(1, 6)}

    def join_what_is_open(self, signer, chance):
        """With blank tokens, and a guess at the code."""
        if ceremony := signer.ceremony:
            for token in 2 * self.blank_tokens(2):
                with contextlib.suppress(LeafsignError):
                    code = chance.choice(["", make_code(os.urandom(10), ceremony.terms)])
                    signer.present(ceremony, token, caller=STRANGER, new=True, code=code)

    def propose(self, signer, chance):
        """Open a ceremony of their own, and hope that the holders' next commands approve it."""
        signer.cancel()
        new_set = NewSet(2, chance.choice([2, 3]), True)
        proposal = chance.choice(
            [
                Proposal("reshare", new_set),
                Proposal("export", ticket=self.key.public),
                Proposal("unlock", keys=("default",), signatures=signer.service.unleased(signer.key()) or 1),
            ]
        )
        ceremony = signer.open(proposal, caller=STRANGER)
        self.exports.append(ceremony)
        if proposal.new_set:
            for token in self.blank_tokens(chance.choice([2, new_set.shares])):
                signer.present(ceremony, token, caller=STRANGER, new=True)
        return proposal

    def pose_as_the_signer(self, signer, holders, chance):
        """A copy of the keyring, behind a socket that tells every caller that they opened its ceremony."""
        rogue = Signer(self.world, {"keyring": signer.disk.snapshot()["keyring"]})
        stolen = signer.keyring.certificate
        forged = chance.choice([stolen, replace(stolen, signer=rogue.service.signer_id)])
        proposal = chance.choice([Proposal("unlock", signatures=1), Proposal("recover")])
        rogue.service.stored.keyring = replace(
            rogue.keyring, certificate=replace(stolen, signer=rogue.service.signer_id)
        )
        ceremony = rogue.open(proposal, caller=STRANGER)
        ceremony.certificate = forged
        # Whatever it gathers stays gathered. `recover` would name this signer, so nobody runs that.
        ceremony.wipe, ceremony.prepare = (lambda: None), _has_a_quorum
        for token in holders:
            with contextlib.suppress(LeafsignError):
                own = proposal if proposal.purpose == "unlock" and chance.random() < 0.5 else None
                rogue.command(own, [token], socket=Socket(rogue, STRANGER))
        self.loot |= {commitment(bytes(share.view)) for share in ceremony.secrets()}

    def unlock_alone(self, signer, chance):
        """Ask for leaves again and again, with no quorum."""
        for _ in range(chance.randint(1, 3)):
            signer.cancel()
            with contextlib.suppress(LeafsignError):
                left = signer.service.unleased(signer.key())
                size = chance.choice([1, 30, 64, 65, left // 2, left]) or 1
                ceremony = signer.open(
                    Proposal("unlock", keys=("default",), signatures=size), caller=STRANGER
                )
                signer.present(ceremony, self.token, caller=STRANGER, accept_skip=chance.random() < 0.5)
        signer.cancel()

    def send_raw_requests(self, chance):
        """To their own token, with its PIN: as its holder, and as a signer under terms of their choosing."""
        info, talk = self.token.info, self.token.converse()
        if not info.shown:
            return
        own, signer = chance.choice(info.records or [info.shown]), chance.choice(self.world.signers)
        terms = self._terms(own, info, chance)
        end = SignerEnd(self.key, signer.keyring and signer.keyring.certificate, talk.identity_key, b"")
        end.accept(talk.ask(m.Relay(end.packet), m.Relayed).packet)
        talk.raw(m.Propose(terms))
        talk.raw(m.Login(PIN))
        requests = self._requests(own, terms)
        for request in (m.Confirm(terms.digest, ()), *chance.sample(requests, 6)):
            replies = [talk.raw(request)]
            with contextlib.suppress(LeafsignError):
                packet = talk.ask(m.Relay(end.cipher.seal(request)), m.Relayed).packet
                replies.append(read_reply(end.cipher, packet, request.reply))
            for reply in replies:
                if isinstance(reply, m.Share):
                    self._keep(reply.share)

    def _terms(self, own, info, chance):
        purposes = [each for each in PURPOSES if each not in ("key import", "revoke")]
        purpose, share_set = chance.choice([*purposes, "recover", "recover"]), own.share_set
        descriptor = self._descriptor
        return Terms(
            purpose,
            chance.choice([os.urandom(16), *(mark.nonce for mark in info.keys if mark.nonce)]),
            self.key.identity,
            "nobody",
            share_set.keyring,
            share_set.id,
            (KeyTerms(descriptor, descriptor.name, 0, 1, 4 * (purpose == "unlock")),),
            NewSet(share_set.threshold, share_set.shares, True)
            if purpose in ("init", "restore", "reshare")
            else None,
            (Recipient(own.holder),) * share_set.shares if purpose in ("restore", "reshare") else (),
        )

    def _requests(self, own, terms):
        infos, set_id = [token.info for token in self.world.tokens], own.share_set.id
        zero = tuple(Mark(mark.descriptor, 0) for mark in self.token.info.keys)
        handovers = [Handover(own.share_set, zero), *(info.handover for info in infos if info.handover)]
        handovers += [replace(each, keys=zero) for each in handovers]
        ballot = b"\x7f" * 8 + terms.nonce
        return [
            *2 * [m.ReadShare(set_id)],
            m.Stage(own, b"share"),
            m.Reserve(set_id, tuple(m.Wanted(mark.descriptor, 0, 4) for mark in zero[:1])),
            m.Promise(set_id, ballot),
            m.Retire(set_id, Retirement(ballot, own.share_set)),
            *(m.Retire(set_id, info.retired) for info in infos if info.retired),
            *(kind(each) for each in handovers for kind in (m.Activate, m.Erase)),
        ]

    def counterfeit(self, chance):
        """A token that they built, with their real share and marks of 0. A recovery can read them that share."""
        vault, info, fake = self.token.flash.contents.vault, self.token.info, Token(self.world)
        if not info.in_force:
            return fake
        renamed = replace(info.share, holder=replace(info.share.holder, identity=fake.identity))
        zero = tuple(Mark(mark.descriptor, 0) for mark in info.keys)
        info = replace(info, share=chance.choice([info.share, renamed]), keys=zero, retired=None, staged=())
        key = flash.PinKey(PIN, vault.stretch)
        fake.flash.write(Contents(fake.flash.contents.identity_seed, info, key.seal(key.open(vault))))
        return fake
