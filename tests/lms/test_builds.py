"""The C code built other ways: under sanitizers, for aarch64, from the sdist, and with no compiler."""

import os
import random
import shutil
import struct
import subprocess
import sys
import sysconfig
import tarfile
from pathlib import Path

import pytest

from leafsign_core.lms.kernel import available
from leafsign_core.lms.params import LEVELS
from leafsign_core.lms.reference import Reference
from support.outside import ROOT, tool

HERE = Path(__file__).parent
SOURCES = ROOT / "core/leafsign_core/lms/c"
HASHING = [path for path in sorted(SOURCES.glob("*.c")) if path.name != "module.c"]
STRICT = ["-std=gnu11", "-Wall", "-Wextra", "-Werror", f"-I{SOURCES}"]
SANITIZED = [*STRICT, "-O0", "-fPIC", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, **options)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout


@pytest.fixture(scope="module")
def cases():
    """Input for driver.c and the reference's answer: each hash and width, at the end of the tallest tree."""
    reference, rng, found = Reference(), random.Random(0), []
    for level in (level for level in LEVELS.values() if level.h == 25):
        n, count = level.n, 17 if level.w == 1 else 1
        q = level.leaves - count
        per_chain = {1: 1, 2: 0, 4: 3, 8: 3 if n == 32 else 0}[level.w]
        I, seed, Q, paths, children = map(
            rng.randbytes, (16, n, count * n, count * level.h * n, 2 * count * n)
        )
        if level.w == 2:
            Q = b"\xff" * n  # Leaves lanes idle when verifying.
        numbers = struct.pack("<8I", level.hash.shake, n, level.w, level.h, level.p, q, count, per_chain)
        y = reference.sign(level, I, seed, q, Q)
        nodes = reference.leaves(level, I, seed, q, count) + reference.parents(level, I, q, children)
        answer = nodes + y + reference.roots(level, I, tuple(range(q, q + count)), Q, y, paths)
        found.append((level, numbers + I + seed + Q + paths + children, answer))
    return found


def check_driver(command, cases, names):
    heading, _, output = run(*command, input=b"".join(case for _, case, _ in cases)).partition(b"\n")
    assert heading.decode().split() == names
    assert output == b"".join(answer * len(names) for _, _, answer in cases)


@pytest.fixture(scope="module")
def sanitized(tmp_path_factory):
    """The hashing's object files."""
    folder = tmp_path_factory.mktemp("sanitized")
    run(tool("gcc"), *SANITIZED, "-c", *HASHING, cwd=folder)
    return sorted(folder.glob("*.o"))


@pytest.mark.parametrize("wide", [False, pytest.param(True, marks=pytest.mark.long)], ids=["narrow", "wide"])
def test_the_kernels_match_the_reference_under_the_sanitizers(sanitized, cases, wide, tmp_path):
    """W8 with SHAKE is slow here and takes no path of its own, so it is a long run."""
    run(tool("gcc"), *SANITIZED, HERE / "driver.c", *sanitized, "-o", tmp_path / "driver")
    chosen = [case for case in cases if (case[0].w == 8 and case[0].hash.shake) == wide]
    check_driver([tmp_path / "driver"], chosen, [each.name for each in available()])


def test_the_binding_refuses_bad_arguments_under_the_sanitizers(sanitized, tmp_path):
    gcc, headers = tool("gcc"), sysconfig.get_path("include")
    run(
        gcc,
        *SANITIZED,
        f"-I{headers}",
        "-shared",
        SOURCES / "module.c",
        *sanitized,
        "-o",
        tmp_path / "_native.so",
    )
    environment = os.environ | {
        "LD_PRELOAD": run(gcc, "-print-file-name=libasan.so").decode().strip(),
        "ASAN_OPTIONS": "detect_leaks=0",  # The interpreter does not free everything at exit.
        "PYTHONMALLOC": "malloc",
    }
    assert int(run(sys.executable, HERE / "bad_arguments.py", cwd=tmp_path, env=environment)) > 300


def test_the_portable_kernel_matches_the_reference_on_aarch64(cases, tmp_path):
    compiler, qemu = tool("aarch64-linux-gnu-gcc"), tool("qemu-aarch64")
    run(compiler, *STRICT, "-O2", "-static", HERE / "driver.c", *HASHING, "-o", tmp_path / "driver")
    check_driver([qemu, tmp_path / "driver"], cases, ["portable"])


@pytest.fixture
def project(tmp_path):
    """A copy of what a build reads."""
    for name in ("core", "daemon", "firmware_sim", "client", "systemd"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("*.so", "__pycache__"))
    for name in ("pyproject.toml", "setup.py", "MANIFEST.in", "README.md"):
        shutil.copy(ROOT / name, tmp_path)
    return tmp_path


def test_the_sdist_holds_every_c_source_and_unit(project):
    run(sys.executable, "-c", "import setuptools.build_meta as m; m.build_sdist('dist')", cwd=project)
    with tarfile.open(next(project.glob("dist/*.tar.gz"))) as archive:
        packed = {name.partition("/")[2] for name in archive.getnames()}
    assert {str(path.relative_to(ROOT)) for path in (*SOURCES.iterdir(), *ROOT.glob("systemd/*"))} <= packed


@pytest.mark.parametrize(
    ("script", "need", "package"),
    [
        (None, "a working C compiler", "gcc"),
        (
            'for a; do case $a in *.c) ! grep -q Python.h "$a" || exit 1;; esac; done',
            "the Python headers",
            "python3-dev",
        ),
    ],
    ids=["compiler", "headers"],
)
def test_a_build_names_what_it_lacks_and_the_next_step(project, script, need, package):
    compiler = project / "cc"
    if script:
        compiler.write_text(f"#!/bin/sh\n{script}\n")
        compiler.chmod(0o755)
    command, environment = [sys.executable, "setup.py", "build_ext"], os.environ | {"CC": str(compiler)}
    done = subprocess.run(command, cwd=project, env=environment, capture_output=True, text=True)
    assert done.returncode == 1
    assert f"cannot build the hashing kernel without {need}" in done.stderr
    assert f"hint: run `apt install {package}" in done.stderr
    assert "Traceback" not in done.stderr
