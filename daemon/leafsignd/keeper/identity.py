"""The signer's identity key. Tokens seal their shares to it, so it is never in `keyring`, which anyone may copy."""

import os

from leafsign_core.errors import BadInput
from leafsign_core.link import kem
from leafsign_core.storage import Damaged, Folder

NAME = "identity"
CREDENTIAL = "leafsign-identity"


def place(state: str, named: str | None) -> tuple[Folder, str]:
    """The file that was named, or else a systemd credential, or else a file in the state folder."""
    credentials = os.environ.get("CREDENTIALS_DIRECTORY")
    if not named and credentials and os.path.exists(os.path.join(credentials, CREDENTIAL)):
        named = os.path.join(credentials, CREDENTIAL)
    folder, name = os.path.split(os.path.realpath(named)) if named else (state, NAME)
    return Folder(os, folder), name


def load(folder: Folder, name: str) -> bytes:
    """A file that does not exist yet makes a new signer, which no token trusts."""
    if name not in folder.names():
        folder.save(name, "identity", kem.new_seed())
    try:
        seed = folder.load(name, "identity")[1]
    except Damaged:
        seed = b""
    if len(seed) != kem.SEED_SIZE:
        raise BadInput(
            f"{folder.path_of(name)} is damaged, or is no signer's identity",
            "move it away, start again, and certify the new identity with `leafsign recover`",
        )
    return seed
