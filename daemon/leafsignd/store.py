"""The state folder: one keyring file, which is never guessed at, and node caches, which may be rebuilt."""

from leafsign_core import codec
from leafsign_core.errors import BadInput, Locked
from leafsign_core.storage import Damaged, Folder
from leafsignd.state import Key, Keyring

KEYRING = "keyring"
_RECOVER = "run `leafsign recover` with a quorum of tokens; never copy an older file into place"


class Store:
    """`keyring` never runs ahead of the disk. It is None in an empty folder, and where `damage` says why."""

    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        self.keyring: Keyring | None = None
        self.damage = ""
        self._path = folder.path_of(KEYRING)
        names = folder.names()
        if KEYRING in names:
            try:
                self.keyring = codec.decode(Keyring, folder.load(KEYRING, "keyring"))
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
        if keyring is not self.keyring:
            self.folder.save(KEYRING, "keyring", codec.encode(keyring))
        self.keyring, self.damage = keyring, ""

    def load_nodes(self, key: Key) -> bytes:
        """Empty if missing or damaged. The caller checks the rest against the root."""
        try:
            return self.folder.load(_nodes(key), "nodes") if _nodes(key) in self.folder.names() else b""
        except Damaged:
            return b""

    def save_nodes(self, key: Key, nodes: bytes) -> None:
        self.folder.save(_nodes(key), "nodes", nodes)


def _nodes(key: Key) -> str:
    return f"nodes-{key.id[:16].hex()}"
