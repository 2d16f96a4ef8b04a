"""An imported key has one counter, whatever is imported where, and needs a quorum like any other."""

import hashlib
from dataclasses import replace

import pytest

from leafsign.ceremony.approval import Intent
from leafsign.ceremony.participant import Participant
from leafsign_core.admin import Opening, seal_secrets
from leafsign_core.errors import BadInput, LeafsignError, NotAllowed, TokenError
from leafsign_core.keyring import Descriptor, Imported, Mark
from leafsign_core.lms.tree import Tree
from leafsign_core.terms import NewSet, Proposal
from leafsign_core.wording import headline
from leafsignd.ceremony.backup import Backup
from support.person import Nobody
from support.quick import quick_crypto
from support.world import OLD_SEED, Signer, Socket, World, old_tree


@pytest.fixture
def world():
    with quick_crypto():
        made = World(6, signers=2).init()
        made.signers[1].recover(made.tokens[:3])
        made.old_tool_signs(0, 1, 2)
        yield made


def next_leaf(signer, *tokens, name="rom"):
    if not signer.keyring or name not in signer.keyring.by_name:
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
        assert (error.code, name) == ("key-exists", "again")
    else:
        assert name == "rom" and second.service.ceremonies.recent[-1].state == "done"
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
    for leaf in (4, 9):  # Inside the lease, and beyond it.
        with pytest.raises(BadInput, match="is unlocked"):
            world.signer.import_key("rom", [a, b], first_leaf=leaf)
    assert "lock every other signer" in world.signers[1].import_key("rom", [c, b], first_leaf=4).notices[0]
    world.signer.boot(world.signer.disk.snapshot())
    world.signer.import_key("rom", [a, b], first_leaf=9)
    assert next_leaf(world.signers[1], c, a) == 9


def test_rise_reaches_the_tokens_though_the_disk_is_there_already(world):
    a, b, c = world.tokens[:3]
    world.signer.import_key("rom", [a, b])
    world.signer.open(Proposal("unlock", keys=("rom",), signatures=2))
    world.signer.present(world.signer.ceremony, a)
    world.signer.cancel()
    assert world.signer.key("rom").floor == 5
    world.old_tool_signs(3, 4)
    assert world.signer.import_key("rom", [a, b], first_leaf=5).state == "done"
    assert next_leaf(Signer(world), b, c) == 5


@pytest.mark.parametrize("first_leaf", [3, 20])
def test_import_whose_reply_was_lost_says_so_and_can_be_finished(world, first_leaf):
    a, b, c = world.tokens[:3]
    ceremony = world.signer.import_key("rom", [a])
    for _ in world.signer.steps(ceremony, b):
        if "rom" in names(b):
            break
    assert "repeat the import" in world.signer.service.lock("asked")[0]
    with pytest.raises(BadInput, match='already, as "rom"'):
        world.signer.import_key("typo", [a, c])
    assert world.signer.import_key("rom", [b, a], first_leaf, accept_skip=False).state == "done"
    assert next_leaf(Signer(world), a, c) == first_leaf


def test_import_after_a_restore_warns_of_an_earlier_one(world):
    shares = Backup(bytes(32), 1, ()).split(1, 1)
    signer, tokens = Signer(world), world.tokens[3:5]
    signer.command(Proposal("restore", NewSet(2, 2)), (), tokens, backup=shares)
    assert "restored from a backup" in signer.import_key("rom", tokens).notices[0]


def test_secret_is_sealed_only_to_a_signer_that_can_be_trusted(world):
    class Relay(Socket):
        def may_be_a_relay(self):
            return True

        def open(self, opening):
            raise AssertionError("the secret was sent")

    def send(signer):
        descriptor = Descriptor("rom", "sha256-192", "5/2", "hss", tree.I, Imported(tree.root, 3))
        intent = Intent(Proposal("key import", imported=descriptor), signer=signer)
        Participant(Relay(world.signer), None, Nobody(), intent, list).open((OLD_SEED, tree.cache))

    tree, other = old_tree(), world.signers[1].service
    with pytest.raises(NotAllowed, match="another user serves"):
        send("")
    with pytest.raises(BadInput, match="another signer"):
        send(other.signer_id.hex())
    with pytest.raises(AssertionError, match="was sent"):
        send(world.signer.service.signer_id.hex())
    mixed = replace(Socket(world.signer).sealing_keys(), signer=other.signer_key)
    with pytest.raises(BadInput, match="came between"):  # Showing a signer's public key is not enough.
        opening = Opening(
            Proposal("restore", NewSet(2, 2)), seal_secrets(mixed, Backup(bytes(32), 1, ()).split(1, 1))
        )
        Socket(world.signer).open(opening)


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
