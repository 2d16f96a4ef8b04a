"""Pool files as people save them: read rightly, or refused at the line in doubt."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from leafsign_core.errors import BadInput
from leafsign_core.selection.pool import Layout, read_pool

NAMES = ["Volunteer 01", "Bénévole 02", "Volunteer 03", "Volunteer 04"]


def lines(pattern, above="", below=""):
    rows = (pattern.format(n=n, name=name, team="Team " + "AB"[n % 2]) for n, name in enumerate(NAMES, 1))
    return above + "".join(f"{row}\n" for row in rows) + below


def names(text, file="pool.txt", **layout):
    data = text if isinstance(text, bytes) else text.encode()
    return [member.name for member in read_pool(data, file, Layout(**layout)).members]


@pytest.mark.parametrize("file", ["pool.txt", "pool.csv"])
@pytest.mark.parametrize(
    "text",
    [
        lines("{name}"),
        lines("  {name}\u00a0\r\n\r", "\n", "\x1a"),
        lines("{name}").replace("é", "e\u0301").replace(" ", "\u200b  "),
        lines("{name}", "Name\n"),
        lines("{name}", "Token holders\n\nName\n"),
        lines("{n}. {name}"),
        lines("{n:02}) {name}", "Token holders\n=====\n"),
        lines("{n}\t{name}"),
        lines("{n},{name}"),
        lines("{name},{team}", "Name,Team\n", ",\n"),
        lines('"{team}";"{name}";', 'Token holders, spring;;\n;;\n"Team";"Full name";\n'),
        lines("{n}\t{name}\t{team}", "No.\tNAME\tTeam\n"),
        lines("{name};{team}", "sep=;\nName;Team\n"),
        lines('{name},"two\nlines"', "Name,Remark\n"),
        lines("{name}").replace(" ", ",").join(["First name,Last name\n", ""]),
    ],
)
def test_layouts_give_the_same_pool(text, file):
    assert names(text, file) == NAMES


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_encodings_need_no_option(encoding):
    assert names(lines("{name};{team}", "Name;Team\n").encode(encoding)) == NAMES


def test_a_code_page_is_never_guessed():
    data = lines("{name}").encode("cp1252")
    with pytest.raises(BadInput, match="line 2") as caught:
        names(data)
    assert "--encoding" in caught.value.hint
    assert names(data, encoding="cp1252") == NAMES
    with pytest.raises(BadInput, match="is UTF-8"):
        names(lines("{name}"), encoding="cp1252")


@pytest.mark.parametrize(
    ("text", "file", "line"),
    [
        (lines("{name}", "List for 2027\n"), "p.txt", 1),
        (lines("{name}", "Teilnehmer\n"), "p.csv", 1),
        (lines("{name}", "Spring 2027\n\n"), "p.txt", 1),
        (lines("{name}", below="Name\nVolunteer 05\n"), "p.txt", 1),
        (lines("{name}", below="Total: 4\n"), "p.txt", 5),
        (lines("{name}", below="\nUpdated 2027-01-04\n"), "p.txt", 6),
        (lines("{name}", below="# Volunteer 05\n"), "p.txt", 5),
        (lines("{name}", below="5. Volunteer 05\n"), "p.txt", 5),
        (lines("{n}. {name}", below="6. Volunteer 06\n"), "p.txt", 5),
        (lines("{n}. {name}", below="Volunteer 05\n"), "p.txt", 5),
        (lines("{n}. {name}", "0. Volunteer 00\n"), "p.txt", 1),
        (lines("{n},{name}", "#,Name\n", "4,Volunteer 05\n"), "p.csv", 6),
        (lines("{name},{team}", "Wer,Wo\n"), "p.csv", 1),
        (lines("{name},{team}"), "p.csv", 1),
        (lines("{name},{team}", "Volunteer,Joined\n"), "p.txt", 1),
        (lines("{name},{team}", "Name,Team\n", "Name,Team\n"), "p.csv", 6),
        (lines("{name},{team}", "Name,Team\n", "Total,4\n"), "p.csv", 6),
        (lines("{name},{team}", "Name,Team\n", "Updated today,\n"), "p.csv", 6),
        (lines("{name},{team}", "Name,Team\n", ",Team A\n"), "p.csv", 6),
        (lines("{name},{team}", "Name,Team\n", "Volunteer, 05,Team A\n"), "p.csv", 6),
        (lines("{name},{team}", 'Name,Team\n"Volunteer 00,Team A\n'), "p.csv", 2),
        (lines("{name},{team}", 'Name,Team\n"Volunteer 00\nVolunteer 09",Team A\n'), "p.csv", 2),
        (lines("{name}", below="Volunteer \x1b[2J05\n"), "p.txt", 5),
        (lines("{name}", below="Volunteer \u202e50\n"), "p.txt", 5),
    ],
)
def test_a_doubtful_line_is_named(text, file, line):
    with pytest.raises(BadInput, match=f"{file}, line {line}:") as caught:
        names(text, file)
    assert caught.value.hint


def test_options_settle_each_doubt():
    titled = lines("{name}", "List for 2027\n")
    assert names(titled, skip=1) == NAMES
    assert names(titled, skip=0) == ["List for 2027", *NAMES]
    assert names(lines("{team},{name}", "Wo,Wer\n"), name_columns=["wer"]) == NAMES
    assert names(lines("Member,{name}"), name_columns=["2"], skip=0) == NAMES
    assert names("Name\n7 up\n#1; #2\n", plain=True) == ["Name", "7 up", "#1; #2"]


def test_a_comma_in_a_list_is_part_of_the_name():
    assert names("Volunteer, A\nVolunteer, B\n") == ["Volunteer, A", "Volunteer, B"]
    assert names('"Volunteer, A"\n"Volunteer, B"\n', "p.csv") == ["Volunteer, A", "Volunteer, B"]


def test_every_line_left_out_is_reported():
    notes = read_pool(lines("{name},{team}", "Spring draw\nName,Team\n").encode(), "p.csv").notes
    assert notes == [
        "line 1 is left out as a title: Spring draw",
        "line 2 is left out as the header: Name, Team",
    ]


def test_duplicates_are_reported_with_their_lines():
    with pytest.raises(BadInput, match=r"'Volunteer 01' on lines 1, 6; 'Bénévole 02' on lines 2, 5"):
        names(lines("{name}", below="BE\u0301NÉVOLE  02\nVolun\u200dteer 01\n"))


def test_groups_are_read_only_when_wanted_and_must_be_spelled_one_way():
    text = lines("{name},{team}", "Name,Sponsor\n")
    wanted = Layout(needs_groups=True)
    assert read_pool(text.encode(), "p").members[0].group is None
    assert read_pool(text.encode(), "p", wanted).members[0].group == "Team B"
    with pytest.raises(BadInput, match="line 6: the group 'team a' is spelled 'Team A' on line 3"):
        read_pool(f"{text}Volunteer 05,team a\n".encode(), "p", wanted)


def test_the_pool_has_at_most_65535_members():
    with pytest.raises(BadInput, match="65,536 is too large"):
        names("".join(f"V{n}\n" for n in range(65_536)))


PIECES = [
    "Name",
    "Team",
    "#",
    "1",
    "2",
    ". ",
    "A",
    "b",
    "\n",
    "\n",
    ",",
    ";",
    "\t",
    '"',
    " ",
    "sep=",
    "\u200d",
]
COLUMNS = st.sampled_from(["1", "2", "0", "name", "team", "", "\u0663"])


@settings(max_examples=300)
@given(
    st.binary() | st.lists(st.sampled_from(PIECES), max_size=30).map(lambda parts: "".join(parts).encode()),
    st.sampled_from(["p.txt", "p.csv"]),
    st.just(Layout())
    | st.builds(
        Layout,
        st.sampled_from([None, "cp1252", "utf-7", "hex", "idna"]),
        st.none() | st.integers(0, 2),
        st.lists(COLUMNS, max_size=2),
        st.none() | COLUMNS,
        st.booleans(),
        st.booleans(),
    ),
)
def test_any_bytes_give_a_pool_or_our_error(data, file, layout):
    try:
        members = read_pool(data, file, layout).members
    except BadInput:
        return
    assert 0 < len(members) == len({member.name for member in members if member.name})
