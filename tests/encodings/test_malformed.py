"""Whatever the bytes, every reader ends in a result or in one of our own errors."""

import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from leafsign.verification import verify
from leafsign_core.encodings import armor, cms, cose, keys
from leafsign_core.encodings.describe import describe
from leafsign_core.encodings.names import parse_subject
from leafsign_core.errors import BadInput, InvalidSignature

IMAGE = b"firmware image"
# Where, how many bytes to drop, and what to put there. Structure is densest near the start.
EDITS = st.lists(
    st.tuples(
        st.integers(0, 500) | st.integers(0, 4000), st.sampled_from([0, 1, 1, 2, 9999]), st.binary(max_size=2)
    ),
    min_size=1,
    max_size=3,
)


@pytest.fixture(scope="module")
def samples(make_key):
    key = make_key("5/8", "sha256-192")
    certificate = key.certificate()
    return key.public, [
        *(keys.encode(key.public, form, "k") for form in keys.FORMATS),
        *(key.sign(IMAGE, form) for form in ("hss", "lms", "cms", "cose")),
        b"".join(cose.attach(key.sign(IMAGE, "cose"), len(IMAGE), [IMAGE])),
        cms.with_certificate(key.sign(IMAGE, "cms"), certificate, key.public),
        certificate,
        armor.pem("CERTIFICATE", certificate),
        key.request(),
    ]


def give_to_every_reader(data, public):
    for read in (keys.decode, describe, lambda data: cms.check_certificate(data, public)):
        with contextlib.suppress(BadInput):
            read(data)
    with pytest.raises(InvalidSignature):
        verify(public, b"never signed", data)


@settings(max_examples=600)
@given(st.data(), EDITS)
def test_edited_files(samples, data, edits):
    public, files = samples
    file = bytearray(files[data.draw(st.integers(0, len(files) - 1))])
    for at, dropped, inserted in edits:
        at %= len(file) + 1
        file[at : at + dropped] = inserted
    give_to_every_reader(bytes(file), public)


@settings(max_examples=300)
@given(
    st.sampled_from([b"", b"\x30\x80", b"\xd2\x84", b"\xd8\x62\x84", b"\xa3", bytes(7), b"-----BEGIN"]),
    st.binary(),
)
def test_arbitrary_bytes(samples, start, rest):
    give_to_every_reader(start + rest, samples[0])


@pytest.mark.parametrize("unit", [b"\x30\x80", b"\x84", b"\xa1", b"-----BEGIN ", b"= { 0x00 ", b" "])
def test_deep_nesting_and_long_repeats(samples, unit):
    give_to_every_reader(unit * 100_000, samples[0])


@given(st.text() | st.text('CNO=,/\\+# a1."é'))
def test_arbitrary_subjects(text):
    with contextlib.suppress(BadInput):
        assert len(parse_subject(text)) > 2
