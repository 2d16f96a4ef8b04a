"""The admin socket's ceremony routes. They are private to the `leafsign` command of the same release.

The command relays packets between a token and this end of the encrypted channel, and sees no share.
"""

import asyncio
import contextlib
import json
import os
from concurrent.futures import CancelledError, Executor
from dataclasses import dataclass, field
from typing import TypeVar

from aiohttp import web

from leafsign_core import codec
from leafsign_core.errors import BadInput, LeafsignError, TokenError
from leafsign_core.link import messages as m
from leafsign_core.link.channel import Host
from leafsign_core.terms import Terms
from leafsignd.ceremonies.visits import AskPin, Visitor
from leafsignd.desk import Sitting, Visit
from leafsignd.http.server import Route, problem_fields, unexpected
from leafsignd.policy import Caller
from leafsignd.service import Service, logger

T = TypeVar("T")
MAX_VISITS = 64


@dataclass(frozen=True)
class _Opening:
    terms: Terms
    backup: tuple[str, ...] = field(repr=False)


@dataclass(frozen=True)
class _Arrival:
    offer: str
    new: bool | None
    label: str | None
    accept_skip: bool


@dataclass(frozen=True)
class _Answer:
    packet: str | None
    pin: str | None = field(repr=False)


@dataclass
class _Relay:
    sitting: Sitting
    caller: Caller
    arrival: _Arrival
    host: Host
    visit: Visit | None = None
    wants_pin: bool = False


