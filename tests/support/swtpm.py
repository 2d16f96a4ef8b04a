"""A real TPM emulator on a Unix socket, with no resource manager, and `tpm2-tools` to look at it from outside."""

import contextlib
import importlib.util
import os
import re
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from pathlib import Path

from leafsign_core.storage import Folder
from leafsign_token.flash import Flash
from support.outside import require, tool


def open_flash(system, folder, name, tpm):
    """A flash of either kind. `tpm` is a `Swtpm`, or None."""
    if tpm is None:
        return Flash(Folder(system, str(folder)), name)
    from leafsign_token.tpm.access import Tpm
    from leafsign_token.tpm.flash import AnchoredFlash

    return AnchoredFlash(Folder(system, str(folder)), name, Tpm(tpm.tcti))


class Swtpm:
    def __init__(self, *, record=False):
        require(importlib.util.find_spec("tpm2_pytss"), "tpm2-pytss is not installed; it needs libtss2-dev")
        self._program = tool("swtpm")
        self.folder = Path(tempfile.mkdtemp(prefix="ls-tpm-", dir="/tmp"))
        self.tcti, self._state = f"swtpm:path={self.folder}/socket", self.folder / "tpm2-00.permall"
        self._options = ["--log", f"file={self.folder}/bus,level=20"] if record else []
        self._process = None
        self.start()

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.stop()
        shutil.rmtree(self.folder)

    def start(self):
        path = self.folder / "socket"
        sockets = ["--server", f"type=unixio,path={path}", "--ctrl", f"type=unixio,path={path}.ctrl"]
        options = [
            "--tpmstate",
            f"dir={self.folder}",
            "--flags",
            "not-need-init,startup-clear",
            *self._options,
        ]
        self._process = subprocess.Popen(
            [self._program, "socket", "--tpm2", *sockets, *options], stderr=subprocess.DEVNULL
        )
        for each in (path, f"{path}.ctrl"):
            while not _listens(each):
                assert self._process.poll() is None, "swtpm did not start"
                time.sleep(0.002)

    def stop(self):
        """As a power cut does."""
        if self._process:
            self._process.kill()
            self._process.wait()
        self._process = None

    @contextlib.contextmanager
    def paused(self):
        self._process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self._process.send_signal(signal.SIGCONT)

    def snapshot(self):
        return self._state.read_bytes()

    def reboot(self, snapshot=None):
        """With a snapshot it goes back in time, as only a virtual TPM can."""
        self.stop()
        if snapshot:
            self._state.write_bytes(snapshot)
        self.start()

    def run(self, program, *arguments, check=True, **options):
        command = [tool(f"tpm2_{program}"), *map(str, arguments)]
        environment = {**os.environ, "TPM2TOOLS_TCTI": self.tcti}
        done = subprocess.run(command, env=environment, capture_output=True, cwd=self.folder, **options)
        assert not check or done.returncode == 0, done.stderr
        return done

    def handles(self, kind="nv-index"):
        return re.findall(r"0x\w+", self.run("getcap", f"handles-{kind}").stdout.decode())

    def fill(self):
        """Take all NV space, as other programs might. Returns their handles."""
        taken = []
        for size in (2048, 256, 1):
            while (
                self.run(
                    "nvdefine", handle := hex(0x1800000 + len(taken)), "-s", size, check=False
                ).returncode
                == 0
            ):
                taken.append(handle)
        return taken

    def traffic(self):
        """Every byte that has crossed the bus."""
        lines = (self.folder / "bus").read_text().splitlines()
        return b"".join(bytes.fromhex(line) for line in lines if re.fullmatch(r"[ 0-9A-F]+", line))


def _listens(path):
    with socket.socket(socket.AF_UNIX) as probe:
        return probe.connect_ex(str(path)) == 0
