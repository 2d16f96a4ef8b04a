"""Results go to standard output, everything else to standard error, and all of it as plain text."""

import json
import sys
from collections.abc import Iterable, Sequence

import click

from leafsign_core.errors import LeafsignError
from leafsign_core.text import printable

json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")


def say(line: str = "") -> None:
    """One line of the result."""
    print(printable(line))


def note(line: str = "") -> None:
    """One line of progress or advice."""
    print(printable(line), file=sys.stderr, flush=True)


def warn(line: str) -> None:
    note(f"warning: {line}")


def say_json(value: object) -> None:
    print(json.dumps(value, indent=2))


def say_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    cells = [list(header), *([printable(str(cell)) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        say("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


def report_error(error: LeafsignError) -> int:
    note(f"leafsign: {error}")
    if error.hint:
        note(f"hint: {error.hint}")
    return error.exit_status
