"""Firmware files for tests, written from the formats' rules, and objcopy's reading of them."""

import struct
import subprocess

from support.outside import tool

END = ":00000001FF"


def ihex(kind, address, data):
    body = bytes([len(data)]) + address.to_bytes(2) + bytes([kind]) + data
    return f":{body.hex()}{-sum(body) & 0xFF:02x}".upper()


def srec(kind, address, data=b""):
    body = address.to_bytes({2: 3, 3: 4, 6: 3, 7: 4, 8: 3}.get(kind, 2)) + data
    body = bytes([len(body) + 1]) + body
    return f"S{kind}{body.hex()}{~sum(body) & 0xFF:02x}".upper()


def lines(*records):
    return "".join(f"{each}\n" for each in records).encode()


def uf2(address, data, number, total, family=0xE48BFF56, flags=0x2000):
    head = struct.pack("<8I", 0x0A324655, 0x9E5D5157, flags, address, len(data), number, total, family)
    return head + data.ljust(476, b"\xaa") + struct.pack("<I", 0x0AB16F30)


def objcopy(path, *options, to="binary"):
    out = path.with_name(f"{path.name}.{to}")
    subprocess.run([tool("objcopy"), *options, "-O", to, path, out], check=True)
    return out.read_bytes()
