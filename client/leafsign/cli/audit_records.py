"""Choosing records of the audit log. A filter that names nothing known is refused, not answered with nothing."""

import base64
import contextlib
import hashlib
import os
import pwd
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime

import click

from leafsign import streams
from leafsign.audit_files import LogFile, Logs, daemon_logs, named_logs
from leafsign.cli import daemon
from leafsign.cli.output import warn
from leafsign.files import open_input
from leafsign.verification import open_source
from leafsign.wire import Wire
from leafsign_core.audit import SIGNED, Record, decode
from leafsign_core.encodings import signatures
from leafsign_core.errors import BadInput, InvalidSignature, LeafsignError, OverLimit
from leafsign_core.presets import PREHASHES
from leafsign_core.text import quoted

MAX_DAMAGED_LINES = 1000
_DIGEST = re.compile(rb',"sha256":"([0-9a-f]{64})')

logs_argument = click.argument("logs", nargs=-1, metavar="[LOG]...")


@dataclass(frozen=True)
class Filter:
    key: str | None = None
    events: Collection[str] = ()
    user: str | None = None
    client: str | None = None
    since: datetime | None = None
    until: datetime | None = None
    digests: Collection[bytes] = ()

    def passes(self, record: Record) -> bool:
        return (
            self.key in (None, record.get("key"))
            and (not self.events or record["event"] in self.events)
            and (self.user is None or self.user in _names_of_caller(record))
            and self.client in (None, _client(record))
            and (not self.digests or record.get("sha256") in [each.hex() for each in self.digests])
            and self._is_in_time(record["time"])
        )

    def _is_in_time(self, text: str) -> bool:
        if self.since is None and self.until is None:
            return True
        with contextlib.suppress(ValueError, TypeError):
            time = datetime.fromisoformat(text)
            return (self.since or time) <= time <= (self.until or time)
        return True  # A record with no time that can be read hides from no search.


def find_logs(paths: Sequence[str], *, only_logs: bool = True) -> Logs:
    logs = named_logs(paths, only_logs=only_logs) if paths else daemon_logs(daemon.admin())
    for name in logs.unread:
        warn(f"{name} is left out, because only gzip is read; unpack it to include it")
    for path in paths:
        if os.path.isfile(path) and not os.path.getsize(path):
            warn(f"{path} is empty")
    return logs


def records(logs: Logs, wanted: Filter) -> Iterator[Record]:
    found = False
    for record in filter(wanted.passes, _about(logs, wanted.digests) if wanted.digests else _all(logs)):
        found = True
        yield record
    if not found and (wanted.key, wanted.user, wanted.client) != (None, None, None):
        _refuse_unknown(logs, wanted)


def digests_of(sha256: bytes) -> list[bytes]:
    """What the log has for a file with this digest: signed whole, or with `--prehash sha256`."""
    return [sha256, hashlib.sha256(sha256).digest()]


def signatures_of(file: str, logs: Logs) -> list[Record]:
    """The records in which the file, or a digest of it, was signed; and any of the signature that it holds."""
    hashers, head = [hashlib.new(name) for name in PREHASHES], b""
    with open_input(file) as stream:
        for chunk in streams.chunks(stream):
            head += chunk[: signatures.TEXT_LIMIT + 1 - len(head)]
            for hasher in hashers:
                hasher.update(chunk)
    digests = [hashers[0].digest(), *(hashlib.sha256(each.digest()).digest() for each in hashers)]
    found = list(records(logs, Filter(events=SIGNED, digests=digests)))
    if inside := _signatures_inside(file, head):
        for log in logs.files:
            lines = ((number, line) for number, line in log.lines() if any(each in line for each in inside))
            found += [each for each in _decoded(log, lines) if str(each.get("signature")).encode() in inside]
    return found


def _signatures_inside(file: str, head: bytes) -> list[bytes]:
    """In base64, as the log has them."""
    with contextlib.suppress(LeafsignError), contextlib.ExitStack() as stack:
        is_whole = len(head) <= signatures.TEXT_LIMIT or not os.path.isfile(file)
        signed = signatures.read(head if is_whole else stack.enter_context(open_source(file)))
        return [base64.b64encode(signer.signature) for signer in signed.signers]
    return []


def _all(logs: Logs) -> Iterator[Record]:
    for file in logs.files:
        yield from _decoded(file, file.lines())


def _about(logs: Logs, digests: Collection[bytes]) -> Iterator[Record]:
    if logs.daemon:
        yield from _asked_of(logs.daemon, digests)
        return
    texts = {each.hex().encode() for each in digests}
    for file in logs.files:
        if (indexed := file.indexed_lines(digests)) is not None:
            with contextlib.suppress(
                LeafsignError
            ):  # Otherwise the file is read, which names the damaged line.
                yield from [decode(line) for line in indexed]
                continue
        lines = (
            (number, line)
            for number, line in file.lines()
            if (found := _DIGEST.search(line)) and found[1] in texts
        )
        yield from _decoded(file, lines)


def _asked_of(admin: Wire, digests: Collection[bytes]) -> Iterator[Record]:
    route, count = "/v2/signatures/" + "".join(f"{each.hex()}," for each in digests), 0
    while page := admin.json("GET", f"{route}{count}"):
        count += len(page)
        yield from page


def _decoded(file: LogFile, lines: Iterable[tuple[int, bytes]]) -> Iterator[Record]:
    """A damaged line is reported and passed over, so that it hides no other."""
    damaged = 0
    for number, line in lines:
        try:
            yield decode(line)
        except InvalidSignature as error:
            if (damaged := damaged + 1) > MAX_DAMAGED_LINES:
                raise OverLimit(
                    f"{file.name} has over {MAX_DAMAGED_LINES:,} damaged lines",
                    "check that it is the right file",
                ) from None
            warn(f"{file.name}, line {number}: {error}")
        except BadInput as error:
            raise BadInput(f"{file.name}, line {number}: {error}", error.hint) from None


def _names_of_caller(record: Record) -> list[str]:
    caller = record.get("caller")
    return [str(caller.get("user")), str(caller.get("uid"))] if isinstance(caller, dict) else []


def _client(record: Record) -> str | None:
    caller = record.get("caller")
    return str(caller["client"]) if isinstance(caller, dict) and caller.get("client") else None


def _refuse_unknown(logs: Logs, wanted: Filter) -> None:
    keys = {each["name"] for each in logs.daemon.json("GET", "/v1/status")["keys"]} if logs.daemon else set()
    users, clients = set(), set()
    for file in logs.files:
        for _, line in file.lines():
            with contextlib.suppress(LeafsignError):
                record = decode(line)
                keys |= {str(record["key"])} if "key" in record else set()
                users |= {*_names_of_caller(record)}
                clients |= {client} if (client := _client(record)) else set()
    with contextlib.suppress(KeyError, ValueError):
        users.add(user if (user := wanted.user or "").isdecimal() else pwd.getpwnam(user).pw_name)
    filters = (("key", wanted.key, keys), ("user", wanted.user, users), ("client", wanted.client, clients))
    for kind, name, known in filters:
        if name is not None and name not in known:
            names = ", ".join(quoted(each) for each in sorted(known)[:20] if not each.isdecimal())
            raise BadInput(
                f"the log knows no {kind} {quoted(name[:64])}",
                f"check the spelling; it has {names or 'none'}",
                code=f"unknown-{kind}",
            )
