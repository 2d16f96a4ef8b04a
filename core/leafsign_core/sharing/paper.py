"""Our text form: a share as numbered lines of hexadecimal, to print and to type in again.

It is read as one run of letters and digits, so case, punctuation and line breaks never matter.
"""

import hashlib
import re
import unicodedata

from leafsign_core.errors import BadInput
from leafsign_core.sharing.rtss import Share

_LINE = 20  # Bytes to a line. The first line ends with the share's length field.
_CHECK = 6  # Digits of checksum.
_START = re.compile(r"leafsignv([0-9]{1,9})share")
_HEADING = re.compile(r"([0-9]{1,3})any([0-9]{1,3})needed")
_LOOKALIKES = str.maketrans("oil", "011")
_COMPARE = "compare it with the original"


def encode(share: Share) -> str:
    data = share.encode()
    lines = [f"leafsign v1 share {share.index}, any {share.threshold} needed"]
    so_far = hashlib.sha256()
    for number, start in enumerate(range(0, len(data), _LINE), 1):
        part = data[start : start + _LINE]
        so_far.update(part)
        lines.append(f"{number:02}: {part.hex(' ', -2):49}  {so_far.hexdigest()[:_CHECK]}")
    return "\n".join(lines) + "\n"


def recognises(text: str) -> bool:
    return _START.search(_squeezed(text)) is not None


def decode(text: str) -> Share:
    _notes, *found = _START.split(_squeezed(text))
    if len(found) != 2:
        raise BadInput(f"the text holds {len(found) // 2} shares", "put each share in a file of its own")
    version, rest = found
    if version != "1":
        raise BadInput(
            f"the text share has version {version}, and only version 1 is known",
            "check its heading, or use a newer leafsign",
        )
    heading = _HEADING.match(rest)
    if not heading:
        raise BadInput("the heading is mistyped", "it reads like `leafsign v1 share 1, any 2 needed`")
    share = Share.parse(_read_lines(rest[heading.end() :].translate(_LOOKALIKES)))
    if (share.index, share.threshold) != (int(heading[1]), int(heading[2])):
        raise BadInput(
            f"the heading is mistyped: the lines are of share {share.index}, any {share.threshold} needed",
            _COMPARE,
        )
    return share


def _squeezed(text: str) -> str:
    return re.sub(r"[^0-9a-z]+", "", unicodedata.normalize("NFKC", text).lower())


def _read_lines(digits: str) -> bytes:
    """Each checksum covers all lines so far, so lines that are swapped, or from another share, fail too."""
    data, so_far = bytearray(), hashlib.sha256()
    at, total = 0, _LINE
    while len(data) < total:
        label = f"{len(data) // _LINE + 1:02}"
        if at >= len(digits):
            raise BadInput(f"line {label} is missing", _COMPARE)
        width = 2 * min(_LINE, total - len(data))
        # The line's number is only a guide: it may be left out, or have a stray character beside it.
        for start in range(at, at + len(label) + 2):
            line = digits[start : start + width + _CHECK]
            if re.fullmatch(f"[0-9a-f]{{{width + _CHECK}}}", line):
                part, trial = bytes.fromhex(line[:width]), so_far.copy()
                trial.update(part)
                if trial.hexdigest()[:_CHECK] == line[width:]:
                    break
        else:
            raise BadInput(f"line {label} is mistyped or missing: its checksum does not match", _COMPARE)
        data += part
        at, so_far = start + len(line), trial
        total = _LINE + int.from_bytes(data[_LINE - 2 : _LINE])
    return bytes(data)
