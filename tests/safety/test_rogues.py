"""What a stranger or one holder might try around the edges of a ceremony, each on the real rules."""

from dataclasses import replace

import pytest

from leafsign_core import codec
from leafsign_core.admin import SealingKeys, open_secrets, seal_secrets
from leafsign_core.errors import BadInput, LeafsignError, NotAllowed, TokenError
from leafsign_core.keyring import Mark
from leafsign_core.link import kem
from leafsign_core.link.messages import Limits
from leafsign_core.terms import NewSet, NextLeaf, Proposal
from leafsignd.ceremony.backup import Backup
from leafsignd.ceremony.reshare import RETIRE
from leafsignd.config import Config
from support.adversary import STRANGER
from support.world import Signer, Socket, World, inside

pytestmark = pytest.mark.usefixtures("quick")


class Relay(Socket):
    """The stranger's socket, which passes everything on to the real signer and changes the views."""

    def __init__(self, signer, change):
        super().__init__(signer, STRANGER)
        self._change = change

    def open(self, opening):
        return self._change(self._call("open", opening), None)

    def show(self, ceremony):
        return self._change(self._call("show", ceremony), None)

    def answer(self, visit, answer):
        step = super().answer(visit, answer)
        return replace(step, view=step.view and self._change(step.view, step.action))


@pytest.mark.parametrize("trick", ["no list", "another list until the PIN"])
def test_relay_cannot_hide_who_gets_the_shares(trick):
    world = World(7).init()
    theirs, ours, proposal = world.tokens[3:5], world.tokens[5:], Proposal("reshare", NewSet(2, 2))
    ceremony = world.signer.open(proposal, caller=STRANGER)
    for token in theirs:
        world.signer.present(ceremony, token, caller=STRANGER, new=True)

    def change(view, action):
        if trick == "no list":
            return replace(view, named=())
        unnamed = replace(view, terms=replace(view.terms, recipients=()), named=())
        return replace(view, state="building") if action == "approve" else unnamed

    with pytest.raises(BadInput):
        new = ours if trick == "no list" else ()
        world.signer.command(proposal, world.tokens[:2], new, socket=Relay(world.signer, change))
    assert not ceremony.touched


def test_one_user_with_the_code_cannot_name_a_quorum():
    world = World(6).init()
    ceremony = world.signer.open(Proposal("reshare", NewSet(2, 3)))
    theirs = {"caller": STRANGER, "code": ceremony.code, "new": True}
    world.signer.present(ceremony, world.tokens[3], **theirs)
    with pytest.raises(TokenError, match="alone would have a quorum"):
        world.signer.present(ceremony, world.tokens[4], **theirs)


def test_code_that_was_seen_in_use_admits_no_other_token():
    world = World(5).init()
    ceremony = world.signer.open(Proposal("reshare", NewSet(2, 3)))
    seen, socket = [], Socket(world.signer, STRANGER)
    arrive = world.signer.admin.arrive
    world.signer.admin.arrive = lambda *arguments: seen.append(arguments[-1]) or arrive(*arguments)
    world.signer.present(ceremony, world.tokens[3], caller=STRANGER, code=ceremony.code, new=True)
    assert ceremony.code.encode() not in codec.encode(seen)
    with pytest.raises(NotAllowed):
        socket.arrive(ceremony.id, replace(seen[0], identity_key=world.tokens[4].flash.key.public))


def restored_without_a_key():
    """The key "boot" has signed with leaf 0, and the restored keyring knows nothing of it."""
    world = World(6).init()
    old, new, signer = world.tokens[:2], world.tokens[3:], world.signer
    ceremony = signer.open(Proposal("unlock"))
    signer.present(ceremony, old[0])
    ceremony.commit, seeds = lambda: seeds.append(bytes(ceremony.require_master().seed.view)), []
    signer.present(ceremony, old[1])
    backup = Backup(seeds[0], signer.keyring.share_set.serial, signer.keyring.marks).split(1, 1)
    signer.create("boot", old, levels="10/2")
    signer.unlock(old, 4, keys=("boot",))
    signer.sign("boot")
    lost, keyring = Mark(signer.key("boot").descriptor, 0), signer.keyring.share_set.keyring
    signer.boot(None)
    restore = Proposal("restore", NewSet(2, 3), next_leaves=(NextLeaf("default", 9),))
    assert signer.command(restore, (), new, backup=backup).state == "done"

    def take_back(leaf):
        return Proposal(
            "key create", next_leaves=(NextLeaf("boot", leaf),), survived=(lost,), survived_in=keyring
        )

    return world, new, take_back


