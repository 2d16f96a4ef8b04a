"""The running keeper: puts the service on the admin socket, keeps a front going, and answers signals and the clock."""

import asyncio
import contextlib
import gc
import os
import signal
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from leafsign_core.errors import BadInput, LeafsignError
from leafsign_core.keyring import MAX_KEYS
from leafsign_core.memory import Secret
from leafsign_core.storage import Folder
from leafsignd import host
from leafsignd.boundary.supervisor import Supervisor
from leafsignd.boundary.tables import Gone
from leafsignd.config import ConfigFile
from leafsignd.http.reports import PublicRoutes
from leafsignd.http.server import GRACE_SECONDS, Server
from leafsignd.keeper import identity, status
from leafsignd.keeper.admin_routes import AdminRoutes
from leafsignd.keeper.children import CeremonyProcess, FrontProcess
from leafsignd.keeper.flusher import Flusher
from leafsignd.keeper.for_front import Reports
from leafsignd.keeper.search import Search
from leafsignd.keeper.service import Service
from leafsignd.keeper.signing import Signing
from leafsignd.keeper.threads import Threads
from leafsignd.keeper.witness.fleet import Fleet
from leafsignd.keeper.witness.signing import WitnessedSigning
from leafsignd.logs import logger

FRONT_PAUSE_SECONDS = 0.25  # The least time between two fronts' starts.


class Keeper:
    def __init__(
        self,
        supervisor: Supervisor,
        state: str,
        identity_path: str | None,
        settings: ConfigFile,
        problem: str,
    ) -> None:
        """`problem` says how the keeper before this one ended."""
        Secret(1)  # Find out now, not in the middle of a ceremony, if memory cannot be locked.
        self._supervisor, self._config_path = supervisor, settings.path
        self._threads = (
            Threads(2 * MAX_KEYS, "trees", host.lower_priority),
            Threads(len(os.sched_getaffinity(0)), "signing"),
        )
        self._service = service = Service(
            Folder(os, state),
            identity.load(*identity.place(state, identity_path)),
            settings.config(),
            time.time,
            self._threads[0],
            partial(CeremonyProcess, supervisor),
        )
        service.failure = problem
        self._durable = Flusher(service.log).durable
        self._search = Search(service.stored.folder)
        witness, hashers = service.config.witness, self._threads[1]
        self._fleet = Fleet(service, witness, ThreadPoolExecutor(1, "witness")) if witness else None
        witnessed = WitnessedSigning(service, self._fleet, hashers, self._search) if self._fleet else None
        self._signing = Signing(service, self._durable, hashers, self._search, witnessed)
        self._front: FrontProcess | None = None
        self._announced = ""

    async def run(self, admin_socket: socket.socket) -> None:
        loop, service, stop = asyncio.get_running_loop(), self._service, asyncio.Event()
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, stop.set)
        loop.add_signal_handler(signal.SIGHUP, lambda: loop.create_task(self._reload()))
        if self._fleet:
            self._fleet.start()
        await self._start_front()
        reports = Reports(service, self._durable)
        routes = [
            *AdminRoutes(service, self._threads, self._search, self._fleet).routes(),
            *PublicRoutes(reports).routes(),
        ]
        server = Server(lambda: service.config.limits, routes, reports)
        await server.listen(admin_socket)
        gc.freeze()  # Or each full collection would stop a request to walk every imported module.
        self._report_policy()
        self._announce("READY=1\n")
        signal.pthread_sigmask(signal.SIG_SETMASK, ())
        replacing = loop.create_task(self._replace_dead_fronts())
        try:
            while not stop.is_set():
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(stop.wait(), 0.5)
                await self._tick()
            self._supervisor.notify("STOPPING=1")
            replacing.cancel()
            await asyncio.gather(server.stop(), self._stop_front())
        finally:
            with contextlib.suppress(LeafsignError), service.guard():
                service.lock("shutdown")
            if self._fleet:
                await self._fleet.stop()
            logger.info("stopped")

    async def _start_front(self) -> None:
        service, front = self._service, FrontProcess(self._service, self._durable, self._signing)
        await front.start(self._supervisor)
        self._front = front
        try:
            said = await front.requests.start(service.config.limits)
        except Gone:  # It will be replaced.
            return
        except LeafsignError:
            front.link.close()
            raise
        is_first = service.confinement is None
        service.confinement = tuple(name for name in status.MEANS if name in said)
        for warning in status.confinement_warnings(service) if is_first else ():
            logger.warning("%s", warning)

    async def _replace_dead_fronts(self) -> None:
        while self._front:
            await asyncio.sleep(FRONT_PAUSE_SECONDS)
            await asyncio.shield(self._front.link.ended)
            logger.error("the front has ended; starting another")
            with contextlib.suppress(OSError, LeafsignError):  # Out of descriptors, say. It is tried again.
                await self._start_front()

    async def _stop_front(self) -> None:
        with contextlib.suppress(LeafsignError, TimeoutError):
            if self._front:
                await asyncio.wait_for(self._front.requests.stop(), GRACE_SECONDS + 1)

    async def _tick(self) -> None:
        with contextlib.suppress(LeafsignError), self._service.guard():
            self._service.tick()
            if not self._service.log.failure:
                await self._durable()
                self._search.keep_up(self._service.log.newest_file)
        self._announce()

    async def _reload(self) -> None:
        try:
            file = ConfigFile.read(self._config_path)
            settings = file.config()
            if self._service.config.policy.keys and not settings.policy.keys:
                raise BadInput(
                    "the file lists no keys, which would open them all", "restart if that is meant"
                )
            if settings.witness != self._service.config.witness:
                raise BadInput("a reload cannot change the [witness] table", "restart if that is meant")
            self._supervisor.remember(file.data)
        except BadInput as error:
            logger.error("keeping the old configuration: %s (%s)", error, error.hint)
            return
        except OSError as error:
            logger.error("keeping the old configuration: %s (reload again)", error.strerror)
            return
        with contextlib.suppress(LeafsignError), self._service.guard():
            self._service.reconfigure(settings)
        with contextlib.suppress(LeafsignError):  # The next front gets them at its start.
            if self._front:
                await self._front.requests.reconfigure(settings.limits)
        logger.info("configuration reloaded")
        self._report_policy()

    def _report_policy(self) -> None:
        listed, keyring = self._service.config.policy.keys, self._service.stored.keyring
        if not listed:
            logger.info("no key policy: whoever can open the signing socket may sign")
        for name in listed.keys() - keyring.by_name.keys() - {"*"} if keyring else ():
            logger.warning('the policy names key "%s", which does not exist', name)

    def _announce(self, prefix: str = "") -> None:
        service = self._service
        text = status.state(service)
        if service.stored.damage:
            text = f"{service.stored.damage}; run `leafsign recover`"
        elif service.failure:
            text += f": {service.failure}"
        if service.witness_problem():
            text += "; the witness is unavailable"
        if text != self._announced:
            self._announced = text
            logger.info("%s%s", "ready, " if prefix else "", text)
            self._supervisor.notify(f"{prefix}STATUS={text}")
