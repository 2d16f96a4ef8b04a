"""Key strings, picks, chain values and entropy, against the documents and real selections."""

import math
import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

from leafsign_core.errors import BadInput
from leafsign_core.selection import entropy
from leafsign_core.selection.chain import ChainValue, parse_chain_value, read_secret, write_secret
from leafsign_core.selection.picks import METHODS, draw
from leafsign_core.selection.sources import key_string
from support.outside import vectors

METHOD_OF = {"md5-bracket": "rfc3797", "sha256-bracket": "bis-table3", "hmac-sha256": "bis"}


@pytest.mark.parametrize("name", ["rfc3797", "rfc3797bis-06", "nomcom-2012", "nomcom-2022"])
def test_vectors_reproduce(name):
    cases = vectors(f"selection/{name}.json")["cases"]
    assert cases
    for case in cases:
        key = key_string([", ".join(source) for source in case["sources"]])
        assert key == case["key"]
        picks = draw(key, case["pool_size"], len(case["picks"]), METHOD_OF[case["algorithm"]])
        assert [{"hash": p.hash.hex(), "divisor": p.divisor, "selected": p.position} for p in picks] == case[
            "picks"
        ]


def test_canonical_forms_match_the_drafts_table():
    cases = vectors("selection/rfc3797bis-06.json")["canonical"]
    assert [key_string([case["input"]]) for case in cases] == [case["output"] + "/" for case in cases]


@pytest.mark.parametrize(
    ("typed", "key"),
    [
        ("10 9 100", "9.10.100./"),
        ("2,5,12,8,10", "2.5.8.10.12./"),
        (" 07;\t7.00 ,3, ", "3.7.7./"),
        ("1.10 1.9 1.09 .5", "0.51.091.11.9/"),
        ("0.10000000000000000002 0.10000000000000000001", "0.100000000000000000010.10000000000000000002/"),
        ("9007199254740993 9007199254740992", "9007199254740992.9007199254740993./"),
        ("100.0", "100./"),
        ("Crème brûlée, no. 007!", "CREMEBRULEENO007./"),
    ],
)
def test_sources_are_canonicalised_exactly(typed, key):
    assert key_string([typed]) == key


def test_numbers_may_be_longer_than_python_converts():
    assert key_string([f"{'9' * 9000} 00{'1' * 9000}"]) == f"{'1' * 9000}.{'9' * 9000}./"


@pytest.mark.parametrize(
    ("typed", "one", "several"),
    [
        ("1,234", "1234", "1, 234"),
        ("7, 1,234,567.5", "1234567.5", "1, 234, 567.5"),
        ("12,34,567", "1234567", "12, 34, 567"),
        ("12,5", "12.5", "12, 5"),
        ("1.234,56", "1234.56", "1.234, 56"),
        ("1\u202f234", "1234", "1, 234"),
    ],
)
def test_a_comma_with_two_readings_is_refused_with_both(typed, one, several):
    with pytest.raises(BadInput, match="source 2") as caught:
        key_string(["1", typed])
    assert f'"{one}"' in caught.value.hint and f'"{several}"' in caught.value.hint


@pytest.mark.parametrize(
    "typed", ["", " , ", ".", "-5", "5-12", "1.2.3", "1/2", "\u0663", "Straße", "x²", "a\udce9"]
)
def test_sources_without_one_spelling_are_refused(typed):
    with pytest.raises(BadInput, match="source 1"):
        key_string([typed])


@given(st.lists(st.text() | st.text("0123456789.,; \u00a0-e"), max_size=3))
def test_any_source_gives_a_key_or_our_error(sources):
    try:
        key = key_string(sources)
    except BadInput:
        return
    assert set(key) <= set("0123456789./ABCDEFGHIJKLMNOPQRSTUVWXYZ") and key.count("/") == len(sources)
    assert all(entropy.bits_at_most(source) >= 0 for source in sources)


