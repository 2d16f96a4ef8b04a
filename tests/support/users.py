"""Being another user, for real."""

import os
import subprocess

from support.outside import require, tool


def need_root():
    require(os.geteuid() == 0, "only root can become other users")


def as_user(uid):
    """A command's prefix. The user keeps one right, to read any file: Python may be in root's home."""
    need_root()
    rights = ["--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"]
    return [tool("setpriv"), f"--reuid={uid}", f"--regid={uid}", "--clear-groups", *rights]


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
