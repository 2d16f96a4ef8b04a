"""Intel HEX, S-record and UF2 files give the bytes that objcopy gives, or a refusal that says why."""

import io
import random
import tracemalloc

import pytest

from leafsign.images import flat
from leafsign.images.kinds import recognise
from leafsign_core.errors import BadInput
from support.images import END, ihex, lines, objcopy, srec, uf2

HEX = lines(ihex(4, 0, b"\x08\x00"), ihex(0, 0x14, b"\xcd\xef"), ihex(0, 0x10, b"\xab"), END)
SREC = lines(srec(0, 0, b"fw"), srec(3, 0x8000014, b"\xcd\xef"), srec(3, 0x8000010, b"\xab"), srec(7, 0))
UF2 = uf2(0x8000014, b"\xcd\xef", 1, 2) + uf2(0x8000010, b"\xab", 0, 2)
FLAT = (0x8000010, b"\xab\0\0\0\xcd\xef")


def flatten(data, kind, gap_fill=None):
    return flat.flatten(io.BytesIO(data), kind, gap_fill)


@pytest.mark.parametrize("seed", range(5))
def test_records_out_of_order_and_with_gaps_match_objcopy(seed, put):
    dice = random.Random(seed)
    places = [*dice.sample(range(0xF008, 0x11008, 16), 400), 0x1FFF8]  # The last crosses 128 KiB.
    parts = [(at, dice.randbytes(dice.choice([16, 16, 16, 5]))) for at in places]
    parts.append(parts[0])

    def placed(at, data):
        linear, segment = (at >> 16, 0) if dice.random() < 0.5 else (0, at >> 8 << 4)
        bases = ihex(4, 0, linear.to_bytes(2)), ihex(2, 0, segment.to_bytes(2))
        return "\n".join([*bases, ihex(0, at - (linear << 16) - (segment << 4), data)])

    as_hex = lines(*(placed(*each) for each in parts), ihex(5, 0, bytes(4)), END)
    as_srec = lines(*(srec(dice.choice([2, 3]), *each) for each in parts), srec(5, len(parts)), srec(8, 0))
    as_uf2 = b"".join(uf2(*each, number, len(parts)) for number, each in enumerate(parts))
    for kind, data, target in (("hex", as_hex, "ihex"), ("srec", as_srec, "srec")):
        expected = (min(places), objcopy(put("fw", data), "-I", target))
        assert flatten(data, kind) == flatten(as_uf2, "uf2") == expected
        assert flatten(data, kind, 0xFF)[1] == objcopy(put("fw", data), "-I", target, "--gap-fill", "0xff")


@pytest.mark.parametrize("kind, data", [("hex", HEX), ("srec", SREC)], ids=["hex", "srec"])
def test_files_as_people_save_them_give_the_same_bytes_and_are_recognised(kind, data):
    text = data.decode()
    for saved in (
        *(text.encode(each) for each in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        *(data.replace(b"\n", each) for each in (b"\r\n", b"\r", b"\r\r\n", b"\n\n", b" \t\n  ")),
        *(data.lower(), b"\n\n" + data, data.rstrip(), data + b"\x1a"),
    ):
        assert flatten(saved, kind) == FLAT
        assert recognise(saved) == kind


@pytest.mark.parametrize(
    "data", [b"", b":-)\n", b"S3 bucket\n", b"00000001ff\n", b"UF2\n", b"\0" + b":" * 40]
)
def test_other_files_are_not_recognised(data):
    assert recognise(data) is None


def test_allowed_oddities_change_nothing():
    assert flatten(SREC.replace(srec(7, 0).encode(), srec(5, 2).encode()), "srec") == FLAT
    assert flatten(lines(ihex(0, 0, b"")) + HEX, "hex", 0) == FLAT
    assert flatten(UF2 + UF2[:512] + uf2(0, b"a comment", 0, 0, flags=1), "uf2") == FLAT


@pytest.mark.parametrize(
    "kind, data", [("hex", HEX), ("srec", SREC), ("uf2", UF2)], ids=["hex", "srec", "uf2"]
)
def test_file_cut_anywhere_is_refused(kind, data):
    assert flatten(data, kind) == FLAT
    for size in range(len(data) - (kind != "uf2")):
        with pytest.raises(BadInput):
            flatten(data[:size], kind)


REFUSED = {
    "line 2 has a wrong checksum": ("hex", HEX.replace(b"CDEF", b"CDEE")),
    "line 4 has a wrong checksum": ("srec", b"\r\n\r\n" + SREC.replace(b"CDEF", b"CDEE")),
    "line 2 is cut short": ("hex", HEX.replace(b"CDEF", b"CD")),
    "line 1 is not an Intel HEX record": ("hex", b"; built today\n" + HEX),
    "line 5 follows the end record": ("hex", HEX + HEX),
    "line 5 follows the end": ("srec", SREC + SREC),
    "no record of type 04 with 1 bytes": ("hex", lines(ihex(4, 0, b"\1")) + HEX),
    "no record of type 06": ("hex", lines(ihex(6, 0, b"")) + HEX),
    "counts 2 data records, but there are 1": ("srec", lines(srec(1, 0, b"a"), srec(5, 2), srec(9, 0))),
    "two different values for address 0x12": (
        "hex",
        lines(ihex(0, 0x10, b"abcd"), ihex(0, 0x11, b"b"), ihex(0, 0x11, b"bX"), END),
    ),
    "no bytes to load": ("hex", lines(END)),
    "holds no bytes": ("uf2", uf2(0, b"a comment", 0, 1, flags=1)),
    r"2 families \(0x00000007, 0xe48bff56\)": ("uf2", UF2 + uf2(0, b"a", 0, 1, family=7)),
    "parts of different files": ("uf2", UF2 + uf2(0x8000020, b"a", 0, 2)),
    "of different files": ("uf2", UF2 + uf2(0x8000020, b"a", 2, 3)),
    "has 1 of its 2 blocks": ("uf2", UF2[:512] * 2),
    "counts 2 blocks, but has a block 2": ("uf2", UF2 + uf2(0x8000020, b"a", 2, 2)),
    "no valid UF2 block at byte 512": ("uf2", UF2[:-1] + b"!"),
    "no valid UF2 block at byte 0": ("uf2", UF2[:16] + b"\xff\1" + UF2[18:]),
    "named files": ("uf2", uf2(0, b"a", 0, 1, flags=0x1000)),
    "it is an S-record file": ("hex", SREC),
    "does not start like one": ("elf", b"flat bytes"),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_refusal_names_its_cause(cause):
    kind, data = REFUSED[cause]
    with pytest.raises(BadInput, match=cause):
        flatten(data, kind)


def test_span_is_limited_before_it_is_allocated():
    def spanning(size):
        return lines(srec(3, 16, b"a"), srec(3, 15 + size, b"z"), srec(7, 0))

    assert len(flatten(spanning(64 << 20), "srec")[1]) == 64 << 20
    tracemalloc.start()
    try:
        with pytest.raises(BadInput, match="spans 67,108,865 bytes, from 0x10 to 0x4000011"):
            flatten(spanning((64 << 20) + 1), "srec")
        assert tracemalloc.get_traced_memory()[1] < 1 << 20
    finally:
        tracemalloc.stop()


def test_endless_input_is_refused(monkeypatch):
    monkeypatch.setattr(flat, "MAX_FILE", 2 << 20)
    with open("/dev/zero", "rb") as stream, pytest.raises(BadInput, match="larger than 2 MiB"):
        flat.flatten(stream, "hex", None)
