"""Public-key encryption: HPKE with ML-KEM-768 and X25519, as `cryptography` provides it."""

import hashlib
import os

from cryptography.exceptions import InvalidTag, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hpke
from cryptography.hazmat.primitives.asymmetric import mldsa, mlkem, x25519

from leafsign_core.errors import BadInput, LeafsignError

SEED_SIZE = 64 + 32
PUBLIC_SIZE = 1184 + 32
_SUITE = hpke.Suite(hpke.KEM.MLKEM768_X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.CHACHA20_POLY1305)


def require_post_quantum() -> None:
    """Call at start-up. A `cryptography` that lacks these imports as usual, and fails at their first use."""
    for name, load, size in (
        ("ML-KEM", mlkem.MLKEM768PublicKey.from_public_bytes, 1184),
        ("ML-DSA", mldsa.MLDSA44PublicKey.from_public_bytes, 1312),
    ):
        try:
            load(bytes(size))
        except UnsupportedAlgorithm:
            raise LeafsignError(
                f"this build of the Python library `cryptography` has no {name}, which needs OpenSSL 3.5 or later",
                "run `pip install --force-reinstall --only-binary cryptography cryptography` in leafsign's "
                "environment, since that build has its own OpenSSL; or install leafsign's Debian package",
                code="no-post-quantum",
            ) from None
        except ValueError:  # The key is well formed, so no provider that OpenSSL may use has the algorithm.
            raise LeafsignError(
                f"OpenSSL's configuration withholds {name} from the Python library `cryptography`",
                "allow its default provider, or set OPENSSL_CONF=/dev/null for leafsign",
                code="no-post-quantum",
            ) from None


def new_seed() -> bytes:
    return os.urandom(SEED_SIZE)


def identity_of(public_key: bytes) -> bytes:
    return hashlib.sha256(public_key).digest()


class PrivateKey:
    def __init__(self, seed: bytes) -> None:
        lattice = mlkem.MLKEM768PrivateKey.from_seed_bytes(seed[:64])
        curve = x25519.X25519PrivateKey.from_private_bytes(seed[64:])
        self._key = hpke.MLKEM768X25519PrivateKey(lattice, curve)
        self.public = lattice.public_key().public_bytes_raw() + curve.public_key().public_bytes_raw()
        self.identity = identity_of(self.public)

    def decrypt(self, ciphertext: bytes, context: bytes) -> bytes:
        try:
            return _SUITE.decrypt(ciphertext, self._key, context)
        except (InvalidTag, ValueError):
            raise BadInput("a message does not decrypt") from None


def encrypt(public: bytes, plaintext: bytes, context: bytes) -> bytes:
    try:
        lattice = mlkem.MLKEM768PublicKey.from_public_bytes(public[:-32])
        curve = x25519.X25519PublicKey.from_public_bytes(public[-32:])
        return _SUITE.encrypt(plaintext, hpke.MLKEM768X25519PublicKey(lattice, curve), context)
    except ValueError:
        raise BadInput("invalid public key") from None
