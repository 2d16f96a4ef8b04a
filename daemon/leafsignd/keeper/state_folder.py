"""The state folder: one keyring file, which is never guessed at, and node caches, which may be rebuilt."""

from dataclasses import dataclass

from leafsign_core import codec
from leafsign_core.custody import Holder
from leafsign_core.errors import BadInput, Locked
from leafsign_core.keyring import Descriptor, Span
from leafsign_core.link import v1
from leafsign_core.storage import Damaged, Folder
from leafsignd.keyring import Key, Keyring

KEYRING = "keyring"
VERSION = 4
_RECOVER = "run `leafsign recover` with a quorum of tokens; never copy an older file into place"


@dataclass(frozen=True)
class _KeyV1:
    descriptor: Descriptor
    name: str
    floor: int
    lease: Span | None
    counter: int
    top: bytes
    draft: bool


@dataclass(frozen=True)
class _KeyringV1:
    share_set: v1.ShareSet
    holders: tuple[Holder, ...]
    keys: tuple[_KeyV1, ...]
    audit_key: bytes

    def upgraded(self) -> Keyring:
        keys = tuple(Key(**vars(key)) for key in self.keys)
        return Keyring(self.share_set.upgraded(), self.holders, keys, self.audit_key)


class StateFolder:
    """`keyring` never runs ahead of the disk. It is None in an empty folder, and where `damage` says why.

    A file of an earlier version is read as it is, and gets this one at the first write.
    """

    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        self.keyring: Keyring | None = None
        self.damage = ""
        self._path = folder.path_of(KEYRING)
        names = folder.names()
        if KEYRING in names:
            try:
                version, body = folder.load(KEYRING, "keyring", VERSION)
                old = version == 1
                self.keyring = (
                    codec.decode(_KeyringV1, body).upgraded() if old else codec.decode(Keyring, body)
                )
            except (Damaged, BadInput):
                self.damage = f"{self._path} is damaged"
        elif any(name.startswith("nodes-") for name in names):
            self.damage = f"{self._path} is missing"

    def require(self) -> Keyring:
        if self.damage:
            raise Damaged(self.damage, _RECOVER)
        if self.keyring is None:
            raise Locked(
                f"there is no keyring yet ({self._path} does not exist)",
                "run `leafsign init` to make one, or `leafsign recover` if your tokens hold one",
                code="no-keyring",
            )
        return self.keyring

    def require_empty(self) -> None:
        if self.damage:
            raise Damaged(self.damage, _RECOVER)
        if self.keyring is not None:
            raise BadInput(
                f"{self.folder.path} already holds a keyring",
                "add a key with `leafsign key create NAME`, or give the daemon a new state folder",
                code="already-initialised",
            )

    def save(self, keyring: Keyring) -> None:
        if self.damage and KEYRING in self.folder.names():
            self.folder.replace(f"{KEYRING}.damaged", self.folder.read(KEYRING))
        if keyring != self.keyring:
            self.folder.save(KEYRING, "keyring", codec.encode(keyring), VERSION)
        self.keyring, self.damage = keyring, ""

    def load_nodes(self, key: Key) -> bytes:
        """Empty if missing or damaged. The caller checks the rest against the root."""
        try:
            return self.folder.load(_nodes(key), "nodes")[1] if _nodes(key) in self.folder.names() else b""
        except Damaged:
            return b""

    def save_nodes(self, key: Key, nodes: bytes) -> None:
        self.folder.save(_nodes(key), "nodes", nodes)


def _nodes(key: Key) -> str:
    return f"nodes-{key.id[:16].hex()}"
