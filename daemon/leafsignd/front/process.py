"""The life of the front. It reads no client's byte until the keeper says `start`, and confines itself first."""

import asyncio
import importlib
import os
import signal
import socket
from concurrent.futures import ThreadPoolExecutor

from leafsign_core import codec
from leafsignd.boundary.front import FrontRequests, KeeperRequests
from leafsignd.boundary.link import Link
from leafsignd.config import Limits
from leafsignd.front import confinement
from leafsignd.front.batches import Batches
from leafsignd.front.signing import Signing
from leafsignd.front.uploads import Uploads
from leafsignd.http.reports import PublicRoutes
from leafsignd.http.server import Server

# What would otherwise be imported at its first use, when the front can no longer open a file.
for _module in (
    *(f"leafsign_core.encodings.{name}" for name in ("cms", "cose")),
    *(f"encodings.{name}" for name in ("ascii", "idna", "latin_1", "raw_unicode_escape", "unicode_escape")),
    *(f"encodings.utf_{name}" for name in ("8_sig", "16", "16_le", "16_be", "32", "32_le", "32_be")),
):
    importlib.import_module(_module)
codec.decode(Limits, codec.encode(Limits()))


def run(listener: socket.socket, link: int, files: int, log: int) -> None:
    # The daemon's own standard streams may be a terminal at which a PIN is typed.
    with open(os.devnull, "r+b", 0) as nothing:
        for source, target in ((nothing.fileno(), 0), (nothing.fileno(), 1), (log, 2)):
            os.dup2(source, target)
    os.close(log)
    asyncio.run(_Front(listener, socket.socket(fileno=files)).run(socket.socket(fileno=link)))


class _Front:
    _limits: Limits
    _server: Server

    def __init__(self, listener: socket.socket, files: socket.socket) -> None:
        self._listener, self._files = listener, files

    async def run(self, connection: socket.socket) -> None:
        """SIGINT and SIGHUP stay blocked: a terminal sends them to every process, and they are the keeper's."""
        self._link = Link(FrontRequests, self, KeeperRequests)
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, self._terminate)
        await self._link.open(connection)
        await self._link.ended
        os._exit(0)  # No request can be answered now, so there is nothing to wait for.

    async def start(self, limits: Limits) -> tuple[str, ...]:
        self._limits, means = limits, confinement.confine()
        keeper: KeeperRequests = self._link.other
        threads, public = ThreadPoolExecutor(64, "messages"), PublicRoutes(keeper)
        uploads = Uploads(lambda: self._limits, keeper, self._files, threads)
        signing = Signing(keeper, uploads, public.metrics, threads)
        routes = [*signing.routes(), *Batches(keeper, signing, uploads).routes(), *public.routes()]
        self._server = Server(lambda: self._limits, routes, keeper, proxied=True)
        await self._server.listen(self._listener)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGTERM])
        return means

    async def reconfigure(self, limits: Limits) -> None:
        self._limits = limits

    async def stop(self) -> None:
        await self._server.stop()

    def _terminate(self) -> None:
        self._stopping = asyncio.ensure_future(self.stop())
        self._stopping.add_done_callback(lambda _: self._link.close())
