"""Where the signing socket is: at a path, or behind a door at an https:// address."""

from leafsign import wire
from leafsign.door import TlsFiles
from leafsign_core.errors import BadInput

_NO_FILES = TlsFiles()


def signing_wire(address: str, timeout: float | None, files: TlsFiles = _NO_FILES) -> wire.Wire:
    if wire.is_web_address(address):
        from leafsign.door.requests import (
            DoorWire,
        )  # It imports `ssl`, which would slow every command's start.

        return DoorWire(address, timeout, files)
    if files != _NO_FILES:
        raise BadInput(
            f"TLS files are given, but {address} is a socket's path",
            "give the door's https:// address, or leave the files out",
        )
    return wire.Wire(address, wire.SIGNING[0], timeout)
