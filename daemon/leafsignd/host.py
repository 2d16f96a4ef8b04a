"""What the daemon needs of its host: a state folder to itself, two sockets, processes, and systemd's protocols."""

import contextlib
import ctypes
import errno
import itertools
import os
import resource
import signal
import socket
import stat
from collections.abc import Iterable, Iterator

import filelock

from leafsign_core.errors import BadInput, DaemonError
from leafsign_core.host import sockets
from leafsign_core.host.remedies import own_place_remedy, remedy

_PR_SET_PDEATHSIG, _PR_SET_NAME = 1, 15


class _Listener(socket.socket):
    """Clients are told of the process that called `listen` last. That stays the main one, whoever serves."""

    def listen(self, backlog: int = 0, /) -> None: ...

    def start(self) -> None:
        super().listen(1024)


def claim_state_folder(path: str) -> int:
    """Create the folder if need be, and make it private. It is held while the returned descriptor is open.

    The lock is on the folder itself: a lock file could be deleted, which would let a second daemon in.
    """
    try:
        os.makedirs(path, 0o700, exist_ok=True)
        fd = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
        if not filelock.lock_descriptor(fd, blocking=False):
            raise DaemonError(f"another leafsignd is using {path}", "stop it, or choose another --state")
        if os.fstat(fd).st_mode & 0o077:
            os.fchmod(fd, 0o700)
        if os.fstat(fd).st_uid != os.geteuid() and not os.access(path, os.W_OK, effective_ids=True):
            raise OSError(errno.EACCES, os.strerror(errno.EACCES))
        with contextlib.suppress(PermissionError):  # A folder that we made is one whose parent we can open.
            parent = os.open(os.path.join(path, ".."), os.O_RDONLY)
            os.fsync(parent)
            os.close(parent)
    except OSError as error:
        raise BadInput(f"cannot use {path}: {error.strerror}", own_place_remedy(error, path)) from None
    return fd


def raise_limits() -> None:
    for kind in (resource.RLIMIT_NOFILE, resource.RLIMIT_MEMLOCK):
        _, hard = resource.getrlimit(kind)
        resource.setrlimit(kind, (hard, hard))


def become_child(name: str, parent: int, keep: Iterable[int]) -> None:
    """Just after a fork: take a name, die with the parent, and close all but `keep` and the standard streams."""
    libc = ctypes.CDLL(None)
    libc.prctl(_PR_SET_NAME, name.encode())
    libc.prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
    if os.getppid() != parent:
        os._exit(1)
    edges = sorted({2, *keep, resource.getrlimit(resource.RLIMIT_NOFILE)[1]})
    for low, high in itertools.pairwise(edges):
        os.closerange(low + 1, high)


def lower_priority() -> None:
    """On Linux this affects one thread, and the threads that it starts."""
    with contextlib.suppress(OSError):
        os.nice(10)


def inherited_sockets() -> dict[str, _Listener]:
    """Sockets from systemd, by real path."""
    ours = os.environ.pop("LISTEN_PID", "") == str(os.getpid())
    count = os.environ.pop("LISTEN_FDS", "")
    found = {}
    for fd in range(3, 3 + int(count) if ours and count.isdigit() else 3):
        os.set_inheritable(fd, False)
        listener = _Listener(fileno=fd)
        if listener.family != socket.AF_UNIX or listener.type != socket.SOCK_STREAM:
            raise BadInput("an activated socket is not a Unix stream socket", "give ListenStream= a path")
        found[os.path.realpath(os.fsdecode(listener.getsockname()).replace("\0", "@"))] = listener
    return found


@contextlib.contextmanager
def listen(path: str, mode: int, inherited: dict[str, _Listener]) -> Iterator[socket.socket]:
    """An activated socket is known by its path, so the two can never be taken for each other."""
    if activated := inherited.pop(os.path.realpath(path), None):
        activated.start()
        yield activated
        return
    listener = _Listener(socket.AF_UNIX)
    try:
        os.makedirs(os.path.dirname(os.path.abspath(path)), 0o755, exist_ok=True)
        _remove_stale(path)
        before = os.umask(0o777 & ~mode)
        try:
            with sockets.address(path, exists=False) as address:
                listener.bind(address)
            listener.start()
        finally:
            os.umask(before)
    except OSError as error:
        hint = remedy(error, path) if error.errno else "give the socket a name of at most 80 bytes"
        raise BadInput(f"cannot listen on {path}: {error.strerror or error}", hint) from None
    try:
        yield listener
    finally:
        with contextlib.suppress(OSError):
            os.unlink(path)


def _remove_stale(path: str) -> None:
    if not os.path.lexists(path) or not stat.S_ISSOCK(os.lstat(path).st_mode):
        return
    with socket.socket(socket.AF_UNIX) as probe, sockets.address(path) as address:
        probe.settimeout(1)
        try:
            probe.connect(address)
        except ConnectionRefusedError:
            os.unlink(path)
            return
    raise DaemonError(f"something is already listening on {path}", "stop it, or choose another path")


def notify(message: str) -> None:
    """sd_notify. Does nothing outside systemd."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
            sender.setblocking(False)
            sender.sendto(message.encode(), "\0" + address[1:] if address[0] == "@" else address)
