"""Whom the daemon believes about a client's name, asked by real Unix users on its own socket."""

import subprocess

import pytest

from leafsign_core.errors import NotAllowed
from leafsignd import config
from leafsignd.policy import Caller
from support.outside import tool
from support.site import Site, wait_until
from support.users import need_root

PROXY, OTHER_PROXY, BUILDER = 61020, 61021, 61022
RULES = f'[keys.default]\nclients = ["build"]\nusers = [{BUILDER}, {PROXY}]\n'
SETTINGS = f"proxies = [{PROXY}, {OTHER_PROXY}]\n{RULES}"


@pytest.fixture(scope="module")
def signer():
    need_root()
    with Site() as site:
        site.config.write_text(SETTINGS)
        site.start().init().unlock()
        site.socket.chmod(0o666)
        yield site


def ask(site, uid, *names, request_id=None, route="sign", data=b"image"):
    """The HTTP status and the body."""
    headers = [*(f"Leafsign-Client: {name}" for name in names), f"Idempotency-Key: {request_id or ''}"]
    command = [tool("curl"), "-s", "-w", "%{http_code}", "--unix-socket", site.socket, "--data-binary", "@-"]
    command += [word for each in headers for word in ("-H", each)]
    command.append(f"http://leafsign/v1/keys/default/{route}")
    done = subprocess.run(
        command, input=data, capture_output=True, user=uid, group=uid, extra_groups=[], cwd="/"
    )
    return int(done.stdout[-3:]), done.stdout[:-3]


@pytest.mark.parametrize(
    "way",
    [
        {},
        {"data": bytes(100_000)},
        {"route": "sign?reuse=true"},
        {"route": "sign-many", "data": b'{"messages": ["eA=="]}'},
    ],
    ids=["small", "large", "reuse", "batch"],
)
def test_only_a_proxy_names_a_client_and_it_must(signer, way):
    assert ask(signer, PROXY, "build", **way)[0] == ask(signer, BUILDER, **way)[0] == 200
    for uid, *names in ((BUILDER, "build"), (0, "build"), (PROXY,), (PROXY, "intern"), (PROXY, "*")):
        assert ask(signer, uid, *names, **way)[0] == 403


def test_proxy_that_adds_its_header_to_the_clients_own_is_refused(signer):
    assert ask(signer, PROXY, "build", "intern")[0] == ask(signer, PROXY, "intern", "build")[0] == 400


def test_name_from_anyone_else_stays_out_of_the_record(signer):
    assert ask(signer, 61023, "build")[0] == 403
    records = wait_until(
        lambda: [each for each in signer.records("refusal") if each["caller"]["uid"] == 61023]
    )
    assert "client" not in records[0]["caller"]


def test_request_id_is_the_clients_through_any_proxy_and_nobody_elses(signer):
    first = ask(signer, PROXY, "build", request_id="job")
    assert first[0] == 200 and ask(signer, OTHER_PROXY, "build", request_id="job") == first
    assert ask(signer, BUILDER, "build", request_id="job")[0] == 403
    assert ask(signer, BUILDER, request_id="job") != first


def test_reload_takes_a_proxy_off_the_list(signer):
    signer.reload(RULES)
    try:
        assert ask(signer, PROXY, "build")[0] == 403
    finally:
        signer.reload(SETTINGS)


@pytest.mark.parametrize(
    ("rules", "admits_client", "admits_user"),
    [
        ("quota = 1", True, True),
        ('clients = ["*"]', True, False),
        ('clients = ["Build", "buil"]', False, False),
        ("clients = []", False, False),
        ("users = [1, 2]", False, True),
        ("groups = [7]", False, True),
    ],
)
def test_users_and_groups_admit_no_client_and_clients_no_user(rules, admits_client, admits_user):
    policy = config.parse(f"proxies = [1]\n[keys.a]\n{rules}\n".encode(), "file").policy

    def admits(caller):
        try:
            return bool(policy.require("a", caller))
        except NotAllowed:
            return False

    assert admits(Caller(1, groups=(7,), client="build")) == admits_client
    assert admits(Caller(2, groups=(7,))) == admits_user
