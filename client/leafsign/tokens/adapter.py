"""A token of protocol 1, made to look like one of protocol 2.

The checks that a new token makes for itself are made here, in the holder's command. So they protect an honest
holder from the signer, but nobody from the holder, and the share passes through this process.
"""

from dataclasses import dataclass, field, replace

from leafsign.tokens.port import Port
from leafsign_core.custody import Handover, unseal_share
from leafsign_core.keyring import Mark, commitment
from leafsign_core.link import channel, kem, v1
from leafsign_core.link import messages as m
from leafsign_core.link.gate import Gate

LACKS = (
    "speaks protocol 1: its share passes through this command, its PIN can lower its marks, and it remembers "
    "no signer or revocation; upgrade its `leafsign-token`"
)


# The requests that protocol 1 words differently. A class's name is its name on the line.


@dataclass(frozen=True)
class Stage(m.Request):
    seat: v1.Seat
    share: bytes = field(repr=False)


@dataclass(frozen=True)
class Activate(m.Request):
    set_id: bytes
    keys: tuple[Mark, ...]


@dataclass(frozen=True)
class Reserve(m.Request):
    reply = m.Grants
    set_id: bytes
    nonce: bytes
    wants: tuple[m.Wanted, ...]


@dataclass(frozen=True)
class Retire(m.Request):
    set_id: bytes
    retirement: v1.Retirement


@dataclass(frozen=True)
class Erase(m.Request):
    set_id: bytes


class Adapter(Gate):
    info: m.Info
    anchor = ""

    def __init__(self, port: Port, offer: bytes) -> None:
        self._port, key = port, kem.PrivateKey(kem.new_seed())
        self.identity_key, self.adapter_key = channel.offered_keys(offer)[0], key.public
        super().__init__(kem.identity_of(self.identity_key), key)
        self._connect(offer)

    @property
    def greeting(self) -> m.Greeting:
        return m.Greeting(self.info, m.Limits(revocations=0))

    def ask(self, request: m.Request, expected: type[m.R]) -> m.R:
        return m.expect(self.handle(request), expected)

    def attest(self, challenge: bytes) -> v1.Attestation:
        offer = self._port.hello()
        keys = v1.challenge_packet(offer, challenge, self.adapter_key)
        attestation = v1.Attestation(offer, keys, self._port.exchange(keys))
        self._connect(self._port.hello())
        return attestation

    def carry_out(self, request: m.Request, nonce: bytes) -> m.Reply:
        match request:
            case m.Reserve(set_id, wanted):
                return self._send(Reserve(set_id, nonce, wanted), m.Grants)
            case m.Stage(record, sealed):
                self._send(Stage(v1.Seat.of(record), sealed), m.Done)
                others = (each for each in self.info.staged if each.share_set != record.share_set)
                self.info = replace(self.info, has_pin=True, staged=(*others, record))
                return self._send(m.ReadShare(record.share_set.id), m.Share)
            case m.Activate(handover):
                return self._activate(handover)
            case m.Retire(set_id, retirement):
                return self._send(Retire(set_id, v1.Retirement.of(retirement)), m.Done)
            case m.Erase() if self.info.share:
                return self._send(Erase(self.info.share.share_set.id), m.Done)
            case m.Revoke():
                raise m.Refused("full")
        return self._send(request, request.reply)

    def _activate(self, handover: Handover) -> m.Done:
        set_id = handover.share_set.id
        record = self.info.record_in(set_id)
        if record is None or record not in self.info.staged:
            raise m.Refused("wrong-set")
        share = unseal_share(
            handover.seal, record.holder.index, self._send(m.ReadShare(set_id), m.Share).share
        )
        m.need(commitment(share) == record.commitment, "wrong-set")
        self._send(Stage(v1.Seat.of(record, handover), share), m.Done)
        self._send(Activate(set_id, handover.keys), m.Done)
        self.info = replace(self.info, share=record, erased=False, staged=(), retired=None)
        return m.Done()

    def _connect(self, offer: bytes) -> None:
        host = channel.Host(offer, v1.CONTEXT)
        m.need(host.identity_key == self.identity_key, "malformed")
        self._cipher = host.cipher
        self.info = channel.read_reply(host.cipher, self._port.exchange(host.keys), v1.Info).upgraded(
            self.identity
        )

    def _send(self, request: m.Request, expected: type[m.R]) -> m.R:
        """The token's own refusal is raised in the command, as any trouble with its port is."""
        return channel.read_reply(self._cipher, self._port.exchange(self._cipher.seal(request)), expected)
