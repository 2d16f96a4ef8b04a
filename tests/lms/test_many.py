"""Signing and verifying many messages of one tree at once, and signing from waypoints."""

import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from leafsign_core.errors import BadInput, InvalidSignature
from leafsign_core.lms import hss, nodes
from leafsign_core.lms import tree as trees
from leafsign_core.lms.kernel import active
from leafsign_core.lms.ots import MessageHash, u32
from leafsign_core.lms.params import HASHES, Level
from leafsign_core.lms.reference import digits
from leafsign_core.lms.tree import Tree, waypoints_size

H5, H10 = Level(HASHES["sha256-192"], 5, 4), Level(HASHES["sha256-192"], 10, 2)
I, SEED = bytes(range(16)), bytes(range(24))


def room(level, per_chain):
    return memoryview(bytearray(waypoints_size(level, per_chain))) if per_chain else None


def requests(level, first, count):
    """Messages of unequal lengths, with their Cs and Qs."""
    rng = random.Random(first)
    messages, Cs, Qs = [rng.randbytes(at) for at in range(count)], [], []
    for q, message in enumerate(messages, first):
        Cs.append(rng.randbytes(level.n))
        Q = MessageHash(level, I, q, Cs[-1])
        Q.update(message)
        Qs.append(Q.digest())
    return messages, Cs, Qs


def signed(tree, first, count):
    """The arguments of `verify_many`."""
    messages, Cs, Qs = requests(tree.level, first, count)
    return hss.LmsKey.parse(tree.public_key), messages, tree.sign_many(first, Cs, Qs)


def replaced(items, at, item):
    return [*items[:at], item, *items[at + 1 :]]


@pytest.fixture(scope="module")
def small():
    return Tree.build(H5, I, SEED)


@pytest.mark.parametrize("hash_", HASHES.values(), ids=HASHES)
def test_a_group_verifies_together_and_one_by_one(kernel, hash_):
    level = Level(hash_, 5, 2)
    tree = Tree.build(level, I, bytes(level.n), waypoints=room(level, 1), kernel=kernel)
    key, messages, signatures = signed(tree, 13, 19)
    hss.verify_many(key, messages, signatures, kernel=kernel)
    for message, signature in zip(messages, signatures, strict=True):
        hss.verify(u32(1) + tree.public_key, message, u32(0) + signature)


