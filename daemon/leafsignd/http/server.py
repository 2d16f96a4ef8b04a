"""HTTP on a Unix socket: who is calling, the limits on connections, and errors as problem documents."""

import asyncio
import errno
import json
import re
import socket
import struct
import traceback
from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, cast

from aiohttp import web

from leafsign_core.errors import BadInput, DaemonError, LeafsignError
from leafsignd.policy import Caller
from leafsignd.service import Service, logger

Handler = Callable[..., Awaitable[web.Response]]
Route = tuple[str, str, Handler]
OnRefusal = Callable[[Caller, LeafsignError, str], Awaitable[None]]

_SO_PEERGROUPS = 59
_HTTP_STATUS = {
    "unknown-key": 404,
    "no-route": 404,
    "wrong-method": 405,
    "too-slow": 408,
    "request-id-reused": 422,
    "too-large": 413,
}


def problem_fields(error: LeafsignError) -> dict[str, object]:
    """RFC 9457. `code` is stable; `exit_status` is the command line's."""
    return {
        "type": f"urn:leafsign:{error.code}",
        "title": error.code.replace("-", " "),
        "status": _HTTP_STATUS.get(error.code, error.http_status),
        "detail": str(error),
        "code": error.code,
        "hint": error.hint,
        "exit_status": error.exit_status,
    }


def problem(error: LeafsignError) -> web.Response:
    fields = problem_fields(error)
    body = json.dumps(fields).encode() + b"\n"
    return web.Response(
        status=cast(int, fields["status"]), body=body, content_type="application/problem+json"
    )


def unexpected(error: BaseException) -> DaemonError:
    """Log where a bug struck, but not its message, which could quote a secret."""
    frame = traceback.extract_tb(error.__traceback__)[-1]
    logger.error("internal error: %s in %s, line %s", type(error).__name__, frame.name, frame.lineno)
    return DaemonError("the daemon met an internal error", "see its log, and report it")


def peer(connection: Any) -> Caller:
    pid, uid, gid = struct.unpack("iII", connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
    try:
        raw = connection.getsockopt(socket.SOL_SOCKET, _SO_PEERGROUPS, 1024)
    except OSError as error:
        if error.errno != errno.ERANGE:
            raise
        raw = b""  # More than 256 groups: only the primary one counts, which can only deny.
    return Caller(uid, pid, frozenset((gid, *memoryview(raw).cast("I"))))


class Server(web.Server):
    """Handlers get the request, the caller, and the groups of their route's pattern."""

    def __init__(self, service: Service, routes: Sequence[Route], on_refusal: OnRefusal) -> None:
        super().__init__(self._dispatch)
        self.service, self.on_refusal = service, on_refusal
        self.open_by_user: Counter[int] = Counter()
        self._routes = [(method, re.compile(pattern), handler) for method, pattern, handler in routes]

    def __call__(self) -> web.RequestHandler:
        return _Connection(self)

    async def _dispatch(self, request: web.BaseRequest) -> web.StreamResponse:
        connection = cast(_Connection, request.protocol)
        try:
            if connection.surplus:
                raise DaemonError(
                    "too many connections", "close idle ones, or try again shortly", code="busy"
                )
            handler, arguments = self._route(request)
            with self.service.guard():
                return await handler(request, connection.caller, *arguments)
        except LeafsignError as error:
            refusal = error
        except Exception as error:
            refusal = unexpected(error)
        await self.on_refusal(connection.caller, refusal, request.path[:120])
        response = problem(refusal)
        if connection.surplus or not request.content.is_eof():
            response.force_close()
        return response

    def _route(self, request: web.BaseRequest) -> tuple[Handler, tuple[str, ...]]:
        allowed = []
        for method, pattern, handler in self._routes:
            if match := pattern.fullmatch(request.path):
                if method == request.method:
                    return handler, match.groups()
                allowed.append(method)
        if allowed:
            raise BadInput(f"this route takes {' or '.join(allowed)}", "see docs/api.md", code="wrong-method")
        raise BadInput("there is no such route on this socket", "check which socket this is", code="no-route")


class _Connection(web.RequestHandler):
    def __init__(self, server: Server) -> None:
        self._server, self._limits = server, server.service.config.limits
        self._stalled: asyncio.TimerHandle | None = None
        self.caller, self.surplus = Caller(-1), False
        super().__init__(
            server,
            loop=asyncio.get_running_loop(),
            access_log=None,  # type: ignore[arg-type]
            auto_decompress=False,  # The bytes that arrive are the bytes that are signed.
            keepalive_timeout=self._limits.idle_seconds,
            lingering_time=1,
            max_field_size=self._limits.max_header_bytes,
            max_headers=self._limits.max_headers,
            max_line_size=self._limits.max_header_bytes,
            read_bufsize=1 << 17,
            tcp_keepalive=False,
        )

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.caller = peer(transport.get_extra_info("socket"))
        counts, limits = self._server.open_by_user, self._limits
        counts[self.caller.uid] += 1
        over = max(
            counts.total() - limits.max_connections, counts[self.caller.uid] - limits.max_connections_per_user
        )
        super().connection_made(transport)
        # One over the limit gets a moment to ask and be told why not. Far over, there is no room even for that.
        self.surplus = over > 0
        if self.surplus:
            asyncio.get_running_loop().call_later(1 if over <= 64 else 0, self.force_close)

    def connection_lost(self, exc: BaseException | None) -> None:
        self._server.open_by_user -= Counter({self.caller.uid: 1})
        super().connection_lost(exc)

    def pause_writing(self) -> None:
        """A client that stops reading its replies is dropped like an idle one."""
        super().pause_writing()
        if self.transport:
            self._stalled = asyncio.get_running_loop().call_later(
                self._limits.idle_seconds, self.transport.abort
            )

    def resume_writing(self) -> None:
        super().resume_writing()
        if self._stalled:
            self._stalled.cancel()

    def handle_error(
        self,
        request: web.BaseRequest,
        status: int = 500,
        exc: BaseException | None = None,
        message: str | None = None,
    ) -> web.StreamResponse:
        limits = self._limits
        error = BadInput(
            "the request is not valid HTTP, or its headers are too large",
            f"send at most {limits.max_headers} headers of {limits.max_header_bytes} bytes",
            code="bad-request",
        )
        self._recording = asyncio.ensure_future(self._server.on_refusal(self.caller, error, ""))
        response = problem(error)
        response.force_close()
        return response

    def log_exception(self, *args: Any, **kwargs: Any) -> None:
        """A client's broken request must not write tracebacks to the log."""
