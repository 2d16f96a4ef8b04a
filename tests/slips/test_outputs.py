"""An output never destroys what cannot be made again, and never fails once its leaf is spent."""

import base64
import errno
import json
import os
import stat
import subprocess
from pathlib import Path

import pytest

import leafsign
from leafsign_core.encodings import der, signatures
from support.outside import require, tool
from support.users import as_user, need_root

WRITERS = {
    "signature": ("sign", "fw.bin"),
    "key": ("key", "export", "--format", "pem"),
    "certificate": ("key", "certificate", "--subject", "Boot"),
    "request": ("key", "request", "--subject", "Boot"),
    "audit key": ("audit", "key"),
    "report": ("draw", "report", "draw.json"),
}


def verified(signature):
    leafsign.verify(Path("default.pub").read_bytes(), Path("fw.bin"), signature)
    return True


@pytest.fixture
def files(command, daemon):
    """Each writer's own output, and other things that people keep."""
    Path("pool").write_text("name\nA a\nB b\nC c\n")
    command("draw", "plan", "draw.json", "--pool", "pool", "--count", 1, "--source", "a lottery")
    for kind, writer in WRITERS.items():
        command(*writer, "-o", kind)
    command("share", "split", "pool", "--threshold", 2, "--shares", 2, "--out", ".")
    command("share", "split", "pool", "--threshold", 2, "--shares", 2, "--out", ".", "--text")
    names = [*WRITERS, "draw.json", "draw.json.secret", "share-1.rtss", "share-1.txt"]
    found = {name: Path(name).read_bytes() for name in names}
    private = b"-----BEGIN PRIVATE KEY-----\nAAAA\n-----END PRIVATE KEY-----\n"
    return found | {
        "flash": daemon.rack.flash(2).read_bytes(),
        "identity": (daemon.state / "identity").read_bytes(),
        "log": (daemon.state / "audit-000001.jsonl").read_bytes()[:5000],
        "ssh key": b"ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAA build@example.com\n",
        "ecdsa signature": der.sequence(der.integer(1 << 250), der.integer(1 << 251)),
        "chain": found["certificate"] * 2,
        "key with a private one": found["key"] + private,
        "certificate with a private key": found["certificate"] + private,
    }


def test_only_an_older_output_of_the_same_kind_is_replaced(command, files, spending):
    for kind, writer in WRITERS.items():
        for name, data in {
            **files,
            "image": os.urandom(5000),
            "pin": b"123456\n",
            "source": b"int main;",
        }.items():
            Path("target").write_bytes(data)
            if name == kind:
                assert "warning" not in command(*writer, "-o", "target").err
                continue
            with spending(0):
                assert "refusing to overwrite target" in command(*writer, "-o", "target", status=2).err
            assert Path("target").read_bytes() == data
        Path("target").write_bytes(b"")  # As `mktemp` leaves it.
        command(*writer, "-o", "target")


def test_the_name_sig_vouches_only_for_what_is_nothing_else(command, files):
    for name, data in files.items():
        Path("fw.bin.sig").write_bytes(data)
        command("sign", "fw.bin", status=0 if name in ("signature", "report") else 2)
    for broken in (files["signature"][:100], b'{"code": "locked"}'):
        Path("fw.bin.sig").write_bytes(broken)
        assert "not a whole LMS or HSS signature" in command("sign", "fw.bin").err
    command("sign", "fw.bin", "--format", "cose", "--attached")
    assert "had an image inside" in command("sign", "fw.bin").err
    Path("key.pub").write_bytes(files["key"][:20])
    assert "not a whole LMS or HSS public key" in command("key", "export", "-o", "key.pub").err
    Path("fw.bin.sig").unlink()
    Path("fw.bin.sig").symlink_to("pool")
    command("sign", "fw.bin", status=2)


