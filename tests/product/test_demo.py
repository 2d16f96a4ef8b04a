import os
import shlex
import subprocess
import sys
from pathlib import Path

import pyhsslms
import pytest

from support.command import BIN, leafsign, running
from support.outside import ROOT, tool


def check_output_folder(folder, image):
    key = pyhsslms.HssPublicKey.deserialize((folder / "demo-output/default.pub").read_bytes())
    assert key.verify(image.read_bytes(), (folder / f"demo-output/{image.name}.sig").read_bytes())


def test_demo_signs_an_image_stays_up_for_a_pipeline_and_cleans_up(tmp_path):
    image = tmp_path / "my firmware.bin"
    image.write_bytes(os.urandom(100_000))
    command = [BIN / "leafsign", "demo", image.name, "--keep"]
    with running(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as demo:
        shown = []
        while not (line := next(demo.stdout)).startswith("export "):
            shown.append(line)
        variables = dict(word.split("=") for word in shlex.split(line)[1:])
        leafsign("sign", image, env=variables)
        children = Path(f"/proc/{demo.pid}/task/{demo.pid}/children").read_text().split()
        demo.terminate()
        assert "public key:" in demo.stdout.read()
    assert (
        demo.returncode == 0
        and len(children) == 4
        and not any(Path("/proc", pid).exists() for pid in children)
    )
    assert sum("as it should be" in line for line in shown) == 2
    assert not Path(variables["LEAFSIGN_SOCKET"]).parent.exists()
    check_output_folder(tmp_path, image)
    leafsign("verify", image, "--public-key", tmp_path / "demo-output/default.pub")


@pytest.mark.long
@pytest.mark.parametrize("source", ["wheel", "sdist", "git"])
def test_demo_runs_when_installed_outside_the_checkout(tmp_path, source):
    """Installs what is committed, with its dependencies from the package index."""

    def run(*command):
        subprocess.run(
            command, cwd=tmp_path, check=True, env={k: v for k, v in os.environ.items() if k != "PYTHONPATH"}
        )

    run(tool("git"), "clone", "--quiet", ROOT, "clone")
    package = f"git+file://{tmp_path}/clone"
    if source != "git":
        run(sys.executable, "-m", "build", f"--{source}", "--outdir", "dist", "clone")
        (package,) = (tmp_path / "dist").iterdir()
    run(sys.executable, "-m", "venv", "venv")
    run("venv/bin/pip", "install", "--quiet", package)
    (tmp_path / "clone").rename(tmp_path / "gone")
    run("venv/bin/leafsign", "demo")
    run("venv/bin/leafsignd", "--write-units", "units")
    check_output_folder(tmp_path, Path(os.path.realpath(sys.executable)))
    assert sorted(os.listdir(tmp_path / "units")) == sorted(os.listdir(ROOT / "systemd"))
