"""The C kernels against the reference, how one is chosen, and what they leave in memory."""

import os
import platform
import random
import subprocess
import sys
from functools import cache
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
        assert native.roots(level, I, (q,), Q, y, path) == REFERENCE.roots(level, I, (q,), Q, y, path)


def edge_digests(level, rng):
    """Two digests whose digits are the least, the greatest, and those at and beside each quarter."""
    size = 1 << level.w
    edges = sorted({(size * quarter // 4 + by) % size for quarter in range(4) for by in (-1, 0, 1)})
    chosen = (edges * 256)[: 16 * level.n // level.w]
    rng.shuffle(chosen)
    return int("".join(f"{digit:0{level.w}b}" for digit in chosen), 2).to_bytes(2 * level.n)


@cache
def many_by_reference(level):
    """19 signatures, made without waypoints: more than the lanes, and than the chains in hand at once."""
    n, rng = level.n, random.Random(level.w)
    I, seed, paths = rng.randbytes(16), rng.randbytes(n), rng.randbytes(19 * level.h * n)
    Q = bytes(n) + b"\xff" * n + edge_digests(level, rng) + rng.randbytes(15 * n)
    y = REFERENCE.sign(level, I, seed, level.leaves - 19, Q)
    qs = tuple(rng.choices(range(level.leaves), k=19))
    return I, seed, Q, y, qs, paths, REFERENCE.roots(level, I, qs, Q, y, paths)


@each_hash
@pytest.mark.parametrize("w", WIDTHS)
def test_any_number_of_signatures_matches_the_reference(native, hash_, w):
    level, n = Level(hash_, 25, w), hash_.n
    I, seed, Q, y, qs, paths, roots = many_by_reference(level)
    for count in (1, 2, 3, 5, 16, 17, 19):
        some_Q, some_y = Q[: count * n], y[: count * level.p * n]
        assert native.sign(level, I, seed, level.leaves - 19, some_Q) == some_y
        assert (
            native.roots(level, I, qs[:count], some_Q, some_y, paths[: count * 25 * n]) == roots[: count * n]
        )


@each_hash
@pytest.mark.parametrize(("w", "per_chain"), [(1, 1), (2, 1), (2, 3), (4, 1), (4, 3), (8, 1), (8, 3)])
def test_waypoints_match_the_reference_and_change_no_result(native, hash_, w, per_chain):
    level, n = Level(hash_, 25, w), hash_.n
    I, seed, Q, y, *_ = many_by_reference(level)
    first, size = level.leaves - 19, level.p * per_chain * n
    waypoints, expected = memoryview(bytearray(19 * size)), memoryview(bytearray(size))
    leaves = native.leaves(level, I, seed, first, 19, waypoints)
    assert leaves == native.leaves(level, I, seed, first, 19)
    assert leaves[-n:] == REFERENCE.leaves(level, I, seed, first + 18, 1, expected)
    assert waypoints[-size:] == expected
    assert native.sign(level, I, seed, first, Q, waypoints) == y
    assert REFERENCE.sign(level, I, seed, first, Q[: 3 * n], waypoints[: 3 * size]) == y[: 3 * level.p * n]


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
@pytest.mark.parametrize("operation", ["leaves", "parents", "sign", "roots"])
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


@pytest.mark.parametrize("operation", ["leaves", "sign"])
def test_a_kernel_that_spoils_a_waypoint_is_never_used(unchosen, monkeypatch, operation):
    fastest = kernels.available()[0]
    right = getattr(fastest, operation)

    def wrong(*arguments):
        if isinstance(arguments[-1], memoryview):
            arguments = (*arguments[:-1], memoryview(bytearray(len(arguments[-1]))))
        return right(*arguments)

    monkeypatch.setattr(fastest, operation, wrong)
    with pytest.raises(DaemonError, match="wrong answers"):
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
    name, hash_name, operation, count, per_chain = *sys.argv[1:4], *map(int, sys.argv[4:])
    chosen, level = kernel.named(name), params.Params.parse("5/2", hash_name).top
    signal.signal(signal.SIGUSR1, lambda *_: None)
    stack = next(line for line in open("/proc/self/maps") if "[stack]" in line)
    top, size = int(stack.split()[0].split("-")[1], 16), 256 * 1024
    memory, seed = os.open("/proc/self/mem", os.O_RDONLY), bytearray(32)
    waypoints = memoryview(bytearray(count * level.p * per_chain * 32)) or None
    chosen.leaves(level, bytes(16), seed, 0, 1)  # Grows the stack.
    while os.readv(0, [seed]):
        if waypoints or operation == "leaves":
            chosen.leaves(level, bytes(16), seed, 0, count, waypoints)
        if operation == "sign":
            chosen.sign(level, bytes(16), seed, 0, b"\\x3f" * 32 * count, waypoints)
        after_call = os.pread(memory, size, top - size)
        signal.raise_signal(signal.SIGUSR1)
        os.writev(1, [after_call, os.pread(memory, size, top - size)])
"""


@pytest.mark.parametrize("hash_name", ["sha256", "shake256"])
@pytest.mark.parametrize("operation", ["leaves", "sign"])
@pytest.mark.parametrize(("count", "per_chain"), [(1, 0), (5, 1)], ids=["one", "many-with-waypoints"])
def test_no_secret_stays_on_the_stack_or_in_registers(
    native, hash_name, operation, count, per_chain, tmp_path
):
    """Whatever changes with the SEED must be public. That also catches the middle of a hash."""
    level, I = Level(HASHES[hash_name], 5, 2), bytes(16)
    seed, other = random.Random(1).randbytes(32), random.Random(2).randbytes(32)
    public = native.sign(level, I, seed, 0, b"\x3f" * 32 * count) if operation == "sign" else b""
    for q in range(count):
        ends = b"".join(_chain(level, I, q, i, _secret(level, I, seed, q, i), 0, 3) for i in range(level.p))
        key = I + u32(q) + D_PBLC + ends
        public += key + bytes(2) + H(level.hash, key) + native.leaves(level, I, seed, q, 1)

    with open(tmp_path / "dumps", "wb") as output:
        command = [
            sys.executable,
            "-c",
            DUMP_STACK,
            native.name,
            hash_name,
            operation,
            str(count),
            str(per_chain),
        ]
        subprocess.run(command, input=other + seed + other + other + seed, stdout=output, check=True)
    words = memoryview((tmp_path / "dumps").read_bytes()).cast("I")
    size = 128 * 1024
    assert len(words) == 5 * size
    dumps = [words[run * size : (run + 1) * size] for run in range(1, 5)]
    left = {a.to_bytes(4, "little") for a, b, c, d in zip(*dumps, strict=True) if a == d != b == c}
    assert left or operation == "sign", "the chain ends should be there to see"

    # An address may follow the same pattern by chance, and the last chain end shares a word with old data.
    assert len([word for word in left if word not in public and word[::-1] not in public]) <= 2
