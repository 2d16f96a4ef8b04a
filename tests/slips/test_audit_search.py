"""A search of the log finds what is there, and a typo does not look like an empty result."""

import base64
import hashlib
import json
import os
import re
from pathlib import Path

import pytest

from leafsign_core import audit
from leafsign_core.storage import Folder
from support.outside import ROOT
from support.site import wait_until


def shown(command, *arguments):
    return [json.loads(line) for line in command("audit", "show", "--json", *arguments).out.splitlines()]


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("show --event signatures", "'signature'"),
        ("show --key defualt", '"default"'),
        ("show --user nobody-at-all", "no user"),
        ("show --since yesterday", "2030-01-31"),
        ("show --since 2030-02-01 --until 2030-01-31", "later than"),
        ("show --until 2030", "2030-01-31"),
        ("show --sha256 abc123", "6 digits"),
        ("show fw.bin", "not an audit log"),
        ("find default.pub fw.bin", "not an audit log"),
        ("sample --count 1 --source 1 --key defualt", '"default"'),
    ],
)
def test_a_typo_is_refused(command, arguments, said):
    assert said in command("audit", *arguments.split(), status=2).err


def test_every_event_that_the_daemon_writes_can_be_asked_for():
    source = "".join(path.read_text() for path in (ROOT / "daemon").rglob("*.py"))
    written = {
        *re.findall(r'(?:log|self|context|refusals)\.(?:append|append_json|record)\(\s*"([a-z]+)"', source)
    }
    assert len(written) > 12 and written <= {*audit.EVENTS}


def test_filters_choose_records(command, daemon):
    command("sign", "fw.bin")
    command("sign", "fw.bin", "--prehash", "sha256", "--key", "other", "-o", "digest.sig")
    digest = hashlib.sha256(Path("fw.bin").read_bytes()).hexdigest()
    for logs in ([], [daemon.state]):
        first, second = shown(command, "--sha256", f"{digest.upper()}  fw.bin", *logs)
        assert (first["file"], second["key"]) == ("fw.bin", "other")

    def count(*more):
        return len(shown(command, "--sha256", digest, *more))

    day = first["time"][:10]
    assert count("--since", second["time"]) == count("--until", first["time"]) == count("--key", "other") == 1
    assert count("--since", first["time"][:19], "--until", second["time"][:19]) == 2
    assert count("--since", day, "--until", second["time"][:10]) == count("--user", os.getuid()) == 2
    assert count("--user", first["caller"]["user"], "--event", "SIGNATURE") == 2
    assert (
        count("--user", 4242) == count("--until", "2001-01-01T00:00+02:00") == count("--key", "locked") == 0
    )


def test_a_signature_of_any_form_is_found(command):
    command("key", "certificate", "single", "--subject", "Boot", "-o", "certificate")
    forms = {"lms": [], "cms": ["--certificate", "certificate"], "cose": ["--attached"]}
    for form, options in forms.items():
        command("sign", "fw.bin", "--key", "single", "--format", form, "-o", form, *options)
    Path("text").write_bytes(base64.encodebytes(Path("cms").read_bytes()))
    for name, form in {
        "lms": "lms",
        "cms": "cms",
        "cose": "cose",
        "text": "cms",
        "certificate": "hss",
    }.items():
        (record,) = json.loads(command("audit", "find", name, "--json").out)
        assert record["format"] == form


def test_indexes_are_only_a_cache(site):
    site.config.write_text("[limits]\naudit_file_bytes = 30000\n")
    site.restart().init("10/2").unlock(40)
    signatures = list(site.client.sign_many(b"%d" % (n % 20) for n in range(40)))
    image = site.file("image", b"3")

    def indexes():
        return list(site.state.glob("index-" + "?" * 32))

    def finds():
        assert site.client.sign(b"3", reuse=True) == signatures[3]
        for logs in ([], [site.state]):
            found = json.loads(site.run("audit", "find", image, "--json", *logs).stdout)
            assert [base64.b64decode(each["signature"]) for each in found] == signatures[3::20]

    wait_until(lambda: len(indexes()) == len(list(site.state.glob("audit-*"))) - 1 > 5)
    finds()
    site.run("audit", "verify", site.state)
    Folder(os, str(site.state)).save(indexes()[0].name, "index", bytes(16))
    assert "does not match it" in site.run("audit", "verify", site.state, status=1).stderr
    (site.state / "audit-000001.jsonl.gz").write_bytes(b"\x1f\x8b\x08")  # As if gzip had just begun.
    for index in indexes():
        index.unlink()
    assert site.client.sign(b"19", reuse=True) == signatures[19]
    (site.state / "audit-000001.jsonl.gz").unlink()
    for index in indexes():
        index.write_bytes(index.read_bytes()[:-40])
    finds()
    count = len(list(site.state.glob("audit-*"))) - 1
    (site.state / "audit-000001.jsonl").unlink()
    site.restart()
    wait_until(lambda: len(indexes()) == len(list(site.state.glob("audit-*"))) - 1 <= count)


def test_a_search_gives_up_on_a_file_of_damaged_lines(command, daemon):
    Path("log").write_bytes((daemon.state / "audit-000001.jsonl").read_bytes()[:9000] + b"{\n" * 1_000_000)
    assert "over 1,000 damaged lines" in command("audit", "show", "log", status=2).err


def test_an_empty_file_does_not_pass_for_a_log_with_no_match(command):
    Path("log").touch()
    assert "log is empty" in command("audit", "show", "log").err
