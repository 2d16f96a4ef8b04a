"""The encrypted channel between a host and a token.

The token offers its identity key and a key made for this channel alone. The host encrypts a fresh secret
to each. Only that token can read the first, and nobody can read the second once the channel is gone, so a
recording stays closed even to someone who later takes the token. Both ends contribute fresh values, so a
replay in either direction does not decrypt.
"""

import hashlib
import os

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from leafsign_core.errors import BadInput, TokenError
from leafsign_core.link import kem, messages
from leafsign_core.link.messages import Reply, Request

# A packet's first byte.
HELLO, OFFER, KEYS, DATA, LOST = b"H", b"O", b"K", b"D", b"L"
_CONTEXT = b"leafsign link 1"


def identity_of(public_key: bytes) -> bytes:
    return hashlib.sha256(public_key).digest()


class Cipher:
    """One key and one message counter for each direction."""

    def __init__(self, secrets: bytes, transcript: bytes, *, host: bool) -> None:
        keys = HKDF(SHA256(), 64, hashlib.sha256(transcript).digest(), _CONTEXT).derive(secrets)
        to_token, to_host = ChaCha20Poly1305(keys[:32]), ChaCha20Poly1305(keys[32:])
        self._out, self._in = (to_token, to_host) if host else (to_host, to_token)
        self._sent = self._received = 0

    def seal(self, plaintext: bytes) -> bytes:
        self._sent += 1
        return DATA + self._out.encrypt(self._sent.to_bytes(12), plaintext, None)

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
        secrets = b"".join(key.decrypt(half, _CONTEXT) for key, half in zip(self._keys, halves, strict=True))
        return Cipher(secrets, self.packet + packet, host=False)


class Host:
    """The host's end. Send HELLO, make a Host from the answer, send `keys`; the reply to that is an Info.

    `identity` is proved once that Info has been opened.
    """

    def __init__(self, offer: bytes) -> None:
        publics = (offer[1 : 1 + kem.PUBLIC_SIZE], offer[1 + kem.PUBLIC_SIZE :])
        secrets = (os.urandom(32), os.urandom(32))
        try:
            self.keys = KEYS + b"".join(map(kem.encrypt, publics, secrets, (_CONTEXT, _CONTEXT)))
        except BadInput as error:
            raise _garbled(error) from None
        self.identity = identity_of(publics[0])
        self._cipher = Cipher(b"".join(secrets), offer + self.keys, host=True)
        self._expected: type[Reply] = messages.Info

    def seal(self, request: Request) -> bytes:
        self._expected = request.reply
        return self._cipher.seal(messages.encode(request))

    def open(self, packet: bytes) -> Reply:
        """The reply to the last request; a refusal is raised."""
        if packet == LOST:
            raise TokenError("the token restarted or timed out", "present it again", code="present-again")
        try:
            reply = messages.decode(self._cipher.open(packet), (self._expected, messages.Refusal))
        except BadInput as error:
            raise _garbled(error) from None
        if isinstance(reply, messages.Refusal):
            raise reply.error()
        return reply


def _garbled(error: BadInput) -> TokenError:
    return TokenError(f"the token's answer makes no sense: {error}", "check the port, or use another token")
