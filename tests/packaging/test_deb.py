"""The Debian package, in a chroot with no network, compiler, pip or running systemd. tests/boot runs it booted."""

import re

import pytest

from support.outside import ROOT

pytestmark = pytest.mark.package

PROGRAMS = ("leafsign", "leafsignd", "leafsign-token")
PLACES = {
    ".service": "usr/lib/systemd/system/{name}",
    ".socket": "usr/lib/systemd/system/{name}",
    ".target": "usr/lib/systemd/system/{name}",
    ".rules": "usr/lib/udev/rules.d/{name}",
    ".sysusers": "usr/lib/sysusers.d/{stem}.conf",
    ".tmpfiles": "usr/lib/tmpfiles.d/{stem}.conf",
    ".toml": "etc/leafsign/{name}",
    ".cfg": "usr/share/leafsign/{name}",
    ".conf": "usr/share/leafsign/{name}",
}
NEXT_RELEASE = """
dpkg-deb --raw-extract leafsign_*.deb next && rm leafsign_*.deb
sed -i 's/^Version: .*/&.1/' next/DEBIAN/control
dpkg-deb -Znone --build next . && rm -r next
"""


def enabled(system):
    return sorted(link.name for link in (system / "etc/systemd/system").glob("*/leafsign*"))


def test_it_has_every_system_file_and_enables_only_the_daemon(installed):
    for file in (ROOT / "systemd").iterdir():
        shipped = installed / PLACES[file.suffix].format(name=file.name, stem=file.stem)
        assert shipped.read_bytes() == file.read_bytes()
    assert enabled(installed) == ["leafsignd.service"]
    installed.run("id leafsign && getent group leafsign-sign leafsign-admin")


def test_the_demo_runs_with_no_compiler_or_pip_and_compiles_nothing(installed):
    installed.run("command -v gcc cc pip pip3", status=1)
    assert "The keyring was a throwaway" in installed.run("leafsign demo")
    assert installed.run("find /usr/lib/leafsign -newer /var/lib/dpkg/info/leafsign.list") == ""


def test_the_daemon_keeps_its_name_and_confines_its_front(installed):
    shown = installed.run("""
        export LEAFSIGN_SOCKET=/tmp/sign LEAFSIGN_ADMIN_SOCKET=/tmp/admin
        leafsignd --state /tmp/state --socket /tmp/sign --admin-socket /tmp/admin &
        until leafsign status 2>/dev/null | grep confined; do kill -0 $!; sleep 0.2; done
        echo "named $(cat /proc/$!/comm)."
    """)
    assert "named leafsignd." in shown and "seccomp" in shown


def test_the_tpm_library_loads_with_both_kinds_of_tpm(installed):
    """Those two are loaded by name, so nothing else shows that the package depends on them."""
    installed.run("""/usr/lib/leafsign/python3 -c '
import ctypes, tpm2_pytss
for name in ("device", "swtpm"): ctypes.CDLL(f"libtss2-tcti-{name}.so.0")'""")


def test_a_fleet_runs_on_the_packages_own_libraries(installed):
    installed.run("ip link set lo up && leafsign demo --fleet | grep 'no leaf signed twice'")


def test_no_command_imports_from_where_a_user_can_write(installed):
    installed.run(f"""
        export HOME=/tmp/home PYTHONPATH=/tmp/path
        site=$(python3 -m site --user-site)
        mkdir -p /tmp/here /tmp/path $site && cd /tmp/here
        for folder in /tmp/here /tmp/path $site; do
            for name in click re sitecustomize usercustomize; do
                echo 'import os; os._exit(99)' >$folder/$name.py
            done
        done
        python3 -c pass && exit 1
        for program in {" ".join(PROGRAMS)}; do $program --version; done
        leafsign demo
    """)


def test_every_command_has_a_man_page_with_all_its_options(installed):
    pending = [[program] for program in PROGRAMS]
    for words in pending:
        options, _, commands = installed.run(" ".join([*words, "--help"])).partition("\nCommands:\n")
        pending += [[*words, name] for name in re.findall(r"^  (\S+)", commands, re.MULTILINE)]
        page = installed.run(f"man --warnings {1 if words[0] == 'leafsign' else 8} {'-'.join(words)}")
        assert "warning:" not in page and " ".join(words) in page
        assert all(option in page for option in re.findall(r"--[a-z-]+[a-z]\b", options))
    assert ["leafsign", "token", "reset"] in pending and ["leafsign-token", "serve"] in pending


# Types a line and a tab at a real prompt, and prints all that the shell shows.
TYPIST = r"""
import os, pty, sys, time
pid, terminal = pty.fork()
if not pid:
    os.execvpe(sys.argv[1], [sys.argv[1], "-i"], os.environ | {"TERM": "xterm"})
os.set_blocking(terminal, False)
shown, deadline, typed = b"", time.monotonic() + 20, False
while sys.argv[3].encode() not in shown and time.monotonic() < deadline:
    try:
        shown += os.read(terminal, 4096)
    except BlockingIOError:
        time.sleep(0.1)
    if b"#" in shown and not typed:
        typed = os.write(terminal, sys.argv[2].encode() + b"\t")
print(shown)
"""


