"""One machine's life, from installing the package to purging it. The tests run in order, on one guest.

Ana holds the tokens, `build` signs, and Eve is in no group. The guest is also the board of token A.
`make test-boot` runs it, and shows every command.
"""

import json
import re
import shutil
import time

import pytest

import leafsign
from boot import image
from boot.guest import Guest, require_tools
from support.checker import Checker
from support.outside import ROOT
from support.site import wait_until

pytestmark = pytest.mark.boot

USB = "/dev/leafsign/ttyACM0"
PORTS = {"A": USB, "B": "/home/ana/token-b", "C": "/home/ana/token-c"}
TOKEN = {name: f"--token {port} --pin-file /home/ana/pin" for name, port in PORTS.items()}
CURL = "curl --silent --show-error --fail --max-time 120 --unix-socket /run/leafsign/sign.sock"
METRICS = f"{CURL} http://leafsign/metrics"
CANNOT_CONNECT = 7  # curl's exit status.
CONFIG = "/etc/leafsign/leafsign.toml"
FLASH = "/var/lib/leafsign-token/token.flash"

# Tokens B and C are on pseudo-terminals, and share the TPM with token A.
ANAS_TOKEN = """
[Service]
User=ana
SupplementaryGroups=tss
ExecStart=leafsign-token serve /home/ana/%i.flash --link /home/ana/token-%i --tpm device:/dev/tpmrm0
Restart=on-failure
RestartSec=5
[Install]
WantedBy=multi-user.target
"""


def manual(page, heading):
    """The `sh` blocks under a heading."""
    section = (ROOT / "docs/operators" / page).read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0]
    blocks = "".join(re.findall(r"```sh\n(.*?)```", section, re.S))
    assert blocks
    return blocks


def runbook(heading):
    variables = "".join(f"TOKEN_{name}='{options}'\n" for name, options in TOKEN.items())
    return f"STATE=/var/lib/leafsign\n{variables}{manual('runbook.md', heading)}"


def install(guest, options=""):
    command = re.search(r"^apt install \./.*", (ROOT / "docs/operators/install.md").read_text(), re.M)[0]
    guest.run(f"cd /outside; {command} --yes -o Dpkg::Use-Pty=0 {options}")


def unit(guest, setting, name="leafsignd"):
    return guest.run(f"systemctl show --value --property {setting} {name}").strip()


def state(guest):
    return json.loads(guest.run(f"{CURL} http://leafsign/v1/status", "build"))["state"]


def unlock(guest):
    guest.run(f"leafsign unlock --signatures 1000 {TOKEN['A']} {TOKEN['B']}", "ana")


def wait_for_tokens(guest):
    guest.wait_for(" && ".join(f"leafsign token info --token {port}" for port in PORTS.values()))


def sign_command(name):
    """The message is the signature's name. The file appears outside whole, or not at all."""
    path = f"/outside/signatures/{name}"
    return (
        f"{CURL} -d {name} -o {path}.part http://leafsign/v1/keys/default/sign && mv {path}.part {path}.sig"
    )


def sign(guest, name):
    guest.run(sign_command(name), "build")


def signatures(guest):
    return list((guest.outside / "signatures").glob("*.sig"))


def assert_no_leaf_signed_twice(guest):
    public_key, checker = (guest.outside / "signatures/default.pub").read_bytes(), Checker()
    for path in signatures(guest):
        leafsign.verify(public_key, path.stem.encode(), path.read_bytes())
        checker.add(public_key, path.stem.encode(), path.read_bytes())
    print(f"\n{checker.count} signatures so far, and no leaf signed twice")


@pytest.fixture(scope="module")
def guest(tmp_path_factory):
    """With the package installed, three tokens and a keyring."""
    require_tools()
    packages = list((ROOT / "dist").glob("leafsign_*.deb"))
    assert len(packages) == 1, "dist/ must have one package: run `make dist`"
    guest = Guest(image.build(image.dependencies(packages[0])), tmp_path_factory.mktemp("boot"))
    shutil.copy(packages[0], guest.outside)
    try:
        guest.power_on()
        set_up(guest)
        yield guest
    finally:
        guest.cut_power()


