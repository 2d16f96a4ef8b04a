"""Requests in both directions on one socket, one at a time: between the keeper and a ceremony.

Whoever asks waits, and answers the other's requests meanwhile. So each step of a ceremony sees one state of
the keeper, as if both ran on one thread.
"""

import socket
from collections.abc import Sequence
from typing import Any

from leafsign_core.admin import Failure
from leafsign_core.errors import BadInput
from leafsign_core.memory import Secret
from leafsign_core.storage import StorageError
from leafsignd.boundary import tables
from leafsignd.boundary.tables import FAILURE, LENGTH, RESULT, Gone


class Turns:
    """Answers the table `serves` from `handler`, and offers the table `asks` as `other`.

    A Secret can be an argument. The frame has only its size, and its bytes follow from one locked page
    straight into another, so neither process is left with a copy.
    """

    def __init__(self, connection: socket.socket, serves: type, asks: type) -> None:
        self._connection, self._serves, self._asks = connection, *map(tables.requests_of, (serves, asks))
        self.other = tables.stub(asks, self._ask)
        self.handler: object = None
        self._storage_error: StorageError | None = None

    def answer_for_ever(self) -> None:
        while True:
            self._answer(*self._receive())

    def _ask(self, name: str, arguments: Sequence[object]) -> object:
        plain = [len(each.view) if isinstance(each, Secret) else each for each in arguments]
        self._send(
            tables.frame(0, name, plain), *(each.view for each in arguments if isinstance(each, Secret))
        )
        try:
            while (received := self._receive())[0] not in (RESULT, FAILURE):
                self._answer(*received)
        finally:
            failed, self._storage_error = self._storage_error, None
            if failed:  # Whatever the other side made of it.
                raise failed
        if received[0] == FAILURE:
            raise tables.read(Failure, received[1]).error()
        return tables.read(self._asks[name].result, received[1])

    def _answer(self, name: str, plain: Any) -> None:
        try:
            pairs = zip(self._serves[name].parameters, plain, strict=True)
            arguments = [
                self._secret(each) if kind is Secret else tables.read(kind, each) for kind, each in pairs
            ]
        except BaseException:
            self._connection.close()  # Part of the request may be unread.
            raise
        try:
            answer = tables.frame(0, RESULT, getattr(self.handler, name)(*arguments))
        except Exception as error:
            if isinstance(error, StorageError):
                self._storage_error = error
            answer = tables.failure_frame(0, error)
        self._send(answer)

    def _secret(self, size: int) -> Secret:
        secret = Secret(size)
        self._fill(secret.view)
        return secret

    def _send(self, *parts: bytes | memoryview) -> None:
        try:
            for part in parts:
                self._connection.sendall(part, socket.MSG_NOSIGNAL)
        except OSError:
            raise self._gone() from None

    def _receive(self) -> tuple[str, object]:
        (size,) = LENGTH.unpack(self._fill(memoryview(bytearray(LENGTH.size))))
        try:
            return tables.parse(bytes(self._fill(memoryview(bytearray(size)))))[1:]
        except BadInput:
            raise self._gone() from None

    def _fill(self, buffer: memoryview) -> memoryview:
        rest = buffer
        while rest:
            try:
                count = self._connection.recv_into(rest)
            except OSError:
                count = 0
            if not count:
                raise self._gone()
            rest = rest[count:]
        return buffer

    def _gone(self) -> Gone:
        self._connection.close()
        return Gone("the ceremony's process has died", "see the daemon's log, and start the ceremony again")
