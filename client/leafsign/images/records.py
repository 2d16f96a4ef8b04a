"""Intel HEX and S-record files.

bincopy unpacks each record. Its readers of whole files are not used, since they accept one that is cut short.
"""

import re
from collections.abc import Callable, Iterator
from typing import Any

import bincopy

from leafsign.images.layout import BUILD_AGAIN, Piece
from leafsign_core.errors import BadInput
from leafsign_core.text import decode_text

_Record = tuple[Any, int, int, bytearray]  # Type, address, size, data.
_DATA, _END, _SEGMENT, _LINEAR = 0, 1, 2, 4
_HEX_SIZES = {_END: 0, _SEGMENT: 2, 3: 4, _LINEAR: 2, 5: 4}  # Types 3 and 5 give the entry point.
_RIGHT_FILE = "check that it is the right file, and that it holds only records"


def read_hex(file: bytes) -> list[Piece]:
    pieces: list[Piece] = []
    segment = linear = 0
    ended = False
    for line, record in _records(file, ":[0-9a-fA-F]*", "an Intel HEX record"):
        if ended:
            raise _after_end(line)
        kind, address, _, data = _unpack(bincopy.unpack_ihex, line, record)
        if kind == _DATA:
            _add(pieces, linear + segment + address, data)
        elif len(data) != _HEX_SIZES.get(kind):
            raise BadInput(
                f"line {line}: Intel HEX has no record of type {kind:02X} with {len(data)} bytes", BUILD_AGAIN
            )
        elif kind == _SEGMENT:
            segment = int.from_bytes(data) << 4
        elif kind == _LINEAR:
            linear = int.from_bytes(data) << 16
        ended = kind == _END
    if not ended:
        raise BadInput("it has no end record, so it is cut short", BUILD_AGAIN)
    return pieces


def read_srec(file: bytes) -> list[Piece]:
    pieces: list[Piece] = []
    kind, count = "0", 0
    for line, record in _records(file, "[Ss][0-35-9][0-9a-fA-F]*", "an S-record"):
        if kind in "789":
            raise _after_end(line)
        kind, address, _, data = _unpack(bincopy.unpack_srec, line, record)
        if kind in "123":
            _add(pieces, address, data)
            count += 1
        elif kind in "56" and address not in (count, count & 0xFFFF):
            raise BadInput(
                f"line {line} counts {address:,} data records, but there are {count:,}", BUILD_AGAIN
            )
    # A file with no entry point may end with its count.
    if kind not in "56789":
        raise BadInput("it has no end record or final count, so it is cut short", BUILD_AGAIN)
    return pieces


def _records(file: bytes, pattern: str, what: str) -> Iterator[tuple[int, str]]:
    """Each with its line's number. DOS tools end a file with Ctrl-Z."""
    text, form = decode_text(file, "it", hint=_RIGHT_FILE).rstrip("\x1a\n"), re.compile(pattern)
    for line, found in enumerate(re.finditer(r"^.*", text, re.M), 1):
        if record := found[0].strip():
            if not form.fullmatch(record):
                raise BadInput(f"line {line} is not {what}", _RIGHT_FILE)
            yield line, record.upper()


def _unpack(unpack: Callable[[str], _Record], line: int, record: str) -> _Record:
    try:
        return unpack(record)
    except (bincopy.Error, ValueError) as error:
        problem = "has a wrong checksum" if "crc" in str(error) else "is cut short, or has the wrong length"
        raise BadInput(f"line {line} {problem}", BUILD_AGAIN) from None


def _after_end(line: int) -> BadInput:
    return BadInput(
        f"line {line} follows the end record, and tools differ on whether to load it",
        "if files were joined, merge them with a tool such as srec_cat",
    )


def _add(pieces: list[Piece], address: int, data: bytearray) -> None:
    """Joins records that follow each other, to save memory."""
    if pieces and pieces[-1].end == address and isinstance(run := pieces[-1].data, bytearray):
        run += data
    elif data:
        pieces.append(Piece(address, data))
