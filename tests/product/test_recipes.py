"""Runs the recipes of docs/pipelines/recipes.md as they are written, against one daemon and one sshd."""

import contextlib
import os
import pwd
import re
import shutil
import signal
import socket
import subprocess
import tempfile
from pathlib import Path

import pytest

import leafsign
from support.command import BIN, running
from support.outside import ROOT, require, tool
from support.site import Site, wait_until

PATIENCE = 60
BUILDS = {"make": None, "cmake": "Unix Makefiles", "cmake-ninja": "Ninja"}


def blocks(heading):
    section = (ROOT / "docs/pipelines/recipes.md").read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0]
    return re.findall(r"^```\w+\n(.*?)^```", section, re.S | re.M)


class Project:
    """A user's repository. Its image differs from every other test's, so its first signature is new."""

    def __init__(self, site, folder):
        self.site, self.folder, self._edits = site, folder, 0
        self.env = {
            "PATH": f"{BIN}:{os.environ['PATH']}",
            "HOME": str(folder),
            "TMPDIR": str(folder / "tmp"),
            "LEAFSIGN_SOCKET": str(site.socket),
        }
        (folder / "tmp").mkdir()
        self.public_key = site.client.public_key("boot")
        (folder / "boot.pub").write_bytes(self.public_key)
        (folder / "Makefile").write_text(*blocks("Make"))
        self.edit()
        self._earlier = len(site.records("signature"))

    def edit(self):
        self._edits += 1
        source = (
            f'const char *version = "{self.folder.name} {self._edits}";\nint main(void) {{ return 0; }}\n'
        )
        (self.folder / "main.c").write_text(source)

    @contextlib.contextmanager
    def job(self, script, **variables):
        """Its process group is its own, and is killed when the block ends."""
        with subprocess.Popen(
            [tool("bash"), "-c", script],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            cwd=self.folder,
            env=self.env | variables,
            start_new_session=True,
        ) as shell:
            try:
                yield shell
            finally:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(shell.pid, signal.SIGKILL)

    def run(self, script, status=0, **variables):
        """`status=None` is any failure. The script must leave no process behind."""
        with self.job(script, **variables) as shell:
            said = shell.communicate(timeout=PATIENCE)[0]
            assert shell.returncode != 0 if status is None else shell.returncode == status, said
            with pytest.raises(ProcessLookupError):
                os.killpg(shell.pid, 0)
        assert "Traceback" not in said, said
        return said

    def signature(self, image):
        """Raises unless it is valid for the image as it is now."""
        signature = (self.folder / f"{image}.sig").read_bytes()
        leafsign.verify(self.public_key, self.folder / image, signature)
        return signature

    def is_unsigned(self, image):
        return (self.folder / image).exists() and not (self.folder / f"{image}.sig").exists()

    def spent(self):
        """The audit record of each leaf that this project has spent."""
        return self.site.records("signature")[self._earlier :]

    def lock(self):
        self.site.run("lock", timeout=PATIENCE)

    def unlock(self):
        self.site.unlock(signatures=100, keys=("boot",))


@pytest.fixture(scope="module")
def signer():
    with Site() as site:
        site.start().init(params="5/2,5/2").create("boot", "10/2,5/2")
        yield site


@pytest.fixture
def project(signer):
    # Not pytest's folder: the forwarded socket is made here, and its path must be short.
    with tempfile.TemporaryDirectory(prefix="ls-", dir="/tmp") as folder:
        made = Project(signer, Path(folder))
        if signer.key("boot")["lease_remaining"] < 10:
            made.unlock()
        yield made


def configure(project, generator):
    """Returns the commands that build and clean, and the image's path."""
    tool("make"), tool("cc")
    if generator is None:
        return "make", "make clean", "firmware.bin"
    tool("cmake"), tool("ninja" if generator == "Ninja" else "make")
    (project.folder / "CMakeLists.txt").write_text(*blocks("CMake"))
    project.run(f"cmake -B build -G '{generator}'")
    return "cmake --build build", "cmake --build build --target clean", "build/firmware.bin"


@pytest.mark.parametrize("system", BUILDS)
def test_a_build_spends_one_leaf_for_each_new_image(project, system):
    build, clean, image = configure(project, BUILDS[system])
    assert "valid hss signature" in project.run(build)
    first = project.signature(image)
    assert "wrote" not in project.run(build)

    project.run(clean)
    assert not (project.folder / f"{image}.sig").exists()
    project.run(build)
    assert project.signature(image) == first and len(project.spent()) == 1

    project.edit()
    project.run(build)
    assert project.signature(image) != first and len(project.spent()) == 2


