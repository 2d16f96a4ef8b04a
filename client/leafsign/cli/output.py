"""Results go to standard output, everything else to standard error, and all of it as plain text."""

import json
import os
import re
import sys
from collections.abc import Iterable, Sequence
from typing import TextIO

import click

from leafsign_core.errors import LeafsignError
from leafsign_core.text import printable

_GOES_ON = "    | "

json_option = click.option("--json", "as_json", is_flag=True, help="Print the result, or the error, as JSON.")


class Printed:
    """Whether standard output has a JSON result already, and whether that includes the error."""

    result = error = False


def say(line: str = "") -> None:
    """One line of the result."""
    print(printable(line))


def note(line: str = "") -> None:
    """One line of progress or advice."""
    print(printable(line), file=sys.stderr, flush=True)


def say_folded(line: str) -> None:
    """One line of the result that may hold someone else's text."""
    print(folded(printable(line), sys.stdout))


def note_folded(line: str) -> None:
    print(folded(printable(line)), file=sys.stderr, flush=True)


def warn(line: str) -> None:
    _diagnose(f"warning: {line}")


def folded(line: str, stream: TextIO | None = None) -> str:
    """A line too long for the terminal goes on under a mark, so nobody's text can pose as a line of its own."""
    try:
        columns = os.get_terminal_size((stream or sys.stderr).fileno()).columns
    except (OSError, ValueError):
        return line
    # A serial console does not tell its width. There, only a line with a long quotation is broken.
    if not columns and all(len(each) < 32 for each in re.findall(r'"(?:[^"\\]|\\.)*"', line)):
        return line
    width = max(20, columns or 80)
    rows: list[str] = []
    row, used = "", 0
    for word in line.split(" "):
        if row.strip() and used + _cells(word) >= width > _cells(word) + len(_GOES_ON):
            rows, row, used = [*rows, row.rstrip()], _GOES_ON, len(_GOES_ON)
        for letter in re.findall(r"\\?.", word):  # An escaped quotation mark stays with its backslash.
            if used + _cells(letter) >= width:
                rows, row, used = [*rows, row], _GOES_ON, len(_GOES_ON)
            row, used = row + letter, used + _cells(letter)
        row, used = f"{row} ", used + 1
    return "\n".join((*rows, row[:-1]))


def _cells(text: str) -> int:
    """The most columns that it can take."""
    return sum(1 if letter.isascii() else 2 for letter in text)


def _diagnose(line: str) -> None:
    """Other people's text is always quoted. A line with none is left whole, for copying a path or a command."""
    (note_folded if '"' in line else note)(line)


def say_json(value: object, *, indent: int | None = 2) -> None:
    printed = click.get_current_context().find_root().ensure_object(Printed)
    printed.result, printed.error = True, isinstance(value, dict) and "exit_status" in value
    print(json.dumps(value, indent=indent))


def say_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    cells = [list(header), *([printable(str(cell)) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        say_folded("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


def report_error(error: LeafsignError) -> None:
    _diagnose(f"leafsign: {error}")
    if error.hint:
        _diagnose(f"hint: {error.hint}")
