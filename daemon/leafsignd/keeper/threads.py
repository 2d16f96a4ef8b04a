"""Threads that work on secrets. A lock is complete only when they have let go of theirs."""

import asyncio
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")


class Threads(ThreadPoolExecutor):
    def __init__(self, most: int, name: str, prepare: Callable[[], None] | None = None) -> None:
        super().__init__(most, name, prepare)
        self._under_way: set[Future[Any]] = set()

    def submit(self, job: Callable[..., T], /, *arguments: Any, **options: Any) -> Future[T]:
        future = super().submit(job, *arguments, **options)
        self._under_way.add(future)
        future.add_done_callback(self._under_way.discard)
        return future

    async def settled(self) -> None:
        """Wait for the jobs that are under way now."""
        await ended(list(self._under_way))


async def ended(futures: list[Future[Any]]) -> None:
    """Wait for them, however they end. They go on if the wait is cancelled."""
    await asyncio.shield(asyncio.gather(*map(asyncio.wrap_future, futures), return_exceptions=True))
