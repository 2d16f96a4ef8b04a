"""Single messages that wait at the same time go to the keeper together, and share its lanes and one flush."""

import asyncio
from functools import partial

from leafsignd.boundary.front import KeeperRequests
from leafsignd.boundary.signing import MAX_TOGETHER, Message, Order, Signed, Single

_Answer = asyncio.Future[Signed | None]


class Groups:
    """One group is under way at a time. The next one gathers meanwhile."""

    def __init__(self, keeper: KeeperRequests) -> None:
        self._keeper = keeper
        self._waiting: list[tuple[Single, _Answer]] = []
        self._under_way = False

    async def sign(self, order: Order, message: Message) -> Signed:
        answer: _Answer = asyncio.get_running_loop().create_future()
        self._waiting.append((Single(order, message), answer))
        if not self._under_way:
            self._send()
        return await answer or await self._keeper.sign(order, (message,))

    def _send(self) -> None:
        singles, answers = zip(*self._waiting[:MAX_TOGETHER], strict=True)
        del self._waiting[:MAX_TOGETHER]
        asked = asyncio.ensure_future(self._keeper.sign_together(singles))
        asked.add_done_callback(partial(self._hand_out, answers))
        self._under_way = True

    def _hand_out(
        self, answers: tuple[_Answer, ...], asked: asyncio.Future[tuple[Signed | None, ...]]
    ) -> None:
        self._under_way, error = False, asked.exception()
        for at, answer in enumerate(answers):
            if not answer.cancelled():
                answer.set_exception(error) if error else answer.set_result(asked.result()[at])
        if self._waiting:
            self._send()
