"""The guest's disk: a small Debian, of the same release as this machine, built once and kept under .tools/."""

import hashlib
import os
import platform
import shutil
import subprocess
import tempfile
from pathlib import Path

CACHE = Path(__file__).parents[2] / ".tools" / "boot"

# What it takes to boot, and what the manual's reader has. The package's own dependencies are added to these.
PACKAGES = ["linux-image-amd64", "systemd-sysv", "udev", "kmod", "dbus", "python3", "curl", "podman", "crun"]

# Written before any package is installed.
FILES = {
    "etc/hostname": "signer\n",
    "etc/fstab": "/dev/vda / ext4 defaults 0 0\noutside /outside 9p trans=virtio,msize=512000 0 0\n",
    # Every driver left out is time saved on an emulated processor.
    "etc/initramfs-tools/conf.d/small": "MODULES=list\n",
    "usr/share/initramfs-tools/modules.d/disk": "virtio_pci\nvirtio_blk\next4\n",
    "etc/containers/containers.conf": '[containers]\nnetns = "none"\n',
    "etc/systemd/system/test-console.service": (
        "[Unit]\nRequiresMountsFor=/outside\n"
        "[Service]\nExecStart=python3 /outside/console.py\nRestart=always\nRestartSec=2\n"
        "[Install]\nWantedBy=multi-user.target\n"
    ),
}

FINISH = """
systemctl enable test-console.service
systemctl mask apt-daily.timer apt-daily-upgrade.timer dpkg-db-backup.timer e2scrub_all.timer fstrim.timer
systemctl mask getty.target podman.service podman.socket podman-restart.service
systemctl mask podman-auto-update.service podman-auto-update.timer
"""


def output(*command: str | Path) -> str:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.strip()


def dependencies(package: Path) -> list[str]:
    """The names in a .deb's Depends and Pre-Depends; of alternatives, the first."""
    fields = output("dpkg-deb", "--show", "--showformat=${Depends},${Pre-Depends}", package)
    return [each.split()[0].split(":")[0] for each in fields.split(",") if each.strip()]


def build(wanted: list[str]) -> Path:
    """Returns a folder with `disk`, `vmlinuz` and `initrd.img`."""
    release = platform.freedesktop_os_release()["VERSION_CODENAME"]
    packages = sorted({*PACKAGES, *wanted})
    folder = CACHE / hashlib.sha256(repr((release, packages, FILES, FINISH)).encode()).hexdigest()[:16]
    if folder.exists():
        return folder
    assert os.geteuid() == 0, "building the guest's disk needs root: run `sudo make test-boot` once"
    shutil.rmtree(CACHE, ignore_errors=True)  # Disks for other lists of packages.
    CACHE.mkdir(parents=True)
    with tempfile.TemporaryDirectory(dir=CACHE) as work:
        root, files, made = Path(work, "root"), Path(work, "files"), Path(work, "made")
        for name, text in FILES.items():
            (files / name).parent.mkdir(parents=True, exist_ok=True)
            (files / name).write_text(text)
        output(
            "mmdebstrap",
            "--variant=apt",
            f"--include={','.join(packages)}",
            f"--setup-hook=sync-in {files} /",
            f"--customize-hook=chroot \"$1\" sh -ec '{FINISH}'",
            release,
            root,
            _mirror(release),
        )
        made.mkdir()
        for name in ("vmlinuz", "initrd.img"):
            shutil.copy(root / name, made)
        output("mke2fs", "-q", "-t", "ext4", "-d", root, made / "disk", "3G")
        made.rename(folder)
    return folder


def _mirror(release: str) -> str:
    wanted = [f"Release: {release}", "Component: main"]
    mirrors = output("apt-get", "indextargets", "--no-release-info", "--format", "$(REPO_URI)", *wanted)
    assert mirrors, "apt has no Debian mirror configured"
    return mirrors.split()[0]
