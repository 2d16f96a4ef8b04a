"""An imported key has one counter, whatever is imported where, and needs a quorum like any other."""

import hashlib
from dataclasses import replace

import pytest

from leafsign_core.errors import BadInput, LeafsignError, TokenError
from leafsign_core.keyring import Descriptor, Imported, Mark
from leafsign_core.lms.tree import Tree
from leafsign_core.terms import Proposal
from leafsign_core.wording import headline
from support.quick import quick_crypto
from support.world import OLD_SEED, Signer, World, old_tree


@pytest.fixture
def world():
    with quick_crypto():
        made = World(6, signers=2).init()
        made.signers[1].recover(made.tokens[:3])
        made.old_tool_signs(0, 1, 2)
        yield made


def next_leaf(signer, *tokens, name="rom"):
    if name not in signer.keyring.by_name:
        signer.recover(tokens)
    assert signer.unlock(tokens, 1, keys=(name,)).state == "done"
    return signer.sign(name)[0]


def names(token):
    return [mark.descriptor.name for mark in token.info.keys]


def test_holders_read_the_fingerprint_and_the_first_leaf(world):
    said = headline(world.signer.import_key("rom", world.tokens[:2]).terms)
    assert "sign from top-tree leaf 3 of 32" in said
    assert f"fingerprint {hashlib.sha256(world.signer.key('rom').public_key).hexdigest()}" in said


def test_one_holder_imports_nothing(world):
    a, b, c = world.tokens[:3]
    assert world.signer.import_key("rom", [a]).state == "open"
    world.signer.cancel()
    assert names(a) == names(b) == names(c) == list(world.signer.keyring.by_name) == ["default"]


@pytest.mark.parametrize("name", ["rom", "again"])
@pytest.mark.parametrize("where", [0, 1])
@pytest.mark.parametrize("used", [False, True])
def test_second_import_gives_no_second_counter(world, name, where, used):
    a, b, c = world.tokens[:3]
    first, second = world.signer, world.signers[where]
    first.import_key("rom", [a, b])
    if used:
        assert next_leaf(first, a, b) == 3
    try:
        second.import_key(name, [c, b])
    except BadInput as error:
        assert error.code == "key-exists"
    else:
        assert (name, where, used) == ("rom", 1, False)
    second.cancel()
    assert [next_leaf(second, c, b), next_leaf(first, a, c)] == [3 + used, 4 + used]
    assert list(second.keyring.by_name) == names(c) == ["default", "rom"]


def test_import_that_was_cut_short_is_finished_at_a_later_leaf(world):
    a, b, c = world.tokens[:3]
    world.signer.import_key("rom", [a])
    world.signer.import_key("rom", [b])
    world.signer.cancel()
    assert names(b) == ["default", "rom"] and names(a) == ["default"]
    world.old_tool_signs(3, 4)
    assert world.signer.import_key("rom", [a, c], first_leaf=5).state == "done"
    assert next_leaf(world.signers[1], b, c) == 5


def test_repeated_import_raises_the_next_leaf_but_not_under_a_lease(world):
    a, b, c = world.tokens[:3]
    world.signer.import_key("rom", [a, b])
    world.signer.unlock([a, b], 2, keys=("rom",))
    with pytest.raises(BadInput, match="is unlocked"):
        world.signer.import_key("rom", [a, b], first_leaf=9)
    world.signer.boot(world.signer.disk.snapshot())
    world.signer.import_key("rom", [a, b], first_leaf=9)
    assert next_leaf(world.signers[1], c, a) == 9


def test_seed_that_does_not_give_the_public_key_is_refused(world):
    with pytest.raises(BadInput, match="does not give the public key"):
        world.signer.import_key("rom", world.tokens[:2], seed=bytes(24))


@pytest.mark.parametrize("of", ["default", "rom"])
def test_tree_with_the_identifier_of_another_key_is_refused(world, of):
    a, b = world.tokens[:2]
    world.signer.import_key("rom", [a, b])
    tree = Tree.build(old_tree().level, world.signer.key(of).top[:16], bytes(24))
    with pytest.raises(BadInput, match="same identifier"):  # That signer has built neither tree.
        Signer(world, {**world.signers[1].disk.snapshot()}).import_key(
            "twin", [a, b], seed=bytes(24), tree=tree
        )
    assert "twin" not in names(a) + names(b)


@pytest.mark.parametrize("change", ["first leaf", "name", "secret", "unsigned"])
def test_dishonest_token_cannot_change_or_plant_an_imported_key(world, change):
    a, b, c = world.tokens[:3]
    world.signer.import_key("rom", [a, b])
    default, real = a.info.keys
    key, imported = real.descriptor, real.descriptor.imported
    false = {
        "first leaf": replace(key, imported=replace(imported, first_leaf=0)),
        "name": replace(key, name="mine"),
        "secret": replace(key, imported=replace(imported, wrapped=bytes(40))),
        "unsigned": replace(key, salt=bytes(16)),
    }[change]
    contents = a.flash.contents
    a.flash.write(replace(contents, info=replace(a.info, keys=(default, Mark(false, false.first_leaf)))))
    for signer, ceremony in [(world.signers[1], "unlock"), (Signer(world), "recover")]:
        with pytest.raises(TokenError, match="no quorum of this keyring imported"):
            getattr(signer, ceremony)([a, c])
    world.signers[1].cancel()
    assert next_leaf(world.signers[1], b, c) == 3


@pytest.mark.parametrize("change", [{"first_leaf": 0}, {"root": bytes(24)}])
def test_holders_command_refuses_another_import_than_its_own(world, change):
    tree = old_tree()
    theirs = Descriptor("rom", "sha256-192", "5/2", "hss", tree.I, Imported(tree.root, 3))
    ceremony = world.signer.open(Proposal("key import", imported=theirs), (OLD_SEED, tree.cache))
    ours = Proposal("key import", imported=replace(theirs, imported=replace(theirs.imported, **change)))
    with pytest.raises(LeafsignError):
        world.signer.command(ours, world.tokens[:2], backup=(OLD_SEED, tree.cache))
    assert not ceremony.touched
