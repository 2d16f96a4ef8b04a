"""Where a result goes. All that could stop the write is found first, before a leaf is spent on it.

A file is replaced whole, and only if it is an older result of the same kind. A descriptor, a pipe or a device is
written to, and never replaced.
"""

import contextlib
import errno
import fcntl
import os
import re
import select
import stat
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import BinaryIO

from leafsign_core.errors import BadInput
from leafsign_core.host.remedies import remedy

# Given the real path of a file that is not empty: why it may not be replaced, or None if it may.
Objection = Callable[[str], str | None]
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class NoRoom(BadInput): ...


class Output:
    """`-` is standard output. With no `objection`, no file is ever replaced, not even an empty one."""

    def __init__(
        self,
        path: str,
        objection: Objection | None,
        *,
        private: bool = False,
        checked: set[str] | None = None,
    ) -> None:
        """Folders in `checked` are known to take new files. This one's is added."""
        self.path, self._replaces, self._mode = path, objection is not None, 0o600 if private else 0o666
        self.descriptor = 1 if path == "-" else None
        self.file: str | None = None  # Its real path, unless it is a descriptor, a pipe or a device.
        self.older = self._in_place = False
        with self._failures():
            self._find(objection, set() if checked is None else checked)

    def is_terminal(self) -> bool:
        if self.descriptor is not None:
            return os.isatty(self.descriptor)
        if self.file or not stat.S_ISCHR(os.stat(self.path).st_mode):
            return False
        with (
            self._failures(),
            open(os.open(self.path, os.O_WRONLY | os.O_NOCTTY | os.O_NONBLOCK), "wb") as device,
        ):
            return device.isatty()

    def is_standard_output(self) -> bool:
        """Or is the file or pipe that standard output leads to."""
        with contextlib.suppress(OSError):
            ours = os.stat(self.path if self.descriptor is None else self.descriptor)
            return self.descriptor == 1 or (
                os.path.samestat(ours, os.fstat(1)) and not stat.S_ISCHR(ours.st_mode)
            )
        return False

    def refuse_terminal(self, what: str = "binary") -> None:
        if self.is_terminal():
            raise BadInput(f"refusing to write {what} to a terminal", "add `-o FILE`, or redirect the output")

    def refuse_inputs(self, inputs: set[tuple[int, int]]) -> None:
        """`inputs` are from `identities`."""
        if self.file and identities([self.file]) & inputs:
            raise BadInput(
                f"the output would overwrite {self.path}, which is an input", "choose another name"
            )

    def await_reader(self) -> None:
        """Opening a named pipe waits for its reader. Until `write`, it is otherwise left alone."""
        if self.descriptor is None and not self.file:
            with self._failures():
                self.descriptor = os.open(self.path, os.O_WRONLY | os.O_APPEND | os.O_NOCTTY)

    def write(self, chunks: Iterable[bytes], unflushed: set[str]) -> None:
        """A file's folder is added to `unflushed`, so that the caller can make many files durable at once."""
        with self._failures():
            if self.file is None:
                self._write_stream(chunks)
            elif self._in_place:
                with open(os.open(self.file, os.O_WRONLY), "wb") as out:
                    _write_durably(out, chunks)
            else:
                with _draft(os.path.dirname(self.file), self._mode) as (draft, out):
                    _write_durably(out, chunks)
                    _publish(draft, self.file, self._replaces)
                unflushed.add(os.path.dirname(self.file))

    def _find(self, objection: Objection | None, checked: set[str]) -> None:
        process, number = descriptor_named(self.path) if self.descriptor is None else (os.getpid(), 1)
        if process == os.getpid():
            self.descriptor = number
            return _check_descriptor(number)
        try:
            found = os.stat(self.path)
        except FileNotFoundError:
            if process or self.path.endswith(("/", "/.")):
                raise
            found = None
        if found and (process or not stat.S_ISREG(found.st_mode)):
            return _check_special(self.path, found.st_mode)
        self.file = os.path.realpath(self.path)
        if objection is None and os.path.lexists(self.path):
            raise BadInput(f"{self.path} already exists", "move it away, or choose another name")
        if found and found.st_size and objection:
            self.older = True
            if problem := objection(self.file):
                raise BadInput(
                    f"refusing to overwrite {self.path}: {problem}",
                    "choose another name, or remove that file yourself",
                    code="would-overwrite",
                )
        self._in_place = _must_be_in_place(self.file, bool(found), checked)

    def _write_stream(self, chunks: Iterable[bytes]) -> None:
        sys.stdout.flush()
        with contextlib.ExitStack() as stack:
            if (descriptor := self.descriptor) is None:
                descriptor = os.open(self.path, os.O_WRONLY | os.O_APPEND | os.O_NOCTTY)
                stack.callback(os.close, descriptor)
            for chunk in chunks:
                rest = memoryview(chunk)
                while rest:
                    try:
                        rest = rest[os.write(descriptor, rest) :]
                    except BlockingIOError:
                        select.select([], [descriptor], [])

    @contextlib.contextmanager
    def _failures(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            kind = NoRoom if error.errno in _NO_ROOM else BadInput
            name = "to standard output" if self.path == "-" else self.path
            raise kind(f"cannot write {name}: {error.strerror}", remedy(error, self.path)) from None


def identities(paths: Iterable[str]) -> set[tuple[int, int]]:
    """What files are, under any name. `-` is standard input."""
    found = set()
    for path in paths:
        with contextlib.suppress(OSError, ValueError):
            each = os.stat(0 if path == "-" else path)
            found.add((each.st_dev, each.st_ino))
    return found


def require_room(sizes: Sequence[tuple[Output, int]]) -> None:
    """Raises NoRoom unless each disk has room for its outputs. Only trying shows a quota, so one file tries."""
    needed: Counter[int] = Counter()
    tried: dict[int, int] = {}
    for output, size in sizes:
        with output._failures():
            folder = output.file and not output._in_place and os.path.dirname(output.file)
            place = folder or output.file or output.descriptor
            if place is None or not (folder or stat.S_ISREG(os.stat(place).st_mode)):
                continue
            device, disk = os.stat(place).st_dev, os.statvfs(place)
            needed[device] += -(-size // disk.f_frsize) * disk.f_frsize
            free = (disk.f_bavail if os.geteuid() else disk.f_bfree) * disk.f_frsize
            if disk.f_blocks and needed[device] > free:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            _require_within_size_limit(size if output.file else size + os.stat(place).st_size)
            if folder and size > tried.get(device, 0):
                tried[device] = size
                with _draft(folder, 0o600) as (_, out):
                    _reserve(out.fileno(), size)


def flush_folder(folder: str) -> None:
    """Some folders cannot be opened, and some file systems cannot flush one. That is no failed write."""
    with contextlib.suppress(PermissionError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            flush(descriptor)
        finally:
            os.close(descriptor)


def flush(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EROFS):
            raise


def descriptor_named(path: str) -> tuple[int, int]:
    """The process and descriptor that a path such as /dev/stdout stands for, or zeros."""
    for _ in range(40):
        folder = os.path.realpath(os.path.dirname(path))
        path = os.path.join(folder, os.path.basename(path))
        if found := re.fullmatch(r"/proc/([0-9]+)(?:/task/[0-9]+)?/fd/([0-9]{1,9})", path):
            return int(found[1]), int(found[2])
        if not os.path.islink(path):
            break
        path = os.path.join(folder, os.readlink(path))
    return 0, 0


def _check_descriptor(number: int) -> None:
    # One that this process opened itself, such as a socket, was not given to it.
    if fcntl.fcntl(number, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY or not os.get_inheritable(number):
        raise OSError(errno.EBADF, os.strerror(errno.EBADF))
    poll = select.poll()
    poll.register(number, 0)
    if poll.poll(0):
        raise OSError(errno.EPIPE, os.strerror(errno.EPIPE))
    if stat.S_ISCHR(os.fstat(number).st_mode) and not os.isatty(number):
        os.write(number, b"")  # /dev/full refuses even this.


def _check_special(path: str, mode: int) -> None:
    if stat.S_ISBLK(mode):
        raise BadInput(
            f"refusing to overwrite {path}: it is a disk", "if that is meant, redirect `-o -` to it"
        )
    if stat.S_ISFIFO(mode) and os.access(path, os.W_OK):  # Opening a pipe would end its reader.
        return
    with open(os.open(path, os.O_WRONLY | os.O_NONBLOCK | os.O_NOCTTY), "wb", 0) as device:
        if not device.isatty():
            device.write(b"")


def _must_be_in_place(file: str, exists: bool, checked: set[str]) -> bool:
    """A file that is mounted into a container cannot be replaced, but can be written."""
    folder = os.path.dirname(file)
    try:
        if folder not in checked:
            with _draft(folder, 0o600):
                checked.add(folder)
    except OSError as error:
        if not exists or error.errno not in (errno.EACCES, errno.EPERM, errno.EROFS):
            raise
    else:
        # The kernel asks whether a file may be removed, as from a sticky folder, before whether it is a folder.
        with contextlib.suppress(NotADirectoryError, FileNotFoundError):
            os.rmdir(file)
        if not exists or not _is_mounted(file):
            return False
    os.close(os.open(file, os.O_WRONLY))
    return True


def _is_mounted(file: str) -> bool:
    """A link cannot cross a mount, even within one disk."""
    link = _draft_name(os.path.dirname(file))
    try:
        os.link(file, link)
        os.unlink(link)
    except OSError as error:
        return error.errno == errno.EXDEV
    return False


def _require_within_size_limit(size: int) -> None:
    import resource

    if 0 <= resource.getrlimit(resource.RLIMIT_FSIZE)[0] < size:
        raise OSError(errno.EFBIG, os.strerror(errno.EFBIG))


def _reserve(descriptor: int, size: int) -> None:
    try:
        os.posix_fallocate(descriptor, 0, size)
    except OSError as error:
        if error.errno in _NO_ROOM:
            raise


def _draft_name(folder: str) -> str:
    return os.path.join(folder, f".leafsign-{os.urandom(6).hex()}.tmp")


@contextlib.contextmanager
def _draft(folder: str, mode: int) -> Iterator[tuple[str, BinaryIO]]:
    name = _draft_name(folder)
    try:
        with open(os.open(name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as out:
            yield name, out
    finally:
        if os.path.lexists(name):
            os.unlink(name)


def _write_durably(out: BinaryIO, chunks: Iterable[bytes]) -> None:
    out.writelines(chunks)
    out.truncate()
    flush(out.fileno())


def _publish(draft: str, target: str, replace: bool) -> None:
    if not replace:
        # Claims the name, in case a file took it meanwhile. FAT has no links, so there the first check is all.
        with contextlib.suppress(PermissionError):
            return os.link(draft, target)
    os.replace(draft, target)
