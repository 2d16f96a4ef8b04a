"""Requests through a door, which are repeated while the fleet behind it fails over.

- Only a request that reads, or that has a request id, is repeated, and always as it was.
- A reply that holds signatures is never dropped, even if it is an error.
- Each repeat has a new connection, so that a balancer or the name's next address can lead to another door.
"""

import contextlib
import itertools
import json
import os
import socket
import time
from collections.abc import Mapping

from leafsign import wire
from leafsign.connection import Connection, Reply
from leafsign.door import TlsFiles, failures, settings
from leafsign.door.connection import TlsConnection
from leafsign.door.failures import Outage, Unreachable
from leafsign.streams import Upload
from leafsign_core.errors import LeafsignError

# Long enough for etcd to elect a leader, and for a dead signer's claim on a request to lapse.
OUTAGE_SECONDS = 30.0
# Long enough for the health checks of a door and of a balancer to drop a signer that cannot sign.
REFUSAL_SECONDS = 4.0
# However long each takes, as an upload may.
LEAST_ATTEMPTS = 3
_OUTAGES = ("busy", "witness-unavailable", "no-daemon")
_ONE_SIGNERS = (
    *("locked", "lease-used-up", "no-keyring", "key-not-built", "key-exhausted"),
    *("storage-failed", "signing-fault", "damaged-state", "daemon-failed"),
)


class DoorWire(wire.Wire):
    """`timeout` covers a request with its repeats."""

    def __init__(self, address: str, timeout: float | None, files: TlsFiles) -> None:
        super().__init__("", wire.SIGNING[0], timeout)
        self._address = settings.address(address)
        self._host, self.path = str(self._address), f"https://{self._address}"
        self._context = settings.context(files)
        self._turns, self._has_connected = itertools.count(), False

    def may_pass(self, error: LeafsignError) -> bool:
        return self._patience(error) > 0

    def exchange(
        self, method: str, target: str, body: bytes | Upload, headers: Mapping[str, str] | None
    ) -> Reply:
        deadline, attempts = self._deadline(), 0
        if method != "GET" and "Idempotency-Key" not in (headers or ()):
            return self._attempt(method, target, body, headers, deadline)
        since: dict[float, float] = {}  # For each patience, when it began to be tried.
        while True:
            reply, attempts = None, attempts + 1
            try:
                reply = self._attempt(method, target, body, headers, deadline)
                if reply.status == 200 or _has_signatures(reply):
                    return reply
                error = self._refusal(reply)
            except Outage as outage:
                error = outage
            patience, now, pause = self._patience(error), time.monotonic(), _pause(attempts)
            is_spent = now - since.setdefault(patience, now) >= patience and attempts >= LEAST_ATTEMPTS
            if not patience or is_spent or (deadline and now + 2 * pause >= deadline):
                if reply is None or isinstance(error, Outage):
                    raise error
                return reply
            self.close()
            time.sleep(pause)

    def _refusal(self, reply: Reply) -> LeafsignError:
        if reply.status in (502, 503, 504) and "problem+json" not in reply.headers.get("content-type", ""):
            return Outage(
                f"the proxy at {self.path} answers {reply.status}", "ask the operator to check the signers"
            )
        return wire.refusal(reply)

    def _patience(self, error: LeafsignError) -> float:
        if isinstance(error, Unreachable) and not self._has_connected:
            return REFUSAL_SECONDS
        if error.code in _OUTAGES:
            return OUTAGE_SECONDS
        return REFUSAL_SECONDS if error.code in _ONE_SIGNERS and error.hint != wire.WRONG_SOCKET else 0

    def _connect(self, deadline: float | None) -> Connection:
        host, port = self._address
        try:
            found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        except OSError as error:
            raise failures.not_connected(self.path, error) from None
        first, errors = next(self._turns) % len(found), []
        for family, _, _, _, peer in found[first:] + found[:first]:
            try:
                line = TlsConnection(family, peer, host, self._context, deadline)
            except OSError as error:
                if deadline and time.monotonic() >= deadline:
                    raise self._timed_out(may_have_signed=False) from None
                errors.append(failures.not_connected(self.path, error))
            else:
                self._has_connected = True
                return line
        raise min(errors, key=lambda each: isinstance(each, Unreachable))  # What answered has more to tell.

    def _broke(self, error: OSError) -> LeafsignError:
        return failures.broke(self.path, error)


def _has_signatures(reply: Reply) -> bool:
    with contextlib.suppress(ValueError, LookupError, TypeError, RecursionError):
        return bool(json.loads(reply.body)["signatures"])
    return False


def _pause(attempts: int) -> float:
    """Up to a second, and uneven: clients that take turns in step could each meet the same signer every time."""
    return min(0.05 * (1 << min(attempts, 5)), 1) * (0.5 + os.urandom(1)[0] / 512)
