"""Text as people save it, and text made safe to show."""

import codecs

from leafsign_core.errors import BadInput

# UTF-32 first: its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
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
    escaped = " ".join(text.split()).replace("\\", "\\\\").replace('"', '\\"')
    return f'"{printable(escaped)}"'
