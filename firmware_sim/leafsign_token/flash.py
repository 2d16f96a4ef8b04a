"""A token's flash: one file, replaced whole, with the shares encrypted under the PIN."""

import os
from dataclasses import dataclass, field

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.kdf.argon2 import Argon2id

from leafsign_core import codec
from leafsign_core.codec import ensure
from leafsign_core.errors import BadInput
from leafsign_core.link import kem, v1
from leafsign_core.link.messages import Info
from leafsign_core.storage import Damaged, Folder

VERSION = 2
# Argon2id's cost for new PINs. A vault keeps the cost that it was made with.
MEMORY_KIB, PASSES = 32 << 10, 2


@dataclass(frozen=True)
class Stretch:
    """How a PIN becomes a key."""

    salt: bytes
    memory_kib: int
    passes: int

    def __post_init__(self) -> None:
        ensure(
            len(self.salt) == 16 and 8 <= self.memory_kib <= 1 << 20 and 1 <= self.passes <= 64, "PIN cost"
        )


@dataclass(frozen=True)
class Vault:
    stretch: Stretch
    nonce: bytes
    ciphertext: bytes

    def __post_init__(self) -> None:
        ensure(len(self.nonce) == 12, "vault")


@dataclass(frozen=True)
class _Entry:
    set_id: bytes
    share: bytes = field(repr=False)


class PinKey:
    """Opens and seals a vault: a share for each set's identifier."""

    def __init__(self, pin: str, stretch: Stretch | None = None) -> None:
        self._stretch = cost = stretch or Stretch(os.urandom(16), MEMORY_KIB, PASSES)
        argon2 = Argon2id(
            salt=cost.salt, length=32, iterations=cost.passes, lanes=1, memory_cost=cost.memory_kib
        )
        self._aead = ChaCha20Poly1305(argon2.derive(pin.encode()))

    def seal(self, shares: dict[bytes, bytes]) -> Vault:
        nonce = os.urandom(12)
        plaintext = codec.encode([_Entry(*each) for each in shares.items()])
        return Vault(self._stretch, nonce, self._aead.encrypt(nonce, plaintext, None))

    def open(self, vault: Vault) -> dict[bytes, bytes] | None:
        """None for a wrong PIN."""
        try:
            plaintext = self._aead.decrypt(vault.nonce, vault.ciphertext, None)
        except InvalidTag:
            return None
        return {entry.set_id: entry.share for entry in codec.decode(tuple[_Entry, ...], plaintext)}


@dataclass(frozen=True)
class Contents:
    identity_seed: bytes = field(default_factory=kem.new_seed, repr=False)
    info: Info = field(default_factory=Info)
    vault: Vault | None = None

    def __post_init__(self) -> None:
        ensure(len(self.identity_seed) == kem.SEED_SIZE, "identity")
        ensure(self.info.has_pin == (self.vault is not None) == bool(self.info.records), "vault")


@dataclass(frozen=True)
class _ContentsV1:
    identity_seed: bytes = field(repr=False)
    info: v1.Info
    vault: Vault | None

    def upgraded(self) -> Contents:
        ensure(len(self.identity_seed) == kem.SEED_SIZE, "identity")
        identity = kem.PrivateKey(self.identity_seed).identity
        return Contents(self.identity_seed, self.info.upgraded(identity), self.vault)


class Flash:
    """`contents` never runs ahead of the file. A file that does not exist yet becomes a blank token.

    A file of version 1 is read as it is, and becomes version 2 at the first write.
    """

    contents: Contents
    key: kem.PrivateKey

    def __init__(self, folder: Folder, name: str) -> None:
        self._folder, self._name, self._seed = folder, name, b""
        if name in folder.names():
            self.reload()
        else:
            self.write(Contents())

    def reload(self) -> None:
        try:
            version, body = self._folder.load(self._name, "flash", VERSION)
            old = version < VERSION
            self._take(codec.decode(_ContentsV1, body).upgraded() if old else codec.decode(Contents, body))
        except (BadInput, Damaged):
            raise Damaged(
                f"{self._folder.path_of(self._name)} is damaged, or is no token's flash",
                "treat the token as lost and run `leafsign reshare`; a blank token needs a new file name",
            ) from None

    def write(self, contents: Contents) -> None:
        self._folder.save(self._name, "flash", codec.encode(contents), VERSION)
        self._take(contents)

    def _take(self, contents: Contents) -> None:
        if contents.identity_seed != self._seed:
            self._seed, self.key = contents.identity_seed, kem.PrivateKey(contents.identity_seed)
        self.contents = contents
