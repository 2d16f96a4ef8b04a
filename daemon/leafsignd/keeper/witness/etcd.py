"""Calls to etcd. Each blocks, and is tried once: one that gets no answer may or may not have happened."""

import base64
import contextlib
import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, cast
from urllib.parse import urlsplit

from leafsign_core.errors import BadInput
from leafsignd.config import WitnessSettings
from leafsignd.keeper.witness.transport import Session, tls_context

_NO_LEASE = "lease not found"


class NoAnswer(Exception):
    """Or an error, which says no more about what has happened."""


class NoLease(NoAnswer):
    """A key was to be put on a lease that is gone."""


class Entry(NamedTuple):
    """A key's value, and the revision that wrote it. A key that does not exist has revision 0."""

    value: bytes = b""
    revision: int = 0
    lease: int = 0


class Put(NamedTuple):
    """With a `lease`, which is etcd's own kind, the key goes when that does."""

    value: bytes
    lease: int = 0


@dataclass
class Transaction:
    """If every key still has the value or revision given: write, then read all that starts with `prefixes`.

    Otherwise, read the keys that were compared. To put None is to delete.
    """

    values: dict[str, bytes] = field(default_factory=dict)
    revisions: dict[str, int] = field(default_factory=dict)
    puts: dict[str, Put | None] = field(default_factory=dict)
    prefixes: set[str] = field(default_factory=set)


class Outcome(NamedTuple):
    succeeded: bool
    cluster: bytes
    revision: int
    found: dict[str, Entry]


class Etcd:
    """Keys are named from `folder`. After a call with no answer, the next goes to the next endpoint."""

    def __init__(self, settings: WitnessSettings) -> None:
        try:
            import etcd3gw
        except ImportError:
            raise BadInput(
                "the configuration has a [witness], and the etcd client is not installed",
                "install leafsign with its `fleet` extra",
            ) from None
        self.folder, self._clients, tls = "", [], tls_context(settings)
        for endpoint in settings.endpoints:
            url, session = urlsplit(endpoint), cast(Any, Session(endpoint, tls))
            place = (url.hostname or "", url.port or 0, url.scheme)
            self._clients.append(
                etcd3gw.Etcd3Client(
                    *place, timeout=settings.timeout_seconds, api_path="/v3/", session=session
                )
            )

    def transact(self, asked: Transaction) -> Outcome:
        key = self._key
        compare = [
            {"key": key(name), "target": "VALUE", "value": _text(each)} for name, each in asked.values.items()
        ]
        compare += [
            {"key": key(name), "target": "MOD", "mod_revision": str(each)}
            for name, each in asked.revisions.items()
        ]
        success: list[object] = [
            {"request_put": {"key": key(name), "value": _text(put.value), "lease": str(put.lease)}}
            if put
            else {"request_delete_range": {"key": key(name)}}
            for name, put in asked.puts.items()
        ]
        success += [
            {"request_range": {"key": key(each), "range_end": key(each + "~")}} for each in asked.prefixes
        ]
        failure = [{"request_range": {"key": each["key"]}} for each in compare]
        with self._calling() as client:
            answer = client.transaction({"compare": compare, "success": success, "failure": failure})
            ranges = (each.get("response_range", {}) for each in answer.get("responses", ()))
            found = {
                base64.b64decode(pair["key"]).decode(errors="replace").removeprefix(self.folder): Entry(
                    base64.b64decode(pair.get("value", "")),
                    int(pair["mod_revision"]),
                    int(pair.get("lease", 0)),
                )
                for each in ranges
                for pair in each.get("kvs", ())
            }
            cluster, revision = int(answer["header"]["cluster_id"]), int(answer["header"]["revision"])
            return Outcome(answer.get("succeeded") is True, cluster.to_bytes(8), revision, found)

    def replace_lease(self, old: int, new: int, seconds: int) -> None:
        """Delete all that is on the old one."""
        self._post("/kv/lease/revoke", {"ID": str(old)}, _NO_LEASE)
        self._post("/lease/grant", {"ID": str(new), "TTL": str(seconds)}, "already exists")

    def compact(self, revision: int) -> None:
        self._post("/kv/compaction", {"revision": str(revision)}, "revision")

    def _post(self, path: str, body: dict[str, str], harmless: str) -> None:
        with self._calling(harmless) as client:
            client.post(client.get_url(path), data=json.dumps(body))

    @contextlib.contextmanager
    def _calling(self, harmless: str = "") -> Iterator[Any]:
        client = self._clients[0]
        try:
            yield client
        except Exception as error:  # The library's, its transport's, or an answer of the wrong shape.
            text = str(getattr(error, "detail_text", "") or error)
            if not (harmless and harmless in text):
                client.session.close()
                self._clients.append(self._clients.pop(0))
                raise (NoLease if _NO_LEASE in text else NoAnswer)(
                    f"{client.base_url}: {_cause(text)}"
                ) from None

    def _key(self, name: str) -> str:
        return _text((self.folder + name).encode())


def _text(data: bytes) -> str:
    return base64.b64encode(data).decode()


_CAUSES = {
    "Connection refused": "connection refused",
    "timed out": "no answer in time",
    "Failed to resolve": "its name does not resolve",
    "Hostname mismatch": "its certificate is for another name",
    "IP address mismatch": "its certificate is for another address",
    "CERTIFICATE_VERIFY_FAILED": "its certificate is not from `ca`, or has expired",
    "_ALERT_": "it refused this signer's certificate",
    "EOF occurred": "it closed the connection, and may have refused this signer's certificate",
    "WRONG_VERSION_NUMBER": "it does not speak TLS",
    "Connection aborted": "the connection broke",
    "no leader": "it has no leader",
    "space exceeded": "its database is full",
}


def _cause(text: str) -> str:
    return next((cause for sign, cause in _CAUSES.items() if sign in text), text[:200])