@pytest.mark.parametrize("per_chain", [0, 1, 3])
@pytest.mark.parametrize("kept_height", [15, 6], ids=["whole", "subtrees"])
def test_threads_sign_groups_as_they_sign_one_by_one(per_chain, kept_height, monkeypatch):
    plain, (_, Cs, Qs) = Tree.build(H10, I, SEED), requests(H10, 0, 1024)
    monkeypatch.setattr(trees, "KEPT_HEIGHT", kept_height)
    monkeypatch.setattr(nodes, "BLOCKS_PER_LANE", 5000 // active().lanes)
    tree = Tree.build(H10, I, SEED, waypoints=room(H10, per_chain), workers=3)
    with ThreadPoolExecutor(4) as pool:
        groups = pool.map(lambda q: tree.sign_many(q, Cs[q : q + 51], Qs[q : q + 51]), range(0, 1024, 51))
    assert [each for group in groups for each in group] == list(map(plain.sign, range(1024), Cs, Qs))


@pytest.mark.parametrize(
    ("first", "Cs", "Qs"),
    [
        (0, [], []),
        (0, [SEED], [SEED] * 2),
        (0, [SEED] * 2, [SEED]),
        (-1, [SEED] * 2, [SEED] * 2),
        (31, [SEED] * 2, [SEED] * 2),
        (0, [SEED, SEED[1:]], [SEED] * 2),
        (0, [SEED] * 2, [SEED[1:], SEED + b"\0"]),
    ],
)
def test_a_bad_group_is_not_signed(small, first, Cs, Qs):
    with pytest.raises(BadInput):
        small.sign_many(first, Cs, Qs)


def test_the_size_of_waypoints():
    assert waypoints_size(Level(HASHES["sha256"], 10, 8), 3) == 1024 * 34 * 3 * 32
    for w, per_chain in ((8, 0), (8, 2), (8, 7), (8, -1), (1, 3)):
        with pytest.raises(BadInput, match="cannot have"):
            waypoints_size(Level(H5.hash, 5, w), per_chain)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda view: view[:0],
        lambda view: view[:-1],
        lambda view: view[: len(view) // 3 * 2],
        lambda view: view[::3],
        lambda view: view.toreadonly(),
        lambda view: view.cast("I"),
        lambda view: view.cast("B", (3, len(view) // 3)),
    ],
)
def test_an_unfit_buffer_for_waypoints_is_refused(spoil):
    with pytest.raises(BadInput, match="waypoints"):
        Tree.build(H5, I, SEED, waypoints=spoil(room(H5, 3)))


@pytest.mark.parametrize("per_chain", [1, 3])
def test_each_chain_starts_from_its_nearest_waypoint_and_damage_there_is_caught(kernel, per_chain):
    waypoints = room(H5, per_chain)
    tree = Tree.build(H5, I, SEED, waypoints=waypoints, kernel=kernel)
    key, messages, good = signed(tree, 7, 2)
    a = digits(H5, requests(H5, 7, 2)[2][1])
    for i in range(H5.p):
        for k in range(per_chain):
            at = ((8 * H5.p + i) * per_chain + k) * H5.n
            waypoints[at] ^= 1
            signatures = signed(tree, 7, 2)[2]
            waypoints[at] ^= 1
            assert (signatures != good) == (a[i] * (per_chain + 1) // 16 == k + 1)
            if signatures != good:
                with pytest.raises(InvalidSignature):
                    hss.verify_many(key, messages, signatures)


@pytest.mark.parametrize("kept_height", [15, 2], ids=["whole", "subtrees"])
def test_wiped_waypoints_stay_wiped_and_give_no_valid_signature(kept_height, monkeypatch):
    monkeypatch.setattr(trees, "KEPT_HEIGHT", kept_height)
    memory = bytearray(waypoints_size(H5, 3))
    with memoryview(memory) as waypoints:
        tree = Tree.build(H5, I, SEED, waypoints=waypoints)
        hss.verify_many(*signed(tree, 0, 2))
        waypoints[:] = bytes(len(waypoints))
        with pytest.raises(InvalidSignature):
            hss.verify_many(*signed(tree, 20, 1))
    assert not any(memory)
    memory.clear()  # Raises if the tree or the kernel holds a view of its own.


def test_a_change_to_any_field_of_any_one_signature_or_message_is_caught(small, native):
    key, messages, signatures = signed(small, 3, 18)
    lms_code = 8 + H5.n * (H5.p + 1)
    fields = [*range(8), *range(8, lms_code, H5.n), *range(lms_code - 1, lms_code + 4)]
    fields += [*range(lms_code + 4, H5.signature_size, H5.n), H5.signature_size - 1]
    hss.verify_many(key, messages, signatures, kernel=native)
    for at, good in enumerate(signatures):
        flipped = [good[:byte] + bytes([good[byte] ^ 1]) + good[byte + 1 :] for byte in fields]
        chosen = flipped if at in (0, 15, 17) else flipped[at::9]
        for bad in (*chosen, b"", good[:-1], good + b"\0", u32(32) + good[4:], signatures[at - 1]):
            with pytest.raises(InvalidSignature):
                hss.verify_many(key, messages, replaced(signatures, at, bad), kernel=native)
        with pytest.raises(InvalidSignature):
            hss.verify_many(key, replaced(messages, at, messages[at] + b"\0"), signatures, kernel=native)


def test_a_group_needs_its_own_key_and_a_signature_for_each_message(small):
    key, messages, signatures = signed(small, 0, 3)
    for arguments in (
        (key, messages, signatures[:2]),
        (key, messages[:2], signatures),
        (hss.LmsKey(H5, bytes(16), key.root), messages, signatures),
        (hss.LmsKey(H5, I, bytes(24)), messages, signatures),
        (hss.LmsKey(H10, I, key.root), messages, signatures),
    ):
        with pytest.raises(InvalidSignature):
            hss.verify_many(*arguments)
