"""What keeps a subverted front to its descriptors. Nothing here can be undone.

Landlock denies it every file and folder, and other processes' memory. The seccomp filter allows only the system
calls in `seccomp.c`: none opens a file, makes a connection, starts a program or touches another process.
"""

import contextlib
import ctypes
import os
import struct

_libc = ctypes.CDLL(None)
_PR_SET_NO_NEW_PRIVS = 38
_CAPABILITIES_VERSION = 0x20080522
# The same on every architecture.
_LANDLOCK_CREATE_RULESET, _LANDLOCK_RESTRICT_SELF = 444, 446
# How many rights over files, rights over TCP, and scopes, Landlock knows from each of its versions on.
_LANDLOCK_KNOWS = {1: (13, 0, 0), 2: (14, 0, 0), 3: (15, 0, 0), 4: (15, 2, 0), 5: (16, 2, 0), 6: (16, 2, 2)}


def confine() -> tuple[str, ...]:
    """Call while the process has one thread. Returns the means that this system had."""
    try:
        from leafsignd.front._seccomp import install
    except ImportError:
        install = bool
    _libc.prctl(_PR_SET_NO_NEW_PRIVS, *map(ctypes.c_ulong, (1, 0, 0, 0)))
    _drop_capabilities()
    return ("landlock",) * _landlock() + ("seccomp",) * install()


def _drop_capabilities() -> None:
    header, sets = (ctypes.c_uint32 * 2)(_CAPABILITIES_VERSION, 0), (ctypes.c_uint32 * 6)()
    if _libc.capget(header, sets) or any(sets):
        _libc.capset(header, (ctypes.c_uint32 * 6)())


def _landlock() -> bool:
    """A ruleset that handles every right, and has no rule that grants one."""
    version = _syscall(_LANDLOCK_CREATE_RULESET, None, 0, 1)
    if version < 1:
        return False
    handled = struct.pack("3Q", *((1 << count) - 1 for count in _LANDLOCK_KNOWS[min(version, 6)]))
    ruleset = _syscall(_LANDLOCK_CREATE_RULESET, handled, len(handled), 0)
    restricted = ruleset >= 0 and _syscall(_LANDLOCK_RESTRICT_SELF, ruleset, 0) == 0
    with contextlib.suppress(OSError):
        os.close(ruleset)
    return restricted


def _syscall(*arguments: int | bytes | None) -> int:
    return int(_libc.syscall(*(ctypes.c_long(each) if isinstance(each, int) else each for each in arguments)))
