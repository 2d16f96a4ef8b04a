"""Pool files as people save them: a list of names, or a table with a column of them.

One row too many or too few changes every pick. So a line is left out only when it cannot be a member, and
then it is reported; a line that might be one or might not is an error.
"""

import csv
import io
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from leafsign_core.errors import BadInput, OverLimit
from leafsign_core.selection.procedure import MAX_POOL, Member, check_pool_size
from leafsign_core.text import decode_text

# A spreadsheet may save all of its 1,048,576 rows, or 16,384 columns. Spare lines are titles and headers.
MAX_LINES, MAX_CELLS, MAX_LINE, SPARE_LINES = 1_100_000, 8_000_000, 131_072, 65_536

_NAME = re.compile(
    r"(full )?names?|nom|nombre|naam|nome|(volunteer|member|candidate|holder|person)(s| name)?"
)
_NAME_PART = re.compile(r"(first|given|last|family|sur) ?name|vorname|nachname|pr\u00e9nom")
_GROUP = re.compile(r"group|team|sponsor|affiliation|company|employer|organi[sz]ation|department")
_NUMBER = re.compile(r"#|no|nr|num|number|pos|position")
_OTHER = re.compile(r"id|e-?mail( address)?")
_NUMBERED = re.compile(r"[#(]?([0-9]{1,9})(?:[.):,](?![0-9]) ?| - | )(.+)")
_TITLE = re.compile(
    r".*:|(volunteer|member|candidate),.*|.*\b(volunteers|members|candidates|holders|names|list|pool|export|report)\b.*",
    re.I,
)
_NOT_A_NAME = re.compile(r"[\W_]+|#.*|//.*|(grand |sub)?total\b.*|\(?[0-9]+ (rows|records|names)\b.*", re.I)
_TOTAL = re.compile(r"((grand |sub)?total|sum|count):?( [0-9]+)?|[-=_]{3,}")
_PLAIN_HINT = "correct or remove the line; `--plain` takes every line exactly as it is"


@dataclass(frozen=True)
class Layout:
    """What the user knows about the file. Whatever is left unset is read from the file itself."""

    encoding: str | None = None
    skip: int | None = None  # Lines above the first member or the header.
    name_columns: Sequence[str] = ()  # Each a heading, or a number from 1.
    group_column: str | None = None
    needs_groups: bool = False
    plain: bool = False


class Pool(NamedTuple):
    members: tuple[Member, ...]
    notes: list[str]  # What was left out, for the user to check.


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_pool(data: bytes, what: str, layout: Layout | None = None) -> Pool:
    """The members in a file, whose name `what` goes into errors and tells a .csv from a list."""
    return _Reader(what, layout or Layout()).read(data)


def tidy(text: str) -> str:
    """Text without the differences that nobody can see."""
    return unicodedata.normalize("NFC", " ".join(re.sub("[\u00ad\u200b\u2060\ufeff]", "", text).split()))


