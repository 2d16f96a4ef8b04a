"""Receiving a whole message before any leaf is taken. Large ones wait in a nameless file."""

import asyncio
import contextlib
import os
import tempfile
from collections.abc import AsyncIterator, Iterator
from concurrent.futures import Executor, Future
from typing import IO

from aiohttp import web
from aiohttp.http import HttpProcessingError

from leafsign_core.errors import BadInput, DaemonError, NotAllowed
from leafsignd.config import Limits

IN_MEMORY = 32 << 10
CHUNK = 256 << 10
BUFFERS = 8 << 20  # Shared by all uploads on their way to the spool.
# The spool shares a disk with the audit log, and must leave it room.
RESERVE = 64 << 20


class Message:
    def __init__(self, uid: int) -> None:
        self.uid = uid
        self.size = 0
        self.data = b""
        self.file: IO[bytes] | None = None
        self.reserved = 0
        self.writing: Future[None] | None = None

    def write(self, parts: list[bytes]) -> None:
        assert self.file is not None
        try:
            self.file.writelines(parts)
            self.file.flush()
        except OSError as error:
            raise _busy(f"cannot spool the message: {error.strerror}") from None

    async def written(self) -> None:
        if self.writing:
            await asyncio.wrap_future(self.writing)

    def chunks(self) -> Iterator[bytes]:
        """Several threads may read at once."""
        if self.file is None:
            yield self.data
            return
        for offset in range(0, self.size, CHUNK):
            try:
                chunk = os.pread(self.file.fileno(), CHUNK, offset)
            except (OSError, ValueError):
                chunk = b""
            if len(chunk) != min(CHUNK, self.size - offset):
                raise DaemonError("cannot read the message back from the spool", "check the daemon's disk")
            yield chunk


class Uploads:
    def __init__(self, folder: str, threads: Executor) -> None:
        self._folder, self._threads = folder, threads
        self._spooling: set[Message] = set()

    @contextlib.asynccontextmanager
    async def receive(
        self, request: web.BaseRequest, uid: int, limits: Limits, allowed: int | None
    ) -> AsyncIterator[Message]:
        """`allowed` is the largest message that the key's policy lets through."""
        message = Message(uid)
        try:
            await self._fill(message, request, limits, allowed)
            yield message
        finally:
            self._spooling.discard(message)
            if message.file:
                self._threads.submit(message.file.close)  # Freeing gigabytes takes a while.

    async def _fill(
        self, message: Message, request: web.BaseRequest, limits: Limits, allowed: int | None
    ) -> None:
        loop, declared = asyncio.get_running_loop(), request.content_length or 0
        _require_plain_bytes(request)
        self._make_room(message, declared, limits, allowed)
        if request.headers.get("Expect", "").lower() == "100-continue" and request.transport:
            request.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        started, parts, handed_over = loop.time(), [], 0
        while chunk := await _read(request, limits, started, message.size):
            parts.append(chunk)
            message.size += len(chunk)
            if message.size > message.reserved:
                self._make_room(message, message.size, limits, allowed)
            if message.file and message.size - handed_over >= BUFFERS // max(len(self._spooling), 4):
                await self._spool(message, parts)
                parts, handed_over = [], message.size
        if message.file is None:
            message.data = b"".join(parts)
        else:
            await self._spool(message, parts)
            await message.written()

    async def _spool(self, message: Message, parts: list[bytes]) -> None:
        """A thread writes these while the next ones arrive."""
        await message.written()
        message.writing = self._threads.submit(message.write, parts)

    def _make_room(self, message: Message, size: int, limits: Limits, allowed: int | None) -> None:
        if allowed is not None and size > allowed:
            raise NotAllowed(
                f"this key signs messages of at most {allowed:,} bytes", _LARGE, code="too-large"
            )
        if size > (most := min(limits.max_message_bytes, max(limits.max_spool_bytes, IN_MEMORY))):
            raise BadInput(f"the daemon takes messages of at most {most:,} bytes", _LARGE, code="too-large")
        if size <= max(IN_MEMORY, message.reserved):
            return
        others = self._spooling - {message}
        own = [each for each in others if each.uid == message.uid]
        # No user's uploads take the last quarter of either limit.
        for group, part in ((others, 1.0), (own, 0.75)):
            if message.file is None and group and len(group) >= part * limits.max_uploads:
                raise _busy("too many large messages are under way")
            if group and size + sum(each.reserved for each in group) > part * limits.max_spool_bytes:
                raise _busy("the spool has no room for this message")
        to_come = size - message.size + sum(each.reserved - each.size for each in others)
        try:
            disk = os.statvfs(self._folder)
            if to_come + RESERVE > disk.f_bavail * disk.f_frsize:
                raise _busy("the disk has no room for this message")
            message.file = message.file or tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
            message.reserved = size
            self._spooling.add(message)
        except OSError as error:
            raise _busy(f"cannot spool the message: {error.strerror}") from None


_LARGE = "sign a digest with --prehash, or ask the operator to raise max_message_bytes"


def _require_plain_bytes(request: web.BaseRequest) -> None:
    """Refuse what would sign other bytes than the caller meant."""
    headers, hint = request.headers, "send the message itself as the body: `curl -T FILE -X POST`"
    transfer = headers.get("Transfer-Encoding", "").lower()
    if not transfer and request.content_length is None:
        raise BadInput("the request has no body", hint)
    if headers.get("Content-Encoding", "identity").lower() != "identity" or transfer not in ("", "chunked"):
        raise BadInput("an encoded body leaves it unclear which bytes to sign", hint)
    if headers.get("Content-Type", "").lower().startswith("multipart/form-data"):
        raise BadInput("the body is a form, which would be signed with its wrapping", hint)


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
