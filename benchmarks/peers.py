"""The other signers, driven only through what they give their users."""

import os
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

import pyhsslms

FILES = 512


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


class HashSigs:
    """cisco/hash-sigs' `demo`, in a folder that is in memory.

    Its rates are the difference between a run on many files and a run on one.
    """

    def __init__(self, binary: str, folder: Path) -> None:
        self._binary, self._folder = os.path.abspath(binary), folder
        self._files = [f"m{number}" for number in range(FILES + 1)]
        for name in self._files:
            (folder / name).write_bytes(name.encode())
        self._run("genkey", "two", "10/8,10/8")

    def keygen(self) -> float:
        return self._run("genkey", "tall", "15/8")

    def command(self) -> float:
        return self._run("sign", "two", self._files[0], expect="signed (")

    def signing_rate(self) -> float:
        return FILES / (self._run("sign", "two", *self._files, expect="signed (") - self.command())

    def verify(self) -> float:
        runs = [
            self._run("verify", "two", *files, expect="Signature verified") for files in (self._files, ["m0"])
        ]
        return (runs[0] - runs[1]) / FILES

    def _run(self, *arguments: str, expect: str = "") -> float:
        started = time.perf_counter()
        output = subprocess.check_output([self._binary, *arguments], cwd=self._folder, text=True)
        elapsed = time.perf_counter() - started
        if expect and output.count(expect) != len(arguments) - 2:
            raise SystemExit(f"hash-sigs failed: {output[-300:]}")
        return elapsed


def in_memory_rate(h15_seconds: float, verify_seconds: float) -> float:
    """What the hash-sigs library can do, which `demo` understates by loading keys with the least memory.

    Each signature costs one leaf of the next tree and one one-time signature: half of verifying two levels.
    """
    return 1 / (h15_seconds / 2**15 + verify_seconds / 2)


def _pyhsslms_key(levels: int) -> pyhsslms.HssPrivateKey:
    return pyhsslms.HssPrivateKey(levels, pyhsslms.lms_sha256_m32_h5, pyhsslms.lmots_sha256_n32_w8)


def pyhsslms_keygen() -> float:
    """An H5 tree's time, scaled to H15: the real thing would take a quarter of an hour."""
    return seconds(lambda: _pyhsslms_key(1)) * 1024


def pyhsslms_signing_rate() -> float:
    """With H5 trees, across two tree changes. The work for each signature is that of H10 trees."""
    key = _pyhsslms_key(2)
    return 64 / seconds(lambda: [key.sign(b"image") for _ in range(64)])


def pyhsslms_verify(public_key: bytes, signatures: list[bytes]) -> float:
    key = pyhsslms.HssPublicKey.deserialize(public_key)
    verdicts: list[bool] = []
    elapsed = seconds(lambda: verdicts.extend(key.verify(b"image", each) for each in signatures))
    if not all(verdicts):
        raise SystemExit("pyhsslms refused a signature")
    return elapsed / len(signatures)
