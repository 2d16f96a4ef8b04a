"""What the TOML parser does not give: a bound on its work, and the line on which a setting stands."""

import re
import tomllib
from collections.abc import Iterator
from typing import Any

from leafsign_core.errors import OverLimit

# The parser's memory grows with the square of a dotted name's length. No setting has more than two dots.
MAX_DOTS, MAX_STATEMENTS = 8, 10_000
# A string or a comment, in which nothing counts, or else a mark that does.
_TOKEN = re.compile(
    r'''"""(?:\\.|"{1,2}+(?!")|[^"\\])*+"*|"(?:\\.|[^"\\\n])*+"?|'''
    r"""'''(?:'{1,2}+(?!')|[^'])*+'*|'[^'\n]*+'?|\#.*?$|[][{}.=,]|\n(?:[ \t]*+(?:\#[^\n]*+)?\n)*+""",
    re.S | re.M,
)


def statements(text: str, name: str) -> list[tuple[int, str]]:
    """Each header and setting, with where it starts."""
    found = []
    for start, end in _spans(text, name):
        if (statement := text[start:end]).lstrip()[:1] not in ("", "#"):
            found.append((start, statement))
        if len(found) > MAX_STATEMENTS:
            raise OverLimit(f"{name} has over {MAX_STATEMENTS:,} settings", "check that it is the right file")
    return found


def line_of(text: str, path: tuple[str, ...]) -> int:
    """In a text that parses, where the first statement stands that gives this setting or table."""
    header = ""
    for start, statement in statements(text, ""):
        is_header = statement.lstrip().startswith("[")
        header = statement if is_header else header
        if path[-1] in statement or "\\" in statement or "'" in statement:
            table: Any = tomllib.loads(statement if is_header else header + statement)
            for name in path:
                table = table.get(name) if isinstance(table, dict) else None
            if table is not None:
                return text.count("\n", 0, start) + 1
    return 1


def _spans(text: str, name: str) -> Iterator[tuple[int, int]]:
    start = depth = dots = 0
    for token in _TOKEN.finditer(text):
        mark = text[token.start()]
        dots = dots + 1 if mark == "." else dots if mark in "\"'" else 0
        depth += (mark in "[{") - (mark in "]}")
        if dots > MAX_DOTS:
            line = text.count("\n", 0, token.start()) + 1
            raise OverLimit(
                f"{name}, line {line}: a name has over {MAX_DOTS} dots", "no setting has such a name"
            )
        if mark == "\n" and depth <= 0:
            yield start, token.end()
            start = token.end()
    yield start, len(text)
