"""An emulated machine, by default with a TPM and no network. Its folder /outside is a folder of this machine."""

import json
import shutil
import socket
import subprocess
import time
from pathlib import Path

from support.outside import tool
from support.site import wait_until

# Program -> the Debian package that has it.
TOOLS = {
    "mmdebstrap": "mmdebstrap",
    "mke2fs": "e2fsprogs",
    "qemu-system-x86_64": "qemu-system-x86",
    "qemu-img": "qemu-utils",
    "swtpm": "swtpm",
}
BOOT_SECONDS, COMMAND_SECONDS = 240, 600
# Where a guest with a `port` finds it, and the guest's own address.
FORWARDED, ADDRESS = "10.0.2.100", "10.0.2.15/24"


def require_tools():
    missing = [package for program, package in TOOLS.items() if not shutil.which(program)]
    assert not missing, f"the boot test needs more tools: run `apt install {' '.join(missing)}` as root"


class Guest:
    """`image` is never written to. The guest's disk and TPM are kept in `folder` from one boot to the next.

    With a `port` of this machine's loopback, it has a network on which it reaches that port and nothing else.
    """

    def __init__(self, image, folder, *, tpm=True, port=None):
        self._image, self._folder, self._processes = image, folder, []
        self._has_tpm, self._port = tpm, port
        self.outside = folder / "outside"
        self.outside.mkdir()
        (folder / "tpm").mkdir()
        shutil.copy(Path(__file__).with_name("console.py"), self.outside)
        overlay = ["-f", "qcow2", "-F", "raw", "-b", image / "disk", folder / "disk"]
        subprocess.run(["qemu-img", "create", "-q", *overlay], check=True)

    def power_on(self):
        try:
            self._boot()
        except TimeoutError:
            if (self._folder / "kernel.log").stat().st_size:
                raise
            print("\nthe emulator hung before the kernel's first message; starting it again", flush=True)
            self.cut_power()
            self._boot()
        self.run("systemctl is-system-running --wait", status=None)

    def save(self):
        """Takes a snapshot of memory and disk, and stops. It needs a guest with no TPM, and /outside unmounted."""
        with socket.socket(socket.AF_UNIX) as monitor:
            monitor.settimeout(COMMAND_SECONDS)
            monitor.connect(str(self._folder / "monitor.sock"))
            with monitor.makefile("rw") as line:
                replies = (each for each in map(json.loads, line) if each.keys() & {"return", "error"})
                savevm = {"execute": "human-monitor-command", "arguments": {"command-line": "savevm saved"}}
                for command in ({"execute": "qmp_capabilities"}, {"execute": "stop"}, savevm):
                    print(json.dumps(command), file=line, flush=True)
                    assert (reply := next(replies)) in ({"return": {}}, {"return": ""}), reply
                print(json.dumps({"execute": "quit"}), file=line, flush=True)
                assert self._processes.pop().wait(COMMAND_SECONDS) == 0

    def copy(self, folder):
        """Another guest with this one's snapshot, to be resumed."""
        other = Guest(self._image, folder, tpm=False, port=self._port)
        shutil.copy(self._folder / "disk", folder / "disk")
        return other

    def resume(self):
        self._emulate("-loadvm", "saved")
        self.run("true")

    def _boot(self):
        self._emulate(greeting=["ready"])

    def _emulate(self, *options, greeting=None):
        for name in ("tpm.sock", "console.sock"):
            (self._folder / name).unlink(missing_ok=True)
        tpm, network = "", "none"
        if self._has_tpm:
            self._start("swtpm socket --tpm2 --tpmstate dir=tpm --ctrl type=unixio,path=tpm.sock", "tpm.sock")
            tpm = "-chardev socket,id=tpm,path=tpm.sock -tpmdev emulator,id=tpm,chardev=tpm -device tpm-tis,tpmdev=tpm"
        if self._port:
            relay = (
                f"tcp:{FORWARDED}:{self._port}-cmd:{tool('socat')} -lf/dev/null - TCP:127.0.0.1:{self._port}"
            )
            network = f"user,model=virtio-net-pci,restrict=on,ipv6=off,guestfwd={relay}"
        self._start(
            f"""qemu-system-x86_64 -accel tcg -cpu Nehalem -smp 2 -m 2048 -display none -vga none
            -drive file=disk,if=virtio -device virtio-rng-pci -serial file:kernel.log
            -virtfs local,path=outside,mount_tag=outside,security_model=none {tpm}
            -chardev socket,id=console,path=console.sock,server=on -qmp unix:monitor.sock,server=on,wait=off
            -device virtio-serial -device virtserialport,chardev=console,name=console""",
            "console.sock",
            *("-nic", network, *options),
            *("-kernel", self._image / "vmlinuz", "-initrd", self._image / "initrd.img"),
            *("-append", "root=/dev/vda rw console=ttyS0 quiet cryptomgr.notests"),
        )
        with socket.socket(socket.AF_UNIX) as console:
            console.settimeout(BOOT_SECONDS)
            wait_until(lambda: console.connect_ex(str(self._folder / "console.sock")) == 0)
            self._console = console.makefile("rw")
            assert not greeting or self._hear() == greeting
            console.settimeout(COMMAND_SECONDS)

    def cut_power(self):
        """What the guest had not yet written to its disk is lost."""
        for process in reversed(self._processes):
            process.kill()
        while self._processes:
            self._processes.pop().wait()

    def run(self, script, user="root", status=0, seconds=COMMAND_SECONDS - 30, shown=True):
        """Runs it in a new login of `user`, checks its exit status (None: any), and returns all that it printed."""
        login = ["runuser", "--login", user, "--command", f"set -e\n{script}"]
        print(json.dumps(["timeout", str(seconds), *login]), file=self._console, flush=True)
        began = time.monotonic()
        ended, said = self._hear()
        ending = f"[exit {ended}, {time.monotonic() - began:.0f} s]"
        print(f"\n{user}$ {script.strip()}\n{said if shown else ''}{ending}", flush=True)
        assert status in (None, ended) and "Traceback" not in said, (script, ended, said)
        return said

    def wait_for(self, condition, seconds=180):
        self.run(f"until {condition}; do sleep 1; done", seconds=seconds)

    def _start(self, command, its_socket, *more):
        self._processes.append(subprocess.Popen([*command.split(), *more], cwd=self._folder))
        wait_until((self._folder / its_socket).exists)

    def _hear(self):
        line = self._console.readline()
        assert line, "the guest has stopped:\n" + (self._folder / "kernel.log").read_text(errors="replace")
        return json.loads(line)
