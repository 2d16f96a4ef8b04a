"""Receiving a whole message before any leaf is taken. A large one waits in a nameless file, from the keeper."""

import asyncio
import os
import socket
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future

from aiohttp import HttpVersion11, web
from aiohttp.http import HttpProcessingError

from leafsign_core.errors import BadInput, DaemonError
from leafsignd.boundary.front import KeeperRequests
from leafsignd.boundary.signing import SMALL
from leafsignd.config import Limits
from leafsignd.http.fields import members
from leafsignd.policy import LARGE_HINT, too_large

CHUNK = 256 << 10
BUFFERS = 8 << 20  # Shared by all uploads on their way to the spool.
# The spool shares a disk with the audit log, and must leave it room.
RESERVE = 64 << 20


class _File:
    """Closed when the last thread lets go of it, so that none can use its number for another file."""

    def __init__(self, fd: int) -> None:
        self.fd = fd

    def __del__(self) -> None:
        os.close(self.fd)


class Spooled:
    def __init__(self, account: int, spooling: set["Spooled"], threads: Executor) -> None:
        self.account, self._spooling, self._threads = account, spooling, threads
        self.size = self.reserved = 0
        self.file: _File | None = None
        self._writing: Future[None] | None = None

    async def write(self, parts: list[bytes]) -> None:
        """A thread writes these while the next ones arrive."""
        await self.written()
        assert self.file is not None
        self._writing = self._threads.submit(_write, self.file, parts)

    async def written(self) -> None:
        if self._writing:
            await asyncio.wrap_future(self._writing)

    def chunks(self) -> Iterator[bytes]:
        """Several threads may read at once."""
        file = self.file
        for offset in range(0, self.size, CHUNK):
            try:
                chunk = os.pread(file.fd, CHUNK, offset) if file else b""
            except OSError:
                chunk = b""
            if len(chunk) != min(CHUNK, self.size - offset):
                raise DaemonError("cannot read the message back from the spool", "check the daemon's disk")
            yield chunk

    def close(self) -> None:
        self._spooling.discard(self)
        last, self.file = [self.file], None
        self._threads.submit(last.clear)  # Freeing gigabytes takes a while.


def _write(file: _File, parts: list[bytes]) -> None:
    try:
        _require_disk_room(file, sum(map(len, parts)))
        for part in parts:
            rest = memoryview(part)
            while rest:
                rest = rest[os.write(file.fd, rest) :]
    except OSError as error:
        raise _busy(f"cannot spool the message: {error.strerror}") from None


def _require_disk_room(file: _File, size: int) -> None:
    disk = os.fstatvfs(file.fd)
    if size + RESERVE > disk.f_bavail * disk.f_frsize:
        raise _busy("the disk has no room for this message")


