"""Many messages under one request id: cutting them into requests, and going on after a stop."""

import contextlib
import json
import os
import time
from binascii import a2b_base64, b2a_base64
from collections.abc import Generator, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, cast

import cbor2

from leafsign.asking import FORMATS, await_unlock, checked_id, key_route, persist
from leafsign.messages import Message, check_prehash, prepared
from leafsign.wire import Reply, Upload, Wire, refusal
from leafsign_core.errors import BadInput, DaemonError, LeafsignError, Locked

# Requests start small and double, so that a caller who stops early wastes few leaves.
FIRST_COUNT = 16
# The daemon's limits on a request with a list of messages.
MAX_COUNT = 256
MAX_MESSAGE_BYTES = 32 << 10
MAX_BODY_BYTES = 1 << 20
MAX_LABEL_BYTES = 512
_LIST = b'{"messages":["%b"]}'

Bodies = Sequence[bytes | Upload]


class Answer(NamedTuple):
    """What one request signed. An `Upload` among its bodies can be read until the next answer is taken."""

    bodies: Bodies
    signatures: list[bytes]
    replayed: list[bool]
    headers: dict[str, str]
    stopped_by: LeafsignError | None = None


def sign_many(
    wire: Wire,
    messages: Iterable[Message],
    key: str,
    format: str | None,
    prehash: str | None,
    request_id: str | None,
    label: str | None,
    wait: float,
) -> Iterator[bytes]:
    """Not a generator itself, so that a mistake in the call is raised by the call."""
    with _counting(None):
        batch = Batch(wire, key, format, prehash, request_id, label, wait)
        return _signatures(batch, _iterate(messages))


def _iterate(messages: Iterable[Message]) -> Iterator[Message]:
    hint = "pass a list of messages, or call sign() for one"
    if isinstance(messages, bytes | bytearray | memoryview | str | os.PathLike) or hasattr(messages, "read"):
        raise BadInput(f"sign_many takes an iterable of messages, not one {type(messages).__name__}", hint)
    try:
        return iter(messages)
    except TypeError as error:
        raise BadInput(f"sign_many takes an iterable of messages: {error}", hint) from error


def _signatures(batch: "Batch", messages: Iterator[Message]) -> Iterator[bytes]:
    with _counting(batch):
        for answer in batch.answers(messages):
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

    def __init__(
        self,
        wire: Wire,
        key: str,
        format: str | None,
        prehash: str | None,
        request_id: str | None,
        label: str | None,
        wait: float,
    ) -> None:
        check_prehash(prehash)
        if format is not None and format.lower() not in FORMATS:
            raise BadInput(f"unknown signature format {format!r}", f"choose from {', '.join(FORMATS)}")
        if label is not None and len(label.encode(errors="replace")) > MAX_LABEL_BYTES:
            raise BadInput(f"a label has at most {MAX_LABEL_BYTES} bytes", "shorten it")
        self._route = partial(key_route, key, format=format, label=label)
        self._single_route = self._route("sign")
        self._wire, self._prehash, self._id, self._wait = wire, prehash, checked_id(request_id), wait
        self._daemon_has_batches = True
        self.key, self.signed = key, 0

    def answers(self, messages: Iterable[Message]) -> Iterator[Answer]:
        """Signs the batch's next messages."""
        with contextlib.closing(_groups(messages, self._prehash)) as groups:
            for group in groups:
                yield from self._sign(group)

    def _sign(self, bodies: Bodies) -> Iterator[Answer]:
        stopped_by = None
        while bodies:
            deadline = time.monotonic() + self._wait
            if stopped_by and not (
                isinstance(stopped_by, Locked) and await_unlock(self._wire, self.key, deadline)
            ):
                raise stopped_by
            answer = persist(self._wire, partial(self._attempt, bodies), self.key, deadline)
            self.signed += len(answer.bodies)
            yield answer
            bodies, stopped_by = bodies[len(answer.bodies) :], answer.stopped_by

    def _attempt(self, bodies: Bodies) -> Answer:
        """Signs at least the first, or raises."""
        if self._daemon_has_batches:
            try:
                if _is_large(bodies[0]):
                    return self._ask_one(self._route(f"sign-many/{self.signed}"), bodies[0], self._id)
                return self._ask_many(bodies)
            except BadInput as error:
                if error.code != "no-route":
                    raise
                self._daemon_has_batches = False
        return self._ask_one(self._single_route, bodies[0], _derived_id(self._id, self.signed))

    def _ask_one(self, target: str, body: bytes | Upload, request_id: str) -> Answer:
        reply = self._wire.request("POST", target, body, {"Idempotency-Key": request_id})
        return Answer([body], [reply.body], ["leafsign-replayed" in reply.headers], reply.headers)

    def _ask_many(self, bodies: Bodies) -> Answer:
        encoded = [b2a_base64(body, newline=False) for body in cast(list[bytes], bodies)]
        headers = {
            "Idempotency-Key": self._id,
            "Content-Type": "application/json",
            "Accept": "application/cbor",
        }
        target = self._route("sign-many", start=str(self.signed))
        reply = self._wire.exchange("POST", target, _LIST % b'","'.join(encoded), headers)
        return _read_answer(reply, bodies)


def _read_answer(reply: Reply, bodies: Bodies) -> Answer:
    error = None if reply.status == 200 else refusal(reply)
    with contextlib.suppress(ValueError, LookupError, TypeError, cbor2.CBORError):
        fields = json.loads(reply.body) if error else cbor2.loads(reply.body)
        signatures = [a2b_base64(each) for each in fields["signatures"]] if error else fields["signatures"]
        count, replayed = len(signatures), fields["replayed"]
        if len(replayed) == count and (0 < count <= len(bodies) if error else count == len(bodies)):
            return Answer(bodies[:count], signatures, replayed, reply.headers, error)
    raise error or DaemonError(
        "the reply lacks a signature for each message", "check that this is leafsignd's socket"
    )


def _groups(messages: Iterable[Message], prehash: str | None) -> Generator[Bodies]:
    """The messages of each request: small ones together, and a large one alone.

    Each is copied or sent before the next is taken, since the caller may then reuse or close it.
    """
    group: list[bytes] = []
    most, used = FIRST_COUNT, len(_LIST)
    try:
        for message in messages:
            with prepared(message, prehash) as body:
                large = _is_large(body)
                cost = MAX_BODY_BYTES if large else (len(body) + 2) // 3 * 4 + len('"",')
                if group and used + cost > MAX_BODY_BYTES:
                    yield group
                    group, used = [], len(_LIST)
                if large:
                    yield [body]
                    continue
            group.append(cast(bytes, body))
            used += cost
            if len(group) == most:
                yield group
                group, used, most = [], len(_LIST), min(2 * most, MAX_COUNT)
    except Exception:
        if group:  # Those before a bad message are signed first.
            yield group
        raise
    if group:
        yield group


def _is_large(body: bytes | Upload) -> bool:
    return isinstance(body, Upload) or len(body) > MAX_MESSAGE_BYTES


def _derived_id(request_id: str, index: int) -> str:
    """One message's id, for a daemon without batches. There too, a single request counts as index 0."""
    import hashlib

    digest = hashlib.sha256(request_id.encode()).hexdigest()[:32]
    return f"{request_id[:128]}#{digest}#{index}" if index else request_id
