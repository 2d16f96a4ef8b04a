"""Requests in both directions on one socket, many at a time: the link between the front and the keeper."""

import asyncio
import itertools
import socket
from collections.abc import Awaitable, Sequence
from types import CoroutineType
from typing import Any, cast

from leafsign_core import codec
from leafsign_core.admin import Failure
from leafsign_core.errors import DaemonError, LeafsignError
from leafsignd.boundary import tables
from leafsignd.boundary.tables import FAILURE, LENGTH, RESULT, Gone

MAX_FRAME = 32 << 20
# What requests that are under way may hold. Each counts as its size, and at least MIN_COST.
MAX_HELD = 256 << 20
MIN_COST = 16 << 10


class Link(asyncio.BufferedProtocol):
    """Answers the table `serves` from `handler`, and offers the table `asks` as `other`.

    A method of the handler that never waits need not be a coroutine. Anything that is neither a request in the
    table nor an awaited answer ends the link.
    """

    def __init__(self, serves: type, handler: object, asks: type, *, wary: bool = False) -> None:
        """A `wary` end reads no more while its answers are not being read. Only one end may be."""
        self._serves, self._handler, self._wary = tables.requests_of(serves), handler, wary
        self._asks, self.other = tables.requests_of(asks), tables.stub(asks, self._ask)
        self._loop = asyncio.get_running_loop()
        self._piece, self._received = memoryview(bytearray(256 << 10)), bytearray()
        self._numbers = itertools.count()
        self._awaited: dict[int, tuple[Any, asyncio.Future[object]]] = {}
        self._answering: dict[int, asyncio.Task[None]] = {}
        self._held = 0
        self.ended: asyncio.Future[None] = self._loop.create_future()

    async def open(self, connection: socket.socket) -> None:
        await self._loop.create_connection(lambda: self, sock=connection)

    def close(self) -> None:
        self._transport.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._transport.set_write_buffer_limits(MAX_FRAME)

    def connection_lost(self, exc: Exception | None) -> None:
        self.ended.set_result(None)
        for _, future in self._awaited.values():
            if not future.done():
                future.set_exception(_gone())

    def pause_writing(self) -> None:
        if self._wary:
            self._transport.pause_reading()

    def resume_writing(self) -> None:
        self._transport.resume_reading()

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._piece

    def buffer_updated(self, nbytes: int) -> None:
        received = self._received
        received += self._piece[:nbytes]
        try:
            while len(received) >= LENGTH.size:
                end = LENGTH.size + LENGTH.unpack_from(received)[0]
                codec.ensure(end <= MAX_FRAME, "size of a frame")
                if len(received) < end:
                    break
                body = bytes(received[LENGTH.size : end])
                del received[:end]
                self._take(*tables.parse(body), max(end, MIN_COST))
        except (LeafsignError, KeyError):
            self.close()

    def _take(self, number: int, name: str, value: object, cost: int) -> None:
        if name in (RESULT, FAILURE):
            kind, future = self._awaited[number]
            outcome = tables.read(kind if name == RESULT else Failure, value)
            del self._awaited[number]
            if not future.cancelled():
                future.set_result(outcome) if name == RESULT else future.set_exception(outcome.error())
            return
        request = self._serves[name]
        codec.ensure(number not in self._answering, "number of a request")
        if self._held + cost > MAX_HELD:
            busy = DaemonError("too many requests are under way", "try again shortly", code="busy")
            return self._send(tables.failure_frame(number, busy))
        try:
            outcome = getattr(self._handler, name)(*request.arguments(value))
            if not isinstance(outcome, CoroutineType):
                return self._send(tables.frame(number, RESULT, outcome))
        except Exception as error:
            return self._send(tables.failure_frame(number, error))
        self._held += cost
        self._answering[number] = self._loop.create_task(self._answer(number, outcome, cost))

    async def _answer(self, number: int, outcome: Awaitable[object], cost: int) -> None:
        """It runs to its end even if the link does not: a signature that was made still gets its record."""
        try:
            answer = tables.frame(number, RESULT, await outcome)
        except Exception as error:
            answer = tables.failure_frame(number, error)
        self._held -= cost
        del self._answering[number]
        self._send(answer)

    def _ask(self, name: str, arguments: Sequence[object]) -> asyncio.Future[object]:
        number, future = next(self._numbers), self._loop.create_future()
        if self._transport.is_closing():
            future.set_exception(_gone())
        else:
            self._transport.write(tables.frame(number, name, arguments))
            self._awaited[number] = (self._asks[name].result, future)
        return future

    def _send(self, data: bytes) -> None:
        if not self._transport.is_closing():
            self._transport.write(data)


def _gone() -> Gone:
    return Gone("one of the daemon's processes has ended", "try again, and see its log", code="busy")