def test_no_input_is_overwritten_under_any_name(command, shell, spending):
    command("key", "certificate", "--subject", "Boot", "-o", "cert")
    command("sign", "fw.bin", "-o", "old.sig")
    os.link("old.sig", "same.sig")
    Path("empty").touch()
    with spending(0):
        assert (
            "is an input"
            in command(
                "sign", "fw.bin", "--format", "cms", "--certificate", "cert", "-o", "cert", status=2
            ).err
        )
        assert "is an input" in command("sign", "old.sig", "-o", "same.sig", status=2).err
        assert "is an input" in command("sign", "empty", "-o", "./empty", status=2).err
        assert "is an input" in shell("leafsign sign - -o old.sig < old.sig", status=2)


def test_a_certificate_from_an_authority_is_kept(command):
    command("key", "certificate", "--subject", "Boot", "--format", "der", "-o", "cert")
    issued = bytearray(Path("cert").read_bytes())
    issued[-1] ^= 1  # Its own key no longer verifies it.
    Path("cert").write_bytes(issued)
    assert "self-signed" in command("key", "certificate", "--subject", "Boot", "-o", "cert", status=2).err


@pytest.mark.parametrize(
    ("first", "second"), [("default", "other"), ("single", "spare"), ("default", "single")]
)
def test_replacing_the_output_of_another_key_warns(command, first, second):
    writers = [("sign", "fw.bin", "--format", form, "--key") for form in ("hss", "cms", "cose")]
    for number, writer in enumerate([*writers, ("key", "export"), ("key", "request", "--subject", "a")]):
        said = [command(*writer, key, "-o", number).err for key in (first, first, second)]
        assert ["of another key" in each for each in said] == [False, False, True]


def test_signatures_from_both_halves_of_a_tree_are_known_as_one_keys(site):
    site.init("5/2").create("other", "5/2")
    site.unlock(32)
    ours, theirs = (
        [signatures.read(each) for each in site.client.sign_many([b"x"] * 32, key)]
        for key in ("default", "other")
    )
    for new in ours:
        assert all(signatures.share_a_key(old, new, site.client.public_key) for old in ours)
        assert not any(signatures.share_a_key(old, new, site.client.public_key) for old in theirs)


@pytest.mark.parametrize("path", ["/dev/stdout", "/dev/fd/1", "/proc/self/fd/1", "link", "/proc/$$/fd/1"])
def test_a_path_that_names_a_descriptor_is_written_to(shell, path):
    image = Path("fw.bin").read_bytes()
    os.symlink("/dev/stdout", "link")
    shell(f"cp fw.bin signed; exec >> signed; leafsign sign fw.bin -o {path}; true")
    assert Path("signed").read_bytes().startswith(image) and verified(
        Path("signed").read_bytes()[len(image) :]
    )


def test_every_writer_appends_to_a_descriptor(shell, files):
    lines = [" ".join(each) for each in (*WRITERS.values(), ("share", "combine", "share-[12].rtss"))]
    shell(
        "set -e; "
        + "; ".join(f"echo first > {n}; leafsign {line} -o /dev/fd/3 3>> {n}" for n, line in enumerate(lines))
    )
    assert all(
        len(data := Path(str(n)).read_bytes()) > 10 and data.startswith(b"first\n") for n in range(len(lines))
    )


def test_an_image_can_have_its_signature_appended(shell):
    Path("fw.bin").write_bytes(image := os.urandom(3 << 20))
    shell("leafsign sign fw.bin --format cose --attached -o /dev/stdout >> fw.bin")
    leafsign.verify(Path("default.pub").read_bytes(), image, Path("fw.bin").read_bytes()[len(image) :])


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("leafsign sign fw.bin -o /dev/full", "No space"),
        ("leafsign sign fw.bin -o - > /dev/full", "No space"),
        ("leafsign sign fw.bin -o - >&-", "closed"),
        ("leafsign sign fw.bin -o /dev/stdin < fw.bin", "closed"),
        ("leafsign sign fw.bin -o /dev/fd/9", "closed"),
        ("exec 4> >(true); wait $!; leafsign sign fw.bin -o - >&4", "has ended"),
        ("leafsign sign fw.bin -o new/", "no folder"),
        ("leafsign sign fw.bin -o /dev/stdout --json", "cannot share"),
        ("leafsign sign /dev/stdin < fw.bin", "add `-o FILE`"),
        ("ulimit -f 1; leafsign sign fw.bin", "ulimit -f"),
        ("ulimit -f 1; leafsign key certificate --subject a -o cert", "ulimit -f"),
        ("mkdir a; cp default.pub a/fw.bin; leafsign sign fw.bin a/fw.bin --out-dir out", "would both be"),
    ],
)
def test_a_write_that_would_fail_is_refused_before_signing(shell, spending, line, cause):
    with spending(0):
        assert cause in shell(line, status=2)


