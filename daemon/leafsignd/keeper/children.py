"""The keeper's ends of the front and of a ceremony. The supervisor starts both, so neither inherits a secret."""

import asyncio
import contextlib
import os
import select
import socket
import tempfile
from collections.abc import Awaitable, Callable

from leafsign_core.errors import DaemonError
from leafsignd.boundary import ceremony, front
from leafsignd.boundary.link import Link
from leafsignd.boundary.supervisor import Supervisor
from leafsignd.boundary.turns import Turns
from leafsignd.keeper.for_front import ForFront
from leafsignd.keeper.service import Service
from leafsignd.keeper.signing import Signing
from leafsignd.logs import logger

# A ceremony's step holds the keeper up. One that takes this long is taken for dead.
STEP_SECONDS = 30


class CeremonyProcess:
    def __init__(self, supervisor: Supervisor, served: ceremony.KeeperRequests) -> None:
        self._supervisor = supervisor
        (self._connection, connection), (self._bell, bell) = socket.socketpair(), socket.socketpair()
        with connection, bell:
            supervisor.start("ceremony", connection.fileno(), bell.fileno())
        self._connection.settimeout(STEP_SECONDS)
        turns = Turns(self._connection, ceremony.KeeperRequests, ceremony.CeremonyRequests)
        turns.handler = served
        self.requests: ceremony.CeremonyRequests = turns.other
        self._rung = asyncio.Event()
        asyncio.get_running_loop().add_reader(self._bell, self._hear_bell)

    async def built(self) -> None:
        await self._rung.wait()

    def stop(self) -> None:
        self._hear_bell()
        self._connection.close()
        self._supervisor.kill("ceremony")
        with self._bell:  # A process gives up its memory before its descriptors.
            hang_up = select.poll()
            hang_up.register(self._bell, select.POLLHUP)
            hang_up.poll(STEP_SECONDS * 1000)

    def _hear_bell(self) -> None:
        asyncio.get_running_loop().remove_reader(self._bell)
        self._rung.set()


class FrontProcess:
    """The front has three descriptors from the keeper: the link, one on which spool files arrive, and its log."""

    def __init__(self, service: Service, durable: Callable[[], Awaitable[None]], signing: Signing) -> None:
        self._folder = service.stored.folder.path
        self._served = served = ForFront(service, durable, signing, self._pass_file)
        self.link = Link(front.KeeperRequests, served, front.FrontRequests, wary=True)
        self.requests: front.FrontRequests = self.link.other

    async def start(self, supervisor: Supervisor) -> None:
        (ours, link), (self._files, files) = socket.socketpair(), socket.socketpair()
        self._log, log = os.pipe()
        with link, files, open(log, "wb"):
            supervisor.start("front", link.fileno(), files.fileno(), log)
        self._files.setblocking(False)
        asyncio.get_running_loop().add_reader(self._log, self._copy_log)
        self.link.ended.add_done_callback(self._clean_up)
        await self.link.open(ours)

    def _pass_file(self) -> None:
        try:
            with tempfile.TemporaryFile(dir=self._folder) as file:
                socket.send_fds(self._files, [b"f"], [file.fileno()])
        except OSError as error:
            hint = "try again shortly; if it lasts, check the daemon's disk and limits"
            raise DaemonError(f"cannot spool the message: {error.strerror}", hint, code="busy") from None

    def _copy_log(self) -> None:
        data = os.read(self._log, 4096)
        for line in data.decode(errors="replace").splitlines()[:8]:
            logger.error("front: %s", line.removeprefix("leafsignd: "))
        if not data:
            asyncio.get_running_loop().remove_reader(self._log)
            os.close(self._log)

    def _clean_up(self, ended: object) -> None:
        self._served.close()
        with contextlib.suppress(OSError):
            self._files.close()
