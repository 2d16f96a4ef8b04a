"""Binary objects as text: PEM, hex, base64 and C arrays."""

import binascii
import itertools
import re

from leafsign_core.errors import BadInput, OverLimit
from leafsign_core.text import decode_text

_COPY_AGAIN = "copy it again, whole and unchanged"
_KEEP_FEWER = "keep only those that are needed"
MAX_BLOCKS = 256
# Possessive, so that a text which nearly matches is given up at once.
_C_ARRAY = re.compile(r"=\s*+\{((?:\s*+0[xX][0-9a-fA-F]{2}\s*+,?+)++)\s*+\}")
_SPACES = dict.fromkeys(code for code in range(0x3001) if chr(code).isspace())


def pem(label: str, data: bytes) -> bytes:
    lines = b"".join(binascii.b2a_base64(data[at : at + 48]) for at in range(0, len(data), 48))
    return f"-----BEGIN {label}-----\n{lines.decode()}-----END {label}-----\n".encode()


def unwrap(data: bytes, *, private: bool = False) -> list[bytes]:
    """The binary objects in a file: one for each PEM block or C array, else one. Binary comes back as it is.

    The PEM blocks of private keys are left out, unless they are asked for.
    """
    text = _as_text(data)
    if text is None:
        return [data]
    if not text.strip():
        raise BadInput("it is empty", "check that the step which wrote it succeeded")
    if "-----BEGIN" in text:
        return _pem_blocks(text, private)
    if arrays := list(itertools.islice(_C_ARRAY.finditer(text), MAX_BLOCKS + 1)):
        if len(arrays) > MAX_BLOCKS:
            raise OverLimit(f"it has over {MAX_BLOCKS} C arrays", _KEEP_FEWER)
        return [bytes.fromhex(_digits(array[1])) for array in arrays]
    text = text.strip().strip("\"'")
    digits = _digits(text)
    if re.fullmatch(r"[0-9a-fA-F]+", digits):
        if len(digits) % 2:
            raise BadInput("its hex has an odd number of digits, so it is cut short", _COPY_AGAIN)
        return [bytes.fromhex(digits)]
    if (decoded := _base64(text)) is not None:
        # A CI system's secret is often a PEM file in base64.
        inner = _as_text(decoded)
        return _pem_blocks(inner, private) if inner and "-----BEGIN" in inner else [decoded]
    raise BadInput("it is text, but not PEM, hex or base64", "check that it is the right file")


def _digits(text: str) -> str:
    spaced = f" {text.translate(dict.fromkeys((*_SPACES, *b':,'), 32))}"
    return spaced.replace(" 0x", "").replace(" 0X", "").replace(" ", "")


def _as_text(data: bytes) -> str | None:
    # Every binary form has zero bytes in its typecodes, so none passes for text, unless it is ASN.1 that
    # was cut before them. Most start with them, and need no attempt at decoding.
    if re.match(rb"\x00\x00\x00|\x30[\x80-\x84]", data):
        return None
    # Only ASCII matters here: Latin-1 lets remarks around a PEM block be in any code page.
    for encoding in (None, "latin-1"):
        try:
            return decode_text(data, "it", encoding)
        except BadInput:
            continue
    return None


def _pem_blocks(text: str, private: bool) -> list[bytes]:
    if text.count("-----BEGIN") > MAX_BLOCKS:
        raise OverLimit(f"it has over {MAX_BLOCKS} PEM blocks", _KEEP_FEWER)
    blocks = []
    for part in text.split("-----BEGIN")[1:]:
        label, _, rest = part.partition("-----")
        body, end, _ = rest.partition(f"-----END{label}-----")
        if "PRIVATE" in label and not private:
            continue
        if not end:
            raise BadInput("its PEM block has no matching END line, so it is cut short", _COPY_AGAIN)
        # JSON and CI variables hold PEM on one line, with `\n` for each line end.
        decoded = _base64(body.replace("\\r", "").replace("\\n", ""))
        if decoded is None:
            raise BadInput("its PEM block is not valid base64", _COPY_AGAIN)
        blocks.append(decoded)
    if not blocks:
        raise BadInput("it is a private key", "leafsign reads only public keys, certificates and signatures")
    return blocks


def _base64(text: str) -> bytes | None:
    letters = text.translate(_SPACES).replace("-", "+").replace("_", "/").rstrip("=")
    try:
        return binascii.a2b_base64(letters + "=" * (-len(letters) % 4), strict_mode=True) or None
    except ValueError:
        return None