class Uploads:
    def __init__(
        self, limits: Callable[[], Limits], keeper: KeeperRequests, files: socket.socket, threads: Executor
    ) -> None:
        self._limits, self._keeper, self._files, self._threads = limits, keeper, files, threads
        self._spooling: set[Spooled] = set()
        files.setblocking(False)

    async def receive(self, request: web.BaseRequest, account: int, allowed: int | None) -> bytes | Spooled:
        """`allowed` is the largest message that the key's policy lets through. The caller closes a Spooled."""
        declared = request.content_length
        if declared is not None and declared <= SMALL:
            _require_plain_bytes(request)
            self.require_within_limits(declared, allowed)
            return await self._gather(request, declared)
        message = Spooled(account, self._spooling, self._threads)
        try:
            parts = await self._fill(message, request, allowed)
        except BaseException:
            message.close()
            raise
        return message if message.file else b"".join(parts)

    async def receive_in_memory(self, request: web.BaseRequest, most: int) -> bytes:
        _require_plain_bytes(request)
        return await self._gather(request, most)

    def require_within_limits(self, size: int, allowed: int | None) -> None:
        limits = self._limits()
        if allowed is not None and size > allowed:
            raise too_large(allowed)
        if size > (most := min(limits.max_message_bytes, max(limits.max_spool_bytes, SMALL))):
            raise BadInput(
                f"the daemon takes messages of at most {most:,} bytes", LARGE_HINT, code="too-large"
            )

    async def _gather(self, request: web.BaseRequest, most: int) -> bytes:
        data, size = b"", request.content_length or 0
        if size <= most:
            started, body = _invite(request), bytearray()
            while len(body) <= most and (chunk := await _read(request, self._limits(), started, len(body))):
                body += chunk
            data, size = bytes(body), len(body)
        if size > most:
            raise BadInput(
                f"this route takes at most {most:,} bytes", "send fewer messages", code="too-large"
            )
        return data

    async def _fill(self, message: Spooled, request: web.BaseRequest, allowed: int | None) -> list[bytes]:
        """Returns what was not spooled."""
        _require_plain_bytes(request)
        await self._make_room(message, request.content_length or 0, allowed)
        limits, started, parts, handed_over = self._limits(), _invite(request), [], 0
        while chunk := await _read(request, limits, started, message.size):
            parts.append(chunk)
            message.size += len(chunk)
            if message.size > message.reserved:
                await self._make_room(message, message.size, allowed)
            if message.file and message.size - handed_over >= BUFFERS // max(len(self._spooling), 4):
                await message.write(parts)
                parts, handed_over = [], message.size
        if message.file:
            await message.write(parts)
            await message.written()
        return parts

    async def _make_room(self, message: Spooled, size: int, allowed: int | None) -> None:
        self.require_within_limits(size, allowed)
        if size <= max(SMALL, message.reserved):
            return
        is_new, limits = message.file is None, self._limits()
        message.file = message.file or await self._new_file()
        others = self._spooling - {message}
        own = [each for each in others if each.account == message.account]
        # Only a user's first upload may take the last quarter of either limit.
        for group, part in ((others, 1.0), (own, 0.75)):
            if is_new and group and len(group) >= part * limits.max_uploads:
                raise _busy("too many large messages are under way")
            if group and size + sum(each.reserved for each in group) > part * limits.max_spool_bytes:
                raise _busy("the spool has no room for this message")
        # What others have only announced does not count. Each write checks again.
        _require_disk_room(message.file, size - message.size + sum(each.reserved - each.size for each in own))
        message.reserved = size
        self._spooling.add(message)

    async def _new_file(self) -> _File:
        await self._keeper.spool()
        _, fds, _, _ = socket.recv_fds(self._files, 1, 1)
        if not fds:
            raise _busy("cannot spool the message: too many open files")
        return _File(fds[0])


def _require_plain_bytes(request: web.BaseRequest) -> None:
    """Refuse what would sign other bytes than the caller meant."""
    hint = "send the message itself as the body: `curl -T FILE -X POST`"
    transfer = members(request, "Transfer-Encoding")
    understood = ([], ["chunked"]) if request.version >= HttpVersion11 else ([],)
    if not transfer and request.content_length is None:
        raise BadInput("the request has no body", hint)
    if {*members(request, "Content-Encoding")} - {"identity"} or transfer not in understood:
        raise BadInput("an encoded body leaves it unclear which bytes to sign", hint)
    if "Content-Range" in request.headers:
        raise BadInput("the body is only part of the message", hint)
    if any(each.startswith("multipart/form-data") for each in members(request, "Content-Type")):
        raise BadInput("the body is a form, which would be signed with its wrapping", hint)


def _invite(request: web.BaseRequest) -> float:
    """Returns when the upload began."""
    if (
        "100-continue" in members(request, "Expect")
        and request.version >= HttpVersion11
        and request.transport
    ):
        request.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
    return asyncio.get_running_loop().time()


def _busy(cause: str) -> DaemonError:
    return DaemonError(
        cause, "try again shortly; if it lasts, check the daemon's disk and limits", code="busy"
    )


async def _read(request: web.BaseRequest, limits: Limits, started: float, received: int) -> bytes:
    try:
        if request.content.is_eof():
            return request.content.read_nowait()
        earned = started + received / limits.min_upload_bytes_per_second
        async with asyncio.timeout_at(min(earned, asyncio.get_running_loop().time()) + limits.idle_seconds):
            return await request.content.readany()
    except TimeoutError:
        raise BadInput("the upload stalled or was too slow", "send it again", code="too-slow") from None
    except (OSError, HttpProcessingError, web.RequestPayloadError):
        raise BadInput("the upload broke off", "send it again", code="broken-upload") from None
