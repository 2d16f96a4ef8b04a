"""A packet too long for one frame goes in pages, each of which the other side asks for."""

from collections.abc import Callable

from leafsign_core.errors import TokenError
from leafsign_core.link.channel import LOST

PAGE = 8000  # With a frame's header, CRC and stuffing, this stays under 8 KiB.
MORE, END, NEXT = b"M", b"E", b"N"
MAX_REPLY = 4 << 20


def split(packet: bytes) -> list[bytes]:
    if len(packet) <= PAGE:
        return [packet]
    *first, last = (packet[at : at + PAGE] for at in range(0, len(packet), PAGE))
    return [*(MORE + page for page in first), END + last]


def exchange(send: Callable[[bytes], bytes], packet: bytes) -> bytes:
    """The host's side: a whole packet there, and a whole packet back."""
    *first, last = split(packet)
    if any(send(page) != NEXT for page in first):
        return LOST
    reply, page = b"", send(last)
    while page[:1] == MORE:
        if len(page) != 1 + PAGE or len(reply) > MAX_REPLY:
            raise TokenError("the token's answer has no end", "check the port, or use another token")
        reply, page = reply + page[1:], send(NEXT)
    return reply + page[1:] if page[:1] == END else page


class Pager:
    """The token's side. `answer` sees whole packets, of at most `limit` bytes."""

    def __init__(self, answer: Callable[[bytes], bytes], limit: int) -> None:
        self._answer, self._limit = answer, limit
        self._received = b""
        self._unsent: list[bytes] = []

    def answer(self, page: bytes) -> bytes:
        if page == NEXT:
            return self._unsent.pop(0) if self._unsent else LOST
        packet = self._received + page[1:] if page[:1] in (MORE, END) else page
        self._received, self._unsent = b"", []
        if len(packet) > self._limit:
            return LOST
        if page[:1] == MORE:
            self._received = packet
            return NEXT
        first, *self._unsent = split(self._answer(packet))
        return first