def fold(text: str) -> str:
    """What two spellings of one name have in common."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", "".join(c for c in text if unicodedata.category(c) != "Cf"))
    return " ".join(text.split()).casefold()


def _heading(cell: str) -> str:
    return fold(cell.replace("_", " ")).rstrip(".:")


class _Reader:
    def __init__(self, what: str, layout: Layout) -> None:
        self.what, self.layout = what, layout
        self.notes: list[str] = []
        chosen = (*layout.name_columns, layout.group_column or "")
        self.chosen = {_heading(name) for name in chosen if name and not name.isdecimal()}

    def error(self, line: int, cause: str, hint: str) -> BadInput:
        return BadInput(f"{self.what}, line {line}: {cause}", hint)

    def read(self, data: bytes) -> Pool:
        if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise BadInput(f"{self.what} is a workbook or document", "save it as CSV UTF-8")
        hint = "name its code page, such as `--encoding cp1252`, or save it as UTF-8"
        text = decode_text(data, self.what, self.layout.encoding, hint)
        self.require_within_limits(text)
        is_utf8 = not data.isascii() and data.decode(errors="ignore").encode() == data
        if self.layout.encoding and is_utf8 and text != decode_text(data, self.what):
            raise BadInput(f"{self.what} is UTF-8, not {self.layout.encoding}", "leave out --encoding")
        lines = re.split("[\n\x85\u2028\u2029]", text.rstrip("\x1a\n"))  # DOS ends a file with Ctrl-Z.
        skip = self.layout.skip or 0
        lines = [line if n >= skip else "" for n, line in enumerate(lines)]
        delimiter = None if self.layout.plain else self.delimiter(lines)
        if delimiter:
            rows = self.table(self.split(lines, delimiter))
        else:
            rows = [_Row(n, [tidy(line)]) for n, line in enumerate(lines, 1) if tidy(line)]
            rows = self.column(rows)
        return Pool(self.members(rows), self.notes)

    def require_within_limits(self, text: str) -> None:
        """Found by counting, before any line is taken apart."""
        lines, cells = (sum(map(text.count, marks)) for marks in ("\n\x85\u2028\u2029", ",;|\t"))
        most = MAX_POOL + SPARE_LINES + (self.layout.skip or 0)
        if lines > MAX_LINES or cells > MAX_CELLS:
            problem = f"has over {MAX_LINES:,} lines or {MAX_CELLS:,} cells"
        elif lines > most and any(islice(re.finditer(r"\w[^\n\x85\u2028\u2029]*", text), most, None)):
            problem = f"is too large: the method allows up to {MAX_POOL:,} members"
        elif re.search(rf"(?m)^[^\n\x85\u2028\u2029]{{{MAX_LINE}}}", text):
            problem = f"has a line of over {MAX_LINE:,} characters"
        else:
            return
        raise OverLimit(f"{self.what} {problem}", "check that it is the right file")

    def is_header(self, cells: Sequence[str]) -> bool:
        headings = {_heading(cell) for cell in cells} - {""}
        if self.chosen:
            return self.chosen <= headings
        if len(headings) == 1:
            return bool(_NAME.fullmatch(headings.pop()))
        # One word is not enough, unless it is "name": Holder and Person are surnames too.
        patterns = (_NAME, _NAME_PART, _GROUP, _NUMBER, _OTHER)
        known = [heading for heading in headings if any(pattern.fullmatch(heading) for pattern in patterns)]
        return len(known) > 1 or any("name" in heading for heading in known)

    def delimiter(self, lines: list[str]) -> str | None:
        """What separates the columns; None for a list, in which a comma may be part of a name."""
        if found := re.fullmatch(r'"?sep=([,;|\t])"?\s*', lines[0], re.I):
            lines[0] = ""
            return found[1]
        start = [line for line in lines if line.strip()][:50]
        for line in start:
            for mark in "\t;,|":
                if mark in line.strip(" ") and self.is_header(line.replace('"', "").split(mark)):
                    return mark
        is_table = self.what.lower().endswith((".csv", ".tsv")) or bool(self.layout.name_columns)
        unquoted = [re.sub('"[^"]*"', "x", line).strip() for line in start]
        for mark in "\t;":
            if 2 * sum(mark in line for line in unquoted) > len(start):
                return mark
        return "," if is_table else None

    def split(self, lines: list[str], delimiter: str) -> list[_Row]:
        stream = io.StringIO("\n".join(lines))
        reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=True, strict=True)
        rows, line = [], 1
        try:
            for cells in reader:
                if any(map(tidy, cells)):
                    # A line break inside a cell stays, so that it is refused in a name.
                    rows.append(_Row(line, ["\n".join(map(tidy, c.strip().split("\n"))) for c in cells]))
                line = reader.line_num + 1
        except csv.Error:
            raise self.error(
                line, "a quoted cell does not end properly", "check its quotation marks"
            ) from None
        return rows

    def table(self, rows: list[_Row]) -> list[_Row]:
        """The rows that are members, cut down to a name and, if one is wanted, a group."""
        if not any(cell for row in rows for cell in row.cells[1:]) and not self.chosen:
            return self.column([_Row(row.line, row.cells[:1]) for row in rows])
        top = next((n for n, row in enumerate(rows[:50]) if self.is_header(row.cells)), None)
        if self.layout.name_columns and self.layout.skip is not None and not self.chosen:
            headings = [""] * len(rows[0].cells)
        elif top is not None:
            header = rows[top]
            self.leave_out_titles(rows[:top], header)
            self.leave_out(header, "the header")
            headings, rows = [_heading(cell) for cell in header.cells], rows[top + 1 :]
        elif self.chosen:
            missing = " and ".join(sorted(self.chosen))
            raise BadInput(
                f"{self.what} has no header with {missing}", "check the spelling, or give a number"
            )
        elif len(rows[0].cells) == 2 and rows[0].cells[0] == "1" and not self.layout.name_columns:
            headings = ["#", "name"]
        else:
            raise self.error(
                rows[0].line,
                "cannot tell whether this is a header, or which column has the names",
                "give `--name-column HEADING`, or `--name-column NUMBER` with `--skip LINES` (0 if there is "
                "no header), or `--plain` if each whole line is a name",
            )
        return self.cut(rows, headings) if rows else []

    def cut(self, rows: list[_Row], headings: list[str]) -> list[_Row]:
        line = rows[0].line
        names = [self.chosen_column(name, headings, line) for name in self.layout.name_columns]
        if not names:
            parts = [n for n, heading in enumerate(headings) if _NAME_PART.fullmatch(heading)]
            whole = any(_NAME.fullmatch(heading) for heading in headings)
            names = parts if len(parts) == 2 and not whole else [self.find(_NAME, headings, "name")]
        group = []
        if self.layout.group_column:
            group = [self.chosen_column(self.layout.group_column, headings, line)]
        elif self.layout.needs_groups:
            group = [self.find(_GROUP, headings, "group")]
        width = max((n + 1 for n, heading in enumerate(headings) if heading), default=len(headings))
        width = max(width, max(names + group) + 1)
        for row in rows:
            if len(row.cells) < width or any(row.cells[len(headings) :]):
                cause = f"{len(row.cells)} cell(s) where the table has {len(headings)}"
                raise self.error(
                    row.line, cause, "remove a line that is no member; quote a name with a comma"
                )
            name = _heading(" ".join(row.cells[n] for n in names))
            if name and (name == " ".join(headings[n] for n in names) or _NAME.fullmatch(name)):
                raise self.error(row.line, "this looks like a header", "remove the line, or --skip past it")
            if _TOTAL.fullmatch(name) or _TOTAL.fullmatch(_heading(row.cells[0])):
                raise self.error(row.line, "this looks like a total or a rule", "remove the line")
        if len(rows) > 2 and [sum(map(bool, row.cells)) > 1 for row in rows].count(True) == len(rows) - 1:
            for row in (rows[0], rows[-1]):
                if sum(map(bool, row.cells)) == 1:
                    hint = "remove the line, or fill in another of its cells"
                    raise self.error(row.line, "only this row has a single cell, so it may be a remark", hint)
        for n, heading in enumerate(headings):
            unnamed = n == 0 and not any(headings) and rows[0].cells[0] == "1"
            if n not in names + group and (unnamed or _NUMBER.fullmatch(heading)):
                self.check_numbers([_Row(row.line, [row.cells[n].strip("#.)")]) for row in rows])
        return [
            _Row(line, [" ".join(cells[n] for n in names).strip(), *(cells[n] for n in group)])
            for line, cells in rows
        ]

    def chosen_column(self, name: str, headings: list[str], line: int) -> int:
        if name.isdecimal() and len(name) < 6 and 1 <= int(name) <= len(headings):
            return int(name) - 1
        if not _heading(name) or headings.count(_heading(name)) != 1:
            raise self.error(line, f"there is not exactly one column {name!r}", "give its number, from 1")
        return headings.index(_heading(name))

    def find(self, pattern: re.Pattern[str], headings: list[str], kind: str) -> int:
        found = [n for n, heading in enumerate(headings) if pattern.fullmatch(heading)]
        if len(found) != 1:
            raise BadInput(
                f"{self.what}: cannot tell which column has the {kind}s among: {', '.join(headings)[:200]}",
                f"give `--{kind}-column` with its heading or number",
            )
        return found[0]

    def column(self, rows: list[_Row]) -> list[_Row]:
        """The members of a file that has only names, perhaps numbered, perhaps under a title."""
        if self.layout.needs_groups or self.layout.group_column or set(self.layout.name_columns) - {"1"}:
            raise BadInput(
                f"{self.what} has only one column", "use a CSV file with a header such as Name,Team"
            )
        if self.layout.plain or not rows:
            return rows
        top = next((n for n, row in enumerate(rows[:50]) if self.is_header(row.cells)), None)
        if top is not None:
            self.leave_out_titles(rows[:top], rows[top])
            self.leave_out(rows[top], "the header")
            rows = rows[top + 1 :]
        numbered = [_NUMBERED.fullmatch(row.cells[0]) for row in rows]
        if 2 * sum(map(bool, numbered)) > len(rows):
            return self.without_numbers(rows, numbered)
        if top is None and self.layout.skip is None and (_stands_apart(rows) or _has_odd_shape(rows)):
            line, (name,) = rows[0]
            hint = f"give `--skip {line}` if it is a title, or `--skip 0` if it is a member"
            raise self.error(line, f"{name[:60]!r} may be a title or a member", hint)
        for line, (name,) in rows:
            if _NAME.fullmatch(_heading(name)) or _NOT_A_NAME.fullmatch(name):
                raise self.error(line, f"{name[:60]!r} does not look like a member", _PLAIN_HINT)
            if re.match(r"[0-9]+[.)] ", name):
                raise self.error(line, "this line has a number and most have none", _PLAIN_HINT)
        if _stands_apart(rows[::-1]):
            raise self.error(rows[-1].line, "this may be a closing remark or a member", _PLAIN_HINT)
        return rows

    def without_numbers(self, rows: list[_Row], numbered: list[re.Match[str] | None]) -> list[_Row]:
        first = next(n for n, found in enumerate(numbered) if found)
        pairs = list(zip(rows, numbered, strict=True))[first:]
        self.check_numbers([_Row(row.line, [found[1] if found else ""]) for row, found in pairs])
        for row in rows[:first]:
            self.leave_out(row, "a title")
        return [_Row(row.line, [found[2]]) for row, found in pairs if found]

    def check_numbers(self, rows: list[_Row]) -> None:
        for position, (line, (number,)) in enumerate(rows, 1):
            if number.lstrip("0").removesuffix(".0") != str(position):
                raise self.error(
                    line,
                    f"this would be number {position}, but the file says {number[:20] or 'nothing'}",
                    "look for a lost or extra line, and number the members from 1 without gaps",
                )

    def leave_out_titles(self, rows: list[_Row], header: _Row) -> None:
        """Above a header, a title has one cell of several, or a blank line after it."""
        for row in rows:
            narrower = sum(map(bool, row.cells)) == 1 < sum(map(bool, header.cells))
            if not narrower and rows[-1].line + 1 == header.line:
                cause = f"this may be a title or a member, since line {header.line} looks like the header"
                hint = f"move the header to the top, or give `--skip {header.line - 1}` if no member is above"
                raise self.error(row.line, cause, hint)
            self.leave_out(row, "a title")

    def leave_out(self, row: _Row, kind: str) -> None:
        self.notes.append(f"line {row.line} is left out as {kind}: {', '.join(filter(None, row.cells))[:80]}")

    def members(self, rows: list[_Row]) -> tuple[Member, ...]:
        if not rows:
            raise BadInput(f"{self.what} lists nobody", "write one name on each line")
        check_pool_size(len(rows))
        names: dict[str, list[_Row]] = {}
        groups: dict[str, _Row] = {}
        for row in rows:
            for kind, text in zip(("name", "group"), row.cells, strict=False):
                if not fold(text):
                    raise self.error(row.line, f"the {kind} is empty", "fill it in, or remove the line")
                if found := re.search(
                    "[\0-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffd]", text
                ):
                    hint = "type it again, and check the file's encoding and quotation marks"
                    raise self.error(row.line, f"the {kind} has the character {found[0]!a}", hint)
            names.setdefault(fold(row.cells[0]), []).append(row)
            if (
                row.cells[1:]
                and (first := groups.setdefault(fold(row.cells[1]), row)).cells[1] != row.cells[1]
            ):
                cause = f"the group {row.cells[1]!r} is spelled {first.cells[1]!r} on line {first.line}"
                raise self.error(row.line, cause, "spell it one way, or its limit counts twice")
        if repeats := [
            f"{same[0].cells[0][:60]!r} on lines {', '.join(str(row.line) for row in same[:10])}"
            for same in names.values()
            if len(same) > 1
        ]:
            more = f"; and {len(repeats) - 10} more" if len(repeats) > 10 else ""
            raise BadInput(
                f"{self.what} has duplicates: {'; '.join(repeats[:10])}{more}",
                "list each member once; add something to tell two with the same name apart",
            )
        return tuple(Member(*row.cells) for row in rows)


def _stands_apart(rows: list[_Row]) -> bool:
    """Whether the first row differs from the others by a title's words, or by a blank line after it alone."""
    if len(rows) > 1 and _TITLE.fullmatch(rows[0].cells[0]) and not _TITLE.fullmatch(rows[-1].cells[0]):
        return True
    return len(rows) > 2 and abs(rows[1].line - rows[0].line) > 1 == abs(rows[2].line - rows[1].line)


def _has_odd_shape(rows: list[_Row]) -> bool:
    """Whether the first row alone has, or alone lacks, digits, spaces and so on."""
    first, *rest = (row.cells[0] for row in rows)
    shapes = (re.compile(shape).search for shape in ("[0-9]", " ", "@", ",", "[a-z]"))
    return len(rest) > 2 and any(all(bool(has(name)) != bool(has(first)) for name in rest) for has in shapes)
