"""The routes that only read."""

from aiohttp import web

from leafsign_core import audit
from leafsign_core.encodings import keys
from leafsign_core.errors import BadInput
from leafsignd import status
from leafsignd.http.metrics import Metrics
from leafsignd.http.server import Route
from leafsignd.policy import Caller
from leafsignd.service import Service

_TEXT_FORMATS = {"pem": "application/x-pem-file", "c": "text/plain"}


class Reports:
    def __init__(self, service: Service, metrics: Metrics) -> None:
        self._service, self._metrics = service, metrics

    def for_all(self) -> list[Route]:
        return [
            ("GET", "/v1/keys/([^/]+)/public-key", self._public_key),
            ("GET", "/v1/status", self._status),
            ("GET", "/metrics", self._prometheus),
        ]

    def for_admins(self) -> list[Route]:
        return [
            ("GET", "/v1/audit", self._audit),
            ("GET", "/v1/audit/([0-9]{1,12})/([0-9]{1,15})", self._audit_piece),
        ]

    async def _public_key(self, request: web.BaseRequest, caller: Caller, name: str) -> web.Response:
        key = self._service.store.require().named(name)
        form = request.query.get("format", key.descriptor.format)[:20].lower()
        body = keys.encode(key.public_key, form, name)
        media_type = _TEXT_FORMATS.get(form, "application/octet-stream")
        return web.Response(body=body, content_type=media_type, headers={"Leafsign-Format": form})

    async def _status(self, request: web.BaseRequest, caller: Caller) -> web.Response:
        return web.json_response(status.status(self._service))

    async def _prometheus(self, request: web.BaseRequest, caller: Caller) -> web.Response:
        return web.Response(body=self._metrics.text(), headers={"Content-Type": "text/plain; version=0.0.4"})

    async def _audit(self, request: web.BaseRequest, caller: Caller) -> web.Response:
        """The log's files as they stand at one instant, all of it authenticated if the daemon is unlocked."""
        service, log = self._service, self._service.log
        if not log.failure:
            service.refusals.summarise(last_chance=True)
            log.checkpoint()
            log.flush()
        keyring, folder = service.store.keyring, service.store.folder
        return web.json_response(
            {
                "files": [[number, folder.size(audit.file_name(number))] for number in log.files()],
                "head": None if log.failure else log.head,
                "public_key": keyring.audit_key.hex() if keyring else "",
            }
        )

    async def _audit_piece(
        self, request: web.BaseRequest, caller: Caller, number: str, offset: str
    ) -> web.Response:
        if int(number) not in self._service.log.files():
            raise BadInput("that audit file is gone", "try again")
        return web.Response(
            body=self._service.store.folder.read(audit.file_name(int(number)), int(offset), 1 << 20)
        )
