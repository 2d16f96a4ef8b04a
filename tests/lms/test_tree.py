"""Building, caching and stopping."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from leafsign_core.errors import BadInput, DaemonError, InvalidSignature
from leafsign_core.lms import hss, nodes, reference
from leafsign_core.lms import tree as trees
from leafsign_core.lms.kernel import active
from leafsign_core.lms.params import HASHES, HEIGHTS, Level
from leafsign_core.lms.tree import Tree

H5, H10, H25 = (Level(HASHES["sha256-192"], h, 2) for h in (5, 10, 25))
I, SEED, C, Q = bytes(range(16)), bytes(range(24)), bytes(range(24, 48)), bytes(range(48, 72))


class Stop(Exception):
    pass


class Watched:
    """The active kernel, with a record of the leaves asked of it and a hook before each piece."""

    def __init__(self, before=lambda: None):
        self.before, self.pieces, self.threads = before, [], set()

    def __getattr__(self, name):
        return getattr(active(), name)

    def leaves(self, level, I, seed, first, count, waypoints):
        self.pieces.append((first, count))
        self.threads.add(threading.current_thread())
        self.before()
        return active().leaves(level, I, seed, first, count, waypoints)


@pytest.fixture(scope="module")
def whole():
    return Tree.build(H10, I, SEED, workers=1)


@pytest.fixture
def small_pieces(monkeypatch):
    """Eight leaves of H10 in a piece, on any kernel."""
    monkeypatch.setattr(nodes, "BLOCKS_PER_LANE", 5000 // active().lanes)


@pytest.fixture
def partial(monkeypatch, whole):
    """H10 keeps only its upper layers, as H20 and H25 do."""
    monkeypatch.setattr(trees, "KEPT_HEIGHT", 4)


def test_every_leaf_signs_the_same_after_a_reload(whole):
    reloaded = Tree.from_cache(H10, I, SEED, whole.cache, whole.root)
    key = hss.LmsKey.parse(whole.public_key)
    assert reloaded.public_key == whole.public_key == trees.public_key(H10, I, whole.root)
    for q in range(H10.leaves):
        signature = reloaded.sign(q, C, Q)
        assert signature == whole.sign(q, C, Q)
        hss.verify_digest(key, Q, signature)


@pytest.mark.parametrize(
    ("damage", "reason"),
    [
        (lambda cache: b"", "has 0 bytes"),
        (lambda cache: cache[:-1], "instead of 24576"),
        (lambda cache: cache[: len(cache) // 2], "instead of 24576"),
        (lambda cache: cache + bytes(24), "instead of 24576"),
        (lambda cache: cache[:-1] + bytes([cache[-1] ^ 1]), "does not match"),
        (lambda cache: cache[24:48] + cache[:24] + cache[48:], "does not match"),
    ],
)
def test_a_short_or_wrong_cache_is_refused(whole, damage, reason):
    with pytest.raises(BadInput, match=reason):
        Tree.from_cache(H10, I, SEED, damage(whole.cache), whole.root)


def test_the_cache_of_another_tree_is_refused(whole):
    with pytest.raises(BadInput, match="does not match"):
        Tree.from_cache(H10, bytes(16), SEED, whole.cache, whole.root)


def test_no_cache_has_more_than_32768_nodes():
    assert [trees.cache_height(Level(H5.hash, h, 8)) for h in HEIGHTS] == [0, 0, 0, 5, 10]


def test_a_partial_cache_gives_the_same_signatures_and_builds_each_subtree_once(whole, partial, small_pieces):
    built, kernel = Tree.build(H10, I, SEED, workers=3), Watched()
    assert (built.root, len(built.cache)) == (whole.root, 16 * 24)
    tree = Tree.from_cache(H10, I, SEED, built.cache, built.root, kernel=kernel)
    assert kernel.pieces == []
    for q in range(H10.leaves):
        assert tree.sign(q, C, Q) == whole.sign(q, C, Q)
    assert sum(count for _, count in kernel.pieces) == H10.leaves


def test_only_the_last_two_subtrees_stay_in_memory(partial):
    kernel = Watched()
    tree = Tree.build(H10, I, SEED, kernel=kernel)
    for q, leaves_built in ((63, 64), (64, 64), (62, 0), (65, 0), (128, 64), (61, 64)):
        kernel.pieces.clear()
        tree.sign(q, C, Q)
        assert sum(count for _, count in kernel.pieces) == leaves_built


def test_threads_sign_across_subtrees_at_once(whole, partial):
    tree, leaves = Tree.build(H10, I, SEED), range(0, H10.leaves, 5)
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(lambda q: tree.sign(q, C, Q), leaves)) == [whole.sign(q, C, Q) for q in leaves]


def test_a_subtree_that_does_not_give_its_cached_node_signs_nothing(partial):
    built = Tree.build(H10, I, SEED)
    tree = Tree.from_cache(H10, I, SEED[::-1], built.cache, built.root)
    for _ in range(2):
        with pytest.raises(DaemonError, match="cached public nodes"):
            tree.sign(70, C, Q)


def test_the_last_leaf_of_a_tree_of_height_25_signs():
    """Only the last cached node is real; the others stand for subtrees that nothing here visits."""
    kernel, first = active(), H25.leaves - 1024
    last = nodes.layers(kernel, H25, I, H25.leaves + first, kernel.leaves(H25, I, SEED, first, 1024))[-1]
    cache = bytes(24 * 32767) + last
    root = nodes.layers(kernel, H25, I, 32768, cache)[-1]
    signature = Tree.from_cache(H25, I, SEED, cache, root).sign(H25.leaves - 1, C, Q)
    hss.verify_digest(hss.LmsKey(H25, I, root), Q, signature, kernel=reference.Reference())
    assert len(signature) == H25.signature_size


def test_zeroing_the_callers_seed_destroys_the_key():
    seed = memoryview(bytearray(SEED))
    tree = Tree.build(H5, I, seed)
    key = hss.LmsKey.parse(tree.public_key)
    hss.verify_digest(key, Q, tree.sign(0, C, Q))
    seed[:] = bytes(24)
    with pytest.raises(InvalidSignature):
        hss.verify_digest(key, Q, tree.sign(1, C, Q))
    seed.release()  # Raises if the kernel still holds the buffer.


@pytest.mark.parametrize("arguments", [(-1, C, Q), (1024, C, Q), (2**32, C, Q), (0, C[1:], Q), (0, C, Q * 2)])
def test_signing_refuses_a_missing_leaf_and_wrong_sizes(whole, arguments):
    with pytest.raises(BadInput):
        whole.sign(*arguments)


@pytest.mark.parametrize("secret", [(I[1:], SEED), (I, SEED[1:]), (I, bytes(32))])
def test_a_secret_of_the_wrong_size_is_refused(whole, secret):
    with pytest.raises(BadInput, match="cannot have"):
        Tree.build(H10, *secret)
    with pytest.raises(BadInput, match="cannot have"):
        Tree.from_cache(H10, *secret, whole.cache, whole.root)


def test_a_build_uses_every_usable_core(whole, small_pieces, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 2, 5})
    everyone, arrived = threading.Barrier(3), threading.local()

    def meet():
        if not vars(arrived):
            arrived.once = everyone.wait(60)

    kernel = Watched(meet)
    assert Tree.build(H10, I, SEED, kernel=kernel).cache == whole.cache
    assert len(kernel.threads) == 3
    assert sorted(kernel.pieces) == [(first, 8) for first in range(0, 1024, 8)]


def test_a_small_tree_starts_no_thread(small_pieces, monkeypatch):
    monkeypatch.setattr(threading.Thread, "start", lambda _: pytest.fail("a thread was started"))
    assert len(Tree.build(H5, I, SEED, workers=4).cache) == 32 * 24


def test_a_build_goes_on_when_no_thread_can_start(whole, small_pieces, monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert Tree.build(H10, I, SEED, workers=4).root == whole.root


@pytest.mark.parametrize("workers", [1, 3])
def test_progress_rises_to_the_total_in_the_calling_thread(small_pieces, workers):
    reports = []
    Tree.build(
        H10, I, SEED, workers=workers, progress=lambda *at: reports.append((*at, threading.get_ident()))
    )
    assert reports == sorted(reports)
    assert reports[-1][0] == 1024
    assert {report[1:] for report in reports} == {(1024, threading.get_ident())}
    assert workers > 1 or len(reports) > 128


@pytest.mark.parametrize("error", [Stop, KeyboardInterrupt])
def test_progress_that_raises_stops_every_thread(error):
    def stop(done, total):
        if done:
            raise error

    def bounded():
        if len(kernel.pieces) > 100:
            pytest.fail("the build went on")

    kernel = Watched(bounded)
    with pytest.raises(error):
        Tree.build(H25, I, SEED, progress=stop, workers=3, kernel=kernel)
    assert len(kernel.pieces) <= 100
    assert not any(thread.is_alive() for thread in kernel.threads - {threading.current_thread()})


def test_an_error_in_another_thread_fails_the_build(small_pieces):
    caller, failed = threading.current_thread(), threading.Event()

    def fail_elsewhere():
        if threading.current_thread() is not caller:
            failed.set()
            raise Stop
        failed.wait(60)

    with pytest.raises(Stop):
        Tree.build(H10, I, SEED, workers=2, kernel=Watched(fail_elsewhere))


@pytest.mark.parametrize("hash_", HASHES.values(), ids=HASHES)
def test_the_block_count_is_what_the_reference_hashes(hash_, monkeypatch):
    rate, least_padding = (136, 1) if hash_.shake else (64, 9)
    blocks = []

    def count(_, data):
        blocks.append(-(-(len(data) + least_padding) // rate))
        return bytes(hash_.n)

    monkeypatch.setattr(reference, "H", count)
    level = Level(hash_, 5, 1)
    Tree.build(level, I, bytes(hash_.n), kernel=reference.Reference())
    assert nodes.build_blocks(level) == sum(blocks)
