"""The power fails, or the disk gives an error, at every single write, flush and rename of each operation."""

import contextlib
import errno
import itertools

import pytest

from leafsign_core.errors import LeafsignError, Locked, TokenError
from leafsign_core.link import messages as m
from leafsign_core.storage import StorageError
from leafsignd.config import Config
from leafsignd.policy import KeyPolicy, Policy
from support.disk import PowerCut
from support.world import CALLER, World

pytestmark = pytest.mark.usefixtures("quick")


def at_every_cut(prepare, act, seeds=(0, 1, 2), stride=1):
    """Yields the world as it boots after each possible cut, with each of several fates for unflushed data."""
    for seed in seeds:
        for cut in itertools.count(0, stride):
            world = prepare()
            world.power.fail_after(cut)
            try:
                act(world)
                finished = True
            except PowerCut:
                finished = False
            world.blackout(seed and seed + 10 * cut)
            yield world
            if finished:
                assert cut > 2
                break


def keyring(levels="10/2", tokens=3):
    image = World(tokens).init(levels=levels).image()
    return lambda: World(image=image)


def signs_on(world, tokens):
    assert world.signer.unlock(tokens, 2).state == "done"
    return [world.signer.sign() for _ in range(2)]


def test_init_leaves_a_whole_keyring_or_none():
    outcomes = set()
    for world in at_every_cut(World, lambda world: world.init(levels="5/2")):
        store = world.signer.service.stored
        assert not store.damage
        enrolled = [token for token in world.tokens if token.info.share]
        if store.keyring:
            assert len(enrolled) == 3
        elif len(enrolled) >= 2:
            assert world.signer.recover(enrolled).state == "done"
        outcomes.add(len(enrolled))
        if store.keyring:
            signs_on(world, enrolled[-2:])
    assert outcomes == {0, 1, 2, 3}


@pytest.mark.parametrize(
    ("levels", "lose_disk"),
    [
        ("5/2", True),
        ("5/2,5/2", False),
        pytest.param("5/2", False, marks=pytest.mark.long),
        pytest.param("5/2,5/2", True, marks=pytest.mark.long),
    ],
)
def test_unlock_and_sign_never_reuse_a_leaf(levels, lose_disk):
    """With the disk lost afterwards, only what the tokens made durable keeps the promise."""
    for world in at_every_cut(keyring(levels), lambda world: signs_on(world, world.tokens[:2])):
        if lose_disk:
            world.signer.boot(None)
            world.signer.recover(world.tokens[1:])
        signs_on(world, world.tokens[1:])


def test_disk_alone_keeps_the_promise_when_token_storage_is_rolled_back():
    fresh = keyring("5/2")
    for world in at_every_cut(fresh, lambda world: signs_on(world, world.tokens[:2])):
        for token, files in zip(world.tokens, fresh().image()[0], strict=True):
            token.boot(files)
        signs_on(world, world.tokens[:2])


def test_tree_change_never_reuses_a_leaf():
    fresh = keyring("5/2,5/2")

    def at_the_end_of_a_tree():
        world = fresh()
        world.signer.unlock(world.tokens, 64)
        assert [world.signer.sign() for _ in range(32)][-1] == [0, 31]
        return world

    for world in at_every_cut(at_the_end_of_a_tree, lambda world: world.signer.sign()):
        if world.checker.count == 33:
            assert world.signer.key().counter == 2
        assert signs_on(world, world.tokens[1:])[0] == [2, 0]


def test_every_released_signature_has_its_counter_and_record_on_disk():
    for world in at_every_cut(keyring("5/2"), lambda world: signs_on(world, world.tokens[:2])):
        log = world.signer.disk.snapshot()["audit-000001.jsonl"]
        assert log.count(b'"event":"signature"') >= world.checker.count
        assert world.signer.key().counter >= world.checker.count


@pytest.mark.parametrize("levels", ["5/2", "5/2,5/2"])
def test_batch_is_on_the_record_and_its_quota_and_request_id_outlast_any_cut(monkeypatch, levels):
    rules = KeyPolicy(quota=100)
    monkeypatch.setattr("support.world.CONFIG", Config(policy=Policy({"default": rules})))

    def sign_and_lock(world):
        for name in ("first", "second"):
            world.signer.sign(count=3, request_id=name, index=0)
            world.signer.service.summary.save(world.signer.service.config.policy)
        world.signer.service.lock("test")

    def unlocked():
        world = fresh()
        world.signer.unlock(world.tokens[:2], 8)
        return world

    fresh = keyring(levels)
    for world in at_every_cut(unlocked, sign_and_lock):
        summary, released = world.signer.service.summary, world.checker.count
        recorded = world.signer.disk.snapshot()["audit-000001.jsonl"].count(b'"event":"signature"')
        assert summary.quotas.allowance("default", CALLER, rules, world.now, 100) == 100 - recorded
        assert recorded >= released
        for name, index in list(itertools.product(("first", "second"), range(3)))[:released]:
            assert summary.retries.find(CALLER.uid, name, index)
        signs_on(world, world.tokens[1:])