@pytest.mark.parametrize("system", BUILDS)
def test_a_failed_build_leaves_no_signature_that_passes_for_up_to_date(project, system):
    build, _, image = configure(project, BUILDS[system])
    project.run(build)

    (project.folder / "main.c").write_text("#error broken\n")
    assert "broken" in project.run(build, status=None)
    assert len(project.spent()) == 1

    project.edit()
    project.lock()
    assert "is locked" in project.run(build, status=None)
    assert project.is_unsigned(image)

    project.unlock()
    (project.folder / "boot.pub").write_bytes(project.site.client.public_key("default"))
    for _ in range(2):
        assert "leafsign: " in project.run(build, status=None)
        assert project.is_unsigned(image) and len(project.spent()) == 2  # It signed, but did not verify.

    (project.folder / "boot.pub").write_bytes(project.public_key)
    project.run(build)
    assert project.signature(image) and len(project.spent()) == 2


def test_the_shell_pipeline_never_signs_an_incomplete_archive(project):
    (script,) = blocks("A shell pipeline")
    project.run("mkdir rootfs && cp main.c rootfs")
    project.run(script)
    first = project.signature("rootfs.tar.gz")

    os.utime(project.folder / "rootfs/main.c", (1, 1))
    project.run(script)
    assert project.signature("rootfs.tar.gz") == first

    shutil.rmtree(project.folder / "rootfs")
    assert "tar: " in project.run(script, status=2)
    assert project.is_unsigned("rootfs.tar.gz") and len(project.spent()) == 1


def test_curl_saves_a_signature_or_nothing(project):
    tool("curl")
    (script,) = blocks("curl")
    assert "firmware.bin" in project.run(script, status=26)
    project.run(f"cp main.c firmware.bin\n{script}")
    first = project.signature("firmware.bin")

    project.lock()
    project.run(script)
    assert project.signature("firmware.bin") == first

    project.edit()
    assert "423" in project.run(f"cp main.c firmware.bin\n{script}", status=22)
    assert project.is_unsigned("firmware.bin")
    assert [record["file"] for record in project.spent()] == ["firmware.bin"]


def new_ssh_key(path):
    """Returns the public key's line."""
    subprocess.run(
        [tool("ssh-keygen"), "-q", "-t", "ed25519", "-N", "", "-f", path], check=True, timeout=PATIENCE
    )
    return Path(f"{path}.pub").read_text().strip()


class Sshd:
    """An OpenSSH server's own folder and settings. It never runs as root, so it needs nothing of the system's."""

    def __init__(self, folder):
        self.folder, self.log = folder, folder / "log"
        # Not `nobody`: where systemd answers for that account, sshd is told that it is locked.
        self.account = pwd.getpwuid(os.geteuid()) if os.geteuid() else pwd.getpwnam("daemon")
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        folder.mkdir()
        self.variables = {
            "SIGNER": f"ssh://{self.account.pw_name}@127.0.0.1:{self.port}",
            "SIGNER_HOST_KEY": new_ssh_key(folder / "host"),
        }
        authorized = blocks("A remote runner")[0].replace(
            "ssh-ed25519 AAAA...", new_ssh_key(folder / "client")
        )
        self.variables["SIGNER_SSH_KEY"] = (folder / "client").read_text().strip()
        (folder / "authorized_keys").write_text(authorized)
        (folder / "config").write_text(
            f"ListenAddress 127.0.0.1:{self.port}\n"
            f"HostKey {folder}/host\n"
            f"AuthorizedKeysFile {folder}/authorized_keys\n"
            "AuthenticationMethods publickey\nPidFile none\nStrictModes no\nUsePAM no\n"
        )
        self.log.touch()
        for path in (folder, *folder.iterdir()):
            os.chown(path, self.account.pw_uid, -1)


@pytest.fixture(scope="module")
def sshd(signer):
    program = shutil.which("sshd", path=f"{os.environ['PATH']}:/usr/sbin")
    require(program, "sshd is not installed")
    tool("ssh")
    server, user = Sshd(signer.folder / "sshd"), {}
    if os.geteuid() == 0:
        user = {"user": server.account.pw_uid, "group": server.account.pw_gid, "extra_groups": []}
        os.chown(signer.socket, -1, server.account.pw_gid)  # Stands in for the group `leafsign-sign`.
    command = [program, "-D", "-f", server.folder / "config", "-E", server.log]
    with running(command, stdin=subprocess.DEVNULL, cwd=server.folder, **user) as process:
        wait_until(lambda: "Server listening" in server.log.read_text() or process.poll() is not None)
        assert process.poll() is None, server.log.read_text()
        yield server


