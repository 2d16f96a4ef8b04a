"""One TLS connection to a door.

TLS runs in memory, and the socket is ours. So a refusal or an alert can still be read after sending has failed.
"""

import contextlib
import select
import socket
import ssl
import time
from typing import Any

from leafsign.connection import Connection, Reply
from leafsign.streams import Upload

# To connect and shake hands. A machine that is switched off refuses nothing, and the next may be up.
CONNECT_SECONDS = 5.0
_PIECE = 256 << 10


class TlsConnection(Connection):
    def __init__(
        self, family: int, peer: Any, host: str, context: ssl.SSLContext, deadline: float | None
    ) -> None:
        soon = time.monotonic() + CONNECT_SECONDS
        super().__init__(family, min(deadline or soon, soon))
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._plain, self._cut_short = bytearray(), False
        try:
            self._tls = context.wrap_bio(self._incoming, self._outgoing, server_hostname=host)
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._socket.settimeout(self._patience())
            self._socket.connect(peer)
            self._socket.setblocking(False)
            self._notice_a_dead_machine()
            self._shake_hands()
        except BaseException:
            self.close()
            raise
        self.deadline = deadline

    def _notice_a_dead_machine(self) -> None:
        """In about 15 seconds, while a signer that is only slow keeps the connection."""
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for option, value in ((socket.TCP_KEEPIDLE, 5), (socket.TCP_KEEPINTVL, 2)):
            self._socket.setsockopt(socket.IPPROTO_TCP, option, value)
        # For probes and data alike. An upload of which the door takes nothing for so long is given up too.
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, 15_000)

    def _shake_hands(self) -> None:
        while True:
            try:
                self._tls.do_handshake()
                return super()._send(self._outgoing.read())
            except ssl.SSLWantReadError:
                super()._send(self._outgoing.read())
                self._incoming.write(super()._some(_PIECE))

    def is_reusable(self) -> bool:
        return not (self._cut_short or self._plain) and super().is_reusable()

    def exchange(self, head: bytes, body: bytes | Upload) -> Reply:
        try:
            return super().exchange(head, body)
        except TimeoutError as error:
            if error.errno:  # The kernel has given up on the peer. Our own time is not up.
                raise ConnectionResetError from None
            raise

    def _send_file(self, body: Upload) -> int:
        return 0

    def _send(self, data: bytes) -> None:
        """Stops as soon as a reply comes: the door may read no more of a request that it has refused."""
        self._cut_short = True
        for start in range(0, len(data), _PIECE):
            self._tls.write(memoryview(data)[start : start + _PIECE])
            rest = memoryview(self._outgoing.read())
            while rest:
                self._await(select.POLLIN | select.POLLOUT)
                self._take_in()
                if self._plain:
                    raise BrokenPipeError
                with contextlib.suppress(BlockingIOError):
                    rest = rest[self._socket.send(rest, socket.MSG_NOSIGNAL) :]
        self._cut_short = False

    def _some(self, most: int) -> bytes:
        while not self._plain:
            self._await(select.POLLIN)
            self._take_in()
        data = bytes(self._plain[:most])
        del self._plain[:most]
        return data

    def _take_in(self) -> None:
        """Decrypts what has arrived, without waiting."""
        try:
            data = self._socket.recv(_PIECE)
        except BlockingIOError:
            return
        if not data:
            raise ConnectionResetError
        self._incoming.write(data)
        with contextlib.suppress(ssl.SSLWantReadError):
            while chunk := self._tls.read(1 << 14):
                self._plain += chunk
            self._cut_short = True  # The door has said that it is closing.
            if not self._plain:
                raise ConnectionResetError
