"""A real etcd cluster, on loopback or in network namespaces, and a line to it that can be made to fail."""

import base64
import contextlib
import json
import os
import shutil
import signal
import socket
import subprocess
import tempfile
import threading
import urllib.request
from pathlib import Path

from leafsign.cli.demo_fleet import free_ports
from support.outside import tool
from support.site import wait_until


class Etcd:
    """`hosts` gives each node an address and a wrapper for its commands. `tls` is a `support.pki.Pki`."""

    def __init__(self, nodes=1, *, hosts=None, tls=None, token="leafsign-tests", options=()):
        self._etcd, self._etcdctl = tool("etcd"), tool("etcdctl")
        self.folder, self.tls, self.token = Path(tempfile.mkdtemp(prefix="ls-etcd-")), tls, token
        self._hosts, self._options = hosts or [("127.0.0.1", ())] * nodes, options
        ports, scheme = iter(free_ports(2 * len(self._hosts))), "https" if tls else "http"
        self.endpoints = [f"{scheme}://{address}:{next(ports)}" for address, _ in self._hosts]
        self._peers = [f"http://{address}:{next(ports)}" for address, _ in self._hosts]
        self.nodes, self.processes = range(len(self._hosts)), {}

    def __enter__(self):
        try:
            return self.start()
        except BaseException:
            self.__exit__()
            raise

    def __exit__(self, *error):
        self.kill(*self.processes)
        shutil.rmtree(self.folder)

    def table(self, endpoints=None, **settings):
        """The `[witness]` table of a daemon's configuration."""
        if self.tls:
            certificate, key = self.tls.issue("signer")
            settings = {"ca": self.tls.ca, "certificate": certificate, "key": key, **settings}
        settings = {"endpoints": endpoints or self.endpoints, **settings}
        lines = (f"{name} = {json.dumps(value, default=str)}\n" for name, value in settings.items())
        return "[witness]\n" + "".join(lines)

    def start(self, *nodes, wait=True):
        for node in nodes or self.nodes:
            command = [*self._hosts[node][1], self._etcd, *self._member(node), *self._options]
            command += ["--listen-peer-urls", self._peers[node], "--listen-client-urls", self.endpoints[node]]
            command += ["--advertise-client-urls", self.endpoints[node]]
            command += ["--heartbeat-interval=10", "--election-timeout=50"] * (len(self.nodes) == 1)
            if self.tls:
                certificate, key = self.tls.issue(f"etcd{node}", self._hosts[node][0])
                command += ["--cert-file", certificate, "--key-file", key]
                command += ["--client-cert-auth", "--trusted-ca-file", self.tls.ca]
            with open(self.folder / f"etcd{node}.log", "ab") as log:
                self.processes[node] = subprocess.Popen(command, stdout=log, stderr=log)
        if wait:
            self.await_quorum(*nodes)
        return self

    def await_quorum(self, *nodes):
        """Until every node, or each of these, answers a read that needs a quorum."""
        for node in nodes or self.nodes:
            wait_until(lambda node=node: self._serves(node))

    def kill(self, *nodes):
        for node in nodes:
            process = self.processes.pop(node)
            process.kill()
            process.wait()

    def pause(self, node):
        self.processes[node].send_signal(signal.SIGSTOP)

    def resume(self, node):
        self.processes[node].send_signal(signal.SIGCONT)

    def leader(self, *nodes):
        """None while no node, or none of these, says that it leads."""
        for node in nodes or self.processes:
            done = self.ctl("endpoint", "status", "-w", "json", node=node, check=False)
            status = done.returncode == 0 and json.loads(done.stdout)[0]["Status"]
            if status and status.get("leader") == status["header"]["member_id"]:
                return node
        return None

    def snapshot(self):
        path = self.folder / f"snapshot-{os.urandom(4).hex()}"
        self.ctl("snapshot", "save", path)
        return path

    def restore(self, snapshot=None):
        """The same cluster, from a snapshot or else empty."""
        self.kill(*self.processes)
        for node in self.nodes:
            shutil.rmtree(self.folder / f"data{node}")
            if snapshot:
                self.ctl("snapshot", "restore", snapshot, *self._member(node))
        return self.start()

    def ctl(self, *arguments, node=0, check=True):
        options = ["--endpoints", self.endpoints[node], "--dial-timeout=1s", "--command-timeout=3s"]
        if self.tls:
            certificate, key = self.tls.issue("operator")
            options += ["--cacert", self.tls.ca, "--cert", certificate, "--key", key]
        command = [*self._hosts[node][1], self._etcdctl, *options, *arguments]
        return subprocess.run(command, capture_output=True, check=check)

    def contents(self, containing=""):
        found = json.loads(self.ctl("get", "--prefix", "/", "-w", "json").stdout).get("kvs", [])
        pairs = ((base64.b64decode(each["key"]).decode(), base64.b64decode(each["value"])) for each in found)
        return {name: value for name, value in pairs if containing in name}

    def put(self, name, value):
        """On a plain loopback cluster."""
        body = {"key": base64.b64encode(name.encode()).decode(), "value": base64.b64encode(value).decode()}
        _open(self.endpoints[0] + "/v3/kv/put", json.dumps(body).encode()).close()

    def _member(self, node):
        cluster = ",".join(f"etcd{each}={self._peers[each]}" for each in self.nodes)
        return [
            *("--name", f"etcd{node}", "--data-dir", self.folder / f"data{node}"),
            *("--initial-cluster", cluster, "--initial-cluster-token", self.token),
            *("--initial-advertise-peer-urls", self._peers[node]),
        ]

    def _serves(self, node):
        assert self.processes[node].poll() is None, (self.folder / f"etcd{node}.log").read_text()
        if self.tls or self._hosts[node][1]:
            return self.ctl("get", "x", node=node, check=False).returncode == 0
        with contextlib.suppress(OSError), _open(self.endpoints[node] + "/v3/kv/range", b'{"key":"eA=="}'):
            return True
        return False


