import dataclasses
import json
import os
import re
import resource
import shutil
import signal
import socket
import subprocess
from pathlib import Path

import pytest

from leafsign import wire
from leafsignd import config
from support.command import BIN
from support.etcd import Etcd
from support.outside import ROOT, tool
from support.site import Site, wait_until
from support.users import as_user, need_root

SERVICE_USER = 61003
DROP_IN = "leafsignd-witness.conf"


@pytest.fixture
def units(tmp_path):
    subprocess.run([BIN / "leafsignd", "--write-units", tmp_path], check=True, capture_output=True)
    assert sorted(os.listdir(tmp_path)) == sorted(os.listdir(ROOT / "systemd"))
    for service in tmp_path.glob("*.service"):
        text = re.sub(r"^(Exec\w+=)(?=leafsign)", rf"\1{BIN}/", service.read_text(), flags=re.M)
        service.write_text(
            re.sub(r"(?<=[=-])(modprobe|udevadm) ", "true ", text)
        )  # This machine may lack them.
    return tmp_path


def settings(unit, name):
    return re.findall(rf"^{name}=(.*)", (ROOT / "systemd" / unit).read_text(), re.M)


def test_units_verify_cleanly_and_score_well(units):
    analyze = tool("systemd-analyze")
    files = [*units.glob("*.service"), *units.glob("*.socket")]
    checked = subprocess.run([analyze, "verify", *files], capture_output=True, text=True)
    assert (checked.returncode, checked.stdout + checked.stderr) == (0, "")
    for service in ("leafsignd.service", "leafsign-token.service"):
        report = subprocess.check_output([analyze, "security", "--offline=true", units / service], text=True)
        assert float(re.search(r"Overall exposure level.*: ([\d.]+)", report)[1]) <= 1.5


def test_drop_in_for_a_witness_opens_the_network_to_listed_addresses_and_loosens_nothing_else(units):
    analyze, service = tool("systemd-analyze"), units / "leafsignd.service"

    def findings():
        report = subprocess.check_output([analyze, "security", "--offline=true", "--json=short", service])
        return {each["json_field"]: each["description"] for each in json.loads(report)}

    before = findings()
    (units / "leafsignd.service.d").mkdir()
    shutil.copy(units / DROP_IN, units / "leafsignd.service.d")
    checked = subprocess.run([analyze, "verify", service], capture_output=True, text=True)
    assert (checked.returncode, checked.stdout + checked.stderr) == (0, "")
    changed = {name: text for name, text in findings().items() if text != before[name]}
    assert changed.keys() == {"PrivateNetwork", "RestrictAddressFamilies_AF_INET_INET6", "IPAddressDeny"}
    assert "allow list with non-localhost entries" in changed["IPAddressDeny"]
    (allowed,) = settings(DROP_IN, "IPAddressAllow")
    sample = (units / "leafsign.toml").read_text()
    assert allowed.split() == re.findall(r"https://([\d.]+):2379", sample)


def test_units_leave_nothing_to_start_a_daemon_that_was_stopped_or_cannot_start():
    """tests/boot shows that these settings have that effect."""
    (sockets,) = settings("leafsignd.service", "Sockets")
    assert settings("leafsignd.service", "Requires") == [sockets]
    assert settings("leafsignd.service", "Restart") == ["on-abort"]
    for unit in sockets.split():
        assert settings(unit, "PartOf") == ["leafsignd.service"]
        assert settings(unit, "StopWhenUnneeded") == ["yes"] and not settings(unit, "WantedBy")


def test_folder_for_containers_has_only_the_signing_socket_and_outlasts_it(site):
    def after_listening():
        for command in settings("leafsignd.socket", "ExecStartPost"):
            subprocess.run(command.lstrip("-").replace("/run/leafsign", str(site.folder)).split(), check=True)

    after_listening()
    mounted = os.open(site.folder / "sign", os.O_RDONLY)  # Like a mount, it stays with this very folder.
    site.restart()
    after_listening()
    assert os.listdir(mounted) == ["sign.sock"]
    assert wire.Wire(f"/proc/self/fd/{mounted}/sign.sock", "").json("GET", "/v1/status")["state"] == "empty"
    os.close(mounted)


def test_fault_in_a_main_process_that_has_served_is_a_crash_for_systemd_to_restart(site):
    need_root()  # To change the limits of a process that forbids tracing.
    resource.prlimit(site.pid, resource.RLIMIT_NOFILE, (3, 3))  # It cannot start another keeper.
    site.kill("keeper")
    assert site.daemon.wait(60) == -signal.SIGABRT
    assert "internal error: OSError" in site.log()
    (site.folder / "daemon.log").unlink()


def test_sysusers_file_makes_the_user_and_groups(units):
    need_root()
    (units / "etc").mkdir()
    subprocess.run([tool("systemd-sysusers"), "--root", units, units / "leafsign.sysusers"], check=True)
    groups = dict(re.findall(r"^([^:]+):.*:(.*)$", (units / "etc/group").read_text(), re.M))
    assert groups == {
        **dict.fromkeys(["leafsign-sign", "leafsign-admin", "leafsign", "leafsign-token"], ""),
        **dict.fromkeys(["tss", "dialout"], "leafsign-token"),
    }


