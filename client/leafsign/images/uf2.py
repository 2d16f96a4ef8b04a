"""UF2 files: numbered blocks of 512 bytes, each with its own address. The format has no checksum."""

import struct

from leafsign.images.kinds import UF2_START
from leafsign.images.layout import BUILD_AGAIN, Piece
from leafsign_core.errors import BadInput

_BLOCK = struct.Struct("<8s6I476sI")
_END = 0x0AB16F30
_NOT_FLASH, _FILE_CONTAINER, _HAS_FAMILY = 0x1, 0x1000, 0x2000
_ONE_IMAGE = "sign the UF2 file of each part, or the ELF file that it was made from"


def read(file: bytes) -> list[Piece]:
    if len(file) % _BLOCK.size:
        raise BadInput("it does not end with a whole UF2 block, so it is cut short or changed", BUILD_AGAIN)
    blocks: list[tuple[int, Piece]] = []
    numbers, totals, families = set[int](), set[int](), set[str]()
    for index, fields in enumerate(_BLOCK.iter_unpack(file)):
        start, flags, address, size, number, total, family, data, end = fields
        if (start, end) != (UF2_START, _END) or size > len(data):
            raise BadInput(f"it has no valid UF2 block at byte {index * _BLOCK.size:,}", BUILD_AGAIN)
        if flags & _FILE_CONTAINER:
            raise BadInput("it holds named files, not a flash image", "sign those files themselves")
        numbers.add(number)
        if not flags & _NOT_FLASH:
            totals.add(total)
            families.add(f"{family:#010x}" if flags & _HAS_FAMILY else "none")
            blocks.append((number, Piece(address, data[:size])))
    if len(families) > 1:
        named = ", ".join(sorted(families)[:8])
        raise BadInput(f"it has blocks for {len(families):,} families ({named})", _ONE_IMAGE)
    by_number = dict(blocks)
    if len(totals) > 1 or any(by_number[number] != piece for number, piece in blocks):
        raise BadInput("its blocks are numbered as parts of different files", _ONE_IMAGE)
    for total in totals:
        if max(by_number) >= total:
            raise BadInput(f"it counts {total:,} blocks, but has a block {max(by_number):,}", BUILD_AGAIN)
        if (present := sum(number < total for number in numbers)) < total:
            raise BadInput(f"it has {present:,} of its {total:,} blocks, so it is cut short", BUILD_AGAIN)
    return list(by_number.values())
