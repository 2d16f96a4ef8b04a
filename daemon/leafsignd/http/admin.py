"""The admin socket's routes. They are private to the `leafsign` command of the same release, and speak CBOR."""

import asyncio
import contextlib
from concurrent.futures import CancelledError, Executor
from typing import TypeVar

from aiohttp import web

from leafsign_core import codec
from leafsign_core.admin import Answer, Arrival, Opening, ShareProof
from leafsign_core.errors import BadInput, LeafsignError
from leafsignd.admin import Admin
from leafsignd.ceremonies.base import Ceremony
from leafsignd.http.server import Route, unexpected
from leafsignd.policy import Caller
from leafsignd.service import Service, logger

T = TypeVar("T")
_CEREMONY = "/v2/ceremonies/([0-9a-f]+)"


class AdminRoutes:
    def __init__(self, service: Service, threads: Executor) -> None:
        self._service, self._threads = service, threads
        self._admin = Admin(service)
        self._finishing: dict[str, asyncio.Task[None]] = {}

    def routes(self) -> list[Route]:
        return [
            ("POST", "/v1/lock", self._lock),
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

    def forget_ended(self) -> None:
        self._admin.visits.forget_ended()

    async def _lock(self, request: web.BaseRequest, caller: Caller) -> web.Response:
        wasted = self._admin.lock(caller)
        logger.info("locked by %s", caller.name)
        return web.json_response({"wasted": wasted})

    async def _recent(self, request: web.BaseRequest, caller: Caller) -> web.Response:
        return _reply(self._admin.recent(caller))

    async def _open(self, request: web.BaseRequest, caller: Caller) -> web.Response:
        return _reply(self._admin.open(caller, await _read(request, Opening)))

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
                    ceremony.prepare()
                    await asyncio.get_running_loop().run_in_executor(self._threads, _build, ceremony)
                    service.commit_ceremony(ceremony)
        except Exception as error:
            failure = error if isinstance(error, LeafsignError) else unexpected(error)
            with contextlib.suppress(LeafsignError), service.guard():
                if ceremony is service.ceremonies.current:
                    service.ceremonies.end("failed", failure)
        self.forget_ended()
        for notice in ceremony.notices:
            logger.warning("%s", notice)
        logger.info("%s: %s", ceremony.proposal.purpose, ceremony.state)


def _build(ceremony: Ceremony) -> None:
    with contextlib.suppress(CancelledError):  # Raised only in a ceremony that has ended.
        ceremony.build()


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
