"""The C kernels, behind the same interface as the reference."""

from leafsign_core.lms import _native
from leafsign_core.lms.ots import I_SIZE, Buffer
from leafsign_core.lms.params import Level


class Native:
    """See `kernel.Kernel` for what each method returns."""

    def __init__(self, index: int, name: str, lanes: int) -> None:
        self._index, self.name, self.lanes = index, name, lanes

    def _tree(self, level: Level, I: bytes) -> tuple[int, bool, int, int, int, bytes]:
        return self._index, level.hash.shake, level.n, level.w, level.h, I

    def leaves(
        self,
        level: Level,
        I: bytes,
        seed: Buffer,
        first: int,
        count: int,
        waypoints: memoryview | None = None,
    ) -> bytes:
        return _native.leaves(self._tree(level, I), seed, first, count, waypoints)

    def parents(self, level: Level, I: bytes, first: int, children: bytes) -> bytes:
        return _native.parents(self._tree(level, I), first, children)

    def sign(
        self, level: Level, I: bytes, seed: Buffer, first: int, Q: bytes, waypoints: memoryview | None = None
    ) -> bytes:
        return _native.sign(self._tree(level, I), seed, first, Q, waypoints)

    def roots(self, level: Level, I: bytes, qs: tuple[int, ...], Q: bytes, y: bytes, paths: bytes) -> bytes:
        return _native.root(self._tree(level, I), qs, Q, y, paths)

    def spin(self, level: Level, steps: int) -> int:
        return _native.spin(self._tree(level, bytes(I_SIZE)), steps)


KERNELS = tuple(Native(index, name, lanes) for index, (name, lanes) in enumerate(_native.kernels()))
