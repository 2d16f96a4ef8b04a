"""ELF files from a real linker give the bytes that objcopy gives."""

import contextlib
import io
import random
import struct
import subprocess

import pytest

from leafsign.images import flat
from leafsign_core.errors import BadInput
from support.images import objcopy
from support.outside import tool

SOURCE = """
.section .vectors, "a"
.ascii "vectors"
.text
.ascii "the code"
.data
.ascii "initial values"
.section .empty, "a"
.bss
.skip 4096
.section .remark, ""
.ascii "never loaded"
"""
CODE = ".vectors : { *(.vectors) } .text ALIGN(64) : { *(.text) }"
RAM = ".data 0x20000000 : AT(0x8000400) { *(.data) } .bss : { *(.bss) }"
SCRIPTS = {
    "data copied to RAM": f"SECTIONS {{ . = 0x8000000; {CODE} {RAM} }}",
    "headers in a segment": """PHDRS { all PT_LOAD FILEHDR PHDRS; } SECTIONS { . = 0x10000 + SIZEOF_HEADERS;
        .vectors : { *(.vectors) } :all .text ALIGN(64) : { *(.text) *(.data) } }""",
    "bss in the middle": f"SECTIONS {{ . = 0x1000; {CODE} .bss : {{ *(.bss) }} .data : {{ *(.data) }} }}",
    "loaded out of order": f"SECTIONS {{ . = 0x8000800; {CODE} {RAM} }}",
    "overlays": """SECTIONS { .vectors 0x1000 : { *(.vectors) }
        OVERLAY 0x9000 : AT(0x1100) { .text { *(.text) } .data { *(.data) } } }""",
    "empty last section": f"""SECTIONS {{ . = 0x1000; {CODE} .data : {{ *(.data) }}
        .empty ALIGN(256) : {{ KEEP(*(.empty)) . = .; }} }}""",
}


def flatten(data, gap_fill=None, kind="elf"):
    return flat.flatten(io.BytesIO(data), kind, gap_fill)[1]


@pytest.fixture
def link(put, tmp_path):
    def run(script, *options):
        put("fw.s", SOURCE.encode())
        put("fw.ld", script.encode())
        subprocess.run([tool("as"), "fw.s", "-o", "fw.o"], cwd=tmp_path, check=True)
        subprocess.run([tool("ld"), *options, "-T", "fw.ld", "fw.o", "-o", "fw"], cwd=tmp_path, check=True)
        return tmp_path / "fw"

    return run


@pytest.mark.parametrize("name", SCRIPTS)
def test_firmware_matches_objcopy(name, link):
    path = link(SCRIPTS[name])
    data, expected = path.read_bytes(), objcopy(path)
    assert flatten(data) == expected and b"initial values" in expected
    for fill in (0, 0xFF):
        assert flatten(data, fill) == objcopy(path, f"--gap-fill={fill}")
    assert flatten(objcopy(path, to="ihex"), kind="hex") == expected
    assert flatten(objcopy(path, to="srec"), kind="srec") == expected


def test_compiled_program_with_thread_local_data_matches_objcopy(put, tmp_path):
    source = put("main.c", b"__thread int a = 7, b; int c = 9, d; int main(void) { return a + b + c + d; }")
    subprocess.run([tool("gcc"), "-g", source, "-o", tmp_path / "main"], check=True)
    assert flatten((tmp_path / "main").read_bytes()) == objcopy(tmp_path / "main")


def test_load_addresses_that_are_all_zero_are_ignored_as_objcopy_does(link, put):
    data = bytearray(link(f"SECTIONS {{ {CODE} .data 0x30000 : AT(0x400) {{ *(.data) }} }}").read_bytes())
    start, size, count = struct.unpack_from("<Q14xHH", data, 32)
    for at in range(start, start + size * count, size):
        data[at + 24 : at + 32] = bytes(8)
    assert flatten(data) == objcopy(put("zeroed", data)) and len(flatten(data)) > 0x30000


def test_slips_in_linking_are_refused(link, tmp_path):
    in_ram = link(SCRIPTS["data copied to RAM"].replace("AT(0x8000400)", "")).read_bytes()
    clashing = link(SCRIPTS["data copied to RAM"].replace("0x8000400", "0x8000002"), "--no-check-sections")
    for cause, data in {
        "from 0x8000000 to 0x2000000e": in_ram,
        "two different values for address 0x8000002": clashing.read_bytes(),
        "not a linked program": (tmp_path / "fw.o").read_bytes(),
        "no section headers": in_ram[:40] + bytes(8) + in_ram[48:60] + bytes(4) + in_ram[64:],
    }.items():
        with pytest.raises(BadInput, match=cause):
            flatten(data)


def test_cut_file_is_refused_and_damage_raises_nothing_else(link):
    data, dice = link(SCRIPTS["data copied to RAM"], "-n").read_bytes(), random.Random(1)
    for size in range(len(data) - 1, 0, -23):
        with pytest.raises(BadInput):
            flatten(data[:size])
    for _ in range(150):
        damaged = bytearray(data)
        damaged[dice.randrange(len(data))] = dice.randrange(256)
        with contextlib.suppress(BadInput):
            flatten(damaged)
