"""`--image` on `sign` and `verify`, with a daemon."""

import hashlib
import json
import os
import subprocess
import sys

import pytest

from support.images import END, ihex, lines, srec, uf2

KEY = ("--public-key", "default.pub")


@pytest.fixture
def flat(here):
    """Writes one image as fw.hex, fw.srec and fw.uf2, and flat as fw.bin."""
    low, high = os.urandom(16), os.urandom(16)
    (here / "fw.hex").write_bytes(lines(ihex(0, 0x120, high), ihex(0, 0x100, low), END))
    (here / "fw.srec").write_bytes(lines(srec(1, 0x100, low), srec(1, 0x120, high), srec(9, 0)))
    (here / "fw.uf2").write_bytes(uf2(0x100, low, 0, 2) + uf2(0x120, high, 1, 2))
    (here / "fw.bin").write_bytes(low + bytes(16) + high)
    return low + bytes(16) + high


@pytest.mark.parametrize("kind", ["hex", "srec", "uf2"])
def test_without_the_option_the_file_is_signed_as_it_is_with_a_warning(kind, flat, command, here):
    printed = command("sign", f"fw.{kind}", "--json")
    (result,) = json.loads(printed.out)
    assert result["sha256"] == hashlib.sha256((here / f"fw.{kind}").read_bytes()).hexdigest()
    assert "image" not in result and f"`--image {kind}`" in printed.err
    assert f"`--image {kind}`" in command("verify", f"fw.{kind}", *KEY).err
    assert command("verify", f"fw.{kind}", *KEY, "--image", "raw").err == ""
    assert "--gap-fill" in command("verify", f"fw.{kind}", *KEY, "--image", kind, status=1).err
    assert command("sign", "fw.bin", f"fw.{kind}").err.count("warning") == 1


@pytest.mark.parametrize("prehash", [(), ("--prehash", "sha384")])
@pytest.mark.parametrize("form", [("hss",), ("cms",), ("cose",), ("cose", "--attached")], ids=" ".join)
def test_signature_is_of_the_flat_bytes(form, prehash, flat, command):
    command("sign", "fw.hex", "--image", "hex", "--format", *form, *prehash)
    for file in (["fw.bin"], ["fw.srec", "--image", "srec"], ["fw.uf2", "--image", "UF2"]):
        assert command("verify", *file, *KEY, "--signature", "fw.hex.sig", *prehash).err == ""


def test_json_reuse_and_the_log_go_by_the_flat_bytes(flat, command, spending, daemon):
    with spending(1):
        (first,) = json.loads(command("sign", "fw.hex", "--image", "hex", "--json").out)
        assert daemon.records("signature")[-1]["file"] == "fw.hex"
        (again,) = json.loads(command("sign", "fw.uf2", "--image", "uf2", "--reuse", "--json").out)
    assert first["sha256"] == hashlib.sha256(flat).hexdigest() and again["replayed"]
    facts = json.loads(command("verify", "fw.hex", "--image", "hex", *KEY, "--json").out)
    assert first["image"] == facts["image"] == {"format": "hex", "address": 0x100, "size": 48, "gap_fill": 0}


def test_gaps_are_filled_as_asked_in_several_files_small_and_large(flat, command, here):
    (here / "big.srec").write_bytes(lines(srec(2, 0, b"a"), srec(2, 200_001, b"z"), srec(8, 0)))
    expected = [flat[:16] + b"\xff" * 16 + flat[32:], b"a" + b"\xff" * 200_000 + b"z"]
    files = ("fw.srec", "big.srec", "--image", "srec")
    results = json.loads(command("sign", *files, "--gap-fill", "0xFF", "--json").out)
    assert [each["sha256"] for each in results] == [hashlib.sha256(each).hexdigest() for each in expected]
    command("verify", *files, *KEY, "--gap-fill", "255")
    command("verify", *files, *KEY, status=1)


def test_pipes(flat, shell, command):
    assert shell("cat fw.hex | leafsign sign - --image hex >flat.sig") == ""
    command("verify", "fw.bin", *KEY, "--signature", "flat.sig")
    shell("cat fw.uf2 | leafsign verify - --image uf2 --public-key default.pub --signature flat.sig")
    assert "standard input is a UF2 file" in shell("cat fw.uf2 | leafsign sign - --prehash sha256 >raw.sig")
    command("verify", "fw.uf2", *KEY, "--signature", "raw.sig", "--prehash", "sha256")


def test_damaged_last_file_costs_no_leaf(flat, command, spending, here):
    (here / "cut.hex").write_bytes((here / "fw.hex").read_bytes().replace(END.encode(), b""))
    with spending(0):
        said = command("sign", "fw.hex", "cut.hex", "--image", "hex", status=2).err
    assert "cannot use cut.hex as an Intel HEX file: it has no end record" in said
    assert not list(here.glob("*.sig"))
    command("sign", "cut.hex", "--image", "raw")
    command("verify", "cut.hex", "--image", "hex", *KEY, status=2)


def test_options_that_make_no_sense_are_refused(flat, command, spending):
    with spending(0):
        command("sign", "fw.bin", "--gap-fill", "0xff", status=2)
        command("sign", "--digest", "ab" * 32, "--image", "hex", "-o", "out.sig", status=2)
        for byte in ("ff", "256", "010", "-1", "0x100", ""):
            command("sign", "fw.hex", "--image", "hex", "--gap-fill", byte, status=2)
    command("verify", "fw.hex", "--image", "hex", "--attached", *KEY, status=2)


def test_libraries_are_imported_only_for_the_option(flat):
    def imported(*options):
        program = "import sys, leafsign.cli; assert not leafsign.cli.run(sys.argv[1:]); print(*sys.modules)"
        names = subprocess.check_output(
            [sys.executable, "-c", program, "sign", "fw.hex", *options], text=True
        )
        return {"bincopy", "elftools"} & set(names.split())

    assert not imported() and imported("--image", "hex")
