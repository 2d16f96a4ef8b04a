"""A disk that keeps only what was flushed. It stands in for `os` under the real storage code."""

import errno
import os
import random


class PowerCut(BaseException):
    pass


class Power:
    """Counts the writes, flushes and renames of all the disks that share it, and fails the chosen one."""

    def __init__(self):
        self.count, self.cut_at, self.error = 0, None, None

    def fail_after(self, operations, error=None):
        """With an errno, that one operation fails and the power stays on."""
        self.cut_at, self.error = self.count + operations, error


class File:
    def __init__(self, data=b""):
        self.data = self.durable = data


class Disk:
    def __init__(self, files=None, power=None):
        self.power = power or Power()
        self.files = {name: File(data) for name, data in (files or {}).items()}
        self._durable_names = dict(self.files)
        self._pending = []  # Changes of names since the folder was last flushed.
        self._open = {}
        self.dead = False

    def snapshot(self):
        return {name: file.data for name, file in self.files.items()}

    def after_power_cut(self, seed):
        """What is found at the next boot. Seed 0 loses all that was not flushed; others lose, keep or tear."""
        chance = random.Random(seed)
        names = dict(self._durable_names)
        for change in self._pending:
            if seed and chance.random() < 0.6:
                names = {name: file for name, file in {**names, **change}.items() if file}
        return {name: self._remains(file, chance) if seed else file.durable for name, file in names.items()}

    @staticmethod
    def _remains(file, chance):
        if file.data == file.durable:
            return file.data
        kept = len(file.durable) if file.data.startswith(file.durable) else 0
        torn = file.data[: chance.randint(kept, len(file.data))]
        return chance.choice([file.durable, file.data, torn, torn.ljust(len(file.data), b"\0")])

    def _operation(self):
        if self.dead:
            raise PowerCut
        power = self.power
        power.count += 1
        if power.count - 1 == power.cut_at:
            if power.error:
                raise OSError(power.error, os.strerror(power.error))
            self.dead = True
            raise PowerCut

    def _rename(self, change):
        self._pending.append(change)
        self.files = {name: file for name, file in {**self.files, **change}.items() if file}

    def open(self, path, flags, mode):
        name = path.rpartition("/")[2]
        if flags & os.O_CREAT:
            self._operation()
            if name not in self.files:
                self._rename({name: File()})
        if name and name not in self.files:
            raise OSError(errno.ENOENT, "No such file")
        if flags & os.O_TRUNC:
            self.files[name].data = b""
        fd = max(self._open, default=2) + 1
        self._open[fd] = (self.files.get(name), flags)
        return fd

    def close(self, fd):
        del self._open[fd]

    def pread(self, fd, length, offset):
        return self._open[fd][0].data[offset : offset + length]

    def lseek(self, fd, position, whence):
        return len(self._open[fd][0].data)

    def write(self, fd, data):
        file, flags = self._open[fd]
        if self.dead:
            raise PowerCut
        file.data += bytes(data)
        self._operation()  # In the cache by now, and on the platter only if this passes.
        if flags & os.O_DSYNC:
            file.durable = file.data
        return len(data)

    def ftruncate(self, fd, length):
        self._operation()
        self._open[fd][0].data = self._open[fd][0].data[:length]

    def fsync(self, fd):
        self._operation()
        if file := self._open[fd][0]:
            file.durable = file.data
        else:
            self._durable_names, self._pending = dict(self.files), []

    def rename(self, source, target):
        self._operation()
        source, target = (path.rpartition("/")[2] for path in (source, target))
        self._rename({source: None, target: self.files[source]})

    def listdir(self, path):
        return list(self.files)
