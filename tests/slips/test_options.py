"""What holds for every command of the three programs."""

import json

import click
import pytest

from leafsign.cli import leafsign
from leafsign_token.main import main as token_main
from leafsign_token.main import token
from leafsignd.main import leafsignd
from leafsignd.main import main as daemon_main


def walk(command, *path):
    if not isinstance(command, click.Group):
        yield path, command
        return
    for name in command.list_commands(None):
        yield from walk(command.get_command(None, name), *path, name)


COMMANDS = (
    dict(walk(leafsign, "leafsign")) | dict(walk(token, "leafsign-token")) | {("leafsignd",): leafsignd}
)
SERVERS = {"leafsignd": daemon_main, "leafsign-token": token_main}


@pytest.fixture
def refused(command, capfd):
    def call(program, *arguments):
        if program == "leafsign":
            return command(*arguments, status=2)
        with pytest.raises(SystemExit, match="2"):
            SERVERS[program](list(arguments))
        return capfd.readouterr()

    return call


def options(command):
    return [each for each in command.params if isinstance(each, click.Option) and not each.is_flag]


def test_no_option_keeps_only_its_last_value(refused):
    single = [
        (path, each) for path, command in COMMANDS.items() for each in options(command) if not each.multiple
    ]
    assert len(single) > 100
    for path, option in single:
        said = refused(*path, option.opts[0], "1", f"{option.opts[-1]}=2").err
        assert f"{option.opts[-1]} is given 2 times" in said


def test_an_unset_variable_names_no_default_file_or_token(refused):
    named = [(path, each) for path, command in COMMANDS.items() for each in options(command)]
    named = [(path, each) for path, each in named if each.metavar in ("FILE", "DIR", "PORT", "PATH")]
    assert len(named) > 50
    for path, option in named:
        assert "is empty" in refused(*path, option.opts[0], "").err


def test_one_value_twice_is_no_conflict(command):
    command("sign", "fw.bin", "--key", "default", "--key=default", "--label", "")


def test_every_command_gives_a_usage_error_as_json(refused):
    for path, command in COMMANDS.items():
        assert any("--json" in each.opts for each in command.params), path
        error = json.loads(refused(*path, "--json", "--no-such-option").out)
        assert (error["code"], error["exit_status"]) == ("bad-input", 2) and "--no-such-option" in error[
            "error"
        ]


def test_an_error_is_the_json_output_unless_that_has_a_partial_result(command):
    error = json.loads(command("sign", "fw.bin", "--key", "locked", "--json", status=3).out)
    assert error["code"] == "locked" and "leafsign unlock" in error["hint"]
    said = command("sign", "fw.bin", "default.pub", "--key", "locked", "--json", status=3)
    assert json.loads(said.out) == [] and json.loads(said.err.splitlines()[0])["code"] == "locked"
    command("sign", "default.pub", "-o", "fw.bin.sig")
    said = command("verify", "fw.bin", "--public-key", "default.pub", "--json", status=1)
    assert (
        json.loads(said.out).items() >= {("valid", False), ("code", "invalid-signature")}
        and "{" not in said.err
    )


def test_commands_that_write_a_file_give_its_content_as_json(command, daemon):
    exported = json.loads(command("key", "export", "--json").out)
    assert bytes.fromhex(exported["public_key"]) == daemon.client.public_key() and exported["output"] is None
    assert (
        json.loads(command("key", "export", "--format", "pem", "-o", "k.pem", "--json").out)["output"]
        == "k.pem"
    )
    made = json.loads(command("key", "certificate", "--subject", "Boot", "--json").out)
    assert made["subject"] == "CN=Boot" and made["pem"].startswith("-----BEGIN CERTIFICATE-")
    assert (
        json.loads(command("key", "request", "--subject", "Boot", "-o", "r", "--json").out)["kind"]
        == "request"
    )
    assert json.loads(command("audit", "key", "--json").out)["pem"] == command("audit", "key").out


def test_commands_that_act_say_what_they_did_as_json(site):
    def result(*arguments):
        return json.loads(site.run(*arguments, "--json").stdout)

    site.init("5/2").unlock(3)
    assert result("lock") == {"locked": True, "wasted": ['wasted 3 signatures of key "default"']}
    assert result("cancel")["ceremony"] is None
    site.run("unlock", *site.tokens(0))
    assert result("cancel")["ceremony"]["state"] == "cancelled"
    assert result("token", "change-pin", *site.tokens(2), "--new-pin-file", site.file("new", b"other"))[
        "changed"
    ]
    assert result("token", "reset", "--yes", *site.tokens(2)[:2])["was"]["share"] == 3
