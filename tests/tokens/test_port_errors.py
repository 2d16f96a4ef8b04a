"""A port that does not open: each command gives the true cause, and the step that mends it."""

import grp
import os
import subprocess
import termios

import pytest

from leafsign.denial import why_denied
from leafsign.tokens.port import Port
from leafsign_core.errors import TokenError
from support.command import BIN, running
from support.site import Site
from support.users import User

GROUP = "dialout"
OUTSIDE = f"only group {GROUP} has permission, and you are not in it"
JOIN = f"`usermod -aG {GROUP} 4242`, then log in again"


@pytest.fixture(scope="module")
def signer():
    with Site() as site:
        yield site.start().init("5/2")


@pytest.fixture(scope="module")
def outsider(signer):
    """May open the admin socket, but not the token that is plugged in."""
    user, (port,) = User(signer), signer.rack.ports(0)
    os.chown(port, 0, grp.getgrnam(GROUP).gr_gid)
    port.chmod(0o660)
    (signer.folder / "plugged-0").symlink_to(port)
    return user


def refusal(path):
    with pytest.raises(TokenError) as caught:
        Port(str(path))
    assert (caught.value.code, caught.value.exit_status) == ("no-port", 7)
    return f"{caught.value}\n{caught.value.hint}"


def test_only_a_port_that_is_absent_is_to_be_plugged_in(signer, tmp_path):
    assert "plug the token in" in refusal(tmp_path / "absent")
    for path in (tmp_path, signer.rack.pin_file, os.devnull):
        assert "not a serial port\nname a port" in refusal(path)
    (port,) = signer.rack.ports(1)
    with Port(str(port)):
        assert "another command is using it\nlet that one finish" in refusal(port)


@pytest.mark.parametrize("command", ["token info", "unlock", "unlock --wait"])
def test_user_outside_the_ports_group_is_told_to_join_it(signer, outsider, command):
    said = outsider.run(*command.split(), status=7).stderr
    assert OUTSIDE in said and JOIN in said and "plug the token" not in said
    assert signer.open_ceremony() is None


def test_list_says_why_it_leaves_a_port_out(outsider):
    assert OUTSIDE in outsider.run("token", "list").stderr


def test_port_with_no_group_names_its_owner(signer, outsider):
    said = outsider.run("token", "info", "--token", *signer.rack.ports(2), status=7).stderr
    assert "only user root has permission" in said and "usermod" not in said


def test_user_who_has_just_joined_the_group_is_told_only_to_log_in_again(tmp_path, monkeypatch):
    tmp_path.chmod(0o660)
    monkeypatch.setattr(os, "geteuid", lambda: 4242)
    monkeypatch.setattr(os, "getegid", lambda: 4242)
    monkeypatch.setattr(os, "getgroups", list)
    monkeypatch.setattr(grp, "getgrgid", lambda number: ("holders", "x", number, ["4242"]))
    cause, hint = why_denied(str(tmp_path), "")
    assert "before you joined group holders" in cause and hint == "log in again"


def test_command_that_waits_says_that_a_port_is_busy_and_goes_on_once_it_is_free(signer):
    command, env = [BIN / "leafsign", "unlock", "--wait", *signer.tokens(1, 2)], {**os.environ, **signer.env}
    with (
        Port(str(signer.rack.ports(1)[0])) as other,
        running(command, env=env, stderr=subprocess.PIPE, text=True) as waiting,
    ):
        said = next(line for line in waiting.stderr if "using it" in line or "waiting for" in line)
        assert "let that one finish" in said
        other.close()
        assert waiting.wait(60) == 0


def test_line_that_takes_no_more_bytes_is_a_silent_token_and_not_an_unplugged_one():
    """So is the port of a board whose token has stopped."""
    near, far = os.openpty()
    with open(near), open(far), Port(os.ttyname(far)) as port, pytest.raises(TokenError) as caught:
        termios.tcflow(far, termios.TCOOFF)
        port.hello(0.1)
    assert caught.value.code == "no-answer"