def in_mounts(shell, line, status=0):
    need_root()
    require(subprocess.run([tool("unshare"), "-m", "true"]).returncode == 0, "mounts cannot be made here")
    return shell(f"set -e; {line}", status, prefix=["unshare", "-m"])


def test_a_file_that_is_mounted_into_a_container_gets_the_signature(shell, spending):
    Path("host.sig").write_bytes(b"x" * 50_000)
    with spending(1):
        in_mounts(shell, "touch out.sig; mount --bind host.sig out.sig; leafsign sign fw.bin -o out.sig")
    assert verified(Path("host.sig").read_bytes())
    with spending(0):
        said = in_mounts(shell, "mount --bind -o ro host.sig out.sig; leafsign sign fw.bin -o out.sig", 2)
    assert "read-only" in said


def test_room_for_every_signature_is_found_first(shell, spending):
    small_disk = (
        "mkdir -p out; mount -t tmpfs -o size=16k none out; for n in 1 2 3 4 5 6; do echo $n > $n; done"
    )
    with spending(0):
        assert "disk is full" in in_mounts(shell, f"{small_disk}; leafsign sign [1-6] --out-dir out", 2)
    with spending(2):
        in_mounts(shell, f"{small_disk}; leafsign sign 1 2 --out-dir out")


def test_another_users_file_in_a_sticky_folder_is_refused_before_signing(here, shell, spending):
    shell("leafsign sign fw.bin; chmod 666 fw.bin.sig; chmod 1777 .")
    with spending(0):
        assert "belongs to user root" in shell("leafsign sign fw.bin", 2, prefix=as_user(4242))


def test_a_folder_that_cannot_be_opened_takes_outputs(shell):
    """Root, without the rights that would let it read the folder anyway."""
    need_root()
    prefix = [tool("setpriv"), "--bounding-set=-dac_override,-dac_read_search"]
    shell("mkdir -m 333 drop")
    shell(
        "! ls drop && leafsign sign fw.bin default.pub --out-dir drop && leafsign key export -o drop/k",
        prefix=prefix,
    )
    assert verified(Path("drop/fw.bin.sig").read_bytes())


@pytest.mark.parametrize("cause", [errno.EINVAL, errno.EIO])
def test_a_folder_that_cannot_be_flushed_is_no_failure(command, monkeypatch, cause):
    honest = os.fsync

    def fsync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(cause, os.strerror(cause))
        honest(descriptor)

    monkeypatch.setattr(os, "fsync", fsync)
    for files in (["fw.bin"], ["fw.bin", "default.pub"]):
        assert ("cannot flush" in command("sign", *files).err) == (cause == errno.EIO)
    assert verified(Path("fw.bin.sig").read_bytes())


def test_json_names_the_digest_and_the_leaf_of_the_record(command, daemon):
    for options in ([], ["--format", "cms"], ["--key", "single", "--format", "lms"]):
        (result,), record = (
            json.loads(command("sign", "fw.bin", "--json", *options).out),
            daemon.records("signature")[-1],
        )
        assert (result["sha256"], result["leaves"]) == (
            record["sha256"],
            [each["q"] for each in record["leaves"]],
        )
        assert base64.b64decode(record["signature"])[4:] in Path(result["signature"]).read_bytes()
    assert result["leaf"] == result["leaves"][0] and record["file"] == "fw.bin"
