"""Builds the C kernel and the front's filter; everything else is in pyproject.toml."""

import tempfile
from glob import glob
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CCompilerError, ExecError

SOURCES = "core/leafsign_core/lms/c"
# No -march: each kernel names its own instruction set, and one is chosen at run time.
FLAGS = [
    "-std=gnu11",
    "-O2",
    "-g0",
    "-Wall",
    "-Wextra",
    "-Werror=implicit-function-declaration",  # What a call outside the limited API looks like.
    "-fvisibility=hidden",
    "-fstack-protector-strong",
    "-fstack-clash-protection",
]

# What the build needs, a program that compiles only with it, and its Debian and Fedora packages.
NEEDS = (
    ("a working C compiler (GCC or Clang)", "#include <string.h>\n", "gcc libc6-dev", "gcc"),
    ("the Python headers (Python.h)", "#include <Python.h>\n", "python3-dev", "python3-devel"),
)


class BuildKernel(build_ext):
    def build_extensions(self) -> None:
        for need, program, debian, fedora in NEEDS:
            if not self.compiles(program):
                raise SystemExit(
                    f"leafsign: cannot build the hashing kernel without {need}\n"
                    f"hint: run `apt install {debian}` or `dnf install {fedora}`, then install leafsign again"
                )
        super().build_extensions()

    def copy_extensions_to_source(self) -> None:
        """In a checkout, a build for one version of Python would be imported in place of the new one."""
        super().copy_extensions_to_source()
        for built in map(Path, self.get_output_mapping().values()):
            for stale in built.parent.glob(built.name.replace(".abi3.", ".cpython-*.")):
                if stale != built:
                    stale.unlink()

    def compiles(self, program: str) -> bool:
        with tempfile.TemporaryDirectory() as folder:
            source = Path(folder, "probe.c")
            source.write_text(program)
            try:
                self.compiler.compile([str(source)], output_dir=folder)
            except (CCompilerError, ExecError, OSError):
                return False
        return True


setup(
    cmdclass={"build_ext": BuildKernel},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
    include_package_data=False,  # The C sources belong in the sdist only.
    ext_modules=[
        Extension(
            "leafsign_core.lms._native",
            sources=sorted(glob(f"{SOURCES}/*.c")),
            depends=sorted(glob(f"{SOURCES}/*.h")),
            extra_compile_args=FLAGS,
            py_limited_api=True,
        ),
        Extension(
            "leafsignd.front._seccomp",
            sources=["daemon/leafsignd/front/seccomp.c"],
            extra_compile_args=FLAGS,
            py_limited_api=True,
        ),
    ],
)
