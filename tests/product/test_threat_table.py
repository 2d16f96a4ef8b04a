"""Every row of the threat table in docs/reference/safety.md names tests that exist, and that `make test` runs."""

import re

from support.outside import ROOT


def test_every_row_of_the_threat_table_has_a_test():
    section = (
        (ROOT / "docs/reference/safety.md").read_text().split("\n## Threat model\n")[1].split("\n## ")[0]
    )
    rows = [line for line in section.splitlines() if line.startswith("|")][2:]
    source = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    tests = re.findall(r"((?:^@.*\n)*)def (test_\w+)", source, re.M)
    quick = {name for marks, name in tests if "mark.long" not in marks}
    assert rows
    for row in rows:
        named = re.findall(r"`(test_\w+)`", row)
        assert named and quick.issuperset(named), row
