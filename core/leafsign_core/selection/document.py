"""The record's file: strict JSON with a version, and the digests that seal its steps."""

import hashlib
import json
import re
from typing import Any, TypeVar

from leafsign_core.errors import BadInput, OverLimit
from leafsign_core.text import decode_text

FORMAT, VERSION = "leafsign-draw", 1
MAX_RECORD_BYTES = 64 << 20
# No record that was written within that size has more.
MAX_OBJECTS, MAX_COMMAS = 1_200_000, 4_000_000
_HINT = "use the file as `leafsign draw` wrote it"

Json = dict[str, Any]
T = TypeVar("T")


def canonical(value: object) -> bytes:
    text = json.dumps(value, sort_keys=True, separators=(",", ":"), ensure_ascii=False)
    return text.encode(errors="surrogatepass")


def seal(step: Json, previous: str | None) -> str:
    """The digest of a step, which covers every step before it too."""
    content = {name: value for name, value in step.items() if name != "digest"}
    sealed = {"format": FORMAT, "version": VERSION, "previous": previous, "content": content}
    return hashlib.sha256(canonical(sealed)).hexdigest()


def write_steps(steps: list[Json]) -> bytes:
    # ASCII only, so that no editor or mailer can change a name by changing the encoding.
    data = json.dumps({"format": FORMAT, "version": VERSION, "steps": steps}, indent=1).encode() + b"\n"
    if len(data) > MAX_RECORD_BYTES or _is_crowded(data):
        raise BadInput(f"the record would exceed {MAX_RECORD_BYTES:,} bytes", "use a smaller pool or count")
    return data


def _is_crowded(data: bytes) -> bool:
    return data.count(b"[") + data.count(b"{") > MAX_OBJECTS or data.count(b",") > MAX_COMMAS


def read_steps(data: bytes) -> list[Json]:
    if _is_crowded(data):
        raise OverLimit(f"the record has over {MAX_OBJECTS:,} objects or {MAX_COMMAS:,} values", _HINT)
    text = decode_text(data, "the record")
    try:
        top = json.loads(text, object_pairs_hook=_object, parse_float=_whole, parse_constant=_whole)
    except json.JSONDecodeError as error:
        raise BadInput(f"the record, line {error.lineno}: not JSON", _HINT) from None
    except (ValueError, RecursionError):
        raise BadInput("the record has a number or nesting that no draw has", _HINT) from None
    if not isinstance(top, dict) or top.get("format") != FORMAT:
        raise BadInput("this is not the record of a draw", "name the file that `leafsign draw plan` wrote")
    if type(top.get("version")) is not int or top["version"] != VERSION:
        raise BadInput(f"the record's format version is not {VERSION}", "use a newer leafsign")
    steps = top.get("steps")
    if len(top) != 3 or not isinstance(steps, list) or not steps or any(type(s) is not dict for s in steps):
        raise BadInput("a record has a format, a version, a list of steps and nothing else", _HINT)
    return steps


def checked(value: object, kind: type[T], what: str) -> T:
    """`value` if it is a `kind`. Text must be Unicode and not blank, and numbers not negative."""
    if (
        not isinstance(value, kind)
        or isinstance(value, bool)
        or (isinstance(value, int) and not 0 <= value < 1 << 32)
        or (isinstance(value, str) and (not value.strip(" ") or re.search("[\ud800-\udfff]", value)))
    ):
        raise BadInput(f"{what} is missing, empty or malformed", "give it a value; text must be UTF-8")
    return value


def get(item: Json, name: str, kind: type[T]) -> T:
    return checked(item.get(name), kind, f'"{name}"')


def get_optional(item: Json, name: str, kind: type[T]) -> T | None:
    return None if item.get(name) is None else get(item, name, kind)


def get_list(item: Json, name: str, kind: type[T]) -> list[T]:
    return [checked(entry, kind, f'an entry of "{name}"') for entry in get(item, name, list)]


def _object(pairs: list[tuple[str, Any]]) -> Json:
    result = dict(pairs)
    if len(result) < len(pairs):  # Two readers could each believe another of the values.
        raise BadInput("the record has a field twice in one object", _HINT)
    return result


def _whole(text: str) -> int:
    """Some programs save 3 as 3.0. Any other fraction raises ValueError."""
    return int(re.sub(r"\.0+$", "", text))
