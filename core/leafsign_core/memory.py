"""Keeping secrets out of swap, core dumps and debuggers. docs/safety.md says what Python cannot promise."""

import ctypes
import mmap
import resource

from leafsign_core.errors import DaemonError

_libc = ctypes.CDLL(None)
_PR_SET_DUMPABLE = 4


def forbid_dumps() -> None:
    """No core file, and no ptrace or /proc/PID/mem for other processes of the same user."""
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    if _libc.prctl(_PR_SET_DUMPABLE, 0, 0, 0, 0):
        raise DaemonError("the system refused to protect this process's memory", "allow the prctl call")


class _Page(mmap.mmap):
    def __del__(self) -> None:
        self[:] = bytes(len(self))


class Secret:
    """Up to a page of bytes that is never swapped or dumped. `wipe` zeroes it, as does dropping its last view."""

    def __init__(self, size: int) -> None:
        page = _Page(-1, mmap.PAGESIZE, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
        self.view = memoryview(page)[:size]
        self._address = ctypes.c_void_p(ctypes.addressof(ctypes.c_char.from_buffer(page)))
        page.madvise(mmap.MADV_DONTDUMP)
        if _libc.mlock(self._address, ctypes.c_size_t(mmap.PAGESIZE)):
            raise DaemonError("cannot lock a secret in memory", "raise the daemon's limit: `ulimit -l 8192`")

    @classmethod
    def of(cls, data: bytes) -> "Secret":
        secret = cls(len(data))
        secret.view[:] = data
        return secret

    @classmethod
    def random(cls, size: int) -> "Secret":
        secret = cls(size)
        if _libc.getrandom(secret._address, ctypes.c_size_t(size), 0) != size:
            raise DaemonError("the system gave no random bytes", "allow the getrandom call")
        return secret

    def wipe(self) -> None:
        self.view[:] = bytes(len(self.view))
