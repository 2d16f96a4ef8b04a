"""The audit log fails and is opened again while a request is under way."""

import asyncio
import errno
from concurrent.futures import Executor, Future, ThreadPoolExecutor

import pytest

from leafsign_core.errors import DaemonError
from leafsign_core.storage import StorageError
from leafsign_core.terms import Proposal
from leafsignd.boundary.signing import Message
from leafsignd.keeper.signing import PIECE, Signing
from support.world import World


class Hashers(Executor):
    """Signs at once, but answers only when told to."""

    def __init__(self):
        self.answers = []

    def submit(self, job, *arguments):
        future, result = Future(), job(*arguments)
        self.answers.append(lambda: future.set_result(result))
        return future


@pytest.mark.usefixtures("quick")
def test_signatures_whose_records_were_dropped_are_not_released():
    world, hashers = World().init(levels="10/2"), Hashers()
    signer = world.signer
    service = signer.service
    signer.unlock(world.tokens, 2 * PIECE)

    async def durable():
        service.log.flush()

    async def batch():
        messages = 2 * PIECE * [Message(bytes(32), 0)]
        order = signer.order(index=0)
        signing = asyncio.ensure_future(Signing(service, durable, hashers, None).sign(order, messages))
        await asyncio.sleep(0)
        hashers.answers[0]()
        while not service.summary.unsaved:
            await asyncio.sleep(0)
        world.power.fail_after(0, errno.EIO)
        with pytest.raises(StorageError), service.guard():
            service.log.flush()
        signer.open(Proposal("unlock"))
        hashers.answers[1]()
        return await signing

    with pytest.raises(DaemonError, match="the audit log failed meanwhile"):
        asyncio.run(batch())
    assert b'"event":"signature"' not in signer.disk.snapshot()["audit-000001.jsonl"]


@pytest.mark.usefixtures("quick")
def test_signature_whose_record_was_dropped_while_it_waited_for_the_flush_is_not_released():
    world = World().init(levels="10/2")
    signer = world.signer
    service = signer.service
    signer.unlock(world.tokens, 1)

    async def durable():
        """Another flush comes first and fails. This one then succeeds, in the reopened log."""
        world.power.fail_after(0, errno.EIO)
        with pytest.raises(StorageError), service.guard():
            service.log.flush()
        signer.open(Proposal("unlock"))
        service.log.flush()

    with ThreadPoolExecutor(1) as hashers, pytest.raises(DaemonError, match="the audit log failed meanwhile"):
        asyncio.run(Signing(service, durable, hashers, None).sign(signer.order(), [Message(bytes(32), 0)]))
    assert b'"event":"signature"' not in signer.disk.snapshot()["audit-000001.jsonl"]
