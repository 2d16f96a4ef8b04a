"""The routes that only read, which both sockets have."""

import json
from typing import Protocol

from aiohttp import web

from leafsign_core.encodings import keys
from leafsign_core.errors import BadInput, LeafsignError
from leafsign_core.health import require_able_to_sign
from leafsignd.boundary.signing import Count, KeyFacts
from leafsignd.http import fields
from leafsignd.http.metrics import Metrics
from leafsignd.http.server import Route, plain, problem
from leafsignd.policy import Caller

_TEXT_FORMATS = {"pem": "application/x-pem-file", "c": "text/plain"}


class Source(Protocol):
    async def key(self, name: str) -> KeyFacts: ...
    async def status(self) -> str: ...
    async def counts(self) -> tuple[Count, ...]: ...


class PublicRoutes:
    def __init__(self, source: Source) -> None:
        self._source, self.metrics = source, Metrics()

    def routes(self) -> list[Route]:
        return [
            ("GET", "/v1/keys/([^/]+)/public-key", self._public_key),
            ("GET", "/v1/status", self._status),
            ("GET", "/v1/health", self._health),
            ("GET", "/metrics", self._prometheus),
        ]

    async def _public_key(self, request: web.BaseRequest, caller: Caller, name: str) -> web.Response:
        key = await self._source.key(name)
        form = fields.parameters(request, "format").get("format", key.descriptor.format)[:20].lower()
        body = keys.encode(key.public_key, form, name)
        media_type = _TEXT_FORMATS.get(form, "application/octet-stream")
        return web.Response(body=body, content_type=media_type, headers={"Leafsign-Format": form})

    async def _status(self, request: web.BaseRequest, caller: Caller) -> web.Response:
        return web.json_response(text=await self._source.status())

    async def _health(self, request: web.BaseRequest, caller: Caller) -> web.Response:
        """It is polled, so a key that cannot sign makes no record of a refusal."""
        if unknown := request.query.keys() - {"key"}:
            raise BadInput(f"unknown parameter {min(unknown)[:40]!r}", "this route takes key")
        names = [plain(name) for name in request.query.getall("key", ())]
        try:
            able = require_able_to_sign(json.loads(await self._source.status()), names)
            response = web.json_response({"healthy": True, "keys": able})
        except LeafsignError as error:
            response = problem(error, None if isinstance(error, BadInput) else 503)
        response.headers["Cache-Control"] = "no-store"
        return response

    async def _prometheus(self, request: web.BaseRequest, caller: Caller) -> web.Response:
        text = self.metrics.text(json.loads(await self._source.status()), await self._source.counts())
        return web.Response(body=text, headers={"Content-Type": "text/plain; version=0.0.4"})
