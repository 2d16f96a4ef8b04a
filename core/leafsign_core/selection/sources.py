"""From public random values, as typed, to the key string (RFC 3797 and 3797bis, section 4).

Numbers stay strings of digits throughout, so that no length or precision is too great.
"""

import re
import unicodedata
from collections.abc import Sequence

from leafsign_core.errors import BadInput

_NUMBER = re.compile(r"[0-9]+(?:\.[0-9]*)?|\.[0-9]+")
_THOUSANDS = re.compile(r"[0-9]{1,3}(?:(?:,[0-9]{2})*,[0-9]{3}|(?:,[0-9]{3})+)(?:\.[0-9]*)?")
_ONE_COMMA = re.compile(r"[0-9.]+,[0-9.]+")
# Typesetters put these spaces inside a number, and web pages between two.
_GROUPING_SPACE = re.compile(r"(?<=[0-9])[\u00a0\u2007\u2009\u202f](?=[0-9]{3}(?![0-9]))")


def key_string(sources: Sequence[str]) -> str:
    """The key that these sources give, in the order in which they were announced."""
    if not sources:
        raise BadInput("there is no source of randomness", 'give each one as `--source "2, 5, 12"`')
    return "".join("".join(values(text, f"source {n}")) + "/" for n, text in enumerate(sources, 1))


def has_letters(text: str) -> bool:
    return any(c.isalpha() for c in text)


def values(text: str, what: str = "the source") -> list[str]:
    """One source's values in canonical form, smallest first."""
    if has_letters(text):
        return [_letters(text, what)]
    numbers = []
    for word in _GROUPING_SPACE.sub(",", text).replace(";", " ").split():
        _refuse_two_readings(word.strip(","), what)
        for number in filter(None, word.split(",")):
            if not _NUMBER.fullmatch(number):
                raise BadInput(
                    f"{what}: {number[:40]!r} is not an unsigned decimal number",
                    "use the digits 0-9 and at most one period in a number, and spaces between numbers",
                )
            whole, _, fraction = number.partition(".")
            whole = whole.lstrip("0") or "0"
            numbers.append((len(whole), whole, fraction.rstrip("0")))
    if not numbers:
        raise BadInput(f"{what} has no value", 'give its numbers, such as "2, 5, 12"')
    return [f"{whole}.{fraction}" for _, whole, fraction in sorted(numbers)]


def _refuse_two_readings(word: str, what: str) -> None:
    if _THOUSANDS.fullmatch(word):
        one = word.replace(",", "")
    elif _ONE_COMMA.fullmatch(word):
        one = word.replace(".", "").replace(",", ".")
    else:
        return
    raise BadInput(
        f'{what}: "{word}" could be one number or several',
        f'write "{one}" for one number, or "{word.replace(",", ", ")}" for several',
    )


def _letters(text: str, what: str) -> str:
    kept = "".join(c for c in unicodedata.normalize("NFD", text) if c.isalnum() or "\ud800" <= c <= "\udfff")
    for c in kept:
        if not c.isascii():
            raise BadInput(
                f"{what}: {c!r} has no agreed spelling in A-Z and 0-9",
                "spell it with those characters, and announce that spelling",
            )
    return kept.upper() + "."
