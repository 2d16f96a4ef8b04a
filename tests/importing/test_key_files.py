"""Which leaf an import starts at, and what it refuses before any holder is asked."""

import base64
import json
import random
import shutil
from pathlib import Path

import pytest

from custody.steps import flashes
from importing.old_tools import SAMPLES, pyhsslms_key, pyhsslms_signs, sample
from leafsign import old_keys
from leafsign_core.encodings import armor, signatures
from leafsign_core.errors import BadInput
from leafsign_core.lms.hss import PublicKey
from leafsign_core.lms.tree import Tree
from support.secrets import found_in


@pytest.fixture
def refused(daemon, take_over):
    """Returns the error. No token is touched, and no ceremony is left open."""

    def call(*arguments, status=2):
        before = flashes(daemon, 0, 1)
        said = " ".join(take_over(*arguments, status=status).err.split())
        assert flashes(daemon, 0, 1) == before and not daemon.open_ceremony()
        return said

    return call


def read(folder, data=None):
    private, public = (each.read_bytes() for each in sample(folder))
    return old_keys.read(private if data is None else data, PublicKey.parse(signatures.trusted_key(public)))


@pytest.mark.parametrize(
    ("folder", "cause"),
    [("hash-sigs-method-1", "SECRET_METHOD 1"), ("pyhsslms-1", "pyhsslms before version 2")],
)
def test_other_derivation_is_refused_by_name(refused, folder, cause):
    assert cause in refused(*sample(folder))


def test_wrong_files_are_refused_with_their_cause(refused):
    private, public = sample("hash-sigs-one-level")
    data = private.read_bytes()
    assert "may be swapped" in refused(public, public)
    assert "not the one of that public key" in refused(private, sample("wolfboot")[1])
    assert "no leaves left" in refused(*sample("hash-sigs-used-up"))
    Path("damaged").write_bytes(data[:20] + bytes([data[20] ^ 1]) + data[21:])
    assert "does not give the public key" in refused("damaged", public)
    Path("cut").write_bytes(data[:-1])
    assert "not a private key file that leafsign knows" in refused("cut", public)
    assert "the wolfboot preset is 10/8" in refused(private, public, "--preset", "wolfboot")
    for path in (private, sample("botan-shake")[0]):  # As the public key.
        said = refused(public, path)
        assert not found_in(said.encode(), {"seed": data[16:48]}) and "public key" in said


def test_next_leaf_can_only_raise_the_first_leaf(refused, take_over, daemon, name):
    pyhsslms_signs(pyhsslms_key(), 3)
    for leaf in (2, 32):
        assert "can only raise" in refused("k.prv", "k.pub", "--next-leaf", leaf)
    result = json.loads(take_over("k.prv", "k.pub", "--next-leaf", 20, "--json").out)["result"]
    assert result["first_leaf"] == daemon.key(name)["next_leaf"] == daemon.key(name)["imported_at_leaf"] == 20


def test_key_with_no_untouched_leaf_is_refused(refused):
    pyhsslms_signs(pyhsslms_key(), 32)
    assert "touched all 32" in refused("k.prv", "k.pub", status=5)
    assert "touched all 32" in refused(*sample("wolfboot-used-up"), status=5)


@pytest.mark.parametrize(("levels", "later", "first_leaf"), [(1, 4, 6), (2, 4, 1), (2, 31, 2)])
def test_restored_key_file_is_behind_a_seen_signature(take_over, daemon, name, levels, later, first_leaf):
    key = pyhsslms_key(levels)
    pyhsslms_signs(key, 2)
    shutil.copy("k.prv", "restored.prv")
    pyhsslms_signs(key, later)
    assert "THE KEY FILE IS BEHIND" in take_over("restored.prv", "k.pub", "--seen", *Path().glob("*.sig")).err
    assert daemon.key(name)["next_leaf"] == first_leaf


def test_newest_key_file_gets_no_warning_and_foreign_signature_is_refused(refused, take_over):
    pyhsslms_signs(pyhsslms_key(2), 2)
    pyhsslms_signs(pyhsslms_key(2, path="other"), 1)
    assert "2.sig is a signature of another key" in refused("k.prv", "k.pub", "--seen", "0.sig", "2.sig")
    assert "warning" not in take_over("k.prv", "k.pub", "--seen", "0.sig", "1.sig").err


def test_preset_gives_the_default_format(take_over, daemon, name):
    private, key = sample("wolfboot")[0], read("wolfboot")
    tree = Tree.build(key.params.top, b"another identity", key.seed)
    Path("k.prv").write_bytes(private.read_bytes()[:48] + tree.I)
    Path("k.pub").write_bytes(tree.public_key)
    take_over("k.prv", "k.pub", "--preset", "TF-M")
    assert daemon.client.public_key(name) == tree.public_key


@pytest.mark.parametrize("folder", ["botan-shake", "hash-sigs-two-levels"])
def test_key_files_as_people_save_them(folder):
    data = sample(folder)[0].read_bytes()
    texts = [data.decode()] if folder.startswith("botan") else [data.hex(), data.hex().upper()]
    for text in (*texts, base64.encodebytes(data).decode()):
        for encoding in ("utf-8", "utf-8-sig", "utf-16"):
            assert read(folder, ("\n" + text + "\n\n").replace("\n", "\r\n").encode(encoding)) == read(folder)


def test_file_with_several_copies_counts_as_its_newest():
    newest = sample("botan-shake")[0].read_bytes()
    (der,) = armor.unwrap(newest, private=True)
    older = armor.pem("PRIVATE KEY", der.replace((3).to_bytes(8), (1).to_bytes(8)))
    assert [read("botan-shake", data).next_leaf for data in (older, older + newest, newest + older)] == [
        1,
        3,
        3,
    ]


def test_key_file_that_changes_during_the_build_is_refused(refused, monkeypatch):
    key, build = pyhsslms_key(), Tree.build
    monkeypatch.setattr(Tree, "build", lambda *each, **rest: pyhsslms_signs(key, 1) and build(*each, **rest))
    assert "changed while its tree was being built" in refused()


def test_damaged_file_is_read_or_refused_and_never_quoted():
    chance = random.Random(1)
    for folder in sorted(each.name for each in SAMPLES.iterdir() if "used-up" not in each.name):
        whole, seed = sample(folder)[0].read_bytes(), read(folder).seed
        for _ in range(150):
            data = bytearray(whole[: chance.choice([len(whole)] * 3 + [chance.randrange(len(whole))])])
            if data:
                data[chance.randrange(len(data))] = chance.randrange(256)
            try:
                said = repr(read(folder, bytes(data)))
            except BadInput as error:
                said = f"{error} {error.hint}"
            assert not found_in(said.encode(), {"seed": seed})
