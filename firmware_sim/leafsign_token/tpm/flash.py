"""A flash that only one TPM opens, and only while it is the latest.

The file lists states, each with the value of the anchor at which it holds. A change takes three steps:

1. The file gets the new state beside the old one.
2. The anchor is extended to the new state's value. This alone makes the change.
3. The old state is dropped, with any PIN index that the new one does not use.

Invariants:
- A value of the anchor belongs to one state, in every copy of the file, and never comes back.
- After a power cut, the file has the state for the anchor's value.
- A file that has no such state is never written.
- Once the TPM has the PIN, a state is genuine only with a tag that takes the PIN to make.
- The login checks that tag. From then on, the session takes no state from the file but one that it wrote.
- A blank token has no index, unless its first share was cut short.
"""

import hmac
import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TypeVar

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from leafsign_core import codec
from leafsign_core.errors import BadInput
from leafsign_core.link import messages as m
from leafsign_core.storage import Folder
from leafsign_token.flash import ANCHORED_VERSION, ANCHORED_VERSIONS, Contents, Flash, PinKey, Stretch, plain
from leafsign_token.tpm import errors
from leafsign_token.tpm.access import Tpm
from leafsign_token.tpm.connection import Connection, Sealed
from leafsign_token.tpm.indexes import Indexes, Missing, Overtaken, PinLock

T = TypeVar("T")


@dataclass(frozen=True)
class State:
    """`value` is empty before there is an anchor. With `reset`, all that is left to do is to free the indexes."""

    contents: Contents
    value: bytes = b""
    lock: PinLock | None = None
    reset: bool = False
    tag: bytes = b""


@dataclass(frozen=True)
class File:
    """`ciphertext` has the states, under the key that is sealed to the TPM whose root key is `root`."""

    root: bytes
    key: Sealed
    nonce: bytes
    ciphertext: bytes


@dataclass(frozen=True)
class _FileKey:
    root: bytes
    sealed: Sealed
    cipher: ChaCha20Poly1305 = field(repr=False)


class TpmPinKey(PinKey):
    """The TPM gives `secret` for `password`. The vault's key takes both the PIN and that secret."""

    def __init__(self, pin: str, stretch: Stretch | None = None) -> None:
        super().__init__(pin, stretch)
        self._stretched = self._key
        self.password = hmac.digest(self._stretched, b"leafsign tpm pin 1", "sha256")[:16].hex().encode()
        self.take(os.urandom(32))

    def take(self, secret: bytes) -> None:
        self.secret = secret
        self._key = hmac.digest(self._stretched, b"leafsign tpm vault 1" + secret, "sha256")

    def tag(self, state: State) -> bytes:
        return hmac.digest(
            self.secret, b"leafsign tpm state 1" + codec.encode(replace(state, tag=b"")), "sha256"
        )


