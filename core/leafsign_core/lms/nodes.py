"""Computes a tree's public nodes from its SEED, in short pieces and on several cores."""

import os
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from leafsign_core.lms.kernel import Kernel
from leafsign_core.lms.ots import Buffer
from leafsign_core.lms.params import Level

Progress = Callable[[int, int], None]

BLOCKS_PER_LANE = 40_000  # In one call of the kernel: some tens of milliseconds at most.
SMALL = 32  # So few leaves are not worth a thread.


def _blocks(level: Level, size: int) -> int:
    """Blocks in the hash of `size` bytes, padding included."""
    return size // 136 + 1 if level.hash.shake else (size + 8) // 64 + 1


def _leaf_blocks(level: Level) -> int:
    return (level.p << level.w) + _blocks(level, 22 + level.p * level.n) + 1


def build_blocks(level: Level) -> int:
    """SHA-256 compressions or Keccak permutations in building one tree. A chain step takes one."""
    return level.leaves * _leaf_blocks(level) + (level.leaves - 1) * _blocks(level, 22 + 2 * level.n)


def layers(kernel: Kernel, level: Level, I: bytes, first: int, nodes: bytes, height: int = 25) -> list[bytes]:
    """`nodes`, numbered from `first`, and the layers above: `height` of them, or up to a single node."""
    result = [nodes]
    while len(result) <= height and len(result[-1]) > level.n:
        first //= 2
        result.append(kernel.parents(level, I, first, result[-1]))
    return result


def share(waypoints: memoryview | None, total: int, first: int, count: int) -> memoryview | None:
    """Of the waypoints of `total` leaves, a view of those of `count` from `first`."""
    if waypoints is None:
        return None
    size = len(waypoints) // total
    return waypoints[first * size : (first + count) * size]


@dataclass(eq=False)
class Builder:
    """A tree's secret, and the means to hash it. `workers` of None means every usable core."""

    kernel: Kernel
    level: Level
    I: bytes
    seed: Buffer = field(repr=False)
    workers: int | None = None

    def layer(
        self,
        first: int,
        count: int,
        height: int,
        progress: Progress | None = None,
        waypoints: memoryview | None = None,
    ) -> bytes:
        """The nodes `height` above `count` leaves from `first`. `count` is a power of 2 that divides `first`.

        A job is a run of leaves under whole nodes, hashed down to those at once so that memory stays bounded.
        A piece is what one call of the kernel computes; between pieces a worker reports, or stops.
        `waypoints` receives those of the `count` leaves.
        """
        kernel, level = self.kernel, self.level
        fitting = kernel.lanes * BLOCKS_PER_LANE // _leaf_blocks(level)
        piece = min(count, 1 << fitting.bit_length() - 1)
        job = max(piece, 1 << height)
        results = [b""] * (count // job)
        unclaimed = iter(range(len(results)))
        lock = threading.Lock()
        done = 0

        def work() -> Iterator[None]:
            nonlocal done
            while True:
                with lock:
                    index = next(unclaimed, None)
                if index is None:
                    return
                start, leaves = first + index * job, b""
                for q in range(start, start + job, piece):
                    yield
                    kept = share(waypoints, count, q - first, piece)
                    leaves += kernel.leaves(level, self.I, self.seed, q, piece, kept)
                    with lock:
                        done += piece
                results[index] = layers(kernel, level, self.I, level.leaves + start, leaves, height)[-1]

        def report() -> None:
            if progress:
                progress(done, count)

        workers = 1 if count <= SMALL else self.workers or len(os.sched_getaffinity(0))
        _run(work, min(workers, len(results)), report)
        report()
        return b"".join(results)


def _run(work: Callable[[], Iterator[None]], workers: int, report: Callable[[], None]) -> None:
    """Exhaust `work()` here and in `workers - 1` new threads. The first error stops them all.

    No thread outlives the call, so the caller may zero the SEED as soon as it returns or raises.
    """
    errors: list[BaseException] = []

    def drive(between: Callable[[], None]) -> None:
        try:
            for _ in work():
                if errors:
                    return
                between()
        except BaseException as error:
            errors.append(error)

    threads = []
    try:
        for _ in range(workers - 1):
            thread = threading.Thread(target=drive, args=(lambda: None,), name="leafsign-tree")
            try:
                thread.start()
            except RuntimeError:  # At the limit on tasks, the threads so far share the work.
                break
            threads.append(thread)
        drive(report)
        for thread in threads:
            thread.join()
    except BaseException as error:  # An interrupt, while starting or waiting.
        errors.append(error)
        for thread in threads:
            thread.join()
    if errors:
        del errors[1:]
        raise errors.pop()  # Left in the list, it would keep the SEED's pages in a cycle.
