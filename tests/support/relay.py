"""Run as a program: a socket that passes everything on to a daemon.

The daemon takes every caller for the user who runs this, so it says that their ceremonies are the caller's.
"""

import os
import select
import socket
import sys
import threading


def _pass_on(near, target):
    with near, socket.socket(socket.AF_UNIX) as far:
        far.connect(target)
        while data := (source := select.select([near, far], [], [])[0][0]).recv(1 << 20):
            (far if source is near else near).sendall(data)


if __name__ == "__main__":
    listener = socket.socket(socket.AF_UNIX)
    listener.bind(sys.argv[1] + ".new")
    listener.listen()
    os.rename(sys.argv[1] + ".new", sys.argv[1])
    while True:
        threading.Thread(target=_pass_on, args=(listener.accept()[0], sys.argv[2]), daemon=True).start()