class AnchoredFlash(Flash):
    """A plain flash is anchored when it is first read. Its PIN follows at the next right one."""

    def __init__(self, folder: Folder, name: str, tpm: Tpm) -> None:
        self._tpm, self._state = tpm, State(Contents())
        self._file_key: _FileKey | None = None
        super().__init__(folder, name)
        if not self._state.value:
            self._run(Indexes.require_room)

    @property
    def anchor(self) -> str:
        return m.MOVING if self.contents.vault and not self._state.lock else m.IN_TPM

    def indexes(self) -> str:
        """The handles of its NV indexes, for people. Empty if it has none."""
        return self._run(Indexes.listing)

    def reload(self) -> None:
        with self._reading():
            version, body = self._load()
            states = self._decrypt(body) if version in ANCHORED_VERSIONS else (State(plain(version, body)),)
        self._run(lambda indexes: self._resume(indexes, states, version), states[0])

    def read_back(self) -> None:
        written = self._state
        self.reload()
        if self._state != written:
            raise errors.altered(self._path)

    def new_pin(self, pin: str) -> PinKey:
        return TpmPinKey(pin)

    def log_in(self, pin: str) -> PinKey | None:
        lock, vault = self._state.lock, self.contents.vault
        if lock is None or vault is None:
            old = super().log_in(pin)
            return old and self.change_pin(old, pin)
        key = TpmPinKey(pin, vault.stretch)

        def attempt(indexes: Indexes) -> bytes | None:
            self._require_latest(indexes)
            secret = indexes.open(lock, key.password)
            self._show(indexes, self._state)
            return secret

        if (secret := self._run(attempt)) is None:
            return None
        key.take(secret)
        if not hmac.compare_digest(key.tag(self._state), self._state.tag):
            raise errors.altered(self._path)
        return key

    def write(self, contents: Contents, key: PinKey | None = None, old_key: PinKey | None = None) -> None:
        def change(indexes: Indexes) -> None:
            lock = self._state.lock if contents.vault else None
            if contents.vault and isinstance(key, TpmPinKey) and (lock is None or old_key):
                # An empty change first. It stops any copy that is being served, which could otherwise
                # free the new index, and it frees the index of an attempt that was cut short.
                self._commit(indexes, self._state, old_key)
                lock = indexes.add_pin(key.password, key.secret)
            self._commit(indexes, State(contents, lock=lock), key)

        self._run(change)

    def reset(self) -> None:
        def change(indexes: Indexes) -> None:
            last = State(Contents(self._state.contents.identity_seed), reset=True)
            if indexes.value:
                self._commit(indexes, last, None)
            else:
                self._settle(indexes, last)

        self._run(change)

    def _resume(self, indexes: Indexes, states: tuple[State, ...], version: int) -> None:
        held = [each for each in states if each.value == indexes.value or (each.reset and not indexes.value)]
        if not held:
            raise Overtaken
        self._show(indexes, state := held[0])
        if state.reset or state is not states[0]:
            self._settle(indexes, state)
        elif not state.value and state.contents.info != m.Info():
            indexes.require_room()
            self._commit(indexes, state, None)
        elif version not in ANCHORED_VERSIONS:
            indexes.require_room()
            self._settle(indexes, state)

    def _commit(self, indexes: Indexes, new: State, key: PinKey | None) -> None:
        def announce(value: bytes) -> None:
            nonlocal new
            new = replace(new, value=value, tag=b"")
            if new.lock:
                assert isinstance(key, TpmPinKey)
                new = replace(new, tag=key.tag(new))
            self._save(self._state, new)

        self._require_latest(indexes)
        indexes.advance(announce)
        self._settle(indexes, new)

    def _settle(self, indexes: Indexes, state: State) -> None:
        if state.reset:
            indexes.free()
            state = State(Contents())
        else:
            indexes.free_pins(keep=state.lock)
        self._save(state)
        self._show(indexes, state)

    def _require_latest(self, indexes: Indexes) -> None:
        if indexes.value != self._state.value:
            raise Overtaken

    def _show(self, indexes: Indexes, state: State) -> None:
        info = (
            replace(state.contents.info, tries=indexes.tries(state.lock))
            if state.lock
            else state.contents.info
        )
        self._state = state
        self._take(replace(state.contents, info=info))

    def _run(self, job: Callable[[Indexes], T], state: State | None = None) -> T:
        def with_indexes(tpm: Connection) -> T:
            if self._file_key is None:
                key = os.urandom(32)
                self._file_key = _FileKey(tpm.root, tpm.seal(key), ChaCha20Poly1305(key))
            if self._file_key.root != tpm.root:
                raise errors.other_tpm(self._path)
            indexes = Indexes(tpm, (state or self._state).contents.identity_seed)
            try:
                return job(indexes)
            except (Overtaken, Missing) as error:
                older = isinstance(error, Overtaken) and indexes.value
                raise (errors.older_copy if older else errors.freed)(self._path, indexes.listing()) from None

        return self._tpm.run(with_indexes)

    def _save(self, *states: State) -> None:
        key, nonce = self._file_key, os.urandom(12)
        assert key is not None
        file = File(key.root, key.sealed, nonce, key.cipher.encrypt(nonce, codec.encode(states), None))
        self._folder.save(self._name, "flash", codec.encode(file), ANCHORED_VERSION)

    def _decrypt(self, body: bytes) -> tuple[State, ...]:
        def unseal(tpm: Connection) -> _FileKey:
            if file.root != tpm.root:
                raise errors.other_tpm(self._path)
            return _FileKey(file.root, file.key, ChaCha20Poly1305(tpm.unseal(tpm.load(file.key))))

        file, key = codec.decode(File, body), self._file_key
        if key is None or (key.root, key.sealed) != (file.root, file.key):
            key = self._file_key = self._tpm.run(unseal)
        try:
            states = codec.decode(tuple[State, ...], key.cipher.decrypt(file.nonce, file.ciphertext, None))
        except (InvalidTag, ValueError):
            raise BadInput("the flash does not decrypt") from None
        codec.ensure(states, "flash")
        return states