def set_up(guest):
    guest.run("! command -v cc gcc pip pip3")
    guest.run("for name in ana build eve; do useradd -m $name; done; mkdir -m 777 /outside/signatures")
    install(guest)
    guest.run(manual("deployment.md", "Users"))
    assert state(guest) == "empty" and unit(guest, "UnitFileState", "leafsign-token") == "disabled"

    # The board's USB controller comes late, after the token has failed to find its port.
    guest.run(manual("deployment.md", "A board as a token"))
    guest.run(f"echo '{ANAS_TOKEN}' > /etc/systemd/system/ana@.service; systemctl enable --now ana@b ana@c")
    guest.wait_for("journalctl -u leafsign-token | grep 'cannot open /dev/ttyGS0'")
    guest.run("echo dummy_hcd > /etc/modules-load.d/usb.conf; modprobe dummy_hcd")
    wait_for_tokens(guest)

    ports = " ".join(f"--token {port}" for port in PORTS.values())
    guest.run("echo 'correct horse 42' > pin", "ana")
    guest.run(f"leafsign init --threshold 2 --shares 3 --params 10/2,5/2 {ports} --pin-file pin", "ana")
    guest.run("leafsign key export default -o /outside/signatures/default.pub", "build")


def test_board_is_an_anchored_token_that_the_udev_rule_finds(guest):
    (token,) = json.loads(guest.run("leafsign token list --json", "ana"))
    assert (token["port"], token["standing"], token["anchored"]) == (USB, "current", True)
    assert guest.run(f"stat -c '%U %a' {FLASH}").split() == ["leafsign-token", "600"]


def test_holder_unlocks_and_builder_signs_through_a_confined_front(guest):
    guest.run("echo image > firmware.bin; leafsign sign firmware.bin", "build", status=3)
    unlock(guest)
    guest.run("leafsign sign firmware.bin", "build")
    guest.run("leafsign verify firmware.bin --public-key /outside/signatures/default.pub", "build")
    assert "confined by Landlock and seccomp" in guest.run("leafsign status", "ana")


def test_reload_changes_the_policy_without_locking(guest):
    unlock(guest)
    guest.run(f"cp {CONFIG} good.toml; printf '[keys.default]\\nusers = [\"ana\"]\\n' >> {CONFIG}")
    guest.run("systemctl reload leafsignd")
    guest.wait_for("journalctl -u leafsignd | grep 'configuration reloaded'")
    assert "403" in guest.run(sign_command("refused"), "build", status=22)
    guest.run(f"echo nonsense >> {CONFIG}; systemctl reload leafsignd", status=1)
    assert state(guest) == "unlocked"
    guest.run(f"cp good.toml {CONFIG}; systemctl restart leafsignd")


def test_command_that_waits_uses_the_token_when_it_is_plugged_in_again(guest):
    cable = "/sys/bus/usb/devices/1-0:1.0/usb1-port1/disable"
    guest.run(f"echo 1 > {cable}")
    guest.wait_for(f"[ ! -e {USB} ]")
    assert "plug the token in" in guest.run(f"leafsign token info --token {USB}", "ana", status=7)
    command = f"leafsign unlock --wait {TOKEN['A']} {TOKEN['C']}"
    guest.run(f"({command} && echo finished) > waiting.log 2>&1 &", "ana")
    guest.wait_for("grep 'waiting for' /home/ana/waiting.log")
    guest.run(f"echo 0 > {cable}")
    guest.wait_for("grep -x finished /home/ana/waiting.log")
    sign(guest, "replugged")


def test_user_outside_the_group_is_told_to_join_it(guest):
    for command, status in (("token info", 7), ("token list", 0), ("unlock --wait", 4)):
        said = guest.run(f"leafsign {command}", "eve", status=status)
        assert "only group leafsign-admin has permission" in said and "plug" not in said
    # In one login: the advice alone is not enough, and the command says so.
    guest.run("(until [ -e joined ]; do sleep 1; done; leafsign token info) > old-login.log 2>&1 &", "eve")
    advice = re.search("`(usermod .*?)`", guest.run("leafsign token info", "eve", status=7))[1]
    guest.run(f"{advice}; touch /home/eve/joined")
    guest.wait_for("grep -x 'hint: log in again' /home/eve/old-login.log")
    guest.run("leafsign token info", "eve")


