"""A dishonest holder in a set of version 1, where no signature binds a share to its token."""

import contextlib
from dataclasses import replace

import pytest

from leafsign_core.custody import ShareRecord
from leafsign_core.errors import TokenError
from leafsign_core.memory import Secret
from leafsign_core.sharing import rtss
from leafsign_core.terms import NewSet, Proposal
from leafsign_token import flash
from leafsignd.ceremony.master import Master
from support.world import PIN, Token, World

pytestmark = pytest.mark.usefixtures("quick")


def of_version_1(tokens):
    """A 2-of-3 keyring as the first release would have dealt it, recovered with the last two tokens."""
    world = World(tokens).init()
    vaults = [token.flash.contents.vault for token in world.tokens[:2]]
    shares = [share for vault in vaults for share in flash.PinKey(PIN, vault.stretch).open(vault).values()]
    master = Master(Secret.of(rtss.combine(list(map(rtss.Share.parse, shares))).secret))
    share_set = master.sign(replace(world.signer.keyring.share_set, authority=b""))
    for token in world.tokens[:3]:
        change(token, share=ShareRecord(share_set, token.info.share.holder), handover=None, authority=b"")
    world.signer.boot(None)
    world.signer.recover(world.tokens[1:3])
    return world


def change(token, **fields):
    token.flash.write(replace(token.flash.contents, info=replace(token.info, **fields)))


def test_one_share_on_two_tokens_is_no_quorum():
    world = of_version_1(3)
    real, copy = world.tokens[0], Token(world)
    record = replace(real.info.share, holder=replace(real.info.share.holder, identity=copy.identity))
    seed = copy.flash.contents.identity_seed
    copy.flash.write(replace(real.flash.contents, identity_seed=seed, info=replace(real.info, share=record)))
    ceremony = world.signer.open(Proposal("unlock", signatures=1024))
    first, second = (world.signer.steps(ceremony, token, stays=True) for token in (real, copy))
    for _ in range(2):  # Both are looked at before either is on record.
        next(first), next(second)
    list(first)
    with pytest.raises(TokenError, match="not the token that was enrolled"):
        list(second)
    assert world.signer.key().floor == 0


@pytest.mark.parametrize("below_the_limit", [0, 1, 2**40])
def test_ballot_that_one_holder_promised_blocks_no_later_reshare(below_the_limit):
    world = of_version_1(5)
    (cheat, *honest), new = world.tokens[:3], world.tokens[3:]
    for number in (2**63 - 1, int(world.now) * 2**20):
        change(cheat, promised=(number - below_the_limit).to_bytes(8) + b"\xff" * 16)
        ceremony = world.signer.open(Proposal("reshare", NewSet(2, 2)))
        for token in [*new, cheat, honest[0]]:
            with contextlib.suppress(TokenError):
                world.signer.present(ceremony, token, new=token in new, only_look=token is cheat)
        world.signer.cancel()
    world.now += 1
    assert world.signer.reshare(2, honest, new).state == "done"
