"""The route that signs many small messages."""

import asyncio
import binascii
import contextlib
import json
import time
import weakref

import cbor2
from aiohttp import web

from leafsign_core.errors import BadInput
from leafsignd.boundary.front import KeeperRequests
from leafsignd.boundary.signing import MAX_MESSAGES, SMALL, Signed
from leafsignd.front.signing import Signing, headers_for, small
from leafsignd.front.uploads import Uploads
from leafsignd.http.fields import accepts, parameters
from leafsignd.http.server import Route, plain, problem_fields, record_refusal
from leafsignd.policy import Caller

CBOR = "application/cbor"
MAX_BODY = 1 << 20
# So many requests are in memory at once, from the first byte of the body to the last of the reply. Others wait.
AT_ONCE, AT_ONCE_PER_USER = 32, 8
_SHAPE = 'send {"messages": ["BASE64", ...]}'


class Batches:
    def __init__(self, keeper: KeeperRequests, signing: Signing, uploads: Uploads) -> None:
        self._keeper, self._signing, self._uploads = keeper, signing, uploads
        self._places = asyncio.Semaphore(AT_ONCE)
        self._own_places: weakref.WeakValueDictionary[int, asyncio.Semaphore] = weakref.WeakValueDictionary()

    def routes(self) -> list[Route]:
        return [("POST", "/v1/keys/([^/]+)/sign-many", self._sign_many)]

    async def _sign_many(self, request: web.BaseRequest, caller: Caller, name: str) -> web.Response:
        started = time.perf_counter()
        query = parameters(request, "start", "format", "label")
        order, key = await self._signing.admit(request, caller, name, query.get("start", "0"), query)
        async with (
            self._own_places.setdefault(caller.account, asyncio.Semaphore(AT_ONCE_PER_USER)),
            self._places,
        ):
            messages, files = _read(await self._uploads.receive_in_memory(request, MAX_BODY))
            for message in messages:
                self._uploads.require_within_limits(len(message), None)
            asked, wrappers = zip(
                *(small(order, key, *each) for each in zip(messages, files, strict=True)), strict=True
            )
            signed = await self._keeper.sign(order, asked)
            signatures = [each.wrap(made) for each, made in zip(wrappers, signed.signatures, strict=False)]
            self._signing.metrics.latency.observe(time.perf_counter() - started)
            if signed.failure:
                await record_refusal(request, caller, signed.failure.error())
            response = _response(signed, signatures, accepts(request, CBOR))
            response.headers.update(
                headers_for(order, signed, any(each.is_empty for each in asked[: len(signatures)]))
            )
            with contextlib.suppress(ConnectionError):
                await response.prepare(request)
                await response.write_eof()
        return response


def _read(body: bytes) -> tuple[list[bytes], list[str | None]]:
    """The messages, and the name of each one's file."""
    try:
        document = json.loads(body, object_pairs_hook=tuple)
    except (ValueError, RecursionError):
        document = None
    fields = dict(document) if type(document) is tuple else {}
    texts = fields.get("messages")
    if type(texts) is not list or not texts or len(document) != 1 + ("files" in fields):
        raise BadInput("the body is not a JSON object with one list of messages", _SHAPE)
    files = fields.get("files", [None] * len(texts))
    if type(files) is not list or len(files) != len(texts) or {*map(type, files)} - {str, type(None)}:
        raise BadInput(
            "files is not a list with a name, or null, for each message", "correct it, or leave it out"
        )
    if len(texts) > MAX_MESSAGES:
        hint = "send the rest in further requests, each with its `start`"
        raise BadInput(f"a request takes at most {MAX_MESSAGES} messages", hint, code="too-large")
    messages = []
    for number, text in enumerate(texts):
        try:
            messages.append(binascii.a2b_base64(text, strict_mode=True))
        except (ValueError, TypeError):
            raise BadInput(
                f"message {number} is not base64", "use the standard alphabet, on one line"
            ) from None
        if len(messages[-1]) > SMALL:
            hint = "send it by itself, to sign-many/INDEX"
            raise BadInput(f"message {number} has over {SMALL:,} bytes", hint, code="too-large")
    return messages, [name and plain(name) for name in files]


def _response(signed: Signed, signatures: list[bytes], as_cbor: bool) -> web.Response:
    """Base64 is a sixth of a batch's time, which CBOR saves. A problem document is always JSON."""
    if as_cbor and not signed.failure:
        body = cbor2.dumps({"replayed": signed.replayed, "signatures": signatures})
        return web.Response(body=body, content_type=CBOR)
    fields = problem_fields(signed.failure.error()) if signed.failure else {}
    texts = [binascii.b2a_base64(each, newline=False).decode() for each in signatures]
    return web.Response(
        status=int(str(fields.get("status", 200))),
        body=json.dumps({**fields, "replayed": signed.replayed, "signatures": texts}).encode() + b"\n",
        content_type="application/problem+json" if fields else "application/json",
    )
