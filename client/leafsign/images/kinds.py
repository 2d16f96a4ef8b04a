"""Telling a file's kind from its first bytes."""

import re

TITLES = {
    "hex": "an Intel HEX file",
    "srec": "an S-record file",
    "uf2": "a UF2 file",
    "elf": "an ELF file",
}
UF2_START = b"UF2\nWQ]\x9e"
HEAD = 1024


def recognise(head: bytes) -> str | None:
    if head.startswith(UF2_START):
        return "uf2"
    if head.startswith(b"\x7fELF"):
        return "elf"
    # Without its zero bytes, UTF-16 is ASCII.
    text = head[:HEAD].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    if text[:1] not in (b":", b"S", b"s"):
        return None
    if re.match(rb"(?i)(:[0-9a-f]{2}|s[0-9])([0-9a-f]{2}){4,}[ \t]*[\r\n]", text):
        return "hex" if text.startswith(b":") else "srec"
    return None
