"""The admin socket's routes. They are private to the `leafsign` command of the same release, and speak CBOR."""

import asyncio
import contextlib
import re
import time
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from aiohttp import web

from leafsign_core import audit, codec
from leafsign_core.admin import Answer, Arrival, Opening, ShareProof, View
from leafsign_core.audit_files import log_names, unread_archives
from leafsign_core.errors import BadInput, DaemonError, LeafsignError
from leafsign_core.storage import StorageError
from leafsignd.http.server import Handler, Route
from leafsignd.keeper.admin import Admin
from leafsignd.keeper.ceremonies import Ceremony
from leafsignd.keeper.search import Search
from leafsignd.keeper.service import Service
from leafsignd.keeper.threads import Threads, ended
from leafsignd.keeper.witness.fleet import Fleet
from leafsignd.logs import logger, unexpected
from leafsignd.policy import Caller

T = TypeVar("T")
_CEREMONY = "/v2/ceremonies/([0-9a-f]+)"


class AdminRoutes:
    def __init__(
        self, service: Service, threads: Sequence[Threads], search: Search, fleet: Fleet | None
    ) -> None:
        self._service, self._threads, self._search, self._fleet = service, threads, search, fleet
        self._admin = Admin(service)
        self._finishing: dict[str, asyncio.Task[None]] = {}
        self._starting, self._rested_at = asyncio.Lock(), 0.0

    def routes(self) -> list[Route]:
        routes: list[Route] = [
            ("POST", "/v1/lock", self._lock),
            ("GET", "/v1/fleet", self._signers),
            ("GET", "/v1/audit", self._audit),
            ("GET", "/v1/audit/([^/]+)/([0-9]{1,15})", self._audit_piece),
            ("GET", "/v2/signatures/((?:[0-9a-f]{64},){1,4})([0-9]{1,12})", self._signatures),
            ("POST", "/v2/sealing-keys", self._sealing_keys),
            ("GET", "/v2/ceremonies", self._recent),
            ("POST", "/v2/ceremonies", self._open),
            ("GET", _CEREMONY, self._show),
            ("DELETE", _CEREMONY, self._cancel),
            ("POST", f"{_CEREMONY}/approval", self._approve),
            ("POST", f"{_CEREMONY}/visits", self._arrive),
            ("POST", "/v2/visits/([0-9a-f]{32})", self._answer),
            ("GET", "/v2/share-set", self._current_set),
            ("POST", "/v2/share-set/proofs", self._confirm_share),
            *((method, "/v1/(?:ceremonies|share-set)", _outdated) for method in ("GET", "POST")),
        ]
        return [(method, pattern, self._guarded(handler)) for method, pattern, handler in routes]

    def _guarded(self, handler: Handler) -> Handler:
        async def guarded(*arguments: object) -> web.Response:
            with self._service.guard():
                return await handler(*arguments)

        return guarded

    async def _lock(self, request: web.BaseRequest, caller: Caller) -> web.Response:
        try:
            wasted = self._admin.lock(caller)
        finally:
            await asyncio.gather(*(each.settled() for each in self._threads))
        logger.info("locked by %s", caller.name)
        return web.json_response({"wasted": wasted})

    async def _signers(self, request: web.BaseRequest, caller: Caller) -> web.Response:
        if self._fleet is None:
            raise BadInput(
                "this daemon has no witness", "add a [witness] table to its configuration", code="no-witness"
            )
        return web.json_response(await self._fleet.signers())

    async def _audit(self, request: web.BaseRequest, caller: Caller) -> web.Response:
        """The log's files as they stand at one instant, all of it authenticated if the daemon is unlocked."""
        service, log = self._service, self._service.log
        if not log.failure:
            log.notice_changes()
            service.refusals.summarise(last_chance=True)
            log.checkpoint()
            log.flush()
        keyring, folder = service.stored.keyring, service.stored.folder
        with _only_reading():
            names = folder.names()
            sizes = {name: folder.size(name) for name in log_names(names)}
        return web.json_response(
            {
                "files": [
                    [int(own[1]), size]
                    for name, size in sizes.items()
                    if (own := audit.FILE_NAME.fullmatch(name))
                ],
                "sizes": sizes,
                "unread": unread_archives(names),
                "head": None if log.failure else log.head,
                "public_key": keyring.audit_key.hex() if keyring else "",
            }
        )

    async def _audit_piece(
        self, request: web.BaseRequest, caller: Caller, name: str, offset: str
    ) -> web.Response:
        """An earlier release's command asks by number."""
        folder = self._service.stored.folder
        name = audit.file_name(int(name)) if re.fullmatch("[0-9]{1,12}", name) else name
        if name not in log_names(folder.names()):
            raise BadInput("that audit file is gone", "try again")
        with _only_reading():
            return web.Response(body=folder.read(name, int(offset), 1 << 20))

    async def _signatures(
        self, request: web.BaseRequest, caller: Caller, digests: str, skip: str
    ) -> web.Response:
        """The next records of messages with these digests. None are left when the list is empty."""
        wanted = [bytes.fromhex(each) for each in digests.split(",") if each]
        return web.json_response(await self._search.every(wanted, int(skip), 4096))

    async def _sealing_keys(self, request: web.BaseRequest, caller: Caller) -> web.Response:
        return _reply(await self._in_turn(lambda: self._admin.sealing_keys(caller)))

    async def _recent(self, request: web.BaseRequest, caller: Caller) -> web.Response:
        return _reply(self._admin.recent(caller))

    async def _open(self, request: web.BaseRequest, caller: Caller) -> web.Response:
        opening = await _read(request, Opening)
        fleet, marks = self._fleet, None
        if fleet and opening.proposal.purpose == "unlock":
            self._service.reopen_log()
            marks = await fleet.reconcile()

        def start() -> View:
            if fleet and marks:
                fleet.before_opening(marks)
            return self._admin.open(caller, opening)

        return _reply(await self._in_turn(start))

    async def _in_turn(self, start: Callable[[], T]) -> T:
        """The keeper stands still while a process starts. So it serves others for as long before the next."""
        async with self._starting:
            await asyncio.sleep(self._rested_at - time.monotonic())
            began = time.monotonic()
            try:
                return start()
            finally:
                self._rested_at = 2 * time.monotonic() - began

    async def _show(self, request: web.BaseRequest, caller: Caller, ceremony_id: str) -> web.Response:
        """While trees are being built, this answers when they are done, or after a moment."""
        if task := self._finishing.get(ceremony_id):
            await asyncio.wait([task], timeout=0.25)
        return _reply(self._admin.show(caller, ceremony_id))

    async def _cancel(self, request: web.BaseRequest, caller: Caller, ceremony_id: str) -> web.Response:
        return _reply(self._admin.cancel(caller, ceremony_id, if_untouched="if-untouched" in request.query))

    async def _approve(self, request: web.BaseRequest, caller: Caller, ceremony_id: str) -> web.Response:
        return _reply(self._admin.approve(caller, ceremony_id, await _read(request, bytes)))

    async def _arrive(self, request: web.BaseRequest, caller: Caller, ceremony_id: str) -> web.Response:
        return _reply(self._admin.arrive(caller, ceremony_id, await _read(request, Arrival)))

    async def _answer(self, request: web.BaseRequest, caller: Caller, visit: str) -> web.Response:
        ceremony, step = self._admin.answer(caller, bytes.fromhex(visit), await _read(request, Answer))
        if ceremony.state == "building" and ceremony.id not in self._finishing:
            task = self._finishing[ceremony.id] = asyncio.create_task(self._build_and_commit(ceremony))
            task.add_done_callback(lambda _: self._finishing.pop(ceremony.id))
        return _reply(step)

    async def _current_set(self, request: web.BaseRequest, caller: Caller) -> web.Response:
        return _reply(self._admin.current_set(caller))

    async def _confirm_share(self, request: web.BaseRequest, caller: Caller) -> web.Response:
        return _reply(self._admin.confirm_share(caller, await _read(request, ShareProof)))

    async def _build_and_commit(self, ceremony: Ceremony) -> None:
        service = self._service
        try:
            with service.guard():
                if ceremony is service.ceremonies.current:
                    with service.ceremonies.asking(ceremony) as process:
                        process.build()
                    await ceremony.process.built()
                    await ended(ceremony.served.first_trees)
                    service.commit_ceremony(ceremony)
            if self._fleet:
                await self._fleet.after_ceremony()
        except Exception as error:
            failure = error if isinstance(error, LeafsignError) else unexpected(error)
            with contextlib.suppress(LeafsignError), service.guard():
                if ceremony is service.ceremonies.current:
                    service.ceremonies.end("failed", failure)
        for notice in ceremony.report.view.notices:
            logger.warning("%s", notice)
        logger.info("%s: %s", ceremony.proposal.purpose, ceremony.state)


@contextlib.contextmanager
def _only_reading() -> Iterator[None]:
    """An archived file that cannot be read is no reason to lock."""
    try:
        yield
    except StorageError as error:
        raise DaemonError(str(error), error.hint) from None


async def _outdated(request: web.BaseRequest, caller: Caller) -> web.Response:
    """An older command would send its PIN here. It is stopped before it has asked for one."""
    raise BadInput("this `leafsign` command is older than the daemon", "upgrade it to the daemon's release")


def _reply(record: object) -> web.Response:
    return web.Response(body=codec.encode(record), content_type="application/cbor")


async def _read(request: web.BaseRequest, kind: type[T]) -> T:
    try:
        async with asyncio.timeout(30):
            body = await request.clone(client_max_size=20 << 20).read()
    except (OSError, web.HTTPException):
        raise BadInput("the request is too large or too slow", "use the `leafsign` command") from None
    return codec.decode(kind, body)
