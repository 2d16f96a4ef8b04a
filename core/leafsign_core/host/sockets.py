"""Unix sockets at paths of any length."""

import contextlib
import os
from collections.abc import Iterator

MAX_ADDRESS = 107


@contextlib.contextmanager
def address(path: str, *, exists: bool = True) -> Iterator[str]:
    """What to connect or bind to. A long path is reached through a descriptor for it, or for its folder."""
    if len(os.fsencode(path)) <= MAX_ADDRESS:
        yield path
        return
    opened, rest = (path, "") if exists else os.path.split(os.path.abspath(path))
    descriptor = os.open(opened, os.O_PATH)
    try:
        yield f"/proc/self/fd/{descriptor}{rest and '/'}{rest}"
    finally:
        os.close(descriptor)
