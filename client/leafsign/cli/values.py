"""Digests and times, as people type and paste them."""

import contextlib
import re
from datetime import UTC, date, datetime, time

from leafsign.files import read_file
from leafsign_core.errors import BadInput
from leafsign_core.text import decode_text

_BY_DIGITS = {64: "sha256", 96: "sha384", 128: "sha512"}
NEVER = datetime(9999, 12, 31, 23, 59, 59, tzinfo=UTC)


def digest(option: str, text: str, expected: str | None) -> tuple[str, bytes]:
    """Its hash's name, and its bytes. A whole line of `sha256sum` will do, and so will `sha256:HEX`."""
    found = re.fullmatch(r"\ufeff?\\?(?:(sha[0-9]{3}):|0x)?([0-9a-f]+)(?: [ *][^\n]+)?", text.strip(), re.I)
    name = _BY_DIGITS.get(len(found[2])) if found else None
    if found is None or name is None:
        problem = f"has {len(found[2])} digits" if found else "is not hexadecimal"
        raise BadInput(
            f"the value of {option} {problem}", "give 64, 96 or 128 digits, as `sha256sum` prints them"
        )
    for claimed in (expected, found[1] and found[1].lower()):
        if claimed not in (None, name):
            raise BadInput(
                f"the value of {option} has the length of {name}, not of {claimed}", "check the digest"
            )
    return name, bytes.fromhex(found[2])


def digest_or_input(option: str, text: str, expected: str | None) -> tuple[str, bytes]:
    """`digest`, where `-` stands for the text on standard input."""
    if text == "-":
        hint = f"{option} - takes one digest in hex; give a binary digest as FILE, with no --prehash"
        text = decode_text(read_file("-", 8192), "standard input", hint=hint).strip()
        if not text:
            raise BadInput(
                f"standard input is empty, so {option} has no value", "check the step before this one"
            )
        if "\n" in text:
            raise BadInput("standard input has several lines", hint)
    return digest(option, text, expected)


def moment(option: str, text: str, *, is_end: bool = False) -> datetime:
    """ISO 8601, or OpenSSL's 20300131235959Z. With no zone it is UTC. An end takes in its whole day or second."""
    typed = re.sub(r"^([0-9]{8})([0-9]{6})Z$", r"\1T\2Z", text.strip().upper())
    with contextlib.suppress(ValueError):
        if len(typed) <= 10:
            return datetime.combine(date.fromisoformat(typed), time.max if is_end else time.min, UTC)
    with contextlib.suppress(ValueError, OverflowError):
        if re.match(r"[0-9-]{8,10}[T ]", typed):
            parsed = datetime.fromisoformat(typed)
            if is_end and "." not in typed:
                parsed = parsed.replace(microsecond=999_999)
            return parsed.astimezone(UTC) if parsed.tzinfo else parsed.replace(tzinfo=UTC)
    raise BadInput(
        f"cannot read {option} {text[:40]!r}",
        "write a day or a time, as in 2030-01-31 or 2030-01-31T12:00:00Z",
    )
