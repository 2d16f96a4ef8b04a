"""Text as people save it, and text made safe to show."""

import codecs
import re

from leafsign_core.errors import BadInput

# UTF-32 first: its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Letters that print as nothing, and what could be taken for a quotation mark: one of those, or two apostrophes.
_BLANKS = "\u115f\u1160\u2800\u3164\uffa0"
_QUOTE_LIKE = re.compile(
    '[\\\\"\u02ba\u02dd\u02ee\u02f6\u05f4\u201c-\u201f\u2033\u2036\u275d\u275e\u3003\u301d-\u301f\uff02]'
    "|['`\u00b4\u02b9\u02bb-\u02bd\u2018-\u201b\u2032\u2035]{2}"
)


def decode_text(data: bytes, what: str, encoding: str | None = None, hint: str = "save it as UTF-8") -> str:
    """Decode a saved file, with LF line ends.

    A byte-order mark decides, then `encoding`, then the zero bytes of unmarked UTF-16, then UTF-8. A code
    page is never guessed. Errors name the line and never quote it: the file may hold a secret.
    """
    chosen = next((name for mark, name in _MARKS if data.startswith(mark)), encoding or _unmarked(data))
    try:
        text = data.decode(chosen)
    except LookupError:
        raise BadInput(f"{chosen!r} is not a text encoding", "name one such as cp1252 or utf-8") from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise BadInput(f"{what}, line {line}: not {chosen.upper()} text", hint) from None
    if "\0" in text:
        raise BadInput(f"{what} holds zero bytes, so it is not text", hint)
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _unmarked(data: bytes) -> str:
    even, odd = data[0::2].count(0), data[1::2].count(0)
    if max(even, odd) > len(data) // 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def printable(text: str) -> str:
    """`text` with control and direction characters escaped, so that it cannot steer a terminal or a log."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def quoted(text: str) -> str:
    """Someone's text in quotation marks, which it can neither close nor pad its way out of."""
    spaced = "".join(" " if letter in _BLANKS else letter for letter in text)
    return '"' + printable(_QUOTE_LIKE.sub(r"\\\g<0>", " ".join(spaced.split()))) + '"'
