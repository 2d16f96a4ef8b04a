"""The procedure's rules, and what a record's verification catches."""

import hashlib
import json
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from leafsign_core.errors import BadInput, InvalidSignature
from leafsign_core.selection.chain import ChainValue, parse_chain_value
from leafsign_core.selection.picks import draw
from leafsign_core.selection.procedure import Elimination, Member, Plan, Source
from leafsign_core.selection.record import Record, check_announced, selected, verify
from leafsign_core.selection.report import markdown
from support.outside import vectors

GOLDEN = (Path(__file__).parent / "data" / "record-v1.json").read_bytes()
SECRET = ChainValue(0, bytes(32))


def started(size=12, count=3, groups=4, values=("9319",), **plan):
    pool = tuple(Member(f"Volunteer {n:02}", f"Team {n % groups}") for n in range(1, size + 1))
    sources = tuple(Source("A lottery") for _ in values)
    record = Record(Plan("Holders", pool, count, "bis", sources, **{"chain": SECRET.forward_to(9), **plan}))
    record.run(values)
    return record


def leave(*positions):
    return [Elimination(position, "a reason") for position in positions]


def resealed(top):
    """A forger's work, written from the format's description alone."""
    previous = None
    for step in top["steps"]:
        content = {name: value for name, value in step.items() if name != "digest"}
        sealed = {"format": "leafsign-draw", "version": 1, "previous": previous, "content": content}
        text = json.dumps(sealed, sort_keys=True, separators=(",", ":"), ensure_ascii=False)
        previous = step["digest"] = hashlib.sha256(text.encode()).hexdigest()
    return json.dumps(top).encode()


def paths(value, path=()):
    children = (
        value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    )
    return [path, *(found for key, child in children for found in paths(child, (*path, key)))]


def changed(path, change):
    top = json.loads(GOLDEN)
    parent = top["steps"]
    for key in path[:-1]:
        parent = parent[key]
    parent[path[-1]] = change(parent[path[-1]])
    return top


PATHS = [path for path in paths(json.loads(GOLDEN)["steps"]) if len(path) > 1]
DIGESTS = [step["digest"] for step in json.loads(GOLDEN)["steps"]]


def test_the_first_format_still_opens():
    selection = selected(GOLDEN)
    assert selection.names == ("Volunteer 01", "Volunteer 07", "Volunteer 08")
    assert selection.digest == "f4b1293d8164bcd388e14b19829b3e177fe619de2908e42247d9a3e81f3bbe74"
    assert json.loads(resealed(json.loads(GOLDEN))) == json.loads(GOLDEN)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_saving_a_record_again_keeps_its_digest(encoding):
    text = json.dumps(json.loads(GOLDEN, parse_int=float), indent=4, sort_keys=True, ensure_ascii=False)
    assert selected(text.replace("\n", "\r\n").encode(encoding)) == selected(GOLDEN)


def test_changing_anything_fails_at_its_step():
    for path in PATHS:
        top = changed(path, lambda old: old + type(old)(1) if isinstance(old, str | int) else 1)
        with pytest.raises(InvalidSignature, match=f"^step {path[0] + 1} "):
            selected(json.dumps(top).encode())


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        ((0, "pool", 0, "position"), 2, r'step 1 \(plan\).*"pool"'),
        ((0, "pool", 0, "name"), "Volunteer 03", "step 1.*twice"),
        ((0, "note"), "x", 'step 1.*"note"'),
        ((1, "values", 0), "9318", r'step 2 \(run\).*"key"'),
        ((1, "selected"), [1, 2, 3], 'step 2.*"selected"'),
        ((2, "step"), "plan", "step 3"),
        ((3, "chain"), ChainValue(3, bytes(32)).text(), r"step 4 \(extend\).*does not hash"),
    ],
)
def test_new_digests_do_not_hide_a_wrong_result(path, value, message):
    top = changed(
        path[:-1], lambda old: old | {path[-1]: value} if isinstance(old, dict) else [value, *old[1:]]
    )
    with pytest.raises(InvalidSignature, match=message):
        verify(resealed(top))


@pytest.mark.parametrize(
    "path", [(0, "pool", 0, "name"), (0, "sources", 0, "description"), (2, "eliminated", 0, "reason")]
)
def test_announced_digests_catch_a_forger_who_seals_again(path):
    forged = verify(resealed(changed(path, lambda _: "Other")))
    with pytest.raises(InvalidSignature, match=f"step {path[0] + 1} .* first that may differ"):
        check_announced(forged, DIGESTS)


def test_announced_digests_catch_a_dropped_step():
    top = json.loads(GOLDEN)
    top["steps"].pop()
    shorter = verify(json.dumps(top).encode())
    assert check_announced(shorter, [DIGESTS[1].upper()]) == 2
    with pytest.raises(InvalidSignature, match="may be missing"):
        check_announced(shorter, DIGESTS)


@pytest.mark.parametrize(
    "data",
    [
        GOLDEN.replace(b'"version": 1', b'"version": 2'),
        GOLDEN.replace(b'"version": 1', b'"version": true'),
        GOLDEN.replace(b'"version": 1', b'"version": 1, "holders": []'),
        GOLDEN.replace(b'"count": 3', b'"count": 4, "count": 3'),
        GOLDEN.replace(b'"count": 3', b'"count": ' + b"9" * 5000),
        GOLDEN[:-40],
        b"[" * 100_000,
    ],
    ids=range(7),
)
def test_unreadable_records_are_bad_input(data):
    with pytest.raises(BadInput):
        verify(data)


