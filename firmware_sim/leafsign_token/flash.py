"""A token's flash: one file, replaced whole, with the shares encrypted under the PIN."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.kdf.argon2 import Argon2id

from leafsign_core import codec
from leafsign_core.codec import ensure
from leafsign_core.errors import BadInput, TokenError
from leafsign_core.link import kem, v1
from leafsign_core.link.messages import PIN_TRIES, Info
from leafsign_core.storage import Damaged, Folder

VERSION, ANCHORED_VERSION = 4, 5
ANCHORED_VERSIONS = (3, ANCHORED_VERSION)
# Argon2id's cost for new PINs. A vault keeps the cost that it was made with.
MEMORY_KIB, PASSES = 32 << 10, 2


class FlashError(TokenError):
    """The flash may not be used. `code` is the reason that the token's refusal gives."""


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
        self._key = argon2.derive(pin.encode())

    def seal(self, shares: dict[bytes, bytes]) -> Vault:
        nonce = os.urandom(12)
        plaintext = codec.encode([_Entry(*each) for each in shares.items()])
        return Vault(self._stretch, nonce, ChaCha20Poly1305(self._key).encrypt(nonce, plaintext, None))

    def open(self, vault: Vault) -> dict[bytes, bytes] | None:
        """None for a wrong PIN."""
        try:
            plaintext = ChaCha20Poly1305(self._key).decrypt(vault.nonce, vault.ciphertext, None)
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


def plain(version: int, body: bytes) -> Contents:
    """The contents of a file that no TPM protects."""
    return codec.decode(_ContentsV1, body).upgraded() if version == 1 else codec.decode(Contents, body)


class Flash:
    """`contents` never runs ahead of the file. A file that does not exist yet becomes a blank token.

    A file of an earlier version is read as it is, and gets this one at the first write.
    """

    contents: Contents
    key: kem.PrivateKey

    def __init__(self, folder: Folder, name: str) -> None:
        self._folder, self._name, self._path, self._seed = folder, name, folder.path_of(name), b""
        if name in folder.names():
            self.reload()
        else:
            self.reset()

    @property
    def anchor(self) -> str:
        """As in a greeting."""
        return ""

    def reload(self) -> None:
        with self._reading():
            version, body = self._load()
            if version in ANCHORED_VERSIONS:
                raise FlashError(
                    f"{self._path} is anchored in a TPM",
                    "serve it with --tpm, on its own machine",
                    code="tpm",
                )
            self._take(plain(version, body))

    def read_back(self) -> None:
        """As `reload`, but just after a write, while the session has the PIN."""
        self.reload()

    def new_pin(self, pin: str) -> PinKey:
        """For a token that has none. It is stored with the first vault."""
        return PinKey(pin)

    def log_in(self, pin: str) -> PinKey | None:
        """None for a wrong PIN, which costs a try."""
        vault = self.contents.vault
        assert vault is not None
        # Cutting the power on seeing a wrong guess must not save the try.
        self._set_tries(self.contents.info.tries - 1)
        key = PinKey(pin, vault.stretch)
        if key.open(vault) is None:
            return None
        self._set_tries(PIN_TRIES)
        return key

    def change_pin(self, old_key: PinKey, pin: str) -> PinKey:
        key, shares = self.new_pin(pin), self.contents.vault and old_key.open(self.contents.vault)
        assert shares
        self.write(replace(self.contents, vault=key.seal(shares)), key, old_key)
        return key

    def write(self, contents: Contents, key: PinKey | None = None, old_key: PinKey | None = None) -> None:
        """`key` opens the new vault, and `old_key` is given if it replaces another. Only a TPM needs them."""
        self._folder.save(self._name, "flash", codec.encode(contents), VERSION)
        self._take(contents)

    def reset(self) -> None:
        self.write(Contents())

    def _set_tries(self, tries: int) -> None:
        self.write(replace(self.contents, info=replace(self.contents.info, tries=tries)))

    def _load(self) -> tuple[int, bytes]:
        return self._folder.load(self._name, "flash", ANCHORED_VERSION)

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (BadInput, Damaged):
            raise Damaged(
                f"{self._path} is damaged, or is no token's flash",
                "treat the token as lost and run `leafsign reshare`; a blank token needs a new file name",
            ) from None

    def _take(self, contents: Contents) -> None:
        if contents.identity_seed != self._seed:
            self._seed, self.key = contents.identity_seed, kem.PrivateKey(contents.identity_seed)
        self.contents = contents