def test_no_client_starts_a_daemon_that_was_stopped(guest):
    guest.run("systemctl stop leafsignd")
    try:
        guest.run(METRICS, "build", status=CANNOT_CONNECT)
        assert "no daemon" in guest.run("leafsign lock", "ana", status=6)
        assert unit(guest, "ActiveState") == "inactive"
    finally:
        guest.run("systemctl start leafsignd")
    for _ in range(2):
        assert state(guest) == "locked"
        guest.run("leafsign lock", "ana")
        guest.run("systemctl restart leafsignd")


def test_daemon_comes_back_locked_after_a_crash(guest):
    unlock(guest)
    guest.run("systemctl kill --kill-whom=main --signal=KILL leafsignd")
    guest.wait_for("systemctl show leafsignd | grep -x NRestarts=1 && systemctl is-active leafsignd")
    assert state(guest) == "locked"
    guest.run("leafsign lock", "ana")


@pytest.mark.parametrize(
    ("spoil", "logged", "mend"),
    [
        (f"echo nonsense >> {CONFIG}", "correct the TOML", f"sed -i /^nonsense/d {CONFIG}"),
        (
            "systemd-run --unit other flock /var/lib/leafsign sleep infinity",
            "another leafsignd is using",
            "systemctl stop other",
        ),
        (
            "mv /var/lib/leafsign /var/lib/aside; touch /var/lib/leafsign",
            "STATE_DIRECTORY",
            "rm /var/lib/leafsign; mv /var/lib/aside /var/lib/leafsign",
        ),
    ],
    ids=["bad configuration", "state folder in use", "state folder is a file"],
)
def test_daemon_that_cannot_start_is_tried_once_and_lets_its_client_go(guest, spoil, logged, mend):
    log = "journalctl -u leafsignd --cursor-file /run/seen"
    guest.run(f"systemctl stop leafsignd; {spoil}; {log} > /dev/null")
    # The daemon's start waits for this gate, so that the client is connected however quickly the start fails.
    guest.run("systemd-run --no-block -G -u gate -p Type=oneshot -p Before=leafsignd.service sleep infinity")
    try:
        guest.run("systemctl start --no-block leafsignd")
        guest.wait_for("systemctl is-active leafsignd.socket")
        guest.run(f"{METRICS} --verbose > client.log 2>&1 &")
        guest.wait_for("grep 'GET /metrics' client.log")
        guest.run("systemctl stop gate")
        guest.wait_for("grep ^curl: client.log")
        assert "reset by peer" in guest.run("grep ^curl: client.log")
        assert "its log says why" in guest.run("leafsign sign /etc/hostname -o x.sig", "build", status=6)
        said = guest.run(log)
        assert said.count("Starting leafsignd") == 1 and logged in said
        assert unit(guest, "ActiveState") == "failed"
    finally:
        guest.run(mend)
        guest.run("systemctl start leafsignd")
    assert state(guest) == "locked"


def test_running_container_signs_after_a_stop_a_restart_and_an_upgrade(guest):
    programs = "/usr/bin/curl /usr/bin/sleep /usr/bin/ls"
    libraries = f"$(ldd {programs} | grep -o '/lib[^ ]*' | sort -u)"
    guest.run(f"tar -chf image.tar {programs} {libraries}; podman import --quiet image.tar builder")
    job = "--detach --name job --user 5000 builder sleep infinity"
    guest.run(manual("deployment.md", "Containers").replace("IMAGE make release", job))
    assert guest.run("podman exec job ls -A /run/leafsign").split() == ["sign.sock"]
    for change in ("systemctl stop leafsignd; systemctl start leafsignd", "systemctl restart leafsignd"):
        guest.run(change)
        assert "leafsign_locked" in guest.run(f"podman exec job {METRICS}")

    before = [unit(guest, "InvocationID", name) for name in ("leafsignd", "leafsign-token")]
    install(guest, "--reinstall")
    assert not {unit(guest, "InvocationID", name) for name in ("leafsignd", "leafsign-token")} & {*before}
    assert state(guest) == "locked"
    wait_for_tokens(guest)
    unlock(guest)
    request = f"{CURL} -d contained http://leafsign/v1/keys/default/sign"
    guest.run(f"podman exec job {request} > /outside/signatures/contained.sig; podman kill job")
    assert_no_leaf_signed_twice(guest)


