import contextlib
import os
import signal
import subprocess

import pytest

from leafsign_core.errors import BadInput, NotAllowed
from leafsignd import config
from leafsignd.keeper.quotas import Quotas
from leafsignd.policy import Caller, KeyPolicy, Policy
from support.site import wait_until
from support.users import curl_as, need_root

BUILD, OTHER, RELEASE = 61001, 61002, 61500


def configured(site, text):
    site.config.write_text(text)
    site.restart().init().create("boot", "10/2")
    site.unlock(50)
    site.socket.chmod(0o666)
    return site


def test_with_no_file_socket_permissions_decide(site):
    need_root()
    site.init().unlock()
    os.chown(site.socket, -1, RELEASE)
    assert [curl_as(site, BUILD), curl_as(site, BUILD, [RELEASE])] == [0, 200]


def test_policy_goes_by_the_callers_user_and_groups(site):
    configured(site, f"[keys.default]\nusers = [{BUILD}]\ngroups = [{RELEASE}]\nmax_message_bytes = 10\n")
    assert [curl_as(site, BUILD), curl_as(site, OTHER), curl_as(site, OTHER, [5, RELEASE])] == [200, 403, 200]
    assert [curl_as(site, RELEASE), curl_as(site, BUILD, key="boot")] == [200, 403]
    assert [curl_as(site, BUILD, data=bytes(size)) for size in (10, 11)] == [200, 413]
    assert "root may not sign" in site.run("sign", site.file("image", b"x"), status=4).stderr
    assert [record["caller"]["uid"] for record in site.records("signature")] == [BUILD, OTHER, RELEASE, BUILD]
    assert site.key()["lease_remaining"] == 46


def test_looping_job_uses_up_only_its_own_quota(site):
    configured(site, '[keys."*"]\nquota = 2\n')
    assert [curl_as(site, BUILD, request_id=name) for name in "abca"] == [200, 200, 429, 200]
    assert curl_as(site, OTHER, request_id="a", data=b"its own id") == 200
    site.run("lock")
    site.unlock()
    assert curl_as(site, BUILD) == 429


@pytest.mark.parametrize("summary", ["kept", "stale", "missing", "damaged"])
def test_quota_survives_a_restart(site, summary):
    configured(site, '[keys."*"]\nquota = 3\n')
    assert curl_as(site, BUILD) == 200
    site.run("lock")
    site.unlock()
    assert curl_as(site, BUILD) == 200
    site.stop(signal.SIGKILL if summary == "stale" else signal.SIGTERM)
    if summary == "missing":
        (site.state / "summary").unlink()
    elif summary == "damaged":
        (site.state / "summary").write_bytes((site.state / "summary").read_bytes()[:-1])
    site.start().unlock()
    site.socket.chmod(0o666)
    assert [curl_as(site, BUILD), curl_as(site, BUILD), curl_as(site, OTHER)] == [200, 429, 200]


def test_quota_comes_back_as_signatures_age():
    quotas, rules = Quotas(), KeyPolicy(quota=3, quota_seconds=100)
    quotas.charge("k", 1, rules, 0, 2)
    quotas.charge("k", 1, rules, 50)
    with pytest.raises(NotAllowed) as refusal:
        quotas.allowance("k", Caller(1), rules, 99, 1)
    assert "in 1 s" in refusal.value.hint
    assert quotas.allowance("k", Caller(1), rules, 100, 9) == 2


def test_large_quota_is_kept_in_bounded_memory_and_never_exceeded():
    quotas, rules, signed = Quotas(), KeyPolicy(quota=5000, quota_seconds=100), []
    for tick in range(30_000):
        with contextlib.suppress(NotAllowed):
            quotas.allowance("k", Caller(1), rules, tick / 100, 1)
            quotas.charge("k", 1, rules, tick / 100)
            signed.append(tick)
    assert min(later - earlier for earlier, later in zip(signed, signed[5000:], strict=False)) >= 9999
    assert len(signed) > 14_000 and len(quotas.stored(Policy({"k": rules}), 300)[0].counts) < 600


def test_sighup_reloads_without_locking_and_a_bad_file_changes_nothing(site):
    configured(site, f"[keys.default]\nusers = [{BUILD}]\n")
    site.reload(f"[keys.default]\nusers = [{OTHER}]\n")
    assert [curl_as(site, BUILD), curl_as(site, OTHER)] == [403, 200]
    for bad in (f"[keys.default]\nuser = [{BUILD}]\n", ""):
        site.reload(bad)
        assert [curl_as(site, BUILD), curl_as(site, OTHER)] == [403, 200]
    assert "line 2: unknown setting 'user' (did you mean users?)" in site.log()


def test_idle_daemon_locks_itself(site):
    configured(site, "lock_after_idle_seconds = 1\n")
    wait_until(lambda: site.status()["locked"])
    assert wait_until(lambda: site.records("lock")[-1]["reason"] == "idle for 1 s")


def test_daemon_does_not_start_on_a_bad_file(site):
    site.stop()
    site.config.write_text("[limts]\n")
    done = subprocess.run(site.command(), capture_output=True, text=True)
    assert (
        done.returncode == 2 and "line 1: unknown setting 'limts'\nhint: did you mean limits?" in done.stderr
    )


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("# quota\n[keys.a]\nquota = 1\n\n[keys.b]\nqouta = 1\n", "line 6: unknown setting 'qouta'"),
        (
            '[keys.a]\n\nusers = [\n  "root",\n  "nobody-at-all",\n]\n',
            "line 3: there is no user 'nobody-at-all'",
        ),
        ('keys.a.users = "root"\n', "line 1: users must be a list"),
        ('[limits]\nidle_seconds = "5"\n', "line 2: idle_seconds must be a whole number"),
        ("[keys.a]\nquota = true\n", "line 2: quota must be a whole number"),
        ("[keys]\nusers = []\n", "line 2: users must be a table"),
        ("[limits]\nceremony_seconds = 999999999999\n", "line 2: ceremony_seconds must be"),
        ("version = 2\n", "line 1: this release reads version 1"),
        ("[keys.a]\nquota = \n", "line 2"),
    ],
)
def test_error_names_the_line(text, problem):
    with pytest.raises(BadInput, match=problem):
        config.parse(text.encode(), "leafsign.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_file_reads_the_same_however_it_was_saved(encoding):
    text = '[keys.default]\nusers = ["root"]\ngroups = []\n'
    expected = config.parse(text.encode(), "a")
    assert config.parse(text.replace("\n", "\r\n").encode(encoding), "b") == expected
    assert expected.policy.keys["default"].users == {0}
