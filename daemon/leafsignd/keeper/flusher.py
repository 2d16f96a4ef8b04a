"""One flush of the audit log for all the requests that are waiting."""

import asyncio
import contextlib
import threading
from queue import SimpleQueue

from leafsignd.keeper.audit import AuditLog


class Flusher:
    def __init__(self, log: AuditLog) -> None:
        self._log = log
        self._waiting: SimpleQueue[asyncio.Future[None]] = SimpleQueue()
        threading.Thread(target=self._flush_for_ever, name="audit", daemon=True).start()

    async def durable(self) -> None:
        """Return once every record appended so far is on disk, unless the log is reopened meanwhile."""
        future = asyncio.get_running_loop().create_future()
        future.get_loop().call_soon(self._waiting.put, future)  # Requests under way get into the same flush.
        await future

    def _flush_for_ever(self) -> None:
        while True:
            # Only those who wait before it begins: a record appended later may miss this flush.
            batch = [self._waiting.get()]
            batch += [self._waiting.get() for _ in range(self._waiting.qsize())]
            failure = None
            try:
                self._log.flush()
            except Exception as error:
                failure = error
            with contextlib.suppress(RuntimeError):  # The loop has closed.
                batch[0].get_loop().call_soon_threadsafe(_wake, batch, failure)


def _wake(batch: list[asyncio.Future[None]], failure: Exception | None) -> None:
    for future in batch:
        if future.cancelled():
            continue
        if failure:
            future.set_exception(failure)
        else:
            future.set_result(None)