def test_power_cut_under_load_reuses_no_leaf(guest):
    def sign_without_pause(name):
        unlock(guest)
        enough = len(signatures(guest)) + 100  # Several lower trees.
        loop = f"n=0; while {sign_command(f'{name}-$job-$n')}; do n=$((n + 1)); done"
        guest.run(f"for job in 1 2 3; do ({loop}) > /dev/null 2>&1 & done", "build")
        wait_until(lambda: len(signatures(guest)) >= enough, 600)

    guest.run("sync")  # For the files that this test wrote. What leafsign writes from here on gets no help.
    sign_without_pause("before")
    guest.cut_power()
    guest.power_on()
    assert state(guest) == "locked"
    wait_for_tokens(guest)
    sign_without_pause("after")
    guest.run("leafsign lock; leafsign audit verify", "ana")
    assert_no_leaf_signed_twice(guest)


def test_runbook_restores_a_backup_while_metrics_are_asked_for(guest):
    guest.run(runbook("Back up"))
    unlock(guest)
    sign(guest, "after-the-backup")
    restore = runbook("Restore a backup")
    move = next(line for line in restore.splitlines() if line.startswith("mv "))
    scrape = f"{METRICS} || [ $? = {CANNOT_CONNECT} ]\n[ ! -e $STATE ]"
    assert "restored from a backup" in guest.run(restore.replace(move, f"{move}\n{scrape}"))
    sign(guest, "after-the-restore")
    assert_no_leaf_signed_twice(guest)


def test_identity_moves_into_a_systemd_credential(guest):
    guest.run(manual("deployment.md", "The signer's identity"))
    unlock(guest)  # The tokens would refuse any other identity.
    sign(guest, "with-a-credential")
    guest.run("[ ! -e /var/lib/leafsign/identity ]")


def test_token_that_cannot_start_tries_slowly_and_finds_a_tpm_that_comes_late(guest):
    guest.run("systemctl stop leafsign-token ana@b ana@c; mv /dev/tpmrm0 /dev/aside")
    guest.run("systemctl start leafsign-token")
    guest.wait_for("systemctl show leafsign-token | grep -x ExecMainStatus=7")
    time.sleep(5)
    assert unit(guest, "NRestarts", "leafsign-token") == "0"
    for _ in range(3):  # Until the port's buffers are full.
        assert "no token answers" in guest.run(f"leafsign token info --token {USB}", "ana", status=7)
    guest.run("mv /dev/aside /dev/tpmrm0; systemctl start ana@b ana@c")
    wait_for_tokens(guest)


def test_board_can_go_without_a_tpm(guest):
    guest.run(f"systemctl stop leafsign-token; mv {FLASH} {FLASH}.aside")
    guest.run("echo TPM_OPTION= > /etc/default/leafsign-token; systemctl start leafsign-token")
    guest.wait_for("leafsign token info")
    token = json.loads(guest.run("leafsign token info --json", "ana"))
    assert (token["state"], token["anchored"]) == ("blank", False)
    guest.run(f"systemctl stop leafsign-token; mv {FLASH}.aside {FLASH}; rm /etc/default/leafsign-token")


def test_removing_and_purging_keep_the_state_and_it_signs_again(guest):
    kept = f"sha256sum /var/lib/leafsign/keyring /etc/leafsign/identity {FLASH}"
    guest.run("systemctl stop ana@b ana@c; systemctl start leafsign-token")
    before = guest.run(kept)
    guest.run("apt remove --yes leafsign")
    guest.run("! pgrep leafsign")
    guest.run(METRICS, "build", status=CANNOT_CONNECT)
    guest.run("apt purge --yes leafsign")
    assert guest.run(kept) == before
    install(guest)
    guest.run(manual("deployment.md", "A board as a token") + "systemctl start ana@b ana@c")
    wait_for_tokens(guest)
    unlock(guest)
    sign(guest, "after-the-purge")
    assert_no_leaf_signed_twice(guest)
