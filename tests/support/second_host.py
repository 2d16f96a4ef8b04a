"""The token protocol, written out from its page's words. It imports nothing of leafsign's, and no CBOR or COBS."""

import hashlib
import hmac
import os

from cryptography.hazmat.primitives.asymmetric import ed25519, mldsa, mlkem, x25519
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

LINK, TUNNEL = b"leafsign link 2", b"leafsign tunnel 2"


def run(first, count):
    return bytes((first + step) % 256 for step in range(count))


def sha256(data):
    return hashlib.sha256(data).digest()


def cbor(value):
    def head(major, number):
        if number < 24:
            return bytes([major << 5 | number])
        power = next(power for power in range(4) if number < 256 ** (1 << power))
        return bytes([major << 5 | 24 + power]) + number.to_bytes(1 << power)

    match value:
        case None | bool():
            return {False: b"\xf4", True: b"\xf5", None: b"\xf6"}[value]
        case int():
            return head(0, value)
        case bytes():
            return head(2, len(value)) + value
        case str():
            return head(3, len(value.encode())) + value.encode()
        case list():
            return head(4, len(value)) + b"".join(map(cbor, value))
    names = sorted(value, key=lambda name: (len(name), name))
    return head(5, len(value)) + b"".join(cbor(name) + cbor(value[name]) for name in names)


def uncbor(stream):
    major, number = divmod(stream.read(1)[0], 32)
    if major == 7:
        return {20: False, 21: True, 22: None}[number]
    if number >= 24:
        number = int.from_bytes(stream.read(1 << number - 24))
    return {
        0: lambda: number,
        2: lambda: stream.read(number),
        3: lambda: stream.read(number).decode(),
        4: lambda: [uncbor(stream) for _ in range(number)],
        5: lambda: {uncbor(stream): uncbor(stream) for _ in range(number)},
    }[major]()


def crc32(data):
    crc = 0xFFFFFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0xEDB88320 * (crc & 1)
    return (crc ^ 0xFFFFFFFF).to_bytes(4)


def frame(direction, tag, packet):
    body, stuffed = bytes([2, direction]) + tag + packet, b""
    for piece in (body + crc32(body)).split(b"\0"):
        while len(piece) >= 254:
            stuffed, piece = stuffed + b"\xff" + piece[:254], piece[254:]
        stuffed += bytes([len(piece) + 1]) + piece
    return b"\0" + stuffed + b"\0"


def unframe(data, tag):
    rest, body = data.strip(b"\0"), b""
    while rest:
        code = rest[0]
        body, rest = body + rest[1:code], rest[code:]
        body += b"\0" * (code < 255 and bool(rest))
    assert body[:6] == b"\x02\x3c" + tag and body[-4:] == crc32(body[:-4])
    return body[6:-4]


def paged(packet):
    if len(packet) <= 8000:
        return [packet]
    starts = range(0, len(packet), 8000)
    return [(b"E" if at == starts[-1] else b"M") + packet[at : at + 8000] for at in starts]


def hkdf(secret, salt, info, size):
    key, blocks = hmac.digest(salt, secret, "sha256"), [b""]
    for count in (b"\1", b"\2"):
        blocks.append(hmac.digest(key, blocks[-1] + info + count, "sha256"))
    return b"".join(blocks)[:size]


class KeyPair:
    def __init__(self, seed):
        self._lattice = mlkem.MLKEM768PrivateKey.from_seed_bytes(seed[:64])
        self._curve = x25519.X25519PrivateKey.from_private_bytes(seed[64:])
        self.public = b"".join(key.public_key().public_bytes_raw() for key in (self._lattice, self._curve))
        self.identity = sha256(self.public)

    def decrypt(self, message, info):
        ephemeral = message[1088:1120]
        curve = self._curve.exchange(x25519.X25519PublicKey.from_public_bytes(ephemeral))
        aead, nonce = _hpke(self._lattice.decapsulate(message[:1088]) + curve + ephemeral, self.public, info)
        return aead.decrypt(nonce, message[1120:], None)


def encrypt(public, secret, info):
    lattice, ciphertext = mlkem.MLKEM768PublicKey.from_public_bytes(public[:1184]).encapsulate()
    ours = x25519.X25519PrivateKey.generate()
    curve = ours.exchange(x25519.X25519PublicKey.from_public_bytes(public[1184:]))
    ephemeral = ours.public_key().public_bytes_raw()
    aead, nonce = _hpke(lattice + curve + ephemeral, public, info)
    return ciphertext + ephemeral + aead.encrypt(nonce, secret, None)


def _hpke(secrets, public, info):
    """RFC 9180, section 5.1."""
    suite = b"HPKE-v1HPKE" + bytes.fromhex("647a 0001 0003")
    shared = hashlib.sha3_256(secrets + public[1184:] + bytes.fromhex("5c2e2f2f5e5c")).digest()
    hashes = (hmac.digest(b"", suite + each, "sha256") for each in (b"psk_id_hash", b"info_hash" + info))
    context = b"\0" + b"".join(hashes)
    key, nonce = (
        hkdf(suite + b"secret", shared, size.to_bytes(2) + suite + label + context, size)
        for label, size in ((b"key", 32), (b"base_nonce", 12))
    )
    return ChaCha20Poly1305(key), nonce


def schedule(secrets, transcript, context):
    return hkdf(secrets, sha256(transcript), context, 64)


def sealed(key, count, message):
    return b"D" + ChaCha20Poly1305(key).encrypt(count.to_bytes(12), cbor(message), None)


def unsealed(key, count, packet):
    assert packet[:1] == b"D"
    return ChaCha20Poly1305(key).decrypt(count.to_bytes(12), packet[1:], None)


def exchange(line, packet):
    """`line` takes the bytes of a frame to a token, and returns its answer's."""

    def send(page):
        tag = os.urandom(4)
        return unframe(line(frame(0x3E, tag, page)), tag)

    *first, last = paged(packet)
    assert all(send(page) == b"N" for page in first)
    return send(last)


def ed25519_key(private):
    return ed25519.Ed25519PrivateKey.from_private_bytes(private)


def authority_key(seed):
    return mldsa.MLDSA44PrivateKey.from_seed_bytes(seed)


def public_of(key):
    return key.public_key().public_bytes_raw()
