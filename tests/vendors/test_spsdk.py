"""docs/pipelines/boot/spsdk.md and the signature provider, with NXP's SPSDK."""

import contextlib
import json
import shlex
import subprocess

import pytest

from support.command import running
from support.site import Site
from support.vendor_page import VendorPage, installed

IMAGE = b"firmware image" * 300
EXPORT, VERIFY = "ahab export -c ahab.yaml", "ahab verify -f mimxrt2662 -b ahab.bin"
SIGNER = "signer: type=leafsign;key=srk0"
# Most of an nxpimage command's time goes on imports, so this does them once and forks for each command.
FORKER = """if True:
    import gc, json, os, sys
    from spsdk.apps.nxpimage import safe_main
    gc.freeze()
    for line in sys.stdin:
        if not os.fork():
            os.dup2(os.open("printed", os.O_WRONLY | os.O_CREAT | os.O_TRUNC), 1)
            os.dup2(1, 2)
            sys.argv[1:] = json.loads(line)
            safe_main()
        print(os.waitstatus_to_exitcode(os.wait()[1]), flush=True)
"""


@pytest.fixture(scope="module")
def page():
    """The page's four keys, of which `srk1` is unlocked, and three small unlocked ones."""
    installed("spsdk")
    with Site() as site:
        made = VendorPage("spsdk", site.start().init("5/8", "sha256-192", shares=2))
        (made.folder / "app.bin").write_bytes(IMAGE)
        made.run(*made.blocks("Create the keys"))
        site.create("image", "5/4")
        site.create("tall", "5/2,5/2")
        for name in ("default", "image"):
            (made.folder / f"{name}.pub").write_bytes(site.client.public_key(name, format="lms"))
        site.unlock(signatures=16, keys=("default", "image", "srk1", "tall"))
        yield made


@pytest.fixture(scope="module")
def nxpimage(page):
    """Runs a command, and returns what it printed."""
    command = [installed("spsdk") / "bin/python", "-c", FORKER]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with running(command, cwd=page.folder, env=page.env, **pipes) as forker:

        def run(arguments, fails=False):
            print(json.dumps(shlex.split(arguments)), file=forker.stdin, flush=True)
            status, printed = int(forker.stdout.readline()), (page.folder / "printed").read_text()
            assert bool(status) == fails and "Traceback" not in printed, printed
            return printed

        yield run


def configure(page, *changes):
    """Writes the page's `ahab.yaml`, with each (old, new) pair replaced."""
    text = page.blocks("Sign a container")[0]
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    (page.folder / "ahab.yaml").write_text(text)
    (page.folder / "ahab.bin").unlink(missing_ok=True)


def second_key(settings=""):
    return ("used_srk_id: 0", "used_srk_id: 1"), ("key=srk0", "key=srk1" + settings)


def table_hash(name):
    return "hash_algorithm: sha256", f"hash_algorithm: {name}"


@contextlib.contextmanager
def spends(page, leaves):
    before = page.leaves_left()
    yield
    assert before - page.leaves_left() == leaves


def test_the_recipe_signs_a_container_that_verifies_until_it_is_changed(page, nxpimage):
    configure(page)
    before = len(page.site.records("signature"))
    assert "result: Succeeded" in page.run(page.blocks("Sign a container")[1])
    assert len(page.site.records("signature")) == before + 1
    assert (page.folder / "ahab_oem0_srk0_hash.txt").exists()
    signed, key = ((page.folder / name).read_bytes() for name in ("ahab.bin", "srk0.pub"))
    assert key.hex().startswith("0000000700000003")

    software_version = 8
    for at, reason in (signed.index(IMAGE), "Image hash(Error)"), (software_version, "verification FAILED"):
        (page.folder / "ahab.bin").write_bytes(signed)
        page.flip_a_bit("ahab.bin", at)
        assert reason in nxpimage(f"{VERIFY} --problems", fails=True)


def test_a_hash_alg_that_contradicts_the_srk_table_costs_no_leaf(page, nxpimage):
    configure(page, *second_key(";hash_alg=sha384"))
    with spends(page, 0):
        printed = nxpimage(EXPORT, fails=True)
    message = "hash_alg is sha384, but the SRK table asks for sha256"
    assert message in printed and message in page.text and not (page.folder / "ahab.bin").exists()


