"""`demo --fleet`: three etcd nodes, two signers and a door on loopback, and a signer that dies in mid-run."""

import contextlib
import http.client
import importlib.util
import json
import os
import shutil
import signal
import socket
from collections.abc import Callable

from leafsign import Client
from leafsign.cli import demo_pipeline
from leafsign.cli.demo_door import CONFIGURATION, HOST, Authority, adapted
from leafsign.cli.demo_shell import Process, Shell, heading, tokens
from leafsign.cli.output import say
from leafsign_core.errors import BadInput

CLIENT = "release-pipeline"
_NOBODY = 65534  # The door's user, if root runs the demo.


def show_failover(keep: bool, as_json: bool) -> None:
    etcd, haproxy = _program("etcd"), _program("haproxy")
    if not importlib.util.find_spec("etcd3gw"):
        raise BadInput("this installation lacks etcd's client", "install leafsign with the extra `fleet`")
    proxy = os.geteuid() or _NOBODY
    with Shell.open(as_json) as shell:
        say(f"$ cd {shell.folder}")
        doomed = _start_signers(shell, _start_etcd(shell, etcd), proxy)
        with _start_door(shell, haproxy, proxy) as client:
            result = demo_pipeline.run(client, doomed)
        heading("The fleet, as the second signer sees it")
        shell.run("status", "--fleet")
        shell.finish(result, keep)
        heading("Stop everything")
    if not as_json:
        say("The keyring was a throwaway, and is gone.")


def _program(name: str) -> str:
    if path := shutil.which(name) or shutil.which(name, path="/usr/sbin"):
        return os.path.abspath(path)
    raise BadInput(
        f"{name} is not installed",
        "run `apt install etcd-server haproxy`, or `make demo-fleet` in a checkout",
    )


def _start_etcd(shell: Shell, etcd: str) -> list[str]:
    heading("Start the witness: three etcd nodes")
    ports = free_ports(6)
    urls = [f"http://{HOST}:{port}" for port in ports]
    cluster = ",".join(f"etcd{n}={peer}" for n, peer in enumerate(urls[3:], 1))
    for n, (url, peer) in enumerate(zip(urls[:3], urls[3:], strict=True), 1):
        options = [f"--name=etcd{n}", f"--data-dir=etcd{n}", f"--initial-cluster={cluster}"]
        options += [f"--listen-client-urls={url}", f"--advertise-client-urls={url}"]
        options += [f"--listen-peer-urls={peer}", f"--initial-advertise-peer-urls={peer}"]
        shell.start(etcd, *options, ending=signal.SIGKILL)  # Asked to stop, a leader waits for a successor.
    for port in ports[:3]:
        shell.wait_until(_answers(port, "/health"))
    return urls[:3]


def _start_signers(shell: Shell, endpoints: list[str], proxy: int) -> Process:
    """Returns the first."""
    heading("Start two signers and three tokens")
    settings = f'proxies = [{proxy}]\n[keys.default]\nclients = ["{CLIENT}"]\n'
    settings += f"[witness]\nendpoints = {json.dumps(endpoints)}\n"
    (shell.folder / "leafsign.toml").write_text(settings)
    say("$ cat leafsign.toml")
    for line in settings.splitlines():
        say(line)
    signers = [
        shell.start(
            *("leafsignd", "--config=leafsign.toml", f"--state=state{n}"),
            *(f"--socket=sign{n}.sock", f"--admin-socket=admin{n}.sock"),
        )
        for n in (1, 2)
    ]
    shell.start_tokens()
    shell.wait_for("admin1.sock", "admin2.sock")
    heading("Make a 2-of-3 keyring on the first signer, and unlock it")
    shell.export(LEAFSIGN_ADMIN_SOCKET=shell.folder / "admin1.sock")
    shell.run("init", "--threshold", "2", "--shares", "3", "--params", "10/4,10/4", *tokens(1, 2, 3))
    shell.run("unlock", "--signatures", "1024", *tokens(1, 2))
    heading("Give the keyring to the second, and unlock that too")
    shell.export(LEAFSIGN_ADMIN_SOCKET=shell.folder / "admin2.sock")
    shell.run("recover", *tokens(1, 2))
    shell.run("unlock", "--signatures", "1024", *tokens(1, 2))
    return signers[0]


def _start_door(shell: Shell, haproxy: str, proxy: int) -> Client:
    heading("Start the door: the shipped HAProxy file, with these sockets and throwaway certificates")
    folder, (port, health) = shell.folder, free_ports(2)
    authority = Authority(folder / "clients-ca.pem")
    authority.issue(folder / "door.pem", ["door"], host=HOST)
    certificate = authority.issue(folder / "client.pem", [CLIENT])
    shell.run("--write-units", "units", program="leafsignd")
    shipped, sockets = (
        (folder / "units" / CONFIGURATION).read_text(),
        [folder / f"sign{n}.sock" for n in (1, 2)],
    )
    (folder / "door.cfg").write_text(
        adapted(shipped, folder, f"{HOST}:{port}", f"{HOST}:{health}", sockets, proxy)
    )
    folder.chmod(0o710)  # For the door's user, who has our group.
    shell.start(haproxy, "-db", "-f", "door.cfg")
    shell.wait_until(_answers(health, "/v1/health"))
    url = f"https://{HOST}:{port}"
    shell.export(
        LEAFSIGN_SOCKET=url,
        LEAFSIGN_TLS_CERTIFICATE=certificate,
        LEAFSIGN_TLS_KEY=certificate,
        LEAFSIGN_TLS_CA=authority.path,
    )
    return Client(url, tls_certificate=certificate, tls_ca=authority.path)


def free_ports(count: int) -> list[int]:
    with contextlib.ExitStack() as stack:
        return [stack.enter_context(socket.create_server((HOST, 0))).getsockname()[1] for _ in range(count)]


def _answers(port: int, route: str) -> Callable[[], bool]:
    def is_healthy() -> bool:
        with contextlib.closing(http.client.HTTPConnection(HOST, port, timeout=2)) as connection:
            try:
                connection.request("GET", route)
                return connection.getresponse().status == 200
            except (OSError, http.client.HTTPException):
                return False

    return is_healthy