def test_old_key_cannot_be_passed_off_as_a_new_one():
    world, _, take_back = restored_without_a_key()
    with pytest.raises(BadInput, match="never taken back at leaf 0"):
        world.signer.open(take_back(0), caller=STRANGER)
    assert world.signer.open(take_back(1), caller=STRANGER).terms.needs_code


@pytest.mark.parametrize("then", ["create it anew", "unlock with the other tokens"])
def test_key_that_was_half_taken_back_never_starts_at_leaf_0(then):
    world, (a, b, c), take_back = restored_without_a_key()
    signer = world.signer
    ceremony = signer.open(take_back(4))
    signer.present(ceremony, a)
    signer.present(ceremony, b)  # It stores the key; the first token never comes back.
    signer.cancel()
    if then == "create it anew":
        signer.create("boot", [a, c], levels="10/2")
        assert signer.key("boot").descriptor != take_back(4).survived[0].descriptor
        return
    ceremony = signer.open(Proposal("unlock", signatures=1))
    signer.present(ceremony, b, only_look=True)
    signer.unlock([a, c], 1)
    assert signer.sign("boot") == [4]


def test_keys_that_turn_up_after_staging_never_overfill_the_new_tokens():
    world = World(5, signers=2).init()
    world.signers[1].recover(world.tokens[:2])
    (cheat, *honest), new = world.tokens[:3], world.tokens[3:]
    for token in new:
        token.limits = Limits(keys=2)
    ceremony = world.signer.open(Proposal("reshare", NewSet(2, 2)))
    for token in [*new, cheat, honest[0], *new]:
        world.signer.present(ceremony, token, new=token in new)
    assert ceremony.standing().number == RETIRE + 1
    for name in ("x", "y"):
        world.signers[1].create(name, [cheat])
        world.signers[1].cancel()
    with pytest.raises(TokenError, match="more keys than there is room for"):
        world.signer.present(ceremony, cheat)
    world.signer.command(ceremony.proposal, honest, new)
    world.signer.cancel()  # Only the erasing of that token is left.
    assert world.signer.unlock(new).state == "done"


def test_damaged_keyring_is_not_replaced_by_a_strangers():
    world, theirs = World().init(), World(1).init(1, 1)
    world.signer.boot({**world.signer.disk.snapshot(), "keyring": b"damaged"})
    with pytest.raises(TokenError, match="another keyring"):
        world.signer.recover(theirs.tokens)
    assert world.signer.recover(world.tokens).state == "done"


def test_ceremony_that_nobody_approved_does_not_hold_off_the_idle_lock():
    world = World().init()
    service = world.signer.service
    service.config = Config(lock_after_idle_seconds=60)
    for approved in (True, False):
        world.signer.unlock(world.tokens)
        world.signer.unlock(world.tokens[:approved])
        world.now += 61
        service.tick()
        assert bool(service.signers) == approved
        world.signer.cancel()


def test_ended_ceremony_keeps_no_page_of_secrets():
    world = World(5).init()
    world.signer.reshare(2, world.tokens[:2], world.tokens[3:])
    other = Signer(world)
    other.recover(world.tokens[3:])
    ended = [*world.signer.service.ceremonies.recent, *other.service.ceremonies.recent]
    assert [inside(ceremony).secrets() for ceremony in ended] == [[], [], []]


def test_small_request_cannot_stand_for_much_work():
    key = kem.PrivateKey(kem.new_seed())
    with pytest.raises(BadInput, match="number of backup shares"):
        open_secrets(key, key, seal_secrets(SealingKeys(key.public, key.public), (b"share",) * 256))
    with pytest.raises(LeafsignError, match="malformed CBOR"):
        codec.load(bytes.fromhex("82d81c8100d81d00"))  # A list, and a reference back to it.
