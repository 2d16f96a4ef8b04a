"""What root sees in a daemon's processes."""

import contextlib
import os
from pathlib import Path

from support.outside import require


def memory(pid, *, locked_only=False):
    """Every page that the process could have written."""
    require(os.geteuid() == 0, "only root can read the daemon's memory")
    pieces = []
    with open(f"/proc/{pid}/mem", "rb", 0) as mem:
        for line in Path(f"/proc/{pid}/smaps").read_text().splitlines():
            words = line.split()
            if not words[0].endswith(":"):
                start, end = (int(each, 16) for each in words[0].split("-"))
            elif words[0] == "Anonymous:":
                is_written = words[1] != "0"
            elif words[0] == "VmFlags:" and is_written and (not locked_only or {"lo", "dd"} <= set(words)):
                with contextlib.suppress(OSError):
                    pieces.append(os.pread(mem.fileno(), end - start, start))
    assert pieces or locked_only
    return b"".join(pieces)


def kibibytes(pid, field):
    """A figure from /proc/PID/status, such as VmHWM or VmLck."""
    return int(Path(f"/proc/{pid}/status").read_text().split(f"{field}:")[1].split()[0])


def mebibytes(site, field):
    """The sum over the daemon's processes. A page that they share counts for each."""
    return sum(kibibytes(pid, field) for pid in site.processes().values()) / 1024


def peak_mebibytes(site):
    """What the daemon has now, with a shared page counted once, and all that any process has given back."""
    require(os.geteuid() == 0, "only root can see which pages the daemon's processes share")
    rollups = [Path(f"/proc/{pid}/smaps_rollup").read_text() for pid in site.processes().values()]
    now = sum(int(each.split("\nPss:")[1].split()[0]) for each in rollups) / 1024
    return now + mebibytes(site, "VmHWM") - mebibytes(site, "VmRSS")
