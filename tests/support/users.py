"""Being another user, for real."""

import os
import subprocess

from support.command import BIN
from support.outside import require, tool


def need_root():
    require(os.geteuid() == 0, "only root can become other users")


def as_user(uid):
    """A command's prefix. The user keeps one right, to read any file: Python may be in root's home."""
    need_root()
    rights = ["--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"]
    return [tool("setpriv"), f"--reuid={uid}", f"--regid={uid}", "--clear-groups", *rights]


class User:
    """Another Unix user, who has been let in to the site's admin socket and has a folder, `home`."""

    def __init__(self, site, uid=4242):
        need_root()
        self.site, self.uid, self.home = site, uid, site.folder / f"home{uid}"
        self.home.mkdir()
        os.chown(self.home, uid, uid)

    def prefix(self):
        self.site.admin_socket.chmod(0o666)  # A daemon makes its socket anew at each start.
        return as_user(self.uid)

    def tokens(self, *numbers, new=()):
        """As `Site.tokens`, and these ports are the user's from now on."""
        for port in self.site.rack.ports(*numbers, *new):
            os.chown(port, self.uid, self.uid)
        return self.site.tokens(*numbers, new=new)

    def run(self, *arguments, status=0):
        done = subprocess.run(
            [*self.prefix(), BIN / "leafsign", *map(str, arguments)],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=180,
            cwd=self.home,
            env={**os.environ, **self.site.env},
        )
        assert (
            "Traceback" not in done.stderr
            and "internal error" not in done.stderr
            and status in (None, done.returncode)
        ), done
        return done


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
