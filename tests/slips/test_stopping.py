"""Signals, deadlines, and what is left behind."""

import contextlib
import os
import select
import signal
import socket
import subprocess
import threading
import time
import tty
from pathlib import Path

import pytest

import leafsign
from leafsign import connection
from leafsign_core.host import terminals
from support.command import BIN, running
from support.site import wait_until
from support.terminal import at_terminal


def default_signals():
    for number in (signal.SIGINT, signal.SIGHUP):
        signal.signal(number, signal.SIG_DFL)


def started(program, *arguments):
    return running([BIN / program, *arguments], stderr=subprocess.PIPE, text=True, preexec_fn=default_signals)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP, signal.SIGKILL])
def test_a_signal_during_a_wait_leaves_no_file(here, number):
    before = {*here.iterdir()}
    with started("leafsign", "sign", "fw.bin", "--key", "locked", "--wait", "60") as process:
        assert 'waiting up to 60 s: key "locked" is locked' in process.stderr.readline()
        process.send_signal(number)
        assert process.wait(60) == -number
    assert {*here.iterdir()} == before


def test_a_signal_waits_for_the_signature_in_hand(command, capfd, monkeypatch):
    from leafsign.cli import run
    from leafsign_core.host import ending

    honest, usual = os.replace, signal.signal(signal.SIGTERM, ending.stop)
    monkeypatch.setattr(os, "replace", lambda *names: signal.raise_signal(signal.SIGTERM) or honest(*names))
    try:
        assert run(["sign", "fw.bin"]) == 128 + signal.SIGTERM
    finally:
        signal.signal(signal.SIGTERM, usual)
    command("verify", "fw.bin", "--public-key", "default.pub")


@pytest.mark.parametrize("line", ["PYTHONUNBUFFERED=1 leafsign status", "leafsign status", "leafsign --help"])
def test_a_closed_pipe_is_not_taken_for_a_bad_signature(shell, line):
    assert not shell(f"exec 4> >(true); wait $!; {line} >&4", status=141)


def test_a_token_removes_its_link_at_a_hang_up(here):
    with started("leafsign-token", "serve", "flash", "--link", "port") as token:
        wait_until(Path("port").exists)
        token.send_signal(signal.SIGHUP)
        assert token.wait(60) == 0
    assert not os.path.lexists("port")


@pytest.mark.parametrize("kind", ["shell", "raw", "token"])
def test_nothing_is_written_through_a_killed_tokens_link(command, kind):
    """Other tests open terminals too, so the link is pointed at one as if that had taken the number."""
    with started("leafsign-token", "serve", "flash", "--link", "port") as token:
        wait_until(lambda: Path("port").exists() and os.lstat("port").st_mtime < 1e9)
        assert "blank" in command("token", "list", "--token", "port").out
        token.kill()
    near, far = os.openpty()
    made = os.lstat("port").st_mtime
    os.unlink("port")
    os.symlink(os.ttyname(far), "port")
    if kind != "shell":
        tty.setraw(far)
    if kind == "token":
        terminals.stamp("port", far)
    os.utime("port", (made, made), follow_symlinks=False)
    os.symlink("port", "alias")
    assert "its token has stopped" in command("token", "list", "--token", "port").err
    assert "its token has stopped" in command("token", "reset", "--yes", "--token", "alias", status=7).err
    assert not select.select([near], [], [], 0)[0]
    os.close(near)
    os.close(far)


def test_another_programs_link_is_stale_if_it_is_older_than_a_terminal_in_use(here):
    near, far = os.openpty()
    os.symlink(os.ttyname(far), "port")
    assert not terminals.is_stale("port")
    os.utime("port", (time.time() - 5,) * 2, follow_symlinks=False)
    assert terminals.is_stale("port")
    tty.setraw(far)  # As socat's is, after a chown.
    assert not terminals.is_stale("port")
    os.close(near)
    os.close(far)


@pytest.fixture
def frozen(here, monkeypatch):
    """A socket whose daemon accepts nothing and reads nothing."""
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind("frozen")
        listener.listen(64)
        for name in ("LEAFSIGN_SOCKET", "LEAFSIGN_ADMIN_SOCKET"):
            monkeypatch.setenv(name, "frozen")
        Path("large").write_bytes(bytes(20 << 20))
        yield listener


def test_every_command_that_asks_the_daemon_can_time_out(command, frozen, daemon):
    token = daemon.tokens(2)
    for line in (
        *("status", "lock", "cancel", "key list", "key export", "signer list", "audit show", "audit key"),
        *("audit verify", "audit find fw.bin", "key request --subject a", "sign fw.bin", "sign large"),
        *("sign fw.bin large", "sign fw.bin --wait 600", "share export --out backup", "join"),
    ):
        assert "timed out after 0.05 s" in command(*line.split(), "--timeout", 0.05, status=6).err
    for words in (["unlock"], ["token", "check"]):
        assert "timed out" in command(*words, *token, "--timeout", 0.05, status=6).err


def test_the_client_times_out_whatever_the_size_and_when_the_backlog_is_full(frozen, monkeypatch):
    monkeypatch.setattr(connection, "SILENCE_SECONDS", 0.05)
    frozen.listen(3)
    for client in (leafsign.Client(timeout=0.05), leafsign.Client()) * 2:
        for message in (b"x", bytes(20 << 20), Path("large")):
            with pytest.raises(leafsign.DaemonError) as stopped:
                client.sign(message)
            assert stopped.value.code == "timeout"


def test_a_reply_that_trickles_does_not_put_off_the_deadline(frozen):
    def trickle():
        with frozen.accept()[0] as line, contextlib.suppress(OSError):
            line.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: 1000\r\n\r\n")
            for _ in range(1000):
                time.sleep(0.01)
                line.sendall(b" ")

    (thread := threading.Thread(target=trickle)).start()
    with pytest.raises(leafsign.DaemonError, match="timed out"):
        leafsign.Client(timeout=0.2).status()
    thread.join()


def test_a_signature_that_timed_out_costs_one_leaf_in_all(site):
    site.init("5/2").unlock()
    image, keeper = site.file("image", b"image"), site.processes()["keeper"]
    os.kill(keeper, signal.SIGSTOP)
    said = site.run("sign", image, "--timeout", 0.2, "--request-id", "job", status=6).stderr
    os.kill(keeper, signal.SIGCONT)
    site.run("sign", image, "--timeout", 60, "--request-id", "job")
    assert "same request id" in said and len(site.records("signature")) == 1


def test_a_large_image_shows_progress(here, command, daemon):
    with open("large", "wb") as large:
        large.truncate(40 << 20)
    assert "% of 40 MiB" in command("sign", "large").err
    assert "verifying large: " in command("verify", "large", "--public-key", "default.pub").err
    screen = at_terminal(daemon, ["sign", here / "large", "--prehash", "sha256"])
    assert "hashing" in screen and "\r\x1b[Kwrote" in screen
    assert command("sign", "fw.bin").err == "wrote fw.bin.sig\n"
