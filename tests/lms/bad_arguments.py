"""A program: gives the `_native` module in the current folder each bad argument, and counts refusals."""

import sys

sys.path.insert(0, ".")
import _native

TREE = (0, False, 24, 1, 5, bytes(16))
SEED, VALUE = bytearray(24), bytes(24)
GOOD = {
    _native.leaves: (SEED, 31, 1),
    _native.parents: (31, VALUE * 2),
    _native.sign: (SEED, 31, VALUE),
    _native.root: (31, VALUE, VALUE * 200, VALUE * 5),
}
WAYPOINTS = bytearray(2 * 200 * 24)
MANY = {
    _native.leaves: (SEED, 30, 2, WAYPOINTS),
    _native.sign: (SEED, 30, VALUE * 2, WAYPOINTS),
    _native.root: ((31, 0), VALUE * 2, VALUE * 400, VALUE * 10),
}
HUGE = [-1, -(2**63), 2**31 - 1, 2**32, 2**32 + 1, 2**63 - 1, 2**64, None]
BAD_TREES = [None, (), list(TREE), TREE[:-1], (*TREE, 0)] + [
    (*TREE[:at], value, *TREE[at + 1 :])
    for at, values in (
        (0, [len(_native.kernels()), *HUGE]),
        (2, [0, 16, 28, 64, *HUGE]),
        (3, [0, 3, 16, *HUGE]),
        (4, [0, 6, 30, *HUGE]),
        (5, [b"", bytes(15), bytes(17), "x" * 16, None]),
    )
    for value in values
]


def spoiled(good):
    if isinstance(good, int):
        return [32, *HUGE]
    if isinstance(good, tuple):
        return [(), 0, good[:1], good * 2, list(good), *((0, bad) for bad in (32, 1.0, *HUGE))]
    if good is WAYPOINTS:  # Three to a chain are too many for this width.
        return [
            good[:-1],
            good + b"\0",
            good[:4800],
            good[:0],
            good * 2,
            good * 3,
            memoryview(good * 2)[::2],
            0,
        ]
    return [good[:-1], good + b"\0", good * 2, "x" * len(good), memoryview(good * 2)[::2], None]


def bad_calls():
    for function, good in (*GOOD.items(), *MANY.items()):
        assert len(function(TREE, *good)) % 24 == 0
        yield from ((function, (tree, *good)) for tree in BAD_TREES)
        yield function, (TREE, *good[: len(GOOD[function]) - 1])
        yield function, (TREE, *good, None, None)
        for at, argument in enumerate(good):
            yield from ((function, (TREE, *good[:at], bad, *good[at + 1 :])) for bad in spoiled(argument))
    yield _native.leaves, (TREE, SEED, 30, 2, bytes(WAYPOINTS))
    yield _native.leaves, (TREE, SEED, 30, 0, WAYPOINTS)
    yield _native.sign, (TREE, SEED, 31, VALUE * 2)
    yield _native.sign, (TREE, SEED, 0, b"")
    wider = (*TREE[:3], 2, *TREE[4:])
    for size in (2 * 101 * 24, 3 * 101 * 24 - 1, 4 * 101 * 24):
        yield _native.leaves, (wider, SEED, 0, 1, bytearray(size))
        yield _native.sign, (wider, SEED, 0, VALUE, bytearray(size))
    yield from ((_native.spin, (tree, 1)) for tree in BAD_TREES)
    yield from ((_native.spin, (TREE, steps)) for steps in (-1, 2**31, None))


refusals = 0
for function, arguments in bad_calls():
    try:
        function(*arguments)
    except (TypeError, ValueError, OverflowError, BufferError):
        refusals += 1
    else:
        sys.exit(f"{function.__name__} accepted {arguments}")
SEED.clear()  # Raises if a refusal kept hold of the buffer.
WAYPOINTS.clear()
print(refusals)
