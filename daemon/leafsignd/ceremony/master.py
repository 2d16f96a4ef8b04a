"""The master seed, and everything that is derived from it. The labels here can never change."""

from collections.abc import Iterable
from dataclasses import replace
from typing import TypeVar

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.asymmetric.mldsa import MLDSA44PrivateKey
from cryptography.hazmat.primitives.ciphers.aead import AESSIV
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from leafsign_core.custody import Certificate, Handover, Retirement, Revocation, ShareRecord, seal_share
from leafsign_core.errors import DaemonError
from leafsign_core.keyring import Descriptor, ShareSet, commitment
from leafsign_core.memory import Secret
from leafsign_core.sharing import rtss
from leafsign_core.witness import WitnessMark, WitnessRule

Signed = TypeVar("Signed", ShareSet, ShareRecord, Retirement, Handover, Revocation, WitnessRule, WitnessMark)


class Master:
    """Exists only during a ceremony."""

    def __init__(self, seed: Secret) -> None:
        self.seed = seed

    @classmethod
    def combine(cls, share_set: ShareSet, shares: Iterable[Secret]) -> "Master":
        quorum = [rtss.Share.parse(bytes(share.view)) for share in shares][: share_set.threshold]
        master = cls(Secret.of(rtss.combine(quorum).secret))
        if master.keyring_id != share_set.keyring:
            raise DaemonError("the shares do not give this keyring's seed", "check each token's origin")
        return master

    @property
    def keyring_id(self) -> bytes:
        return self._keyring_key().public_key().public_bytes_raw()

    def deal(self, threshold: int, count: int, serial: int, line: int) -> tuple[ShareSet, list[Secret]]:
        """A new set, and its shares under the set's seal."""
        shares = [share.encode() for share in rtss.split(self.seed.view, threshold, count)]
        authority = Certificate(b"", line, self._authority().public_key().public_bytes_raw()).authority_id
        commitments = tuple(map(commitment, shares))
        share_set = self.sign(ShareSet(self.keyring_id, serial, threshold, commitments, b"", authority, line))
        seal = self.seal(share_set)
        return share_set, [Secret.of(seal_share(seal, index, share)) for index, share in enumerate(shares, 1)]

    def seal(self, share_set: ShareSet) -> bytes:
        """Staged shares are worth nothing without it, and it is given out only with the handover."""
        return bytes(self._derive(b"seal" + share_set.id, 32).view) if share_set.is_certified else b""

    def sign(self, record: Signed) -> Signed:
        return replace(record, signature=self._keyring_key().sign(record.statement))

    def certify(self, signer: bytes, line: int) -> Certificate:
        authority = self._authority()
        unsigned = Certificate(signer, line, authority.public_key().public_bytes_raw())
        endorsement = self._keyring_key().sign(unsigned.endorsed)
        return replace(unsigned, endorsement=endorsement, signature=authority.sign(unsigned.statement))

    def identifier(self, descriptor: Descriptor) -> bytes:
        """The top tree's I."""
        return descriptor.salt if descriptor.imported else bytes(self._derive(b"I" + descriptor.id, 16).view)

    def top_secret(self, descriptor: Descriptor) -> tuple[bytes, Secret]:
        """The top tree's I and SEED. Derived ones depend on the whole descriptor, so no two keys share a leaf."""
        I, n = self.identifier(descriptor), descriptor.params.top.n
        if descriptor.imported is None:
            return I, self._derive(b"SEED" + descriptor.id, n)
        seed = Secret(n)
        try:
            self._wrapper(descriptor).decrypt_into(descriptor.imported.wrapped, None, seed.view)
        except InvalidTag:
            raise DaemonError(
                f'the secret of key "{descriptor.name}" does not unwrap',
                "run `leafsign recover` in an empty folder",
            ) from None
        return I, seed

    def wrap(self, proposed: Descriptor, seed: Secret) -> Descriptor:
        """An imported key's descriptor, with its SEED inside and the keyring's signature."""
        assert proposed.imported
        wrapped = self._wrapper(proposed).encrypt(seed.view, None)
        signature = self._keyring_key().sign(proposed.statement(wrapped))
        return replace(proposed, imported=replace(proposed.imported, wrapped=wrapped, signature=signature))

    def audit_seed(self) -> Secret:
        return self._derive(b"audit", 32)

    def _wrapper(self, descriptor: Descriptor) -> AESSIV:
        key = self._derive(b"wrap" + descriptor.id, 64)
        return AESSIV(key.view)

    def _authority(self) -> MLDSA44PrivateKey:
        seed = self._derive(b"authority", 32)
        return MLDSA44PrivateKey.from_seed_bytes(seed.view)

    def _keyring_key(self) -> Ed25519PrivateKey:
        seed = self._derive(b"keyring", 32)
        return Ed25519PrivateKey.from_private_bytes(seed.view)

    def _derive(self, label: bytes, size: int) -> Secret:
        secret = Secret(size)
        HKDF(SHA256(), size, None, b"leafsign 1 " + label).derive_into(self.seed.view, secret.view)
        return secret
