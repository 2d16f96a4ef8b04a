"""With real processes: an imported key survives what any key does, and its secret stays where it should."""

import hashlib

from custody.steps import RESHARE, export, lose_disk, restore
from importing.old_tools import sample, signed_by
from support.memory import memory
from support.release import History, MixedSite, released_keyring
from support.secrets import found_in

PRIVATE, PUBLIC = sample("hash-sigs-two-levels")
IMPORT = ["key", "import", "rom", "--private-key", PRIVATE, "--public-key", PUBLIC]


def holders_of(site, secrets):
    files = [*site.state.iterdir(), *site.folder.glob("*.flash"), *site.folder.glob("*.log")]
    places = {path.name: path.read_bytes() for path in files}
    places |= {role: memory(pid) for role, pid in site.processes().items()}
    return sorted(place for place, data in places.items() if found_in(data, secrets))


def test_it_survives_a_lost_disk_a_reshare_and_a_restore_and_is_never_stored_bare(site):
    history = History(PUBLIC.read_bytes(), signed_by("hash-sigs-two-levels"))
    secrets = {"SEED": PRIVATE.read_bytes()[16:48]}

    def next_leaf(*tokens):
        site.unlock(1, tokens, keys=("rom",))
        return history.sign(site, "rom")

    said = site.init("5/2").run(*IMPORT, *site.tokens(0)).stderr
    assert hashlib.sha256(history.public_key).hexdigest() in said and "leaf 2 of 32" in " ".join(said.split())
    assert holders_of(site, secrets) == ["ceremony"]
    site.run("join", *site.tokens(1))
    assert "destroy every copy" in " ".join(site.run("join", *site.tokens(0)).stdout.split())
    assert holders_of(site, secrets) == []
    lose_disk(site).run("recover", *site.tokens(2, 1))
    assert next_leaf(2, 0) == 2
    assert holders_of(site, secrets) == ["keeper"]
    site.run(*RESHARE, *site.tokens(0, 1, new=(3, 4, 5)))
    lose_disk(site).run("recover", *site.tokens(3, 4))
    assert next_leaf(4, 5) == 3
    files = export(site, 3, 4)
    lose_disk(site).run(*restore(files, default=1, rom=3), *site.tokens(new=(6, 7, 8)), status=2)
    site.run(*restore(files, default=1, rom=4), *site.tokens(new=(6, 7, 8)))
    assert holders_of(site, secrets) == []
    assert next_leaf(6, 8) == 4
    site.run("audit", "verify")


def test_released_token_is_named_as_too_old_and_works_once_it_is_upgraded():
    with MixedSite(old=False) as site:
        folder, history = released_keyring()
        site.load(folder).start().rack.upgrade(0)
        assert "too old for the imported key" in site.run(*IMPORT, *site.tokens(0, 1), status=None).stderr
        site.run("cancel", status=None)
        site.rack.upgrade(1)
        site.run(*IMPORT, *site.tokens(0, 1))
        site.unlock(1, (2, 0), keys=("default",))
        assert history.copy().sign(site) == 2
        site.rack.upgrade(2)
        site.unlock(1, (2, 0), keys=("rom",))
        assert History(PUBLIC.read_bytes()).sign(site, "rom") == 2
