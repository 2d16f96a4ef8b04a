"""What `make dist` built, and throwaway Debian systems to install it on."""

import os
import shutil
import subprocess

import pytest

from support.outside import ROOT, require, tool

_ENTER = """
mount -t proc proc "$0/proc"
mount -t devpts -o newinstance,ptmxmode=666 devpts "$0/dev/pts"
exec chroot "$0" bash -euo pipefail -c "$1"
"""


def built(pattern):
    found = list((ROOT / "dist").glob(pattern))
    assert len(found) == 1, f"dist/ needs one {pattern}: run `make dist`"
    return found[0]


@pytest.fixture(scope="session")
def wheel():
    return built("leafsign-*.whl")


@pytest.fixture(scope="session")
def deb():
    return built("leafsign_*.deb")


class System:
    """A folder with Debian in it, and the package in its /root. Nothing there has a network, or outlives `run`."""

    def __init__(self, root):
        self.root = root

    def __truediv__(self, path):
        return self.root / path

    def run(self, script, status=0):
        apart = ["unshare", "--net", "--pid", "--fork", "--kill-child", "--mount", "sh", "-ec", _ENTER]
        done = subprocess.run(
            [*apart, self.root, f"cd; {script}"],
            env={"PATH": "/usr/local/bin:/usr/sbin:/usr/bin", "HOME": "/root", "LANG": "C.UTF-8"},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=300,
        )
        assert done.returncode == status, done.stdout
        return done.stdout

    def install(self):
        return self.run("apt install --yes ./leafsign_*.deb")


@pytest.fixture(scope="session")
def base(deb, tmp_path_factory):
    """The smallest Debian, with what the package depends on, and the programs that the tests use beside it."""
    require(os.geteuid() == 0, "only root can install a package")
    root = tmp_path_factory.mktemp("base")
    depends = subprocess.check_output(["dpkg-deb", "--field", deb, "Depends"], text=True)
    names = [each.split()[0] for each in depends.split(",")]
    names += ["bash-completion", "fish", "man-db", "zsh", "etcd-server", "haproxy", "iproute2"]
    release = subprocess.check_output(["sh", "-c", ". /etc/os-release; echo $VERSION_CODENAME"], text=True)
    options = ["--quiet", "--variant=apt", f"--include={','.join(names)}"]
    subprocess.run([tool("mmdebstrap"), *options, release.strip(), root], check=True)
    shutil.copy(deb, root / "root")
    yield root
    shutil.rmtree(root)


def copy_of(base, folder):
    subprocess.run(["cp", "-a", base, folder / "root"], check=True)
    yield System(folder / "root")
    shutil.rmtree(folder / "root")


@pytest.fixture
def fresh(base, tmp_path):
    yield from copy_of(base, tmp_path)


@pytest.fixture(scope="session")
def installed(base, tmp_path_factory):
    """For tests that do not change the package."""
    for system in copy_of(base, tmp_path_factory.mktemp("installed")):
        system.install()
        yield system