def test_an_unfinished_draw_selects_nobody():
    with pytest.raises(BadInput, match="not been run"):
        selected(Record(started().plan).to_bytes())
    record = started(size=3)
    record.extend(leave(1), SECRET)
    with pytest.raises(BadInput, match="only 2 of 3"):
        selected(record.to_bytes())


def test_extensions_reproduce_the_vectors():
    case = vectors("selection/rfc3797bis-06.json")["extended"]
    secret = parse_chain_value(case["chain_text"][0])
    values = [" ".join(source) for source in case["sources"]]
    record = started(case["pool_size"], 10, values=values, chain=secret.forward_to(4))
    for later in case["rounds"][1:]:
        record.extend(leave(*record.current.seated[: len(later["picks"])]), secret)
    for found, expected in zip(record.rounds, case["rounds"], strict=True):
        assert found.chain.value.hex() == expected["chain_value"]
        rows = [{"hash": p.hash.hex(), "divisor": p.divisor, "selected": p.position} for p, _ in found.picks]
        assert rows == expected["picks"]


def test_type_a_goes_down_the_same_list():
    record = started(chain=None)
    a, b, c, d, e = (pick.position for pick in draw("9319./", 12, 5))
    record.eliminate(leave(b))
    assert record.current.seated == (a, c, d)
    record.eliminate(leave(d))
    assert record.current.seated == (a, c, e)


def test_someone_over_the_limit_returns_when_their_teammate_was_ineligible():
    record = started(count=4, limit=1)
    passed = next(pick.position for pick, outcome in record.current.picks if outcome == "over the limit")
    record.eliminate(leave(*(p for p in record.current.seated if p % 4 == passed % 4)))
    assert passed in record.current.seated


@given(st.integers(0, 9999), st.lists(st.tuples(st.booleans(), st.integers(0, 3)), max_size=7))
def test_any_sequence_of_eliminations_keeps_the_rules(value, actions):
    record = started(size=20, count=4, groups=3, limit=2, values=[str(value)])
    gone = set()
    for declines, seat in actions:
        before = record.current
        if seat >= len(before.seated):
            break
        gone.add(leaver := before.seated[seat])
        if declines:
            gone |= {pick.position for pick, outcome in before.picks if outcome == "over the limit"}
            record.extend(leave(leaver), SECRET)
            assert set(record.current.pool) == set(range(1, 21)) - gone - set(before.seated)
        else:
            record.eliminate(leave(leaver))
        seated = record.current.seated
        assert set(before.seated) - set(seated) == {leaver} and not gone & set(seated)
        assert all(sum(p % 3 == team for p in seated) <= 2 for team in range(3))
    assert verify(record.to_bytes()).current.seated == record.current.seated


def test_a_refused_step_changes_nothing():
    record = started(chain=SECRET.forward_to(2))
    before, seated = record.to_bytes(), record.current.seated
    for step, message in [
        (lambda: record.run(["1"]), "already"),
        (lambda: record.eliminate(leave(min(set(range(1, 13)) - set(seated)))), "not selected"),
        (lambda: record.eliminate(leave(seated[0], seated[0])), "twice"),
        (lambda: record.eliminate([Elimination(seated[0], " ")]), "reason"),
        (lambda: record.extend(leave(seated[0]), ChainValue(0, b"x" * 32)), "does not hash"),
        (lambda: record.extend(leave(seated[0]), SECRET.forward_to(2)), "does not hash"),
    ]:
        with pytest.raises(BadInput, match=message):
            step()
    assert record.to_bytes() == before


def test_the_start_of_the_chain_is_never_revealed():
    record = started(chain=SECRET.forward_to(2))
    record.extend(leave(record.current.seated[0]), SECRET)
    with pytest.raises(BadInput, match="used up"):
        record.extend(leave(record.current.seated[0]), SECRET)


def test_a_limit_that_cannot_fill_the_seats_is_refused():
    with pytest.raises(BadInput, match="only 2 of 3"):
        started(groups=2, limit=1)


def test_users_text_stays_text_in_the_report():
    text = "<b>|[x](y)`*_\\\n# &lt; www.x.example \x1b"
    record = Record(Plan(text, (Member(text, text), Member("V", "T")), 2, "bis", (Source(text),), (text,)))
    record.run([text])
    record.eliminate([Elimination(1, text)])
    escaped = r"&lt;b&gt;\|\[x\](y)\`\*\_\\\\n\# &amp;lt; www\.x.example \\x1b"
    report = markdown(record)
    assert escaped in report and "example" not in report.replace(escaped, "")


JSON = st.recursive(
    st.none() | st.booleans() | st.integers(-1, 13) | st.integers() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=3), inner, max_size=2),
    max_leaves=3,
)


@settings(max_examples=250)
@given(st.sampled_from(PATHS), JSON)
def test_any_sealed_content_verifies_or_gives_our_error(path, value):
    try:
        record = verify(resealed(changed(path, lambda _: value)))
    except InvalidSignature:
        return
    assert record.digest in markdown(record)


@given(st.integers(0, len(GOLDEN)), st.integers(0, 20), st.binary(max_size=6))
def test_damaged_bytes_give_the_same_result_or_our_error(at, cut, noise):
    try:
        selection = selected(GOLDEN[:at] + noise + GOLDEN[at + cut :])
    except (BadInput, InvalidSignature):
        return
    assert selection == selected(GOLDEN)
