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
from leafsign_core.lms.ots import D_PBLC, H, u32
from leafsign_core.lms.params import HASHES, WIDTHS, Level
from leafsign_core.lms.reference import Reference, _chain, _secret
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


def test_the_fastest_kernel_of_this_processor_is_chosen(unchosen):
    flags = set(Path("/proc/cpuinfo").read_text().split())
    needs = {"avx512": {"avx512f"}, "shani": {"sha_ni", "avx2"}, "avx2": {"avx2"}, "portable": set()}
    assert [each.name for each in kernels.available()] == [name for name in needs if needs[name] <= flags]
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


# For each SEED on its input, prints its stack after one call, and again once a signal has saved the
# registers there.
DUMP_STACK = """if True:
    import os, signal, sys
    from leafsign_core.lms import kernel, params
    name, hash_name, operation = sys.argv[1:]
    chosen, level = kernel.named(name), params.Params.parse("5/2", hash_name).top
    signal.signal(signal.SIGUSR1, lambda *_: None)
    stack = next(line for line in open("/proc/self/maps") if "[stack]" in line)
    top, size = int(stack.split()[0].split("-")[1], 16), 256 * 1024
    memory, seed = os.open("/proc/self/mem", os.O_RDONLY), bytearray(32)
    chosen.leaves(level, bytes(16), seed, 0, 1)  # Grows the stack.
    while os.readv(0, [seed]):
        getattr(chosen, operation)(level, bytes(16), seed, 0, 1 if operation == "leaves" else bytes(32))
        after_call = os.pread(memory, size, top - size)
        signal.raise_signal(signal.SIGUSR1)
        os.writev(1, [after_call, os.pread(memory, size, top - size)])
"""


@pytest.mark.parametrize("hash_name", ["sha256", "shake256"])
@pytest.mark.parametrize("operation", ["leaves", "sign"])
def test_no_secret_stays_on_the_stack_or_in_registers(native, hash_name, operation, tmp_path):
    """Whatever changes with the SEED must be public. That also catches the middle of a hash."""
    level, I = Level(HASHES[hash_name], 5, 2), bytes(16)
    seed, other = random.Random(1).randbytes(32), random.Random(2).randbytes(32)
    if operation == "sign":
        public = native.sign(level, I, seed, 0, bytes(32))
    else:
        ends = b"".join(_chain(level, I, 0, i, _secret(level, I, seed, 0, i), 0, 3) for i in range(level.p))
        key = I + u32(0) + D_PBLC + ends
        public = key + bytes(2) + H(level.hash, key) + native.leaves(level, I, seed, 0, 1)

    with open(tmp_path / "dumps", "wb") as output:
        command = [sys.executable, "-c", DUMP_STACK, native.name, hash_name, operation]
        subprocess.run(command, input=other + seed + other + other + seed, stdout=output, check=True)
    words = memoryview((tmp_path / "dumps").read_bytes()).cast("I")
    size = 128 * 1024
    assert len(words) == 5 * size
    dumps = [words[run * size : (run + 1) * size] for run in range(1, 5)]
    left = {a.to_bytes(4, "little") for a, b, c, d in zip(*dumps, strict=True) if a == d != b == c}
    assert left or operation == "sign", "the chain ends should be there to see"

    # An address may follow the same pattern by chance, and the last chain end shares a word with old data.
    assert len([word for word in left if word not in public and word[::-1] not in public]) <= 2
