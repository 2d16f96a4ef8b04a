"""The encrypted channel between a signer and a token. It runs through the holder's command, which cannot read it.

Each end encrypts a fresh secret to the other's identity key, and the channel's keys need both. So each knows
who is at the other end, and the command can neither see a share nor forge a grant.
"""

import os
from dataclasses import dataclass

from leafsign_core import codec
from leafsign_core.custody import Certificate
from leafsign_core.errors import BadInput
from leafsign_core.link import kem, v1
from leafsign_core.link.channel import Cipher, garbled, read_reply
from leafsign_core.link.messages import Greeting

CONTEXT = b"leafsign tunnel 2"


@dataclass(frozen=True)
class Open:
    """The signer's first packet. `challenge` is for a token of protocol 1 only."""

    signer_key: bytes
    certificate: Certificate | None
    secret: bytes
    challenge: bytes


@dataclass(frozen=True)
class Opened:
    secret: bytes
    greeting: bytes
    attestation: v1.Attestation | None


class SignerEnd:
    """Send `packet`, and give the answer to `accept`."""

    cipher: Cipher

    def __init__(
        self, signer: kem.PrivateKey, certificate: Certificate | None, identity_key: bytes, adapter_key: bytes
    ) -> None:
        self._signer, self._secret = signer, os.urandom(32)
        self._challenge = v1.Challenge(identity_key, adapter_key) if adapter_key else None
        sealed = kem.encrypt(adapter_key or identity_key, self._secret, CONTEXT)
        challenge = self._challenge.ciphertext if self._challenge else b""
        self.packet = codec.encode(Open(signer.public, certificate, sealed, challenge))

    def accept(self, packet: bytes) -> Greeting:
        """What the token says of itself. Its identity is proved once this returns."""
        try:
            opened = codec.decode(Opened, packet)
            secrets = self._secret + self._signer.decrypt(opened.secret, CONTEXT)
            if self._challenge:
                self._challenge.check(opened.attestation)
        except BadInput as error:
            raise garbled(error) from None
        self.cipher = Cipher(secrets, self.packet + opened.secret, CONTEXT, host=True)
        return read_reply(self.cipher, opened.greeting, Greeting)


class TokenEnd:
    def __init__(self, key: kem.PrivateKey, packet: bytes) -> None:
        opening, secret = codec.decode(Open, packet), os.urandom(32)
        self.signer = kem.identity_of(opening.signer_key)
        self.certificate, self.challenge = opening.certificate, opening.challenge
        self._sealed = kem.encrypt(opening.signer_key, secret, CONTEXT)
        secrets = key.decrypt(opening.secret, CONTEXT) + secret
        self.cipher = Cipher(secrets, packet + self._sealed, CONTEXT, host=False)

    def greet(self, greeting: Greeting, attestation: v1.Attestation | None) -> bytes:
        return codec.encode(Opened(self._sealed, self.cipher.seal(greeting), attestation))