def _open(url, body):
    return urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, body, 2)


class Line:
    """Passes TCP on to a plain endpoint. `fate` is asked about each transaction.

    It answers "pass", "lose-request", "lose-answer" or "hold". A held request waits in `held` for `deliver`.
    """

    def __init__(self, endpoint):
        host, port = endpoint.removeprefix("http://").split(":")
        self._target, self._listener = (host, int(port)), socket.create_server(("127.0.0.1", 0))
        self.endpoint = f"http://127.0.0.1:{self._listener.getsockname()[1]}"
        self.fate, self.held, self.is_cut = lambda request: "pass", [], False
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self):
        self.is_cut = True
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def deliver(self):
        """Returns etcd's answers."""
        held, self.held = self.held, []
        return [self._exchange(request) for request in held]

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                threading.Thread(target=self._serve, args=self._listener.accept()[:1], daemon=True).start()

    def _serve(self, near):
        with near, contextlib.suppress(OSError):
            while (request := _http_message(near)) and not self.is_cut:
                fate = self.fate(request) if b"/kv/txn" in request[:40] else "pass"
                self.held += [request] * (fate == "hold")
                answer = self._exchange(request) if fate in ("pass", "lose-answer") else b""
                if fate != "pass":
                    return
                near.sendall(answer)

    def _exchange(self, request):
        with socket.create_connection(self._target) as far:
            far.sendall(request)
            return _http_message(far)


def _http_message(connection):
    data = b""
    while piece := connection.recv(1 << 20):
        data += piece
        head, whole, body = data.partition(b"\r\n\r\n")
        fields = dict(line.lower().split(b": ", 1) for line in head.split(b"\r\n")[1:]) if whole else {}
        if b"content-length" in fields and len(body) >= int(fields[b"content-length"]):
            return data
        if b"transfer-encoding" in fields and b"\r\n0\r\n" in body and body.endswith(b"\r\n\r\n"):
            return data
    return b""
