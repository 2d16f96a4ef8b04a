"""Telling a token's pseudo-terminal from a later one that has its number.

A program that is killed leaves its link behind, and the next terminal that anyone opens takes the number. So a
token puts one random stamp in two places: the link's modification time, and the terminal's size in pixels.
"""

import contextlib
import fcntl
import os
import re
import struct
import termios

_STAMPS = 1 << 28  # As a time, before 1979: no link was really made then.
_SIZE = struct.Struct("HHI")


def stamp(link: str, terminal: int) -> None:
    value = 1 + int.from_bytes(os.urandom(4)) % (_STAMPS - 1)
    fcntl.ioctl(terminal, termios.TIOCSWINSZ, _SIZE.pack(0, 0, value))
    with contextlib.suppress(OSError):  # Then it is judged as another program's link.
        os.utime(link, (value, value), follow_symlinks=False)


def is_stale(path: str) -> bool:
    """Whether `path` is a link to a pseudo-terminal other than the one that it was made for. Writes nothing."""
    try:
        link = _link_to_terminal(path)
        if link is None:
            return False
        made = os.lstat(link).st_mtime
        terminal = os.open(path, os.O_RDONLY | os.O_NOCTTY | os.O_NONBLOCK)
    except OSError:
        return False  # Nor can it be opened for writing.
    try:
        size = _SIZE.unpack(fcntl.ioctl(terminal, termios.TIOCGWINSZ, bytes(_SIZE.size)))
        if 1 < made < _STAMPS:
            return bool(size[2] != made)
        # Another program's link, such as socat's. Its terminal is older, unless chown or chmod has touched it.
        # Even then it is a bare line, with no window and no line editing.
        is_bare = not any(size) and not termios.tcgetattr(terminal)[3] & (termios.ICANON | termios.ECHO)
        return made < os.fstat(terminal).st_ctime and not is_bare
    except (OSError, termios.error):
        return False
    finally:
        os.close(terminal)


def _link_to_terminal(path: str) -> str | None:
    """The last link on the way from `path`, if it ends at a pseudo-terminal."""
    if not os.path.islink(path) or not re.fullmatch("/dev/pts/[0-9]+", os.path.realpath(path)):
        return None
    while os.path.islink(following := os.path.join(os.path.dirname(path), os.readlink(path))):
        path = following
    return path
