"""The key that signs the audit log's checkpoints."""

from cryptography.hazmat.primitives.asymmetric.mldsa import MLDSA44PrivateKey

from leafsign_core.memory import Secret


class AuditKey:
    """ML-DSA-44: checkpoints must outlast the signatures that they record."""

    def __init__(self, seed: Secret) -> None:
        self._seed = seed
        self.public = self._key().public_key().public_bytes_raw()

    def sign(self, message: bytes) -> bytes:
        return self._key().sign(message)

    def wipe(self) -> None:
        self._seed.wipe()

    def _key(self) -> MLDSA44PrivateKey:
        return MLDSA44PrivateKey.from_seed_bytes(self._seed.view)
