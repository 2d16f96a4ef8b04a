"""A file's flat bytes, as `objcopy -O binary` gives them."""

import io
from collections.abc import Callable
from typing import BinaryIO

from leafsign import streams
from leafsign.images import elf, records, uf2
from leafsign.images.kinds import HEAD, TITLES, recognise
from leafsign.images.layout import Piece, lay_out
from leafsign_core.errors import BadInput, OverLimit

MAX_FILE = 256 << 20
_READERS: dict[str, Callable[[bytes], list[Piece]]] = {
    "hex": records.read_hex,
    "srec": records.read_srec,
    "uf2": uf2.read,
    "elf": elf.read,
}


def flatten(stream: BinaryIO, kind: str, gap_fill: int | None) -> tuple[int, bytes]:
    """The lowest address, and the bytes from there. An error calls the file "it"."""
    file = _whole(stream)
    if not file:
        raise BadInput("it is empty", "check that the step which made it succeeded")
    found = recognise(file[:HEAD])
    if found and found != kind:
        raise BadInput(f"it is {TITLES[found]}", f"use --image {found}")
    # Text that is not recognised goes on to its reader, which names the line.
    if not found and kind in ("uf2", "elf"):
        raise BadInput("it does not start like one", "check the file; a flat binary needs no --image")
    return lay_out(_READERS[kind](file), gap_fill)


def _whole(stream: BinaryIO) -> bytes:
    copy = io.BytesIO()
    for chunk in streams.chunks(stream):
        copy.write(chunk)
        if copy.tell() > MAX_FILE:
            raise OverLimit(
                f"it is larger than {MAX_FILE >> 20} MiB", "sign a file from `objcopy -O binary` instead"
            )
    return copy.getvalue()
