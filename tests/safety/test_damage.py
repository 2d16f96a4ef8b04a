"""Any byte changed, any file cut short, emptied or removed."""

import hashlib

import pytest

from leafsign_core.errors import LeafsignError
from leafsign_core.storage import Damaged, UnknownVersion
from support.world import World

pytestmark = pytest.mark.usefixtures("quick")


def damaged(data, step):
    yield None
    for at in range(0, len(data), step):
        yield data[:at]
        yield data[:at] + bytes([data[at] ^ 1 << at % 8]) + data[at + 1 :]


def used_world():
    world = World().init(levels="5/2")
    world.signer.unlock(world.tokens, 2)
    world.signer.sign()
    return world


@pytest.mark.parametrize(
    ("prefix", "step"),
    [
        ("keyring", 5),
        ("nodes-", 7),
        ("audit-", 199),
        pytest.param("keyring", 1, marks=pytest.mark.long),
        pytest.param("audit-", 23, marks=pytest.mark.long),
    ],
)
def test_damaged_state_is_repaired_or_refused_with_the_files_name(prefix, step):
    tokens, (files,) = used_world().image()
    name = next(name for name in files if name.startswith(prefix))
    for number, data in enumerate(damaged(files[name], step)):
        state = {key: value for key, value in {**files, name: data}.items() if value is not None}
        world = World(image=(tokens, [state]))
        if prefix == "keyring":
            with pytest.raises(Damaged, match=r"/state/keyring is (damaged|missing)") as refusal:
                world.signer.unlock(world.tokens)
            assert "leafsign recover" in refusal.value.hint
            assert world.signer.disk.snapshot().get(name) == data
            if number % 40:
                continue
            world.signer.recover(world.tokens[1:])
            assert world.signer.disk.snapshot().get("keyring.damaged") == data
        world.signer.unlock(world.tokens[1:], 1)
        assert world.signer.sign() == [2]
        if prefix == "nodes-":
            assert world.signer.disk.snapshot()[name] == files[name]


def resealed(data, old, new):
    head = data[:-32].replace(old, new, 1)
    assert head != data[:-32]
    return head + hashlib.sha256(head).digest()


def test_wrong_node_cache_with_a_right_checksum_is_rebuilt():
    tokens, (files,) = used_world().image()
    name = next(name for name in files if name.startswith("nodes-"))
    world = World(image=(tokens, [{**files, name: resealed(files[name], files[name][100:124], bytes(24))}]))
    world.signer.unlock(world.tokens, 1)
    assert world.signer.sign() == [2] and world.signer.disk.snapshot()[name] == files[name]


def test_counter_beyond_the_floor_is_refused_even_with_a_right_checksum():
    tokens, (files,) = used_world().image()
    world = World(image=(tokens, [{"keyring": resealed(files["keyring"], b"counter\x01", b"counter\x09")}]))
    assert "damaged" in world.signer.service.stored.damage


def test_init_is_refused_where_state_is_damaged():
    world = used_world()
    world.signer.boot(
        {name: data for name, data in world.signer.disk.snapshot().items() if name != "keyring"}
    )
    with pytest.raises(Damaged):
        world.init()


def test_unknown_versions_are_refused_untouched():
    world = used_world()
    files, flash = world.signer.disk.snapshot(), world.tokens[0].disk.snapshot()["flash"]
    for machine, later in (
        (world.signer, {**files, "keyring": resealed(files["keyring"], b"keyring 4", b"keyring 9")}),
        (world.tokens[0], {"flash": resealed(flash, b"flash 4", b"flash 9")}),
    ):
        with pytest.raises(UnknownVersion):
            machine.boot(later)
        assert machine.disk.snapshot() == later


def test_damaged_flash_is_never_taken_for_a_blank_token():
    token = used_world().tokens[0]
    for data in list(damaged(token.disk.snapshot()["flash"], 1))[1:]:
        with pytest.raises(LeafsignError, match="/token/flash is damaged"):
            token.boot({"flash": data})
        assert token.disk.snapshot() == {"flash": data}