class Admin:
    def __init__(self, service: Service, threads: Executor) -> None:
        self._service, self._desk, self._threads = service, service.desk, threads
        self._relays: dict[str, _Relay] = {}
        self._finishing: dict[str, asyncio.Task[None]] = {}

    def routes(self) -> list[Route]:
        return [
            ("POST", "/v1/lock", self._lock),
            ("GET", "/v1/ceremonies", self._list),
            ("POST", "/v1/ceremonies", self._open),
            ("GET", "/v1/ceremonies/([0-9a-f]+)", self._show),
            ("DELETE", "/v1/ceremonies/([0-9a-f]+)", self._cancel),
            ("POST", "/v1/ceremonies/([0-9a-f]+)/visits", self._arrive),
            ("POST", "/v1/visits/([0-9a-f]+)", self._step),
        ]

    def forget_ended(self) -> None:
        """A visit that was left halfway may refer to a PIN or a share."""
        self._relays = {name: each for name, each in self._relays.items() if not each.sitting.ceremony.closed}

    async def _lock(self, request: web.BaseRequest, caller: Caller) -> web.Response:
        self._service.lock("asked", caller)
        self.forget_ended()
        logger.info("locked by %s", caller.name)
        return web.json_response({})

    async def _list(self, request: web.BaseRequest, caller: Caller) -> web.Response:
        self._desk.expire()
        return web.json_response([_view(sitting) for sitting in self._desk.recent])

    async def _open(self, request: web.BaseRequest, caller: Caller) -> web.Response:
        opening = await _read(request, _Opening)
        self._desk.expire()
        before = self._desk.current
        sitting = self._service.open_ceremony(
            opening.terms, caller, [_unhex(each) for each in opening.backup]
        )
        return web.json_response({**_view(sitting), "opened_now": sitting is not before})

    async def _show(self, request: web.BaseRequest, caller: Caller, ceremony_id: str) -> web.Response:
        """While trees are being built, this answers when they are done, or after a moment."""
        if task := self._finishing.get(ceremony_id):
            await asyncio.wait([task], timeout=0.25)
        return web.json_response(_view(self._desk.find(ceremony_id)))

    async def _cancel(self, request: web.BaseRequest, caller: Caller, ceremony_id: str) -> web.Response:
        sitting = self._desk.find(ceremony_id)
        if sitting is self._desk.current and not ("if-untouched" in request.query and sitting.touched):
            self._desk.end("cancelled", caller=caller.record())
            self.forget_ended()
        return web.json_response(_view(sitting))

    async def _arrive(self, request: web.BaseRequest, caller: Caller, ceremony_id: str) -> web.Response:
        arrival = await _read(request, _Arrival)
        relay = _Relay(self._desk.find(ceremony_id), caller, arrival, Host(_unhex(arrival.offer)))
        name = os.urandom(16).hex()
        self._relays = dict([*self._relays.items(), (name, relay)][-MAX_VISITS:])
        return web.json_response({"visit": name, "packet": relay.host.keys.hex()})

    async def _step(self, request: web.BaseRequest, caller: Caller, name: str) -> web.Response:
        answer = await _read(request, _Answer)
        self._desk.expire()
        relay = self._relays.pop(name, None)  # It is put back only if this step succeeds and is not the last.
        if relay is None:
            raise TokenError("this visit has lapsed", "present the token again", code="present-again")
        sitting = relay.sitting
        try:
            visit, step = self._advance(relay, answer)
        except TokenError as error:
            if relay.visit is None:
                raise
            self._desk.record_visit(sitting, relay.visit.token, relay.caller, f"refused: {error}")
            token = str(relay.visit.token)
            raise TokenError(
                f"{token}: {error}" if token not in str(error) else str(error), error.hint, code=error.code
            ) from None
        token_facts = {"token": str(visit.token), "identity": visit.token.identity.hex()}
        if isinstance(step, str):
            self._desk.record_visit(sitting, visit.token, relay.caller, step)
            if sitting.state == "open" and not sitting.ceremony.missing():
                self._finish(sitting)
            return web.json_response({**token_facts, "outcome": step, "ceremony": _view(sitting)})
        self._relays[name], relay.wants_pin = relay, isinstance(step, AskPin)
        if isinstance(step, AskPin):
            pin = {"label": step.label, "new": step.new, "tries": visit.token.info.tries}
            return web.json_response({**token_facts, "pin": pin, "ceremony": _view(sitting)})
        return web.json_response({"visit": name, "packet": relay.host.seal(step).hex()})

    def _advance(self, relay: _Relay, answer: _Answer) -> tuple[Visit, m.Request | AskPin | str]:
        if relay.visit and relay.wants_pin:
            return relay.visit, relay.visit.advance(answer.pin or "")
        reply = relay.host.open(_unhex(answer.packet or ""))
        if relay.visit:
            return relay.visit, relay.visit.advance(reply)
        assert isinstance(reply, m.Info)
        choices = relay.arrival
        token = Visitor(relay.host.identity, reply, choices.new, choices.label, choices.accept_skip)
        relay.visit = Visit(relay.sitting, token)
        return relay.visit, relay.visit.advance()

    def _finish(self, sitting: Sitting) -> None:
        sitting.state = "building"
        task = self._finishing[sitting.id] = asyncio.create_task(self._build_and_commit(sitting))
        task.add_done_callback(lambda _: self._finishing.pop(sitting.id))

    async def _build_and_commit(self, sitting: Sitting) -> None:
        service = self._service
        try:
            with service.guard():
                if sitting is self._desk.current:
                    sitting.ceremony.prepare()
                    await asyncio.get_running_loop().run_in_executor(self._threads, _build, sitting)
                    service.commit_ceremony(sitting)
        except Exception as error:
            failure = error if isinstance(error, LeafsignError) else unexpected(error)
            with contextlib.suppress(LeafsignError), service.guard():
                if sitting is self._desk.current:
                    self._desk.end("failed", failure)
        for notice in sitting.ceremony.notices:
            logger.warning("%s", notice)
        logger.info("%s: %s", sitting.ceremony.terms.purpose, sitting.state)


def _build(sitting: Sitting) -> None:
    with contextlib.suppress(CancelledError):  # Raised only in a ceremony that has ended.
        sitting.ceremony.build()


def _view(sitting: Sitting) -> dict[str, object]:
    return {**sitting.view(), "error": sitting.error and problem_fields(sitting.error)}


async def _read(request: web.BaseRequest, kind: type[T]) -> T:
    try:
        async with asyncio.timeout(30):
            body = await request.clone(client_max_size=40 << 20).read()
        return codec.build(kind, json.loads(body))
    except (ValueError, RecursionError, OSError, web.HTTPException):
        raise BadInput(
            "the request is not the JSON that this route takes", "use the `leafsign` command"
        ) from None


def _unhex(text: str) -> bytes:
    try:
        return bytes.fromhex(text)
    except ValueError:
        raise BadInput("invalid hexadecimal field", "use the `leafsign` command") from None
