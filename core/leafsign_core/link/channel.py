"""The encrypted channel between a holder's command and a token.

The token offers its identity key and a key made for this channel alone. The host encrypts a fresh secret
to each. Only that token can read the first, and nobody can read the second once the channel is gone, so a
recording stays closed even to someone who later takes the token. Both ends contribute fresh values, so a
replay in either direction does not decrypt.
"""

import hashlib
import os
from collections.abc import Sequence

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from leafsign_core.errors import BadInput, TokenError
from leafsign_core.link import kem, messages
from leafsign_core.link.messages import Reply, Request

# A packet's first byte.
HELLO, OFFER, KEYS, DATA, LOST = b"H", b"O", b"K", b"D", b"L"
CONTEXT = b"leafsign link 2"


class Cipher:
    """One key and one message counter for each direction."""

    def __init__(self, secrets: bytes, transcript: bytes, context: bytes, *, host: bool) -> None:
        keys = HKDF(SHA256(), 64, hashlib.sha256(transcript).digest(), context).derive(secrets)
        to_token, to_host = ChaCha20Poly1305(keys[:32]), ChaCha20Poly1305(keys[32:])
        self._out, self._in = (to_token, to_host) if host else (to_host, to_token)
        self._sent = self._received = 0

    def seal(self, message: Request | Reply) -> bytes:
        self._sent += 1
        return DATA + self._out.encrypt(self._sent.to_bytes(12), messages.encode(message), None)

    def open(self, packet: bytes) -> bytes:
        try:
            plaintext = self._in.decrypt((self._received + 1).to_bytes(12), packet[1:], None)
        except InvalidTag:
            raise BadInput("a message does not decrypt") from None
        self._received += 1
        return plaintext


class Offer:
    """The token's half of one handshake."""

    def __init__(self, identity: kem.PrivateKey) -> None:
        self._keys = (identity, kem.PrivateKey(kem.new_seed()))
        self.packet = OFFER + identity.public + self._keys[1].public

    def accept(self, packet: bytes) -> Cipher:
        middle = 1 + len(packet) // 2
        halves = (packet[1:middle], packet[middle:])
        secrets = b"".join(key.decrypt(half, CONTEXT) for key, half in zip(self._keys, halves, strict=True))
        return Cipher(secrets, self.packet + packet, CONTEXT, host=False)


class Host:
    """The host's end. Send HELLO, make a Host from the answer, and send `keys`.

    `identity_key` is proved once the reply to that has been opened.
    """

    def __init__(self, offer: bytes, context: bytes = CONTEXT) -> None:
        publics = offered_keys(offer)
        secrets = (os.urandom(32), os.urandom(32))
        try:
            self.keys = KEYS + b"".join(map(kem.encrypt, publics, secrets, (context, context)))
        except BadInput as error:
            raise garbled(error) from None
        self.identity_key = publics[0]
        self.cipher = Cipher(b"".join(secrets), offer + self.keys, context, host=True)


def offered_keys(offer: bytes) -> Sequence[bytes]:
    """The identity key, and the key for this channel."""
    return offer[1 : 1 + kem.PUBLIC_SIZE], offer[1 + kem.PUBLIC_SIZE :]


def read_reply(cipher: Cipher, packet: bytes, expected: type[messages.R]) -> messages.R:
    """A refusal is raised."""
    if packet == LOST:
        raise TokenError("the token restarted or timed out", "present it again", code="present-again")
    try:
        kinds: tuple[type[Reply], ...] = (expected, messages.Refusal)
        reply = messages.decode(cipher.open(packet), kinds)
    except BadInput as error:
        raise garbled(error) from None
    return messages.expect(reply, expected)


def garbled(error: BadInput) -> TokenError:
    return TokenError(f"the token's answer makes no sense: {error}", "check the port, or use another token")
