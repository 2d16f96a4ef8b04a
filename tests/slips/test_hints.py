"""The hint follows from the cause."""

import os
import socket
from pathlib import Path

import pytest

import leafsign
from support.command import BIN, running
from support.site import wait_until
from support.users import as_user


def test_a_socket_path_of_any_length_works(here, command, monkeypatch):
    deep = here / ("folder" * 30) / ("folder" * 30)
    sockets = ["--socket", deep / "sign.sock", "--admin-socket", deep / "admin.sock"]
    deep.mkdir(parents=True)
    with socket.socket(socket.AF_UNIX) as stale:
        stale.bind("stale")
    os.rename("stale", deep / "sign.sock")
    with running([BIN / "leafsignd", "--state", "state", *sockets]):
        wait_until((deep / "admin.sock").exists)
        assert leafsign.Client(deep / "sign.sock").status()["state"] == "empty"
        monkeypatch.setenv("LEAFSIGN_ADMIN_SOCKET", str(deep / "admin.sock"))
        command("lock")
    assert not list(deep.iterdir())


@pytest.mark.parametrize(
    ("path", "said"),
    [
        ("fw.bin", "it is a file, not a socket"),
        (".", "it is a folder"),
        ("fw.bin/sign.sock", "part of the path is a file"),
        ("unix:///run/sign.sock", "plain path"),
        ("x" * 300, "shorter name"),
    ],
)
def test_only_a_missing_daemon_gets_the_hint_to_start_one(command, monkeypatch, path, said):
    monkeypatch.setenv("LEAFSIGN_SOCKET", path)
    error = command("sign", "fw.bin", status=6).err
    assert said in error and "start leafsignd" not in error


@pytest.mark.parametrize("mode", [0o755, 0o700])
def test_state_that_belongs_to_root_gets_the_command_that_mends_it(here, shell, mode):
    here.chmod(0o777)
    Path("state").mkdir(mode)
    line = "leafsignd --state state --socket a --admin-socket b"
    assert f"chown -R 4242: {here}/state" in shell(line, 2, prefix=as_user(4242))


def test_flash_that_belongs_to_root_gets_the_command_that_mends_it(here, shell):
    here.chmod(0o777)
    Path("flash.lock").touch(0o600)
    assert "chown -R 4242: " in shell("leafsign-token serve flash --link port", 7, prefix=as_user(4242))


def test_a_bad_link_is_refused_before_the_flash_is_touched(shell):
    for link in ("fw.bin", "absent/port"):
        assert "cannot create" in shell(f"leafsign-token serve flash --link {link}", 7)
    assert not list(Path().glob("flash*"))


def test_a_missing_folder_is_named(command):
    assert "there is no folder build" in command("sign", "build/fw.bin", status=2).err
    assert "there is no folder out" in command("sign", "fw.bin", "-o", "out/fw.sig", status=2).err
