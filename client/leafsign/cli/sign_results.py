"""What `sign` writes and says for each file."""

from collections.abc import Callable, Iterable

from leafsign.cli.output import note, warn
from leafsign.wire import Upload

Finish = Callable[[bytes, bytes | Upload], Iterable[bytes]]
Result = dict[str, str | int]


def result(
    path: str, target: str, key: str, replayed: bool, headers: dict[str, str], spent_after: int = 0
) -> Result:
    """What --json says of one file. `spent_after` is how many leaves its request spent on later files."""
    left = {
        f"{part}_remaining": int(headers[f"leafsign-{part}-remaining"]) + spent_after
        for part in ("lease", "key")
    }
    return {"file": path, "signature": target, "key": key, "replayed": replayed, **left}


def note_written(written: Result) -> None:
    if written["signature"] != "-":
        again = " (the same signature as before)" if written["replayed"] else ""
        note(f"wrote {written['signature']}{again}")


def warn_of(headers: dict[str, str]) -> None:
    for text in filter(None, headers.get("leafsign-warning", "").split(" | ")):
        warn(text)
