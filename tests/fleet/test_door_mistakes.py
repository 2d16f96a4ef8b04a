"""Each mistake with a door's address or the TLS files gets its cause and a next step."""

import socket
import subprocess
import sys
from pathlib import Path

import pytest
from cryptography.hazmat.primitives import serialization

import leafsign
from leafsign.cli.demo_door import Authority
from leafsign.door import requests
from support.command import in_this_process
from support.door import Door

KEY_STARTS = "-----BEGIN PRIVATE"


@pytest.fixture(scope="module")
def door(tmp_path_factory):
    """No signer is behind it."""
    with Door([tmp_path_factory.mktemp("no") / "sign.sock"]) as made:
        folder, (certificate, _, key) = (
            made.folder,
            made.certificate("build").read_text().partition(KEY_STARTS),
        )
        (folder / "alone.crt").write_text(certificate)
        (folder / "alone.key").write_text(KEY_STARTS + key)
        locked = serialization.load_pem_private_key((KEY_STARTS + key).encode(), None).private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.BestAvailableEncryption(b"x"),
        )
        (folder / "locked.key").write_bytes(locked)
        Authority(folder / "foreign-ca.pem").issue(folder / "foreign.pem", ["build"])
        made.authority.issue(folder / "expired.pem", ["build"], days=-1)
        (folder / "large.bin").write_bytes(bytes(8 << 20))
        yield made


@pytest.fixture
def fails(door, capfd, monkeypatch):
    monkeypatch.setattr(requests, "OUTAGE_SECONDS", 0.01)
    monkeypatch.setattr(requests, "REFUSAL_SECONDS", 0.02)
    monkeypatch.chdir(door.folder)

    def run(status, *arguments, **changes):
        for name, value in (
            door.env() | {f"LEAFSIGN_{name}": value for name, value in changes.items()}
        ).items():
            monkeypatch.setenv(name, value)
        said = in_this_process(capfd, *(arguments or ("sign", "large.bin")), status=status).err
        assert "hunter2" not in said
        return said

    return run


@pytest.mark.parametrize(
    ("changes", "status", "said"),
    [
        ({"TLS_CERTIFICATE": ""}, 2, "needs a client certificate"),
        ({"TLS_CERTIFICATE": "absent.pem"}, 2, "cannot read absent.pem"),
        ({"TLS_CERTIFICATE": "alone.key"}, 2, "holds no certificate"),
        ({"TLS_CERTIFICATE": "alone.crt"}, 2, "no private key"),
        ({"TLS_CERTIFICATE": "."}, 2, "it is a folder"),
        ({"TLS_KEY": "hunter2"}, 2, "cannot read the key"),
        ({"TLS_KEY": "foreign.pem"}, 2, "does not belong"),
        ({"TLS_KEY": "locked.key"}, 2, "has a passphrase"),
        ({"TLS_CERTIFICATE": f"{KEY_STARTS} hunter2"}, 2, "is not a file's path"),
        ({"TLS_CA": "absent.pem"}, 2, "cannot read absent.pem"),
        ({"TLS_CA": "large.bin"}, 2, "holds no certificate"),
        ({"TLS_CA": "foreign-ca.pem"}, 6, "cannot trust the door"),
        ({"TLS_CA": ""}, 6, "set LEAFSIGN_TLS_CA"),
        ({"TLS_CERTIFICATE": "foreign.pem"}, 4, "refuses the client certificate: unknown ca"),
        ({"TLS_CERTIFICATE": "expired.pem"}, 4, "refuses the client certificate: certificate expired"),
        ({"TLS_CERTIFICATE": "alone.crt", "TLS_KEY": "alone.key"}, 6, "no signer answers behind the door"),
    ],
    ids=str,
)
def test_mistake_in_a_file(fails, changes, status, said):
    assert said in fails(status, **changes)


@pytest.mark.parametrize(
    ("address", "status", "said"),
    [
        ("http://127.0.0.1:{port}", 2, "plain http://"),
        ("https://me:hunter2@127.0.0.1:{port}", 2, "nothing else"),
        ("https://127.0.0.1:{port}/v1", 2, "nothing else"),
        ("https://127.0.0.1:hunter2", 2, "not valid"),
        ("https://a..b", 2, "not valid"),
        ("https://", 2, "not valid"),
        ("https://localhost:{port}", 6, "use a name that is in the door's certificate"),
        ("https://127.0.0.1:{health}", 6, "check that this is the door's port"),
        ("https://127.0.0.1:{closed}", 6, "Connection refused"),
    ],
)
def test_mistake_in_the_address(fails, door, address, status, said):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = address.format(port=door.port, health=door.health_port, closed=closed.getsockname()[1])
        assert said in fails(status, SOCKET=address)


def test_door_that_says_nothing_times_out(fails):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"https://127.0.0.1:{silent.getsockname()[1]}"
        assert "timed out after 0.1 s" in fails(6, "status", "--timeout", "0.1", SOCKET=address)


@pytest.mark.parametrize("command", ["lock", "cancel", "status"])
def test_admin_socket_is_never_a_door(fails, door, command):
    assert "ceremonies never pass through the door" in fails(2, command, ADMIN_SOCKET=door.url)


def test_python_clients_arguments_are_checked(door):
    mine = door.certificate("build")
    for address, files in (("/a.sock", mine), (door.url, 7), (door.url, "a\0b"), (Path(door.url), mine)):
        with pytest.raises(leafsign.BadInput):
            leafsign.Client(address, tls_certificate=files)


def test_signing_on_a_unix_socket_does_not_load_tls():
    script = (
        "import sys, leafsign, leafsign.cli.sign; leafsign.Client('/a.sock'); sys.exit('ssl' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
