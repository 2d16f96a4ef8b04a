"""The one wheel, on every supported Python that this machine has."""

import os
import platform
import shutil
import subprocess
import zipfile
from pathlib import Path

import pyhsslms
import pytest

from support.outside import ROOT

pytestmark = pytest.mark.package


def pythons(minor):
    yield from Path.home().glob(f".pyenv/versions/3.{minor}.*/bin/python3")
    for program in filter(None, [shutil.which(f"python3.{minor}")]):
        if subprocess.run([program, "-V"], capture_output=True).returncode == 0:  # Not an unused shim.
            yield program


def test_it_is_tagged_for_every_python_and_an_old_linux_and_holds_the_units(wheel):
    assert "-cp311-abi3-" in wheel.name and f"manylinux_2_17_{platform.machine()}" in wheel.name
    names = [name for name in zipfile.ZipFile(wheel).namelist() if not name.endswith("/")]
    extensions = {name for name in names if ".so" in name and "/units/" not in name}
    assert extensions == {"leafsign_core/lms/_native.abi3.so", "leafsignd/front/_seccomp.abi3.so"}
    assert {Path(name).name for name in names if "/units/" in name} == set(os.listdir(ROOT / "systemd"))


@pytest.mark.parametrize("minor", range(11, 15), ids="3.{}".format)
def test_it_installs_with_no_compiler_and_signs(wheel, minor, tmp_path):
    if not (python := next(pythons(minor), None)):
        pytest.skip(f"Python 3.{minor} is not installed")

    def run(*command):
        bare = {"PATH": str(tmp_path / "venv/bin"), "CC": "/nonexistent", "PYTHONPATH": ""}
        subprocess.run(command, cwd=tmp_path, env=os.environ | bare, check=True)

    run(python, "-m", "venv", "venv")
    run("pip", "install", "--quiet", "--no-cache-dir", "--no-compile", wheel)
    (tmp_path / "image").write_bytes(image := os.urandom(100_000))
    run("leafsign", "demo", "image", "--out", ".")
    run("leafsign", "verify", "image", "--public-key", "default.pub")
    key = pyhsslms.HssPublicKey.deserialize((tmp_path / "default.pub").read_bytes())
    assert key.verify(image, (tmp_path / "image.sig").read_bytes())
