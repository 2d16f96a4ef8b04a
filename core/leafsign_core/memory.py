"""Keeping secrets out of swap, core dumps and debuggers. docs/reference/safety.md says what Python cannot promise."""

import ctypes
import mmap
import resource
import sys

from leafsign_core.errors import DaemonError

_libc = ctypes.CDLL(None)
_PR_SET_DUMPABLE = 4
_locked: dict[int, int] = {}  # The size of each secret's pages.


def forbid_dumps() -> None:
    """No core file, and no ptrace or /proc/PID/mem for other processes of the same user."""
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    if _libc.prctl(_PR_SET_DUMPABLE, 0, 0, 0, 0):
        raise DaemonError("the system refused to protect this process's memory", "allow the prctl call")


class _Pages(mmap.mmap):
    def __del__(self) -> None:
        _locked.pop(id(self), None)
        ctypes.memset(_address(self), 0, len(self))


def _address(pages: mmap.mmap) -> ctypes.c_void_p:
    return ctypes.c_void_p(ctypes.addressof(ctypes.c_char.from_buffer(pages)))


def limit() -> int:
    """How many bytes of secrets this process may have."""
    soft, _ = resource.getrlimit(resource.RLIMIT_MEMLOCK)
    return sys.maxsize if soft == resource.RLIM_INFINITY else soft


def lockable() -> int:
    """How many more."""
    return limit() - sum(list(_locked.values()))


class Secret:
    """Bytes that are never swapped or dumped. `wipe` zeroes them; dropping the last view also frees the pages."""

    def __init__(self, size: int) -> None:
        whole = -(-max(size, 1) // mmap.PAGESIZE) * mmap.PAGESIZE
        pages = _Pages(-1, whole, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
        self.view, self._address = memoryview(pages)[:size], _address(pages)
        pages.madvise(mmap.MADV_DONTDUMP)
        if _libc.mlock(self._address, ctypes.c_size_t(whole)):
            raise DaemonError("cannot lock a secret in memory", "raise the daemon's limit: `ulimit -l 8192`")
        _locked[id(pages)] = whole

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
        ctypes.memset(self._address, 0, len(self.view))
