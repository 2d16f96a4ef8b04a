"""The forms of a share file, their repair, and finding them in an image."""

import contextlib
import itertools
import random
import struct
import tracemalloc
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from leafsign_core.errors import BadInput, InvalidSignature
from leafsign_core.sharing import forms, repetition
from leafsign_core.sharing.repetition import MAGIC
from leafsign_core.sharing.rtss import Share, combine, split
from leafsign_core.sharing.scan import scan
from support.outside import vectors

GOLDEN = Path(__file__).parent / "golden"
SHARES = split(bytes(range(32)), 2, 3, random=random.Random(0).randbytes)
SHARE = SHARES[0]
PROTECTED, BARE, TEXT = (forms.write(SHARE, form) for form in ("protected", "bare", "text"))
RUBY = b"tss~v1~abcdefghijklmnop~2~YWJjZGVmZ2hpamtsbW5vcAACAAMB_-4="


def patched(data, at, patch):
    return data[:at] + patch + data[at + len(patch) :]


@pytest.mark.parametrize(("suffix", "form"), [("rtss", "protected"), ("tss", "bare"), ("txt", "text")])
def test_files_of_the_first_release_open_and_are_written_the_same(suffix, form):
    files = [(GOLDEN / f"share-{index}.{suffix}").read_bytes() for index in (1, 2)]
    shares = [forms.read(data) for data in files]
    assert combine(shares).secret == b"Golden shares open in every release.\n"
    assert [forms.form_of(data) for data in files] == [form, form]
    assert [forms.write(share, form) for share in shares] == files


@pytest.mark.parametrize("form", ["protected", "bare", "text"])
def test_every_size_survives_every_form(form):
    for size in (*range(42), 65534):
        share = split(bytes(size), 2, 2, 0)[1]
        assert forms.examine(forms.write(share, form)) == (share, form, False)


@pytest.mark.parametrize("data", [b"", b"hello\n", bytes(500), b"\xff" * 500, BARE[:-1]])
def test_other_files_are_not_shares(data):
    assert not forms.looks_like_share(data)
    with pytest.raises(BadInput, match="not a share"):
        forms.read(data)


@pytest.mark.parametrize("data", [PROTECTED, TEXT, RUBY])
def test_a_second_share_in_a_file_is_not_dropped_silently(data):
    assert forms.looks_like_share(data)
    with pytest.raises(BadInput, match=r"holds \w+ shares"):
        forms.read(data + b"\n" + data)


def test_the_drafts_repetition_examples():
    draft = vectors("rtss/draft-tss-02.json")
    intact, damaged = (bytes.fromhex(case["encoded"]) for case in draft["ecc"])
    assert repetition.encode(b"hello") == bytes.fromhex(draft["magic"]) + intact
    assert repetition.majority([damaged[at : at + 5] for at in (12, 17, 22)]) == b"hello"


