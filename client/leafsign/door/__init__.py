"""The client's way through a door: a proxy that ends mutual TLS in front of the signing sockets."""

from typing import NamedTuple

from leafsign.files import StrPath


class TlsFiles(NamedTuple):
    """With no `key`, it is in the certificate's file. With no `ca`, the system's authorities count."""

    certificate: StrPath | None = None
    key: StrPath | None = None
    ca: StrPath | None = None
