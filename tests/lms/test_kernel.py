"""The C kernels against the reference, how one is chosen, and what they leave in memory."""

import os
import platform
import random
import subprocess
import sys
from pathlib import Path

import pytest

from leafsign_core.errors import BadInput, DaemonError
from leafsign_core.lms import kernel as kernels
from leafsign_core.lms.ots import H, u32
from leafsign_core.lms.params import HASHES, WIDTHS, Level
from leafsign_core.lms.reference import Reference, digits
from support.outside import tool

REFERENCE = Reference()
each_hash = pytest.mark.parametrize("hash_", HASHES.values(), ids=HASHES)


@pytest.fixture
def unchosen(monkeypatch):
    monkeypatch.delenv("LEAFSIGN_KERNEL", raising=False)
    kernels.active.cache_clear()
    yield
    kernels.active.cache_clear()


@each_hash
@pytest.mark.parametrize("w", WIDTHS)
def test_chains_of_any_lengths_match_the_reference(native, hash_, w):
    """The extreme digests give empty chains, idle lanes, and one chain far longer than the rest."""
    level, n, rng = Level(hash_, 25, w), hash_.n, random.Random(w)
    I, seed, path = rng.randbytes(16), rng.randbytes(n), rng.randbytes(25 * n)
    for Q in (bytes(n), b"\xff" * n, bytes(n - 1) + b"\xff", b"\0" + b"\xff" * (n - 1), rng.randbytes(n)):
        q = rng.randrange(level.leaves)
        y = native.sign(level, I, seed, q, Q)
        assert y == REFERENCE.sign(level, I, seed, q, Q)
        assert native.root(level, I, q, Q, y, path) == REFERENCE.root(level, I, q, Q, y, path)


@each_hash
def test_any_number_of_nodes_matches_the_reference(native, hash_):
    level, n, rng = Level(hash_, 25, 1), hash_.n, random.Random(0)
    I, seed, children = rng.randbytes(16), rng.randbytes(n), rng.randbytes(2 * 35 * n)
    first = level.leaves - 35
    leaves, parents = (
        REFERENCE.leaves(level, I, seed, first, 35),
        REFERENCE.parents(level, I, first, children),
    )
    for count in range(36):
        assert native.leaves(level, I, seed, first, count) == leaves[: count * n]
        assert native.parents(level, I, first, children[: 2 * count * n]) == parents[: count * n]


@each_hash
def test_spin_rounds_up_to_whole_lanes(kernel, hash_):
    assert 1001 <= kernel.spin(Level(hash_, 5, 8), 1001) < 1001 + kernel.lanes


def test_every_kernel_gives_the_known_answers(kernel):
    assert {name: kernels.answer(kernel, each) for name, each in HASHES.items()} == kernels.KNOWN_ANSWERS


def test_the_widest_kernel_of_this_processor_is_chosen(unchosen):
    flags = Path("/proc/cpuinfo").read_text().split()
    expected = [name for name, flag in (("avx512", "avx512f"), ("avx2", "avx2")) if flag in flags]
    assert [each.name for each in kernels.available()] == [*expected, "portable"]
    assert kernels.active() is kernels.available()[0]


@pytest.mark.skipif(platform.machine() != "x86_64", reason="emulates older x86-64 processors")
@pytest.mark.parametrize(("processor", "expected"), [("Nehalem", "portable"), ("Haswell", "avx2")])
def test_the_same_build_runs_on_older_processors(unchosen, processor, expected):
    program = "from leafsign_core.lms.kernel import active; print(active().name)"
    command = [tool("qemu-x86_64"), "-cpu", processor, sys.executable, "-c", program]
    assert subprocess.check_output(command, text=True) == f"{expected}\n"


def test_the_environment_forces_a_kernel(kernel, unchosen, monkeypatch):
    monkeypatch.setenv("LEAFSIGN_KERNEL", kernel.name)
    assert kernels.active().name == kernel.name


