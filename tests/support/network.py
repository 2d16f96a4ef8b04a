"""Hosts in network namespaces, joined by a bridge in one more. No interface of this machine is touched."""

import contextlib
import os
import subprocess

from support.outside import require, tool
from support.users import need_root


class Network(contextlib.ExitStack):
    def __init__(self):
        super().__init__()
        need_root()
        self._program, self._prefix, self._hosts = tool("ip"), f"ls-{os.urandom(4).hex()}", 0

    def __enter__(self):
        done = subprocess.run([self._program, "netns", "add", self._prefix], capture_output=True, text=True)
        require(done.returncode == 0, f"cannot make a network namespace: {done.stderr}")
        with contextlib.ExitStack() as unless_done:
            unless_done.callback(self._ip, "netns", "delete", self._prefix)
            self._link("add", "bridge0", "up", "type", "bridge")
            self.push(unless_done.pop_all())
        return self

    def host(self):
        """A new host's address, and a prefix for the commands that run there."""
        self._hosts += 1
        name, address = f"{self._prefix}-{self._hosts}", f"192.0.2.{self._hosts}"
        self._ip("netns", "add", name)
        self.callback(self._ip, "netns", "delete", name)
        self._link("add", _port(address), "type", "veth", "peer", "name", "eth0", "netns", name)
        self._link("set", _port(address), "master", "bridge0", "up")
        self._ip("-n", name, "address", "add", f"{address}/24", "dev", "eth0")
        for interface in ("lo", "eth0"):
            self._ip("-n", name, "link", "set", interface, "up")
        return address, (self._program, "netns", "exec", name)

    def cut(self, address):
        self._link("set", _port(address), "down")

    def join(self, address):
        self._link("set", _port(address), "up")

    def _link(self, *arguments):
        self._ip("-n", self._prefix, "link", *arguments)

    def _ip(self, *arguments):
        subprocess.run([self._program, *arguments], check=True)


def _port(address):
    return "port" + address.rpartition(".")[2]