def test_sample_configuration_is_valid_and_shows_the_true_defaults(units):
    sample = (units / "leafsign.toml").read_text()
    limits = config.Limits(min_message_bytes=1)
    assert config.parse(sample.encode(), "sample") == config.Config(limits=limits)
    live = re.sub(r"^#(?=\S)", "", sample, flags=re.M).replace("leafsign-sign", "root")
    parsed = config.parse(live.replace("haproxy", "root").encode(), "sample")
    assert parsed.limits == limits and parsed.policy.proxies and parsed.policy.keys["default"].clients
    assert parsed.witness == config.WitnessSettings(*dataclasses.astuple(parsed.witness)[:4])
    for table in (config.Limits, config.WitnessSettings):
        assert all(f"#{field.name} = " in sample for field in dataclasses.fields(table))


def system_calls(group):
    listed = subprocess.check_output(
        [tool("systemd-analyze"), "syscall-filter", group], text=True
    ).splitlines()
    names = [line.strip() for line in listed[1:] if line.strip() and "#" not in line]
    return {call for name in names for call in (system_calls(name) if name[0] == "@" else [name])}


def traced_within_the_units_rules(site):
    """The system calls of a daemon's whole life."""
    trace = site.folder / "trace"
    site.start(tool("strace"), "-f", "-o", trace).init().unlock()
    site.client.sign(bytes(1 << 20), format="cms")
    site.stop()
    text = trace.read_text()
    used = set(re.findall(r"^\d+\s+(\w+)\(", text, re.M))
    unit = (ROOT / "systemd/leafsignd.service").read_text()
    group, *others = re.search(r"^SystemCallFilter=(@.*)", unit, re.M)[1].split()
    used.discard("capset")  # Only a daemon that has capabilities drops them, and the unit gives it none.
    assert "mlock" in used and used - (system_calls(group) - system_calls("@privileged")) <= set(others)
    assert not re.search(r"PROT_WRITE\|PROT_EXEC|mprotect\(.*PROT_EXEC", text)
    return text


def test_daemon_stays_within_the_units_system_call_and_memory_rules():
    with Site() as site:
        assert set(re.findall(r"socket(?:pair)?\((AF_\w+)", traced_within_the_units_rules(site))) == {
            "AF_UNIX"
        }


def test_daemon_with_a_witness_stays_within_the_drop_in_and_connects_only_to_etcd():
    with Etcd() as etcd, Site() as site:
        site.config.write_text(etcd.table())
        text = traced_within_the_units_rules(site)
    (families,) = settings(DROP_IN, "RestrictAddressFamilies")
    assert set(re.findall(r"socket(?:pair)?\((AF_\w+)", text)) <= {"AF_UNIX", *families.split()}
    reached = re.findall(r'connect\(\d+, {sa_family=AF_INET6?, \w+=htons\((\d+)\).*?"(.*?)"', text)
    assert {f"http://{host}:{port}" for port, host in reached} == {*etcd.endpoints}


def test_socket_activation_and_notification():
    need_root()  # To see the flags of the daemon's descriptors.
    with Site() as site, socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(site.folder / "notify"))
        manager.settimeout(60)
        activate = [tool("systemd-socket-activate"), "-l", site.admin_socket, "-l", site.socket]
        site.start(*activate, "-E", f"NOTIFY_SOCKET={site.folder}/notify")
        assert manager.recv(200) == b"READY=1\nSTATUS=empty"
        for fd in (3, 4):
            flags = Path(f"/proc/{site.pid}/fdinfo/{fd}").read_text().split("flags:")[1].split()[0]
            assert int(flags, 8) & os.O_CLOEXEC
        site.init().unlock()
        wait_until(lambda: manager.recv(200) == b"STATUS=unlocked")
        assert site.client.sign(b"image") and site.stop() == 0
        assert manager.recv(200) == b"STOPPING=1" and site.socket.exists()


def test_daemon_runs_unprivileged_and_its_own_user_cannot_read_its_memory():
    with Site() as site:
        wrapper = as_user(SERVICE_USER)
        shutil.chown(site.folder, SERVICE_USER)
        site.start(*wrapper).init().unlock()
        assert site.client.sign(b"image") and (site.state / "keyring").stat().st_uid == SERVICE_USER
        assert json.loads(site.run("audit", "verify", "--json").stdout)["valid"]

        def can_open_memory(pid):
            return (
                subprocess.run(
                    [*wrapper, "sh", "-c", f"exec 3< /proc/{pid}/mem"], capture_output=True
                ).returncode
                == 0
            )

        ordinary = [*wrapper, "sh", "-c", "echo; read line"]
        with subprocess.Popen(ordinary, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
            other.stdout.readline()
            assert can_open_memory(other.pid) and not any(map(can_open_memory, site.processes().values()))
