"""The hash chain that makes each extension unpredictable (3797bis, section 6), and its text form.

Errors never quote a value: until it is revealed, it is a secret.
"""

import base64
import hashlib
import re
from dataclasses import dataclass, field

from leafsign_core.errors import BadInput
from leafsign_core.text import decode_text

# Generations have two digits, the head serves the first round, and generation 00 is never revealed.
MAX_EXTENSIONS = 98
_TEXT = re.compile(r"([0-9]{2})-([A-Za-z0-9+/]{43}=)[A-Za-z0-9+/]{4}")
_SECRET_FORMAT = "leafsign-draw-secret"


@dataclass(frozen=True)
class ChainValue:
    generation: int
    value: bytes = field(repr=False)

    def forward_to(self, generation: int) -> "ChainValue":
        """The later value of that generation; this one if it is no later."""
        value = self.value
        for _ in range(self.generation, generation):
            value = hashlib.sha256(value).digest()
        return ChainValue(max(generation, self.generation), value)

    def text(self) -> str:
        fnv = 0x811C9DC5  # 32-bit FNV-1a, folded to 24 bits.
        for byte in bytes([self.generation]) + self.value:
            fnv = (fnv ^ byte) * 0x01000193 & 0xFFFFFFFF
        checksum = (fnv & 0xFFFFFF ^ fnv >> 24).to_bytes(3, "big")
        return f"{self.generation:02}-{(base64.b64encode(self.value) + base64.b64encode(checksum)).decode()}"


def parse_chain_value(text: str, what: str = "the chain value") -> ChainValue:
    found = _TEXT.fullmatch(text.strip())
    if not found:
        raise BadInput(f"{what} is malformed", "it is two digits, a hyphen and 48 base64 characters")
    parsed = ChainValue(int(found[1]), base64.b64decode(found[2]))
    if parsed.text() != found[0]:
        raise BadInput(f"{what} fails its checksum", "compare it with the original, letter by letter")
    return parsed


def write_secret(start: ChainValue) -> bytes:
    return f"{_SECRET_FORMAT} 1\n{start.text()}\n".encode()


def read_secret(data: bytes, what: str) -> ChainValue:
    """The earliest value in a secret file, or in a bare list of chain values from another program."""
    found = []
    for number, line in enumerate(decode_text(data, what).split("\n"), 1):
        words = line.split()
        if words[:1] == [_SECRET_FORMAT]:
            if words[1:] != ["1"]:
                raise BadInput(f"{what} has an unknown format version", "use a newer leafsign")
        elif words:
            found.append(parse_chain_value(line, f"{what}, line {number}: the chain value"))
    if not found:
        raise BadInput(f"{what} holds no chain value", "name the file that `leafsign draw plan` wrote")
    return min(found, key=lambda value: value.generation)