def test_an_unknown_kernel_is_refused_with_the_choices(unchosen, monkeypatch):
    monkeypatch.setenv("LEAFSIGN_KERNEL", "avx1024")
    with pytest.raises(BadInput, match="avx1024") as refusal:
        kernels.active()
    assert "portable, hashlib" in refusal.value.hint


@each_hash
@pytest.mark.parametrize("operation", ["leaves", "parents", "sign", "root"])
def test_a_kernel_with_one_wrong_bit_is_never_used_or_replaced(unchosen, monkeypatch, operation, hash_):
    fastest = kernels.available()[0]
    right = getattr(fastest, operation)

    def wrong(level, *arguments):
        result = right(level, *arguments)
        return result[:-1] + bytes([result[-1] ^ (level.hash == hash_)])

    monkeypatch.setattr(fastest, operation, wrong)
    for _ in range(2):
        with pytest.raises(DaemonError, match=f"{fastest.name} kernel gives wrong answers for {hash_.name}$"):
            kernels.active()


def test_a_missing_extension_is_named_and_its_hint_works(unchosen):
    program = """if True:
        import sys
        sys.modules["leafsign_core.lms._native"] = None
        from leafsign_core.errors import LeafsignError
        from leafsign_core.lms import hss, kernel, tree
        try:
            print(kernel.active().name)
        except LeafsignError as error:
            print(error, error.hint)
    """
    command = [sys.executable, "-c", program]
    output = subprocess.check_output(command, text=True)
    assert "C kernel is missing" in output
    assert "LEAFSIGN_KERNEL=hashlib" in output
    assert subprocess.check_output(command, env=os.environ | {"LEAFSIGN_KERNEL": "hashlib"}) == b"hashlib\n"


# Prints its own stack after one call, and again after a signal has saved the registers there.
DUMP_STACK = """if True:
    import os, signal, sys
    from leafsign_core.lms import kernel, params
    name, hash_name, operation = sys.argv[1:]
    chosen, level = kernel.named(name), params.Params.parse("5/1", hash_name).top
    signal.signal(signal.SIGUSR1, lambda *_: None)
    stack = next(line for line in open("/proc/self/maps") if "[stack]" in line)
    top = int(stack.split()[0].split("-")[1], 16)
    memory, seed, size = os.open("/proc/self/mem", os.O_RDONLY), bytearray(level.n), 256 * 1024
    chosen.leaves(level, bytes(16), seed, 0, 1)  # Grows the stack.
    os.readv(0, [seed])
    getattr(chosen, operation)(level, bytes(16), seed, 0, 1 if operation == "leaves" else b"\\xff" * level.n)
    after_call = os.pread(memory, size, top - size)
    signal.raise_signal(signal.SIGUSR1)
    sys.stdout.buffer.write(after_call + os.pread(memory, size, top - size))
"""


@pytest.mark.parametrize("hash_name", ["sha256", "shake256"])
@pytest.mark.parametrize("operation", ["leaves", "sign"])
def test_no_secret_stays_on_the_stack_or_in_registers(native, hash_name, operation):
    level = Level(HASHES[hash_name], 5, 1)
    seed = random.Random(1).randbytes(32)
    starts = [H(level.hash, bytes(16) + u32(0) + u32(i)[2:] + b"\xff" + seed) for i in range(level.p)]
    hidden = [start for start, a in zip(starts, digits(level, b"\xff" * 32), strict=True) if a]
    command = [sys.executable, "-c", DUMP_STACK, native.name, hash_name, operation]
    stack = subprocess.check_output(command, input=seed)
    assert len(stack) == 512 * 1024

    # Lanes hold a secret as separate words, in either byte order. A word may match by chance.
    words = {stack[at : at + 4] for at in range(0, len(stack), 4)}
    for secret in (seed, *hidden):
        pieces = [secret[at : at + 4] for at in range(29)]
        assert sum(piece in words or piece[::-1] in words for piece in pieces) < 3