@pytest.mark.parametrize("count", [1, 3, 5, 7])
def test_majority_is_taken_bit_by_bit(count):
    votes = list(itertools.product((0, 0x81), repeat=count))
    expected = bytes(sorted(vote)[count // 2] for vote in votes)
    assert repetition.majority([bytes(copy) for copy in zip(*votes, strict=True)]) == expected


@pytest.mark.parametrize("copies", [1, 3, 5, 255, 301])
def test_any_odd_number_of_copies_is_read(copies):
    assert forms.examine(repetition.encode(BARE, copies) + bytes(100)) == (SHARE, "protected", False)


def test_five_copies_outvote_two():
    data = patched(repetition.encode(BARE, 5), 20, SHARES[1].encode() * 2)
    assert forms.examine(data) == (SHARE, "protected", True)


def test_any_damaged_byte_or_burst_is_repaired_and_reported():
    for at in range(len(PROTECTED)):
        for patch in (b"\0", bytes([PROTECTED[at] ^ 1]), b"\xff" * 12, bytes(len(BARE))):
            data = patched(PROTECTED, at, patch)[: len(PROTECTED)]
            assert forms.examine(data) == (SHARE, "protected", data != PROTECTED), (at, patch)


def test_a_file_cut_short_is_read_while_one_copy_is_whole():
    for size in range(len(PROTECTED)):
        if size >= 20 + len(BARE):
            assert forms.examine(PROTECTED[:size]) == (SHARE, "protected", True)
        else:
            with pytest.raises(BadInput):
                forms.read(PROTECTED[:size])


def test_an_unknown_code_is_refused():
    with pytest.raises(BadInput, match=r"unknown kind of error correction \(2\)"):
        forms.read(MAGIC + struct.pack(">III", 2, len(BARE), 170) + BARE + random.Random(1).randbytes(170))


RETYPED = {
    "capitals": str.upper,
    "no spaces": lambda text: "".join(text.split()),
    "one line": lambda text: text.replace("\n", " "),
    "rewrapped": lambda text: "\n".join(text[at : at + 7] for at in range(0, len(text), 7)),
    "crlf": lambda text: text.replace("\n", "\r\n\r\n"),
    "dashes": lambda text: text.replace(" ", "\u2013").replace(":", ".\u00a0\t"),
    "letters for digits": lambda text: text[:35] + text[35:].replace("0", "O").replace("1", "l"),
    "no line numbers": lambda text: "\n".join(line.split(":")[-1] for line in text.splitlines()),
    "notes": lambda text: f"Caf\u00e9 safe, envelope 7\n{text}Checked in 2026\n",
}


@pytest.mark.parametrize("retype", RETYPED.values(), ids=RETYPED)
def test_text_survives_retyping_and_any_editor(retype):
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"):
        assert forms.read(retype(TEXT.decode()).encode(encoding)) == SHARE


def test_every_slip_names_its_line_and_quotes_nothing():
    lines = TEXT.decode().splitlines()
    for number, line in enumerate(lines[1:], 1):
        for at in (at for at in range(4, len(line)) if line[at] != " "):
            for slip in ("", "g", "3" if line[at] == "2" else "2", line[at] * 2):
                typed = [*lines[:number], line[:at] + slip + line[at + 1 :], *lines[number + 1 :]]
                try:
                    share = forms.read("\n".join(typed).encode())
                except BadInput as error:
                    assert str(error) == f"line 0{number} is mistyped or missing: its checksum does not match"
                else:  # A digit too many or too few at the edge of a line can be harmless.
                    assert share == SHARE
                    assert len(slip) != 1


def test_lost_swapped_and_borrowed_lines_are_named():
    ours, theirs = TEXT.splitlines(), forms.write(SHARES[1], "text").splitlines()
    for lines, message in [
        (ours[:-1], "line 05 is missing"),
        (ours[:3] + ours[4:], "line 03"),
        ([*ours[:3], ours[4], ours[3], ours[5]], "line 03"),
        (ours[:4] + theirs[4:], "line 04"),
        (theirs[:1] + ours[1:], "heading"),
        ([b"leafsign v1 share", *ours[1:]], "heading"),
    ]:
        with pytest.raises(BadInput, match=message):
            forms.read(b"\n".join(lines))


@pytest.mark.parametrize("data", [TEXT, RUBY])
@pytest.mark.parametrize("version", [b"v2", b"v10"])
def test_an_unknown_version_is_refused(data, version):
    with pytest.raises(BadInput, match="version"):
        forms.read(data.replace(b"v1", version))


def test_ruby_text_is_read_padded_or_not():
    for case in vectors("rtss/ruby-tss.json")["cases"]:
        shares = [forms.read(f"# a note\r\n{text}\r\n".encode("utf-16")) for text in case["text_shares"]]
        assert [share.encode().hex() for share in shares] == case["shares"]
        result = combine(shares, allow_padding=True)
        assert result.secret.hex() == (case["secret"] or case["secret_unpadded"])
        assert (result.padded, result.bad) == (not case["valid"], ())


def found(chunks):
    return [(offset, record and record.share) for offset, record in scan(chunks)]


def test_scan_finds_shares_wherever_reads_end():
    image = b"x" * 30 + PROTECTED + forms.write(SHARES[1], "protected")
    expected = [(30, SHARE), (30 + len(PROTECTED), SHARES[1])]
    for cut in range(len(image)):
        assert found([image[:cut], image[cut:]]) == expected
    assert found(bytes([byte]) for byte in image) == expected


@pytest.mark.parametrize("header", [bytes(12), b"\xff" * 12, struct.pack(">III", 1, 1 << 30, 1 << 31)])
def test_scan_survives_absurd_headers(header):
    noise = random.Random(2).randbytes(500)
    image = MAGIC + header + noise + patched(PROTECTED, 8, header) + noise + MAGIC
    assert found([image]) == [(0, None), (520, SHARE), (len(image) - 8, None)]


def test_scan_looks_inside_a_record_that_was_overwritten():
    image = PROTECTED[:30] + forms.write(SHARES[1], "protected")
    assert found([image])[-1] == (30, SHARES[1])


def test_scan_takes_the_first_copy_when_the_rest_is_gone():
    assert found([PROTECTED[: 20 + len(BARE)], bytes(4096)]) == [(0, SHARE)]


def test_scan_keeps_memory_flat():
    block = bytes(1 << 20)
    absurd = MAGIC + struct.pack(">III", 1, 1 << 30, 1 << 31)
    tracemalloc.start()
    try:
        hits = found([absurd, *[block] * 64, PROTECTED])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert hits == [(0, None), (20 + (64 << 20), SHARE)]
    assert peak < 8 << 20


@st.composite
def mangled(draw):
    data = draw(st.sampled_from([PROTECTED, BARE, TEXT, TEXT.decode().encode("utf-16"), RUBY, MAGIC, b""]))
    for _ in range(draw(st.integers(1, 3))):
        at = draw(st.integers(0, len(data)))
        patch = draw(st.binary(max_size=40) | st.text("019aov~=#\n\u0663\uff11", max_size=4).map(str.encode))
        data = data[:at] + patch + data[at + draw(st.sampled_from([0, 1, len(patch), 1000])) :]
    return data


@settings(max_examples=500)
@given(mangled())
def test_malformed_bytes_give_our_errors_and_never_a_wrong_secret(data):
    shares = [share for _, share in found([data]) if share]
    for parser in (Share.parse, forms.read):
        with contextlib.suppress(BadInput):
            shares.append(parser(data))
            assert forms.looks_like_share(data)
    for share in shares:
        with contextlib.suppress(BadInput, InvalidSignature):
            assert combine([share, SHARES[1]], allow_padding=True).secret == bytes(range(32))