@pytest.mark.parametrize("setting", ["", ";hash_alg=SHA384"])
def test_the_srk_tables_hash_is_signed(page, nxpimage, setting):
    configure(page, *second_key(f"{setting};label=from SPSDK"), table_hash("sha384"))
    with spends(page, 1):
        nxpimage(EXPORT)  # It verifies before it writes.
    assert page.site.records("signature")[-1]["label"] == "from SPSDK"


def test_a_key_that_is_not_the_selected_entry_costs_no_leaf(page, nxpimage):
    configure(page, ("key=srk0", "key=srk1"))
    with spends(page, 0):
        printed = nxpimage(EXPORT, fails=True)
    message = 'key "srk1" is not entry 0 of the SRK table'
    assert message in printed and message in page.text


def test_re_sign_follows_the_srk_table_though_spsdk_passes_no_hash(page, nxpimage):
    configure(page, second_key()[0], (SIGNER, ""), table_hash("sha512"))
    nxpimage(EXPORT)
    command = page.blocks("Sign a container again")[0].removeprefix("spsdk/bin/nxpimage")
    with spends(page, 0):
        assert "asks for sha512" in nxpimage(command.replace("srk0", "srk1;hash_alg=sha256"), fails=True)
    with spends(page, 1):
        nxpimage(command.replace("srk0", "srk1"))  # It verifies before it writes.


def test_each_of_two_srk_tables_has_its_own_key_and_hash(page, nxpimage):
    table = "{hash_algorithm: sha384, srk_array: [default.pub, default.pub, default.pub, default.pub]}"
    second = f"      'signer_#2': type=leafsign\n      srk_table:\n        'srk_table_#2': {table}\n"
    configure(page, *second_key(), ("      srk_table:\n", second))
    with spends(page, 2):
        nxpimage(EXPORT)


def test_a_certified_key_signs_though_it_is_not_in_the_srk_table(page, nxpimage):
    def certify(setting):
        certificate = {
            "family": "mimxrt2662",
            "permissions": ["container"],
            "public_key_0": "image.pub",
            "hash_algorithm_0": "sha384",
            "signer_0": "type=leafsign;key=srk1" + setting,
        }
        (page.folder / "certificate.json").write_text(json.dumps(certificate))

    export_certificate = "ahab certificate export -c certificate.json -o certificate.bin"
    certify(";hash_alg=sha256")
    with spends(page, 0):
        assert "asks for sha384" in nxpimage(export_certificate, fails=True)
    certify("")
    signer = "signer: type=leafsign;key=image\n      certificate: certificate.bin"
    configure(page, second_key()[0], (SIGNER, signer), table_hash("sha384"))
    with spends(page, 2):
        nxpimage(export_certificate)
        nxpimage(EXPORT)


def test_the_provider_signs_other_data_and_raises_spsdks_own_errors(page):
    script = r"""if True:
        from spsdk.crypto.hash import EnumHashAlgorithm as Hash
        from spsdk.crypto.keys import PublicKey
        from spsdk.crypto.signature_provider import get_signature_provider_from_config_str as provider
        from spsdk.exceptions import SPSDKError
        ours, header_only = PublicKey.load("default.pub"), b"\2\0\0\x87" + bytes(8) + b"\x90\0\0\0"
        for setting, hash, data in ((";hash_alg=sha384", Hash.SHA384, b"data"), ("", Hash.SHA256, header_only)):
            signer = provider("type=leafsign" + setting)
            signature = signer.get_signature(data)
            assert len(signature) == signer.signature_length
            assert ours.verify_signature(signature, data, hash)
            assert not ours.verify_signature(signature, b"other", hash)
        assert signer.verify_public_key(ours) and not signer.verify_public_key(PublicKey.load("srk0.pub"))
        for setting in ("key=tall", "kye=srk0", "key=absent", "socket=absent"):
            try:
                provider("type=leafsign;" + setting)
            except SPSDKError as error:
                print(error)
    """
    with spends(page, 2):
        printed = page.run(f"spsdk/bin/python -c {shlex.quote(script)}")
    assert printed.count("leafsign: ") == 4
    for message in ("the lms format holds a single tree", "unknown setting kye"):
        assert message in printed and message in page.text
