"""Saying that a command is still at work: on a large image, or waiting for an unlock."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from leafsign.cli.output import note, note_folded
from leafsign.streams import Progress
from leafsign_core.errors import LeafsignError
from leafsign_core.text import printable

LARGE = 32 << 20
LINE_SECONDS = 5  # In a log. A terminal's line is drawn again ten times a second.


@contextlib.contextmanager
def image_progress(verb: str, path: str, *, in_place: bool = True) -> Iterator[Progress]:
    in_place, shown_at = in_place and sys.stderr.isatty(), 0.0

    def show(done: int, total: int) -> None:
        nonlocal shown_at
        if max(done, total) < LARGE or time.monotonic() - shown_at < (0.1 if in_place else LINE_SECONDS):
            return
        shown_at = time.monotonic()
        amount = f"{done * 100 // total}% of {total >> 20:,} MiB" if total >= done else f"{done >> 20:,} MiB"
        if in_place:
            print(f"\r\x1b[K{verb} {printable(path)[-40:]}: {amount}", end="", file=sys.stderr, flush=True)
        else:
            note(f"{verb} {path}: {amount}")

    try:
        yield show
    finally:
        if in_place and shown_at:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)


def wait_notice(seconds: float) -> Callable[[LeafsignError], None]:
    """Says why once for each wait, and again each minute, since CI systems end a job that is silent."""
    said: tuple[str, float] = ("", 0.0)

    def tell(cause: LeafsignError) -> None:
        nonlocal said
        if str(cause) != said[0] or time.monotonic() - said[1] >= 60:
            said = (str(cause), time.monotonic())
            note_folded(f"waiting up to {seconds:g} s: {cause}; {cause.hint}")

    return tell
