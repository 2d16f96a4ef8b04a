"""The running daemon: puts the service on its sockets, and answers signals and the clock."""

import asyncio
import contextlib
import gc
import os
import signal
import socket
import time
from concurrent.futures import ThreadPoolExecutor

from leafsign_core.errors import BadInput, LeafsignError
from leafsign_core.keyring import MAX_KEYS
from leafsign_core.link import kem
from leafsign_core.storage import Folder
from leafsignd import config, host, status
from leafsignd.http.admin import AdminRoutes
from leafsignd.http.flusher import Flusher
from leafsignd.http.metrics import Metrics
from leafsignd.http.reports import Reports
from leafsignd.http.server import Server
from leafsignd.http.signing import Signing
from leafsignd.policy import Caller
from leafsignd.service import Service, logger

GRACE_SECONDS = 3


def _yield_to_requests() -> None:
    """On Linux this lowers one thread's priority, and that of the threads that it starts."""
    with contextlib.suppress(OSError):
        os.nice(10)


class Daemon:
    def __init__(
        self, state: str, identity: kem.PrivateKey, config_path: str | None, settings: config.Config
    ) -> None:
        self._config_path = config_path
        builders = ThreadPoolExecutor(MAX_KEYS, "trees", _yield_to_requests)
        self._service = Service(Folder(os, state), identity, settings, time.time, builders)
        self._threads = ThreadPoolExecutor(64, "messages")
        self._flusher = Flusher(self._service.log)
        self._metrics = Metrics(self._service)
        self._admin = AdminRoutes(self._service, ThreadPoolExecutor(4, "ceremonies"))
        self._announced = ""

    async def run(self, signing_socket: socket.socket, admin_socket: socket.socket) -> None:
        loop, service, stop = asyncio.get_running_loop(), self._service, asyncio.Event()
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, stop.set)
        loop.add_signal_handler(signal.SIGHUP, self._reload)
        signing = Signing(service, self._flusher, self._metrics, self._threads)
        reports = Reports(service, self._metrics)
        routes = {
            signing_socket: [("POST", "/v1/keys/([^/]+)/sign", signing.handle), *reports.for_all()],
            admin_socket: [*self._admin.routes(), *reports.for_all(), *reports.for_admins()],
        }
        servers = {listener: Server(service, table, self._refused) for listener, table in routes.items()}
        # Not `create_unix_server`: from Python 3.13 it would delete a path that belongs to systemd.
        listeners = [
            await loop.create_server(each, sock=sock, backlog=1024) for sock, each in servers.items()
        ]
        gc.freeze()  # Or each full collection would stop a request to walk every imported module.
        self._report_policy()
        self._announce("READY=1\n")
        try:
            while not stop.is_set():
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(stop.wait(), 0.5)
                await self._tick()
            host.notify("STOPPING=1")
            for listener in listeners:
                listener.close()
            for server in servers.values():
                server.pre_shutdown()
            await asyncio.gather(*(server.shutdown(GRACE_SECONDS / 2) for server in servers.values()))
        finally:
            with contextlib.suppress(LeafsignError), service.guard():
                service.lock("shutdown")
            logger.info("stopped")

    async def _tick(self) -> None:
        with contextlib.suppress(LeafsignError), self._service.guard():
            self._service.tick()
            if not self._service.log.failure:
                await self._flusher.durable()
        self._admin.forget_ended()
        self._announce()

    async def _refused(self, caller: Caller, error: LeafsignError, path: str) -> None:
        self._metrics.refused(error.code)
        with contextlib.suppress(LeafsignError), self._service.guard():
            self._service.refusals.record("refusal", caller, error.code, path=path, detail=str(error)[:300])
            await self._flusher.durable()

    def _reload(self) -> None:
        try:
            settings = config.load(self._config_path)
            if self._service.config.policy.keys and not settings.policy.keys:
                raise BadInput(
                    "the file lists no keys, which would open them all", "restart if that is meant"
                )
        except BadInput as error:
            logger.error("keeping the old configuration: %s (%s)", error, error.hint)
            return
        with contextlib.suppress(LeafsignError), self._service.guard():
            self._service.reconfigure(settings)
        logger.info("configuration reloaded")
        self._report_policy()

    def _report_policy(self) -> None:
        listed, keyring = self._service.config.policy.keys, self._service.store.keyring
        if not listed:
            logger.info("no key policy: whoever can open the signing socket may sign")
        for name in listed.keys() - keyring.by_name.keys() - {"*"} if keyring else ():
            logger.warning('the policy names key "%s", which does not exist', name)

    def _announce(self, prefix: str = "") -> None:
        service = self._service
        text = status.state(service)
        if service.store.damage:
            text = f"{service.store.damage}; run `leafsign recover`"
        elif service.failure:
            text += f": {service.failure}"
        if text != self._announced:
            self._announced = text
            logger.info("%s%s", "ready, " if prefix else "", text)
            host.notify(f"{prefix}STATUS={text}")
