"""Bytes at addresses, laid out from the lowest address to the highest."""

from collections.abc import Iterable
from typing import NamedTuple

from leafsign_core.errors import BadInput, OverLimit

# Less than the distance from flash to RAM on common microcontrollers, so that a stray section is noticed.
MAX_SPAN = 64 << 20
BUILD_AGAIN = "build or copy the file again"


class Piece(NamedTuple):
    address: int
    data: bytes | bytearray | memoryview

    @property
    def end(self) -> int:
        return self.address + len(self.data)


def lay_out(pieces: Iterable[Piece], gap_fill: int | None) -> tuple[int, bytes]:
    """The lowest address, and the bytes from there. Pieces may overlap where they agree."""
    # objcopy fills up to an empty section too, but only when it is given --gap-fill.
    ordered = sorted(
        (each for each in pieces if each.data or gap_fill is not None), key=lambda each: each.address
    )
    if not any(each.data for each in ordered):
        raise BadInput("it holds no bytes to load", "check that the step which made it succeeded")
    start, end = ordered[0].address, max(each.end for each in ordered)
    if end - start > MAX_SPAN:
        raise OverLimit(
            f"it spans {end - start:,} bytes, from {start:#x} to {end:#x}, and the limit is {MAX_SPAN >> 20} MiB",
            "remove what lies outside flash, such as RAM or option bytes; or sign a file from `objcopy -O binary`",
        )
    flat = bytearray()
    for address, data in ordered:
        at = address - start
        flat += bytes([gap_fill or 0]) * (at - len(flat))
        earlier = flat[at : at + len(data)]
        if earlier != data[: len(earlier)]:
            clash = next(index for index, byte in enumerate(earlier) if byte != data[index])
            raise BadInput(
                f"it gives two different values for address {address + clash:#x}",
                "check the linker script, or the step that merged the parts",
            )
        flat += data[len(earlier) :]
    return start, bytes(flat)
