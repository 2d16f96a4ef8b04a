"""A real HAProxy with the shipped configuration, as a Unix user of its own.

Each signer's configuration starts with `PROXIES`. Then:

    with Door([one.socket, two.socket]) as door:
        door.client("build").sign(b"image")

`door.kill()` and `door.start()` keep the address. Connections wait meanwhile, since the ports stay open.
"""

import http.client
import json
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

from leafsign import Client
from leafsign.cli.demo_door import CONFIGURATION, HOST, Authority, adapted
from support.outside import ROOT, require, tool
from support.site import wait_until
from support.users import need_root

PROXY_USER = 61010
PROXIES = f"proxies = [{PROXY_USER}]\n"


def haproxy():
    path = shutil.which("haproxy") or shutil.which("/usr/sbin/haproxy")
    require(path, "haproxy is not installed")
    return path


class Door:
    """Doors that are given one `authority` take the same clients."""

    def __init__(self, sockets, authority=None):
        need_root()
        self._program = haproxy()
        self.folder = Path(tempfile.mkdtemp(prefix="ls-door-", dir="/tmp"))
        self.authority = authority or Authority(self.folder / "ca.pem")
        self.ca = shutil.copy(self.authority.path, self.folder / "clients-ca.pem")
        self.authority.issue(self.folder / "door.pem", ["door"], host=HOST)
        self._listeners = [socket.create_server((HOST, 0), backlog=1024) for _ in range(2)]
        self.port, self.health_port = (each.getsockname()[1] for each in self._listeners)
        self.url, self.process, self._certificates = f"https://{HOST}:{self.port}", None, {}
        shipped = (ROOT / "systemd" / CONFIGURATION).read_text()
        binds = [f"fd@{each.fileno()}" for each in self._listeners]
        self.config = self.folder / CONFIGURATION
        self.config.write_text(adapted(shipped, self.folder, *binds, sockets, PROXY_USER))

    def __enter__(self):
        try:
            return self.start()
        except BaseException:
            self.__exit__()
            raise

    def __exit__(self, *error):
        self.kill()
        for each in self._listeners:
            each.close()
        shutil.rmtree(self.folder)

    def start(self):
        with open(self.folder / "log", "ab") as log:
            self.process = subprocess.Popen(
                [self._program, "-db", "-f", self.config],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                pass_fds=[each.fileno() for each in self._listeners],
            )
        wait_until(lambda: self.health() is not None)
        return self

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def health(self):
        """The HTTP status that a balancer's check gets. A new door takes each signer for healthy until it has asked."""
        assert self.process.poll() is None, self.log()
        check = http.client.HTTPConnection(HOST, self.health_port, timeout=1)
        try:
            check.request("GET", "/v1/health")
            return check.getresponse().status
        except TimeoutError:
            return None
        finally:
            check.close()

    def log(self):
        return (self.folder / "log").read_text()

    def await_log(self, text):
        wait_until(lambda: text in self.log())
        return self.log()

    def certificate(self, *names):
        """A file with a client's certificate, which has these common names, and its key."""
        if names not in self._certificates:
            path = self.folder / f"client{len(self._certificates)}.pem"
            self._certificates[names] = self.authority.issue(path, names)
        return self._certificates[names]

    def client(self, name="build", **options):
        return Client(self.url, tls_certificate=self.certificate(name), tls_ca=self.ca, **options)

    def env(self, name="build"):
        files = {"LEAFSIGN_TLS_CERTIFICATE": str(self.certificate(name)), "LEAFSIGN_TLS_CA": str(self.ca)}
        return {"LEAFSIGN_SOCKET": self.url, **files}

    def curl(self, route, *options, certificate=None, data=None):
        """The HTTP status, which is 0 if TLS failed, and the body. A problem document comes as its code."""
        command = [
            tool("curl"),
            "-s",
            "--noproxy",
            "*",
            "--path-as-is",
            "--cacert",
            self.ca,
            "-w",
            "%{http_code}",
        ]
        command += ["--cert", certificate] if certificate else []
        command += ["-X", "POST", "-T", "-"] if data is not None else []
        done = subprocess.run(
            [*command, *options, self.url + route], input=data, capture_output=True, timeout=120
        )
        status, body = int(done.stdout[-3:]), done.stdout[:-3]
        return status, json.loads(body)["code"] if status >= 400 and body.startswith(b"{") else body
