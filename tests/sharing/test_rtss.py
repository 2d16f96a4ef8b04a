"""Splitting and combining."""

import itertools
import random
import sys
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from leafsign_core.errors import BadInput, InvalidSignature
from leafsign_core.sharing import gf256, repetition, rtss
from leafsign_core.sharing.rtss import Share, combine, split
from support.outside import vectors

SECRET = b"correct horse battery staple"


def spoiled(share, at=0):
    data = bytearray(share.data)
    data[at] ^= 0x40
    return replace(share, data=bytes(data))


def parsed(case):
    return [Share.parse(bytes.fromhex(share)) for share in case["shares"]]


def test_the_drafts_test_case():
    (case,) = vectors("rtss/draft-tss-02.json")["tss"]
    shares = [Share(bytes(16), 0, 2, s["index"], bytes.fromhex(s["data"])) for s in case["shares"]]
    assert combine(shares).secret.hex() == case["secret"]


@pytest.mark.parametrize(("name", "count"), [("botan", 10), ("other-tools", 6), ("ruby-tss", 5)])
def test_other_tools_shares_get_the_drafts_verdict(name, count):
    cases = vectors(f"rtss/{name}.json")["cases"]
    assert len(cases) == count
    for case in cases:
        if case["valid"]:
            for shares in (parsed(case), parsed(case)[-case["threshold"] :]):
                result = combine(shares)
                assert (result.secret.hex(), result.bad) == (case["secret"], ())
        else:
            with pytest.raises(InvalidSignature):
                combine(parsed(case))


def test_split_makes_botans_shares_from_botans_coefficients():
    cases = [case for case in vectors("rtss/botan.json")["cases"] if "coefficients" in case]
    assert len(cases) == 6
    for case in cases:
        shares = split(
            bytes.fromhex(case["secret"]),
            case["threshold"],
            len(case["shares"]),
            case["hash_id"],
            identifier=bytes.fromhex(case["identifier"]),
            random=lambda _, case=case: bytes.fromhex(case["coefficients"]),
        )
        assert [share.encode().hex() for share in shares] == case["shares"]


def test_every_product_matches_schoolbook_multiplication():
    def times(a, b):
        product = 0
        for bit in range(8):
            product ^= (a << bit) * (b >> bit & 1)
        for bit in range(14, 7, -1):
            product ^= (0x11B << bit - 8) * (product >> bit & 1)
        return product

    line = [gf256.row(bytes(256)), gf256.row(bytes(range(256)))]
    for x in range(1, 256):
        assert gf256.evaluate(line, x, 256) == bytes(times(a, x) for a in range(256))


@given(st.binary(max_size=70), st.integers(1, 9), st.integers(0, 4), st.integers(0, 2), st.randoms())
def test_any_quorum_rebuilds_the_secret_and_fewer_do_not(secret, threshold, spares, hash_id, rng):
    shares = split(memoryview(secret), threshold, threshold + spares, hash_id)
    quorum = [Share.parse(share.encode()) for share in rng.sample(shares, threshold)]
    assert combine(quorum).secret == secret
    with pytest.raises(BadInput):
        combine(quorum[1:])


def test_one_share_short_leaves_every_value_equally_likely():
    seen = set()
    for coefficients in itertools.product(range(256), range(0, 256, 51)):
        noise = bytes(coefficients)
        one, two, _ = split(b"s", 3, 3, 0, identifier=bytes(16), random=lambda n, noise=noise: noise[:n])
        seen.add(one.data + two.data)
    assert len(seen) == 256 * 6  # Different coefficients never give the same pair of shares.


def test_each_split_is_fresh():
    first, second = split(SECRET, 2, 2)[0], split(SECRET, 2, 2)[0]
    assert first.identifier != second.identifier
    assert first.data != second.data


@pytest.mark.parametrize(("hash_id", "limit"), [(0, 65534), (1, 65514), (2, 65502)])
def test_the_largest_secret_fits_and_one_more_byte_does_not(hash_id, limit):
    secret = random.Random(1).randbytes(limit)
    assert combine([Share.parse(s.encode()) for s in split(secret, 2, 255, hash_id)[-3:]]).secret == secret
    with pytest.raises(BadInput, match="larger"):
        split(secret + b"!", 2, 3, hash_id)


def test_the_highest_threshold():
    assert combine(split(SECRET, 255, 255)).secret == SECRET


@pytest.mark.parametrize("terms", [(0, 3), (-1, 3), (4, 3), (2, 256), (2, 3, 3), (2, 3, -1)])
def test_impossible_terms_are_refused(terms):
    with pytest.raises(BadInput):
        split(SECRET, *terms)


@pytest.mark.parametrize(("at", "value"), [(16, 3), (16, 200), (17, 0), (19, 1), (20, 0)])
def test_a_senseless_header_is_refused(at, value):
    encoded = bytearray(split(SECRET, 2, 2)[0].encode())
    encoded[at] = value
    with pytest.raises(BadInput):
        Share.parse(bytes(encoded))


def test_a_stray_newline_is_not_taken_for_an_old_length_field():
    with pytest.raises(BadInput, match="header says"):
        Share.parse(split(SECRET, 2, 2, 0)[0].encode() + b"\n")


def test_no_repr_shows_secret_bytes():
    shares = split(SECRET, 1, 1)
    assert "horse" not in repr(shares) + repr(combine(shares))


