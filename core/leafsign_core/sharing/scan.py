"""Finding protected shares in a stream of any size (draft-mcgrew-tss-02, section 5.1)."""

from collections.abc import Iterable, Iterator

from leafsign_core.errors import BadInput
from leafsign_core.sharing.repetition import BODY, MAGIC, Recovered, recover
from leafsign_core.sharing.rtss import MAX_SHARE

# How far past a magic number we look, whatever its length fields say.
_REACH = BODY + 15 * MAX_SHARE


def scan(chunks: Iterable[bytes]) -> Iterator[tuple[int, Recovered | None]]:
    """The offset of each magic number, with its share, or None if nothing there can be read."""
    source = iter(chunks)
    window, dropped, start, ended = b"", 0, 0, False
    while True:
        at = window.find(MAGIC, start)
        if at >= 0 and (ended or len(window) - at >= _REACH):
            yield dropped + at, _recover(memoryview(window)[at : at + _REACH])
            start = at + len(MAGIC)  # Go on inside the record: if it was cut short, the next starts there.
        elif ended:
            return
        else:
            keep = at if at >= 0 else max(start, len(window) - len(MAGIC) + 1)
            chunk = next(source, None)
            window, dropped, start, ended = window[keep:] + (chunk or b""), dropped + keep, 0, chunk is None


def _recover(record: memoryview) -> Recovered | None:
    try:
        return recover(record)
    except BadInput:
        return None
