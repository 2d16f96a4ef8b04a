"""HTTP on a Unix socket: who is calling, the limits on connections, and errors as problem documents."""

import asyncio
import contextlib
import errno
import json
import re
import socket
import struct
from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import replace
from typing import Any, Protocol, cast

from aiohttp import HttpVersion11, web

from leafsign_core.errors import BadInput, DaemonError, LeafsignError, NotAllowed
from leafsignd.boundary.signing import Refusal
from leafsignd.config import Limits
from leafsignd.http import fields
from leafsignd.logs import unexpected
from leafsignd.policy import Caller

Handler = Callable[..., Awaitable[web.Response]]
Route = tuple[str, str, Handler]

GRACE_SECONDS = 3
_SO_PEERGROUPS = 59
_HTTP_STATUS = {
    "unknown-key": 404,
    "no-route": 404,
    "wrong-method": 405,
    "too-slow": 408,
    "request-id-reused": 422,
    "too-large": 413,
    "expectation-failed": 417,
    "over-quota": 429,
}


class Recorder(Protocol):
    async def refused(self, caller: Caller, refusal: Refusal) -> None: ...


def plain(text: str) -> str:
    """A client's text without the bytes that were no UTF-8."""
    return text.encode(errors="replace").decode()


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


def problem(error: LeafsignError, status: int | None = None) -> web.Response:
    document = problem_fields(error) | ({"status": status} if status else {})
    body = json.dumps(document).encode() + b"\n"
    headers = {"Retry-After": "1"} if error.code in ("busy", "witness-unavailable") else {}
    return web.Response(
        status=cast(int, document["status"]),
        body=body,
        content_type="application/problem+json",
        headers=headers,
    )


async def record_refusal(request: web.BaseRequest, caller: Caller, error: LeafsignError) -> None:
    await cast(_Connection, request.protocol).record_refusal(caller, error, request.path)


def peer(connection: Any) -> Caller:
    pid, uid, gid = struct.unpack("iII", connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
    try:
        raw = connection.getsockopt(socket.SOL_SOCKET, _SO_PEERGROUPS, 1024)
    except OSError as error:
        if error.errno != errno.ERANGE:
            raise
        raw = b""  # More than 256 groups: only the primary one counts, which can only deny.
    return Caller(uid, pid, (gid, *memoryview(raw).cast("I")))


class Server(web.Server):
    """Handlers get the request, the caller, and the groups of their route's pattern.

    Only where it is `proxied` can a caller name a client.
    """

    def __init__(
        self,
        limits: Callable[[], Limits],
        routes: Sequence[Route],
        recorder: Recorder,
        *,
        proxied: bool = False,
    ) -> None:
        super().__init__(self._dispatch)
        self.limits, self.recorder, self._proxied = limits, recorder, proxied
        self.open_by_user: Counter[int] = Counter()
        self._answering: set[_Connection] = set()
        self._stopping = False
        self._routes = [(method, re.compile(pattern), handler) for method, pattern, handler in routes]
        self._routes += [
            ("HEAD", pattern, handler) for method, pattern, handler in self._routes if method == "GET"
        ]

    def __call__(self) -> web.RequestHandler:
        return _Connection(self)

    async def listen(self, listener: socket.socket) -> None:
        # Not `create_unix_server`: from Python 3.13 it would delete a path that belongs to systemd.
        self._listener = await asyncio.get_running_loop().create_server(self, sock=listener, backlog=1024)

    async def stop(self) -> None:
        """A connection that aiohttp is closing reads no more, so those with a request go last."""
        self._listener.close()
        self._stopping = True
        for connection in set(self.connections) - self._answering:
            connection.force_close()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(GRACE_SECONDS / 2):
                while self._answering:
                    await asyncio.sleep(0.01)
        await self.shutdown(GRACE_SECONDS / 4)

    async def _dispatch(self, request: web.BaseRequest) -> web.StreamResponse:
        connection = cast(_Connection, request.protocol)
        connection.hold()
        self._answering.add(connection)
        try:
            return await self._answer(request, connection)
        finally:
            self._answering.discard(connection)
            connection.let_go()
            if self._stopping:
                connection.close()

    async def _answer(self, request: web.BaseRequest, connection: "_Connection") -> web.StreamResponse:
        caller = connection.caller
        try:
            if client := fields.client(request):
                if not self._proxied:
                    raise NotAllowed(
                        "the admin socket serves no proxy", "point the proxy at the signing socket"
                    )
                caller = replace(caller, client=client)
            if connection.surplus:
                raise DaemonError(
                    "too many connections", "close idle ones, or try again shortly", code="busy"
                )
            if {*fields.members(request, "Expect")} - {"100-continue"} and request.version >= HttpVersion11:
                raise BadInput(
                    "only 100-continue can be expected", "leave out Expect", code="expectation-failed"
                )
            handler, arguments = self._route(request)
            return await handler(request, caller, *map(plain, arguments))
        except LeafsignError as error:
            refusal = error
        except Exception as error:
            refusal = unexpected(error)
        await record_refusal(request, caller, refusal)
        response = problem(refusal)
        if refusal.code == "wrong-method":
            response.headers["Allow"] = ", ".join(self._methods(request))
        if connection.surplus or not request.content.is_eof():
            response.force_close()
        return response

    def _route(self, request: web.BaseRequest) -> tuple[Handler, tuple[str, ...]]:
        for method, pattern, handler in self._routes:
            if method == request.method and (match := pattern.fullmatch(request.path)):
                return handler, match.groups()
        if allowed := self._methods(request):
            raise BadInput(
                f"this route takes {' or '.join(allowed)}", "see the API's manual", code="wrong-method"
            )
        raise BadInput("there is no such route on this socket", "check which socket this is", code="no-route")

    def _methods(self, request: web.BaseRequest) -> list[str]:
        return [method for method, pattern, _ in self._routes if pattern.fullmatch(request.path)]


class _Connection(web.RequestHandler):
    def __init__(self, server: Server) -> None:
        self._server, self._limits = server, server.limits()
        self._stalled: asyncio.TimerHandle | None = None
        self.caller, self.surplus, self._holds = Caller(0), True, 0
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
        self.hold()
        over = max(
            counts.total() - limits.max_connections, counts[self.caller.uid] - limits.max_connections_per_user
        )
        super().connection_made(transport)
        # One over the limit gets a moment to ask and be told why not. Far over, there is no room even for that.
        self.surplus = over > 0
        if self.surplus:
            asyncio.get_running_loop().call_later(1 if over <= 64 else 0, self.force_close)

    def connection_lost(self, exc: BaseException | None) -> None:
        self.let_go()
        super().connection_lost(exc)

    def hold(self) -> None:
        """A connection counts against the limits until it is closed and its last request has ended."""
        self._holds += 1
        if self._holds == 1:
            self._server.open_by_user[self.caller.uid] += 1

    def let_go(self) -> None:
        self._holds -= 1
        if not self._holds:
            self._server.open_by_user -= Counter({self.caller.uid: 1})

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

    async def record_refusal(self, caller: Caller, error: LeafsignError, path: str) -> None:
        refusal = Refusal(error.code, plain(path[:120]), plain(str(error)[:300]))
        with contextlib.suppress(LeafsignError):
            await self._server.recorder.refused(caller, refusal)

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
        self._recording = asyncio.ensure_future(self.record_refusal(self.caller, error, ""))
        response = problem(error)
        response.force_close()
        return response

    def log_exception(self, *args: Any, **kwargs: Any) -> None:
        """A client's broken request must not write tracebacks to the log."""
