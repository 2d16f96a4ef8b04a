"""`[witness]`, `proxies` and `clients` in the configuration file."""

import json

import pytest

from leafsign_core.errors import BadInput
from leafsignd import config

ETCD = '[witness]\nendpoints = ["https://etcd1:2379"]\n'


def endpoints(*given):
    return config.parse(f"[witness]\nendpoints = {json.dumps(given)}\n".encode(), "file").witness.endpoints


def test_no_table_means_no_witness_and_no_proxy():
    parsed = config.parse(b"", "file")
    assert parsed.witness is None and not parsed.policy.proxies


def test_endpoints_get_one_spelling():
    given = ("HTTPS://Etcd1/", "https://etcd1:2379", "https://[2001:db8::1]:99")
    assert endpoints(*given) == ("https://etcd1:2379", "https://[2001:db8::1]:99")


@pytest.mark.parametrize("host", ["127.0.0.1", "127.8.9.10", "[::1]", "localhost"])
def test_plain_http_is_taken_on_loopback(host):
    assert endpoints(f"http://{host}:1") == (f"http://{host}:1",)


@pytest.mark.parametrize(
    "host", ["etcd1", "192.0.2.1", "0.0.0.0", "[::]", "127.0.0.1.example", "localhost.example", "2130706433"]
)
def test_plain_http_is_refused_off_loopback(host):
    with pytest.raises(BadInput, match="line 2: plain http:// is for loopback only"):
        endpoints("https://etcd2", f"http://{host}:2379")


@pytest.mark.parametrize(
    "endpoint",
    [
        "https://root:hunter2@etcd1",
        "http://127.0.0.1:hunter2@etcd1",
        "https://etcd1/hunter2",
        "https://etcd1?hunter2",
        "https://etcd1:hunter2",
        "https://etcd1:0",
        "https://[hunter2",
        "https://",
        "etcd1:2379",
        "unix:///hunter2",
    ],
)
def test_endpoint_is_a_host_and_a_port_and_no_error_repeats_it(endpoint):
    with pytest.raises(BadInput, match="line 2: an endpoint") as refusal:
        endpoints(endpoint)
    assert "hunter2" not in f"{refusal.value} {refusal.value.hint}"


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("[witness]\n", "line 1: the witness has no endpoints"),
        ("[witness]\nendpoints = []\n", "line 2: the witness has no endpoints"),
        ('[witness]\nendpoints = "https://etcd1"\n', "line 2: endpoints must be a list"),
        ("witness = true\n", "line 1: witness must be a table"),
        (ETCD + 'ca = "ca.pem"\n', "line 3: ca must be a file's full path"),
        (ETCD + 'key = "/a.key"\n', "line 3: this key has no certificate"),
        (ETCD + 'cert = "/a.pem"\n', "line 3: unknown setting 'cert'"),
        (ETCD + "timeout_seconds = 0\n", "line 3: timeout_seconds must be a whole number"),
        (ETCD + 'compact = "no"\n', "line 3: compact must be true or false"),
        (ETCD + "proxies = [1]\n", "line 3: unknown setting 'proxies'"),
        ('proxies = "haproxy"\n', "line 1: proxies must be a list"),
        ('proxies = ["nobody-at-all"]\n', "line 1: there is no user 'nobody-at-all'"),
        ('[keys.a]\nclients = "build"\n', "line 2: clients must be a list"),
        ("[keys.a]\nclients = [7]\n", "line 2: clients must be a list"),
        ('[keys.a]\nclients = [""]\n', "line 2: a client's name has 1 to 200"),
        ('[keys.a]\nclients = ["a\\nb"]\n', "line 2: a client's name has 1 to 200"),
    ],
)
def test_error_names_the_line_and_a_next_step(text, problem):
    with pytest.raises(BadInput, match=problem) as refusal:
        config.parse(text.encode(), "file")
    assert refusal.value.hint
