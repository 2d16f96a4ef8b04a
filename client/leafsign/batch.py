"""Many messages under one request id: cutting them into requests, and going on after a stop."""

import contextlib
import json
import os
import time
from binascii import a2b_base64, b2a_base64
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, cast

import cbor2

from leafsign.asking import Asking
from leafsign.connection import Reply
from leafsign.messages import Prepared, check_prehash, prepared, warn_if_empty
from leafsign.streams import Message
from leafsign.wire import WRONG_SOCKET, refusal
from leafsign_core.errors import BadInput, DaemonError, LeafsignError, Locked

# Requests start small and double, so that a caller who stops early wastes few leaves.
FIRST_COUNT = 16
# The daemon's limits on a request with a list of messages.
MAX_COUNT = 256
MAX_MESSAGE_BYTES = 32 << 10
MAX_BODY_BYTES = 1 << 20
_LIST = b'{"messages":["%b"]%b}'
_FILES = b',"files":%b'
_OVERHEAD = len(_LIST + _FILES)

Messages = Sequence[Prepared]


class Answer(NamedTuple):
    """What one request signed. A large message can be read until the next answer is taken."""

    messages: Messages
    signatures: list[bytes]
    replayed: list[bool]
    headers: dict[str, str]
    stopped_by: LeafsignError | None = None


def sign_many(
    messages: Iterable[Message], prehash: str | None, options: Callable[[], Asking]
) -> Iterator[bytes]:
    """Not a generator itself, so that a mistake in the call is raised by the call."""
    with _counting(None):
        check_prehash(prehash)
        return _signatures(Batch(options()), _iterate(messages), prehash)


def _iterate(messages: Iterable[Message]) -> Iterator[Message]:
    hint = "pass a list of messages, or call sign() for one"
    if isinstance(messages, bytes | bytearray | memoryview | str | os.PathLike) or hasattr(messages, "read"):
        raise BadInput(f"sign_many takes an iterable of messages, not one {type(messages).__name__}", hint)
    try:
        return iter(messages)
    except TypeError as error:
        raise BadInput(f"sign_many takes an iterable of messages: {error}", hint) from error


def _signatures(batch: "Batch", messages: Iterator[Message], prehash: str | None) -> Iterator[bytes]:
    def each() -> Generator[Prepared]:
        for message in messages:
            with prepared(message, prehash) as ready:
                warn_if_empty(ready)
                yield ready

    with _counting(batch):
        for answer in batch.answers(each()):
            yield from answer.signatures


@contextlib.contextmanager
def _counting(batch: "Batch | None") -> Iterator[None]:
    try:
        yield
    except LeafsignError as error:
        vars(error)["signed"] = batch.signed if batch else 0
        raise


class Batch:
    """`signed` counts the messages answered so far, and so is the index of the next."""

    def __init__(self, options: Asking) -> None:
        self._options, self.signed = options, 0
        # A daemon of an earlier release lacks these.
        self._has_batches = self._takes_files = True

    def answers(self, messages: Generator[Prepared]) -> Iterator[Answer]:
        """Signs the batch's next messages."""
        with contextlib.closing(messages):
            for group in ([each] for each in messages) if self._options.reuse else _groups(messages):
                yield from self._sign(group)

    def _sign(self, messages: Messages) -> Iterator[Answer]:
        options, stopped_by = self._options, None
        while messages:
            deadline = time.monotonic() + options.wait
            if stopped_by and not (
                options.wire.may_pass(stopped_by)
                or (isinstance(stopped_by, Locked) and options.await_unlock(stopped_by, deadline))
            ):
                raise stopped_by
            answer = options.persist(partial(self._attempt, messages), deadline)
            self.signed += len(answer.messages)
            yield answer
            messages, stopped_by = messages[len(answer.messages) :], answer.stopped_by

    def _attempt(self, messages: Messages) -> Answer:
        """Signs at least the first, or raises."""
        request_id = self._options.request_id
        if not self._has_batches:
            return self._ask_one("sign", messages[0], _derived_id(request_id, self.signed))
        try:
            if self._options.reuse or _is_large(messages[0]):
                return self._ask_one(f"sign-many/{self.signed}", messages[0], request_id)
            return self._ask_many(messages)
        except BadInput as error:
            if error.code == "no-route":
                self._has_batches = False
            elif self._takes_files and str(error).startswith("the body is not a JSON object"):
                self._takes_files = False
            else:
                raise
        return self._attempt(messages)

    def _ask_one(self, action: str, message: Prepared, request_id: str) -> Answer:
        reply = self._options.ask_one(action, message, request_id)
        return Answer([message], [reply.body], ["leafsign-replayed" in reply.headers], reply.headers)

    def _ask_many(self, messages: Messages) -> Answer:
        encoded = [b2a_base64(cast(bytes, each.body), newline=False) for each in messages]
        named = self._takes_files and any(each.file for each in messages)
        files = _FILES % b"[%b]" % b",".join(map(_file_name, messages)) if named else b""
        headers = {
            "Idempotency-Key": self._options.request_id,
            "Content-Type": "application/json",
            "Accept": "application/cbor",
        }
        target = self._options.route("sign-many", start=str(self.signed))
        reply = self._options.wire.exchange("POST", target, _LIST % (b'","'.join(encoded), files), headers)
        return _read_answer(reply, messages)


def _file_name(message: Prepared) -> bytes:
    return json.dumps(message.file.decode(errors="backslashreplace")).encode() if message.file else b"null"


def _read_answer(reply: Reply, messages: Messages) -> Answer:
    error = None if reply.status == 200 else refusal(reply)
    with contextlib.suppress(ValueError, LookupError, TypeError, cbor2.CBORError):
        fields = json.loads(reply.body) if error else cbor2.loads(reply.body)
        signatures = [a2b_base64(each) for each in fields["signatures"]] if error else fields["signatures"]
        count, replayed = len(signatures), fields["replayed"]
        if len(replayed) == count and (0 < count <= len(messages) if error else count == len(messages)):
            return Answer(messages[:count], signatures, replayed, reply.headers, error)
    raise error or DaemonError("the reply lacks a signature for each message", WRONG_SOCKET)


def _groups(messages: Iterable[Prepared]) -> Iterator[Messages]:
    """The messages of each request: small ones together, and a large one alone.

    A large one is sent before the next is taken, since the caller may then reuse or close it.
    """
    group: list[Prepared] = []
    most, used = FIRST_COUNT, _OVERHEAD
    try:
        for message in messages:
            large = _is_large(message)
            cost = (
                MAX_BODY_BYTES if large else (message.size + 2) // 3 * 4 + len(b'"",,' + _file_name(message))
            )
            if group and used + cost > MAX_BODY_BYTES:
                yield group
                group, used = [], _OVERHEAD
            if large:
                yield [message]
                continue
            group.append(message)
            used += cost
            if len(group) == most:
                yield group
                group, used, most = [], _OVERHEAD, min(2 * most, MAX_COUNT)
    except Exception:
        if group:  # Those before a bad message are signed first.
            yield group
        raise
    if group:
        yield group


def _is_large(message: Prepared) -> bool:
    return message.size > MAX_MESSAGE_BYTES


def _derived_id(request_id: str, index: int) -> str:
    """One message's id, for a daemon without batches. There too, a single request counts as index 0."""
    import hashlib

    digest = hashlib.sha256(request_id.encode()).hexdigest()[:32]
    return f"{request_id[:128]}#{digest}#{index}" if index else request_id
