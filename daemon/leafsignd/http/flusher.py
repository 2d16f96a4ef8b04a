"""One flush of the audit log for all the requests that are waiting."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

from leafsignd.audit import AuditLog


class Flusher:
    def __init__(self, log: AuditLog) -> None:
        self._log = log
        self._thread = ThreadPoolExecutor(1, "audit")
        self._waiting: list[asyncio.Future[None]] = []
        self._running = False

    async def durable(self) -> None:
        """Return once every record appended so far is on disk."""
        future = asyncio.get_running_loop().create_future()
        self._waiting.append(future)
        if not self._running:
            self._start()
        await future

    def _start(self) -> None:
        # Only those who wait now: a record appended later may miss this flush.
        batch, self._waiting, self._running = self._waiting, [], True
        self._thread.submit(self._flush, asyncio.get_running_loop(), batch)

    def _flush(self, loop: asyncio.AbstractEventLoop, batch: list[asyncio.Future[None]]) -> None:
        try:
            self._log.flush()
        except Exception as error:
            loop.call_soon_threadsafe(self._finish, batch, error)
        else:
            loop.call_soon_threadsafe(self._finish, batch, None)

    def _finish(self, batch: list[asyncio.Future[None]], error: Exception | None) -> None:
        self._running = False
        if self._waiting:
            self._start()
        for future in batch:
            if future.cancelled():
                continue
            if error:
                future.set_exception(error)
            else:
                future.set_result(None)