@pytest.mark.parametrize("hash_id", [1, 2])
def test_a_damaged_byte_anywhere_fails_the_hash(hash_id):
    one, two = split(SECRET, 2, 2, hash_id)
    for at in range(len(one.data)):
        with pytest.raises(InvalidSignature):
            combine([spoiled(one, at), two], allow_padding=True)


@pytest.mark.parametrize(("hash_id", "most"), [(2, 4), (0, 2)])
def test_every_choice_of_bad_shares_is_named(hash_id, most):
    good = split(SECRET, 3, 7, hash_id)
    for count in range(most + 1):
        for bad in itertools.combinations(range(7), count):
            result = combine([spoiled(s, at) if at in bad else s for at, s in enumerate(good)])
            assert (result.secret, result.bad, result.certain) == (SECRET, bad, True)


def test_errors_that_cancel_do_not_get_good_shares_blamed():
    one, two, *rest = split(SECRET, 3, 6)
    shares = [spoiled(one), spoiled(two), *rest]
    assert combine(shares[:3]).secret == SECRET  # Shares 1, 2 and 3 all have weight 1.
    assert (combine(shares).bad, combine(shares).certain) == ((0, 1), True)
    assert not combine(shares[:5]).certain


def test_one_bad_share_is_found_at_any_size():
    assert all(rtss.work_limit(threshold, 65534) > threshold for threshold in range(1, 256))
    first, *rest = split(SECRET, 60, 61)
    assert combine([spoiled(first), *rest]).bad == (0,)


def test_the_search_stops_at_its_limit(monkeypatch):
    shares = [spoiled(s, at) if at < 4 else s for at, s in enumerate(split(SECRET, 4, 8))]
    monkeypatch.setattr(rtss, "work_limit", lambda *_: 69)
    with pytest.raises(InvalidSignature, match="limit on work"):
        combine(shares)
    assert combine(shares[::-1]).secret == SECRET  # What the hint advises.
    monkeypatch.setattr(rtss, "work_limit", lambda *_: 70)  # C(8, 4)
    assert combine(shares).bad == (0, 1, 2, 3)


def test_with_no_hash_spares_are_checked_and_nothing_is_guessed():
    one, two, three, four, five = split(SECRET, 2, 5, 0)
    assert not combine([one, two]).verified
    assert combine([one, two, three]).verified
    for shares in ([one, two, spoiled(three)], [one, two, three, spoiled(four), spoiled(five, 1)]):
        with pytest.raises(InvalidSignature, match="no hash"):
            combine(shares)


def test_the_same_share_twice_counts_once():
    one, two, _ = split(SECRET, 2, 3, 0)
    with pytest.raises(BadInput, match=r"1 of the 2 needed .*counts once"):
        combine([one, one])
    result = combine([one, one, two])
    assert (result.secret, result.bad, result.repeated, result.verified) == (SECRET, (), (1,), False)


def test_a_good_and_a_bad_copy_of_one_share_are_told_apart():
    one, two, _ = split(SECRET, 2, 3)
    assert combine([spoiled(one), one, two, spoiled(one)]).bad == (0, 3)


@pytest.mark.parametrize("change", [{"threshold": 1}, {"hash_id": 0}, {"index": 9}, {"data": bytes(40)}])
def test_a_spare_with_a_damaged_header_is_named(change):
    one, two, three = split(SECRET, 2, 3)
    result = combine([replace(one, **change), two, three])
    assert (result.secret, result.bad) == (SECRET, (0,))


def test_another_secret_never_wins_by_accident():
    ours, theirs = split(SECRET, 2, 3), split(b"other", 2, 3)
    assert combine([theirs[0], *ours[:2]]).bad == (0,)
    for shares in ([ours[0], theirs[1]], [*ours, *theirs[:2]], [*split(b"other", 1, 1), ours[0]]):
        with pytest.raises(BadInput, match="different secrets"):
            combine(shares)
    with pytest.raises(BadInput, match="differ in threshold"):
        combine([replace(ours[0], threshold=1, hash_id=0), ours[1]])


def test_two_secrets_under_one_identifier_are_refused():
    sets = [split(secret, 2, 4, identifier=bytes(16)) for secret in (b"one", b"two")]
    with pytest.raises(InvalidSignature, match="different secrets"):
        combine(sets[0][:2] + sets[1][2:])


def test_no_secret_byte_steers_a_branch_a_look_up_or_an_integers_size(monkeypatch):
    steps = []

    class Watched(list):
        def __getitem__(self, at):
            steps.append(at)
            return super().__getitem__(at)

    def trace(frame, _event, _argument):
        if "/leafsign_core/sharing/" not in frame.f_code.co_filename:
            return None
        frame.f_trace_opcodes = True
        sizes = [value.bit_length() // 8 for value in frame.f_locals.values() if isinstance(value, int)]
        steps.append((frame.f_code.co_name, frame.f_lasti, sizes))
        return trace

    def run(source):
        steps.clear()
        before = sys.gettrace()
        sys.settrace(trace)
        try:
            shares = split(source(32), 3, 4, random=source)
            combine(shares)
            repetition.majority([source(32) for _ in range(5)])
        finally:
            sys.settrace(before)
        return list(steps)

    monkeypatch.setattr(gf256, "_EXP", Watched(gf256._EXP))
    monkeypatch.setattr(gf256, "_LOG", Watched(gf256._LOG))
    run(bytes)  # Fills the caches of public values.
    zeros = run(bytes)
    assert len(zeros) > 1000
    for source in (lambda n: b"\xff" * n, random.Random(1).randbytes):
        same = run(source) == zeros
        assert same