@pytest.fixture
def runner(project, sshd):
    """A project that can reach the daemon only through SSH."""
    script = blocks("A remote runner")[1]
    assert script.count(":/run/leafsign/sign.sock") == 1
    path = project.folder / "ci/with-signer"
    path.parent.mkdir()
    path.write_text(script.replace(":/run/leafsign/sign.sock", f":{project.site.socket}"))
    path.chmod(0o755)
    project.env["LEAFSIGN_SOCKET"] = str(project.folder / "not-forwarded.sock")
    return project


def assert_forward_is_closed(runner):
    """Its socket file stays, for the next job to trip over. The copy of the private key does not."""
    with socket.socket(socket.AF_UNIX) as probe, pytest.raises(ConnectionRefusedError):
        probe.connect(str(runner.folder / "sign.sock"))
    assert not list((runner.folder / "tmp").iterdir())


def test_a_remote_runner_signs_as_its_ssh_account_despite_a_stale_socket(runner, sshd):
    build, check = blocks("A remote runner")[2:]
    for _ in range(2):
        runner.edit()
        runner.run(build, **sshd.variables)
        assert runner.signature("firmware.bin")
        assert_forward_is_closed(runner)
    assert [record["caller"]["uid"] for record in runner.spent()] == [sshd.account.pw_uid] * 2

    runner.run(check, **sshd.variables)
    runner.lock()
    assert "locked" in runner.run(check, status=3, **sshd.variables)
    assert_forward_is_closed(runner)


def test_a_cancelled_job_ends_its_ssh(runner, sshd):
    # The signal goes to the script alone, so only its trap can end ssh.
    with runner.job("exec ci/with-signer sh -c 'touch started; exec sleep 600'", **sshd.variables) as shell:
        wait_until((runner.folder / "started").exists)
        shell.terminate()
        assert shell.wait(PATIENCE) == -signal.SIGTERM
        assert_forward_is_closed(runner)


def test_the_job_does_not_start_with_another_host_key_or_without_its_forward(runner, sshd):
    job, other_host = (
        "ci/with-signer touch started",
        {"SIGNER_HOST_KEY": new_ssh_key(runner.folder / "other")},
    )
    assert "Host key verification failed" in runner.run(job, status=255, **sshd.variables | other_host)
    (runner.folder / "sign.sock").mkdir()
    assert "Could not request local forwarding" in runner.run(job, status=255, **sshd.variables)
    assert not (runner.folder / "started").exists() and not list((runner.folder / "tmp").iterdir())


def yaml_command(text):
    """A plain scalar, or a folded one: YAML joins its lines with spaces."""
    return " ".join(line.strip() for line in text.removeprefix(">-").strip().splitlines())


def github_steps(sshd):
    """Each step's command and variables, and the label that the job should give."""
    (workflow,) = blocks("GitHub Actions")
    given = {"GITHUB_SERVER_URL": "https://ci.example", "GITHUB_REPOSITORY": "a/b", "GITHUB_RUN_ID": "7"}
    steps = []
    for step in re.findall(r"^ {6}- run: (.*\n(?: {8}.*\n)*)", workflow, re.M):
        command, _, settings = step.partition("  env:\n")
        names = re.findall(r"(\w+): \$\{\{ (?:vars|secrets)\.(\w+) \}\}", settings)
        steps.append(
            (yaml_command(command), given | {name: sshd.variables[source] for name, source in names})
        )
    assert len(steps) == workflow.count("run:")
    return steps, "https://ci.example/a/b/actions/runs/7"


def gitlab_steps(sshd):
    (pipeline,) = blocks("GitLab CI")
    given = {name: sshd.variables[name] for name in ("SIGNER", "SIGNER_HOST_KEY")}
    given |= {"SIGNER_SSH_KEY_FILE": str(sshd.folder / "client"), "CI_JOB_URL": "https://ci.example/jobs/7"}
    script = re.search(r"^  script:\n((?: {4}.*\n)+)", pipeline, re.M)[1]
    commands = map(yaml_command, re.split(r"^ {4}- ", script, flags=re.M)[1:])
    return [("\n".join(commands), given)], given["CI_JOB_URL"]  # GitLab runs them in one shell.


@pytest.mark.parametrize("read_steps", [github_steps, gitlab_steps], ids=["github", "gitlab"])
def test_a_ci_job_signs_and_its_rerun_spends_no_leaf(runner, sshd, read_steps):
    steps, label = read_steps(sshd)
    for _ in range(2):
        runner.run("make clean")
        said = [runner.run(f"set -e\n{command}", **variables) for command, variables in steps]
        assert "valid hss signature" in said[-1] and runner.signature("firmware.bin")
        assert_forward_is_closed(runner)
    (record,) = runner.spent()
    assert (record["label"], record["caller"]["uid"]) == (label, sshd.account.pw_uid)
