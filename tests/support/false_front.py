"""A real daemon whose fronts hand their link to the test, which then speaks to the keeper in their place."""

import socket

from support.patched import QUICK_DISK, patched

_HAND_OVER = """
import signal, socket
from leafsignd.boundary import tables
from leafsignd.front import process
from leafsignd.keeper import process as keeper

def run(listener, link, files, log):
    connection = socket.socket(fileno=link)
    connection.recv(4096)
    connection.sendall(tables.frame(0, tables.RESULT, ["seccomp"]))
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as test:
        test.connect({path!r})
        socket.send_fds(test, [b"link"], [link, files])
    connection.close()
    signal.pause()

process.run, keeper.FRONT_PAUSE_SECONDS = run, 0
"""


class FalseFronts:
    def __init__(self, site):
        self._fronts = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._fronts.bind(path := str(site.folder / "fronts"))
        self._fronts.settimeout(60)
        site.start(*patched(QUICK_DISK + _HAND_OVER.format(path=path)))

    def next(self):
        """The next front's link, and its channel for spool files."""
        link, files = (socket.socket(fileno=fd) for fd in socket.recv_fds(self._fronts, 9, 2)[1])
        link.settimeout(60)
        return link, files