@pytest.mark.parametrize("shell", ["bash", "zsh", "fish"])
@pytest.mark.parametrize(
    ("typed", "rest"),
    [
        ("leafsign token cha", "nge-pin"),
        ("leafsign sign firmw", "are.bin"),
        ("leafsignd --check", "-config"),
        ("leafsign-token serve --li", "nk"),
    ],
)
def test_a_shell_completes_commands_options_and_files(installed, shell, typed, rest):
    (installed / "root/typist.py").write_text(TYPIST)
    (installed / "root/firmware.bin").touch()
    (installed / "root/.bashrc").write_text(". /usr/share/bash-completion/bash_completion\n")
    (installed / "root/.zshrc").write_text("autoload compinit && compinit\n")
    assert rest in installed.run(f"python3 typist.py {shell} '{typed}' {rest.lstrip('-')}")


def test_each_bundled_library_has_its_licence(installed):
    sections = re.split(r"={78}\n", (installed / "usr/share/doc/leafsign/copyright").read_text())[1:]
    texts = {
        re.sub("[- ]", "_", name.strip().lower()): text
        for name, text in zip(*[iter(sections)] * 2, strict=True)
    }
    bundled = {
        each.stem.lower().replace("-", "_")
        for each in (installed / "usr/lib/leafsign/packages").glob("*.dist-info")
    }
    assert set(texts) == {name for name in bundled if not name.startswith("leafsign_")}
    assert all(re.search("warrant", text, re.IGNORECASE) or "Apache" in text for text in texts.values())


def test_an_upgrade_keeps_the_configuration_and_a_disabled_daemon_disabled(fresh):
    fresh.install()
    fresh.run(f"echo '# mine' >>/etc/leafsign/leafsign.toml; systemctl disable leafsignd; {NEXT_RELEASE}")
    assert re.search(r"Unpacking leafsign \(.*\.1\) over", fresh.install())
    assert (fresh / "etc/leafsign/leafsign.toml").read_text().endswith("# mine\n")
    assert enabled(fresh) == []
    fresh.run("leafsignd --check-config --config /etc/leafsign/leafsign.toml")


def test_remove_and_purge_keep_the_state_the_flash_the_identity_and_their_owners(fresh):
    fresh.install()
    kept = "/var/lib/leafsign/keyring /var/lib/leafsign-token/token.flash /etc/leafsign/identity"
    look = f"sha256sum {kept}; stat -c '%U %G %a' {kept}; getent group leafsign-sign leafsign-admin"
    fresh.run(f"""
        for file in {kept}; do install -D -m 600 -o leafsign -g leafsign /etc/os-release $file; done
        chown leafsign-token: /var/lib/leafsign-token/token.flash
    """)
    before = fresh.run(look)
    for action in ("remove", "purge"):
        assert "kept /var/lib/leafsign" in fresh.run(f"apt {action} --yes leafsign")
        assert fresh.run(look) == before
        assert (fresh / "etc/leafsign/leafsign.toml").exists() == (action == "remove")
        assert not (fresh / "usr/lib/leafsign").exists()
    assert enabled(fresh) == []
    fresh.install()
    assert fresh.run(look) == before and enabled(fresh) == ["leafsignd.service"]


def test_an_install_by_hand_is_named_and_the_manual_clears_it(fresh):
    by_hand = [
        *(f"/usr/local/bin/{program}" for program in PROGRAMS),
        "/etc/systemd/system/leafsignd.service",
        "/etc/systemd/system/leafsignd.socket",
        "/etc/systemd/system/leafsignd-admin.socket",
        "/etc/udev/rules.d/70-leafsign.rules",
        "/etc/sysusers.d/leafsign.conf",
    ]
    fresh.run(f"""
        for file in {" ".join(by_hand)}; do install -D /dev/null $file; done
        printf '[Install]\\nWantedBy=multi-user.target\\n' >/etc/systemd/system/leafsignd.service
        printf '[Install]\\nWantedBy=sockets.target\\n' | tee /etc/systemd/system/leafsignd*.socket
        systemctl enable leafsignd leafsignd.socket leafsignd-admin.socket
    """)
    warning = fresh.install().partition("installed by hand")[2]
    assert all(f"  {path}\n" in warning.replace("\r", "") for path in by_hand)

    section = (ROOT / "docs/operators/install.md").read_text().partition("# From an install by hand")[2]
    recipe = re.sub("systemctl (stop|start) .*", "", section.split("```")[1])  # Nothing runs in a chroot.
    assert "installed by hand" not in fresh.run(recipe)
    assert fresh.run("command -v leafsignd") == "/usr/bin/leafsignd\n"
    assert enabled(fresh) == ["leafsignd.service"]
    fresh.run("test -f /etc/systemd/system/multi-user.target.wants/leafsignd.service")
