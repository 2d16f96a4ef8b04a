"""How etcd's client reaches one node: over one kept connection, with no proxy, no redirect and no second try.

It stands in for the `requests` session that the client would make, which takes twice as long over a small call.
"""

import json
import ssl
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlsplit

from leafsign_core.errors import BadInput
from leafsignd.config import WitnessSettings

# With this, a node that is cut off from its leader says so at once.
_HEADERS = {"Grpc-Metadata-Hasleader": "true"}


@dataclass(frozen=True)
class Response:
    status_code: int
    reason: str | None
    content: bytes

    @property
    def text(self) -> str:
        return self.content.decode(errors="replace")

    def json(self) -> Any:
        return json.loads(self.content)


class Session:
    def __init__(self, endpoint: str, tls: ssl.SSLContext) -> None:
        import urllib3

        options = {"ssl_context": tls} if endpoint.startswith("https:") else {}
        self._endpoint, self._pools = endpoint, urllib3.PoolManager(1, None, **options)

    def post(self, url: str, *, data: str, json: None, timeout: float) -> Response:
        pool = self._pools.connection_from_url(self._endpoint)
        answer = pool.urlopen(
            "POST",
            urlsplit(url).path,
            data.encode(),
            _HEADERS,
            retries=False,
            redirect=False,
            timeout=timeout,
        )
        return Response(answer.status, answer.reason, answer.data)

    def close(self) -> None:
        """The next call makes a new connection."""
        self._pools.connection_from_url(self._endpoint).close()
        self._pools.clear()


def tls_context(settings: WitnessSettings) -> ssl.SSLContext:
    """The files are read once, at the start, and nothing ever asks for a passphrase."""
    context, names = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), settings.ca
    try:
        if settings.ca:
            context.load_verify_locations(settings.ca)
        elif any(each.startswith("https:") for each in settings.endpoints):
            context.load_default_certs()
        if settings.certificate:
            names = " and ".join(filter(None, (settings.certificate, settings.key)))
            context.load_cert_chain(settings.certificate, settings.key, password="")
    except OSError as error:
        cause = "not PEM, encrypted, or not a pair" if isinstance(error, ssl.SSLError) else error.strerror
        raise BadInput(
            f"cannot use the witness's {names}: {cause}", "give PEM files that the daemon's user can read"
        ) from None
    return context
