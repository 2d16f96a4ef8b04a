import contextlib
import copy
import json
import os
import re
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import pyhsslms
import pytest

from leafsign.cli import demo_pipeline
from leafsign_core.errors import DaemonError
from support.command import BIN, leafsign, running
from support.door import haproxy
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


def fleet_demo(*options):
    """It leads a process group, which all that it starts is in."""
    tool("etcd"), haproxy()
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return running([BIN / "leafsign", "demo", "--fleet", *options], start_new_session=True, **pipes)


def assert_nothing_is_left(demo, shown):
    assert "Traceback" not in shown and not Path(re.search(r"^\$ cd (.*)", shown, re.M)[1]).exists()
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with contextlib.suppress(OSError):
            state, _, group = stat.read_text().rpartition(")")[2].split()[:3]
            assert int(group) != demo.pid or state == "Z", stat


def test_fleet_demo_carries_on_past_a_killed_signer_and_cleans_up():
    with fleet_demo("--json") as demo:
        printed, shown = demo.communicate(timeout=240)
    assert demo.returncode == 0, shown
    first, second = json.loads(printed)["by_signer"]
    assert 0 < first < second and first + second == demo_pipeline.IMAGES
    assert shown.count("$ etcd ") == 3 and "kill -KILL" in shown and "no leaf signed twice" in shown
    assert_nothing_is_left(demo, shown)


@pytest.mark.parametrize(
    ("moment", "send"),
    [
        ("# Start two signers", os.kill),
        pytest.param("$ kill -KILL", os.kill, marks=pytest.mark.long),
        pytest.param("$ kill -KILL", os.killpg, marks=pytest.mark.long),
    ],
)
def test_fleet_demo_cleans_up_after_ctrl_c(moment, send):
    with fleet_demo() as demo:
        shown = ""
        while moment not in shown:
            shown += next(demo.stdout)
        send(demo.pid, signal.SIGINT)
        shown += "".join(demo.communicate(timeout=60))
    assert demo.returncode == 130
    assert_nothing_is_left(demo, shown)


def test_fleet_demos_check_finds_a_leaf_that_signed_twice():
    kinds = {"lms_type": pyhsslms.lms_sha256_m32_h5, "lmots_type": pyhsslms.lmots_sha256_n32_w2}
    key = pyhsslms.HssPrivateKey(levels=2, **kinds)
    public, twin = key.publicKey().serialize(), copy.deepcopy(key)
    first = key.sign(b"one")
    demo_pipeline.check(public, [b"one", b"two"], [first, key.sign(b"two")])
    with pytest.raises(DaemonError, match="signed twice"):
        demo_pipeline.check(public, [b"one", b"two"], [first, twin.sign(b"two")])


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
