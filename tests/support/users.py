"""Being another user for real. The interpreter may lie where others cannot read it, so root loads all first."""

import os
import subprocess
import sys

from support.outside import require, tool

# Becomes the user in argv[1], then is `leafsignd`.
_DAEMON = """
import os, sys, encodings.idna, cbor2, cryptography.hazmat.backends.openssl.backend
import leafsign_core.lms._native, leafsignd.main
uid = int(sys.argv[1])
os.setgroups([]); os.setgid(uid); os.setuid(uid)
leafsignd.main.forbid_dumps.__globals__["_libc"].prctl(4, 1, 0, 0, 0)  # Dumpable, as after an exec.
leafsignd.main.main(sys.argv[3:])
"""


def need_root():
    require(os.geteuid() == 0, "only root can become other users")


def daemon_as(uid):
    """A wrapper for `site.start`."""
    need_root()
    return [sys.executable, "-c", _DAEMON, str(uid)]


def curl_as(site, uid, groups=(), key="default", data=b"image", request_id=None):
    """The HTTP status of a request to sign; 0 if the socket would not open."""
    need_root()
    command = [tool("curl"), "-s", "-o", "/dev/null", "-w", "%{http_code}", "--unix-socket", site.socket]
    command += ["-H", f"Idempotency-Key: {request_id}"] if request_id else []
    command += ["--data-binary", "@-", f"http://leafsign/v1/keys/{key}/sign"]
    done = subprocess.run(
        command, input=data, capture_output=True, user=uid, group=uid, extra_groups=list(groups), cwd="/"
    )
    return int(done.stdout)
