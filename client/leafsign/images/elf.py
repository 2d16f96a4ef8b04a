"""ELF files, as GNU objcopy reads them: by section, so headers and padding inside a segment are left out."""

import io
from typing import Any

from elftools.elf.constants import SH_FLAGS
from elftools.elf.elffile import ELFFile

from leafsign.images.layout import BUILD_AGAIN, Piece
from leafsign_core.errors import BadInput

_Header = Any  # pyelftools gives each field as an attribute.


def read(file: bytes) -> list[Piece]:
    try:
        elf = ELFFile(io.BytesIO(file))
        sections = [each.header for each in elf.iter_sections()]
        segments = [each.header for each in elf.iter_segments()]
    except Exception:  # A damaged offset or size raises whatever the library's next step does.
        raise BadInput("it is not a whole ELF file", BUILD_AGAIN) from None
    if elf.header.e_type not in ("ET_EXEC", "ET_DYN"):
        raise BadInput("it is not a linked program", "give the file that the linker wrote")
    if not sections:
        raise BadInput("it has no section headers", "give the file from before they were stripped")
    # Some linkers leave every load address zero.
    loads = sum(each.p_type == "PT_LOAD" and each.p_memsz > 0 for each in segments)
    if loads > 1 and not any(each.p_paddr for each in segments):
        segments = []
    pieces = []
    for section in sections:
        if section.sh_flags & SH_FLAGS.SHF_ALLOC and section.sh_type not in ("SHT_NOBITS", "SHT_NULL"):
            data = memoryview(file)[section.sh_offset : section.sh_offset + section.sh_size]
            if len(data) < section.sh_size:
                raise BadInput("a section lies past its end, so it is cut short", BUILD_AGAIN)
            pieces.append(Piece(_load_address(section, segments), data))
    return pieces


def _load_address(section: _Header, segments: list[_Header]) -> int:
    """The LMA. A section in no segment is loaded where it runs."""
    kind = "PT_TLS" if section.sh_flags & SH_FLAGS.SHF_TLS else "PT_LOAD"
    for segment in segments:
        in_file, in_memory = section.sh_offset - segment.p_offset, section.sh_addr - segment.p_vaddr
        if (
            segment.p_type == kind
            and 0 <= in_file <= segment.p_filesz - section.sh_size
            and 0 <= in_memory <= segment.p_memsz - section.sh_size
        ):
            return int(segment.p_paddr + in_file)
    return int(section.sh_addr)