@pytest.mark.parametrize(("method", "size"), [*((method, 300) for method in METHODS), ("bis", 65_535)])
def test_a_whole_pool_is_ordered_as_crossing_off_a_list_would(method, size):
    left = list(range(1, size + 1))
    for pick in draw("1./", size, size, method):
        assert pick.position == left.pop(int.from_bytes(pick.hash, "big") % len(left))
    assert not left


def test_a_huge_pool_takes_no_memory():
    tracemalloc.start()
    picks = draw("1./", 2**70, 50)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len({pick.position for pick in picks}) == 50 and max(picks).position > 2**64 and peak < 1 << 20


@pytest.mark.parametrize(
    "arguments",
    [("1./", 0, 1), ("1./", 5, 0), ("1./", 5, 6), ("1./", 10**6, 65_536), ("1./", 5, 1, "x"), ("é", 5, 1)],
)
def test_impossible_draws_are_refused(arguments):
    with pytest.raises(BadInput):
        draw(*arguments)


def test_entropy_matches_the_rfcs_table_rounded_up():
    table = {20: 18, 25: 22, 30: 25, 35: 28, 40: 30, 50: 34, 60: 37, 75: 40, 100: 44, 120: 47}
    assert {size: math.ceil(entropy.bits_needed(size, 10)) for size in table} == table


def test_entropy_matches_the_drafts_table_but_for_one_misprint():
    ten = {60: 36, 80: 41, 100: 44, 125: 47, 150: 50, 175: 52, 200: 54, 250: 58}
    one = {60: 5.9, 80: 6.3, 100: 6.6, 125: 7.0, 150: 7.2, 175: 7.4, 200: 7.6, 250: 8.0}
    assert {size: round(entropy.bits_needed(size, 10)) for size in ten} == ten
    assert {size: round(entropy.bits_needed(size, 1), 1) for size in one} == {**one, 175: 7.5}


def test_weak_or_many_sources_draw_a_warning():
    assert entropy.warnings(200, 10, [entropy.parse_bits("6/49"), 32]) == []
    assert entropy.warnings(256, 1, [8]) == []
    assert entropy.warnings(200, 10, [20] * 5) == []
    for declared, typed, words in [
        ([23, 31], (), "too little entropy"),
        ([None], ["9319"], "too little entropy"),
        ([20] * 6, (), "more than five"),
        ([60, None], (), "not declared"),
        ([60], ["5 12 PB 7"], "has letters"),
    ]:
        (warning,) = entropy.warnings(200, 10, declared, typed)
        assert words in warning


def test_chain_text_matches_the_vectors():
    texts = vectors("selection/rfc3797bis-06.json")["extended"]["chain_text"]
    assert [parse_chain_value(texts[0]).forward_to(n).text() for n in range(len(texts))] == texts


def test_every_typo_in_a_chain_value_is_caught_and_never_quoted():
    text = ChainValue(7, bytes(range(32))).text()
    for n, c in enumerate(text):
        with pytest.raises(BadInput) as caught:
            parse_chain_value(text[:n] + ("1" if c != "1" else "2") + text[n + 1 :])
        assert text[10:20] not in f"{caught.value} {caught.value.hint}"


def test_a_secret_survives_an_editor_but_not_a_new_version():
    start = ChainValue(0, bytes(range(32)))
    saved = write_secret(start)
    assert read_secret(saved.decode().replace("\n", " \r\n").encode("utf-16"), "f") == start
    assert read_secret(f"{start.forward_to(3).text()}\n{start.text()}".encode(), "f") == start
    with pytest.raises(BadInput, match="version"):
        read_secret(saved.replace(b"secret 1", b"secret 2"), "f")


@given(st.integers(0, 80), st.integers(0, 80), st.binary(max_size=8))
def test_a_damaged_secret_gives_itself_or_our_error(at, cut, noise):
    start = ChainValue(0, bytes(range(32)))
    saved = write_secret(start)
    try:
        found = read_secret(saved[:at] + noise + saved[at + cut :], "f")
    except BadInput:
        return
    assert found == start