def test_created_key_is_known_to_every_quorum_or_can_be_created_again():
    for world in at_every_cut(keyring("5/2"), lambda world: world.signer.create("boot", world.tokens[:2])):
        if "boot" not in world.signer.service.stored.keyring.by_name:
            assert world.signer.create("boot", world.tokens[1:]).state == "done"
        public_key = world.signer.key("boot").public_key
        world.signer.boot(None)
        world.signer.recover(world.tokens[::2])
        assert list(world.signer.service.stored.keyring.by_name) in (["default", "boot"], ["boot", "default"])
        assert world.signer.key("boot").public_key == public_key


@pytest.mark.parametrize("disk", ["kept", "restored", "lost"])
@pytest.mark.parametrize("stride", [7, pytest.param(1, marks=pytest.mark.long)])
def test_reshare_can_always_be_finished(disk, stride):
    fresh = keyring("5/2", tokens=5)

    def used():
        world = fresh()
        world.backup = world.signer.disk.snapshot()
        signs_on(world, world.tokens[1:3])
        return world

    def reshare(world):
        return world.signer.reshare(2, world.tokens[:2], [world.tokens[1], *world.tokens[3:]])

    for world in at_every_cut(used, reshare, seeds=[1], stride=stride):
        assert len(world.granting_sets()) <= 1
        if disk == "lost":
            world.signer, tokens = world.rescue()
            assert world.signer.unlock(tokens, 1, lenient=True).state == "done"
            assert world.signer.sign()[0] >= 2
            continue
        if disk == "restored":
            world.signer.boot(world.backup)
        assert reshare(world).state == "done"
        assert signs_on(world, world.tokens[3:])[0][0] >= 2
        assert len(world.granting_sets()) == 1


def test_cutting_the_power_never_saves_a_pin_try():
    answers = []

    def guess(world):
        answers.clear()
        answers.append(world.tokens[0].converse().raw(m.Login("wrong")))

    for world in at_every_cut(keyring("5/2"), guess):
        assert world.tokens[0].info.tries == 4 if answers else world.tokens[0].info.tries in (4, 5)


def test_pin_is_not_compared_before_the_counter_is_durable():
    """So a right and a wrong guess look the same up to the last moment at which a cut would save the try."""
    for pin in ("1234", "wrong"):
        world = keyring("5/2")()
        world.power.fail_after(3)
        with pytest.raises(PowerCut):
            world.tokens[0].converse().raw(m.Login(pin))
        assert world.tokens[0].disk.files["flash"].data != world.tokens[0].disk.after_power_cut(0)["flash"]


def test_change_of_pin_leaves_exactly_one_pin_working():
    def change(world):
        talk = world.tokens[0].converse()
        talk.raw(m.Login("1234"))
        talk.raw(m.ChangePin("5678"))

    for world in at_every_cut(keyring("5/2"), change):
        replies = [world.tokens[0].converse().raw(m.Login(pin)) for pin in ("1234", "5678")]
        assert replies.count(m.Done()) == 1


@pytest.mark.parametrize("error", [errno.ENOSPC, errno.EIO])
def test_failed_write_or_flush_releases_nothing_and_locks(error):
    fresh = keyring("5/2")
    for cut in range(5):  # The counter's create, write, rename and flush; then the audit record.
        world = fresh()
        world.signer.unlock(world.tokens, 3)
        world.power.fail_after(cut, error)
        with pytest.raises(StorageError):
            world.signer.sign()
        with pytest.raises(Locked, match="is locked because: cannot"):
            world.signer.sign()
        assert world.checker.count == 0
        assert signs_on(world, world.tokens) == [[3], [4]]


def test_error_at_any_point_of_an_unlock_gives_no_lease():
    fresh = keyring("5/2")
    for cut in itertools.count():
        world = fresh()
        before = world.power.count
        world.power.fail_after(cut, errno.EIO)
        with contextlib.suppress(StorageError, TokenError):
            world.signer.unlock(world.tokens[:2], 2)
        if world.power.count - before <= cut:
            break
        with pytest.raises(LeafsignError):
            world.signer.sign()
    assert cut > 30
