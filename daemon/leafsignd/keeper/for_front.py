"""Answers the front's requests. `boundary/front.py` says what each is for. Nothing here trusts their order."""

import asyncio
import itertools
import json
from collections.abc import Awaitable, Callable

from leafsign_core.errors import BadInput, DaemonError
from leafsignd.boundary.signing import Begun, Count, KeyFacts, Message, Order, Refusal, Signed, Single
from leafsignd.keeper import status
from leafsignd.keeper.service import Service
from leafsignd.keeper.signing import Large, Signing
from leafsignd.policy import Caller


class Reports:
    """The requests that the admin socket's routes make too."""

    def __init__(self, service: Service, durable: Callable[[], Awaitable[None]]) -> None:
        self._service, self._durable = service, durable

    async def refused(self, caller: Caller, refusal: Refusal) -> None:
        service = self._service
        code = service.refusals.known(refusal.code)
        service.counts["refusals", code] += 1
        with service.guard():
            caller = service.config.policy.vouched(caller)
            service.refusals.record("refusal", caller, code, path=refusal.path, detail=refusal.detail)
            await self._durable()

    async def key(self, name: str) -> KeyFacts:
        key = self._service.stored.require().named(name)
        return KeyFacts(key.descriptor, key.public_key)

    async def status(self) -> str:
        return json.dumps(status.status(self._service))

    async def counts(self) -> tuple[Count, ...]:
        return tuple(Count(*name, value) for name, value in self._service.counts.items())


class ForFront(Reports):
    """One for each front. Its tickets end with it."""

    def __init__(
        self,
        service: Service,
        durable: Callable[[], Awaitable[None]],
        signing: Signing,
        pass_file: Callable[[], None],
    ) -> None:
        super().__init__(service, durable)
        self._signing, self._pass_file = signing, pass_file
        self._numbers = itertools.count()
        self._tickets: dict[int, Large] = {}
        self._beginning: set[asyncio.Task[object]] = set()
        self._closed = False

    async def admit(
        self, caller: Caller, name: str, request_id: str | None, index: int, reuse: bool
    ) -> KeyFacts:
        key, largest = await self._signing.admit(caller, name, request_id, index, reuse=reuse)
        return KeyFacts(key.descriptor, key.public_key, largest, bool(self._service.config.witness))

    async def spool(self) -> None:
        self._pass_file()

    async def sign(self, order: Order, messages: tuple[Message, ...]) -> Signed:
        with self._service.guard():
            return await self._signing.sign(order, messages)

    def sign_together(self, singles: tuple[Single, ...]) -> list[Signed | None]:
        with self._service.guard():
            return self._signing.sign_together(singles)

    async def recall(self, order: Order, message: Message) -> Signed | None:
        with self._service.guard():
            return await self._signing.recall(order, message)

    async def begin(self, order: Order, size: int, file: str | None) -> Begun:
        task, most = asyncio.current_task(), self._service.config.limits.max_connections
        if task is None or self._closed or len(self._tickets) + len(self._beginning) >= most:
            raise DaemonError("too many large messages are under way", "try again shortly", code="busy")
        self._beginning.add(task)
        try:
            with self._service.guard():
                large = await self._signing.begin(order, size, file)
        finally:
            self._beginning.remove(task)
        self._tickets[ticket := next(self._numbers)] = large
        leaves = large.leaves
        return Begun(ticket, leaves.I, leaves.first, leaves.Cs[0]) if leaves else Begun(ticket)

    async def finish(self, ticket: int, sha256: bytes, Q: bytes) -> Signed:
        large = self._tickets.pop(ticket, None)
        if large is None:
            raise BadInput("there is no such ticket")
        with self._service.guard():
            return await self._signing.finish(large, sha256, Q)

    async def abandon(self, ticket: int) -> None:
        if large := self._tickets.pop(ticket, None):
            self._signing.abandon(large)

    def close(self) -> None:
        self._closed = True
        for task in self._beginning:  # They have no leaf yet, and nobody is left to use one.
            task.cancel()
        while self._tickets:
            self._signing.abandon(self._tickets.popitem()[1])
