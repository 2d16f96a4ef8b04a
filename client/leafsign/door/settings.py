"""A door's address and the client's TLS files, checked before anything is sent.

No error repeats the address or the key's setting, since either may hold a secret by mistake.
"""

import os
import re
import ssl
from typing import NamedTuple, NoReturn
from urllib.parse import urlsplit

from leafsign.door import TlsFiles
from leafsign_core.errors import BadInput
from leafsign_core.host.remedies import remedy

CERTIFICATE, KEY, CA = "LEAFSIGN_TLS_CERTIFICATE", "LEAFSIGN_TLS_KEY", "LEAFSIGN_TLS_CA"
_FORM = "write https://HOST or https://HOST:PORT, as a str"


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def address(text: str) -> Address:
    try:
        url = urlsplit(text.strip())
        host, port = (url.hostname or "").encode("idna").decode(), url.port
    except ValueError:
        raise BadInput("the door's address is not valid", _FORM) from None
    if url.scheme != "https":
        raise BadInput("plain http:// would let anyone on the network change what is signed", _FORM)
    if not re.fullmatch(r"[a-z0-9_.:-]+", host) or port == 0:
        raise BadInput("the door's address is not valid", _FORM)
    if "@" in url.netloc or url.path.strip("/") or url.query or url.fragment:
        raise BadInput("the door's address has a host and a port, and nothing else", _FORM)
    return Address(host, port or 443)


def context(given: TlsFiles) -> ssl.SSLContext:
    """It always verifies the door's certificate and name."""
    certificate, ca = _path(given.certificate, CERTIFICATE), _path(given.ca, CA)
    # The environment's key belongs to the environment's certificate.
    key = None if given.certificate and not given.key else _path(given.key, KEY)
    if not certificate:
        raise BadInput(
            "an https:// address needs a client certificate",
            f"set {CERTIFICATE} and {KEY} to its files, or pass tls_certificate and tls_key",
        )
    made = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    made.minimum_version = ssl.TLSVersion.TLSv1_2
    if ca:
        _trust(made, ca, CA)
    else:
        made.load_default_certs()
    try:
        made.load_cert_chain(certificate, key, password=_refuse_passphrase)
    except OSError as error:
        _trust(
            ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), certificate, CERTIFICATE
        )  # OpenSSL does not say which.
        raise _bad_key(error, certificate, key) from None
    return made


def _path(given: object, variable: str) -> str | None:
    value = os.environ.get(variable, "") if given is None else given
    if isinstance(value, str | os.PathLike):
        path = os.fsdecode(value)
        if path.isprintable() and "-----" not in path:
            return path or None
    setting = variable if given is None else variable.removeprefix("LEAFSIGN_").lower()
    raise BadInput(f"{setting} is not a file's path", "save the PEM text in a file, and name that")


def _trust(made: ssl.SSLContext, path: str, variable: str) -> None:
    try:
        made.load_verify_locations(path)
    except ssl.SSLError:
        raise BadInput(
            f"{path} holds no certificate in PEM",
            f"check {variable}; `openssl x509 -inform der` converts DER",
        ) from None
    except OSError as error:
        raise BadInput(f"cannot read {path} ({variable}): {error.strerror}", remedy(error, path)) from None


def _refuse_passphrase() -> NoReturn:
    """OpenSSL would ask at the terminal, and hang a build."""
    raise BadInput(
        "the client certificate's key has a passphrase",
        "remove it with `openssl pkey`, and let only the build's user read the file",
    )


def _bad_key(error: OSError, certificate: str, key: str | None) -> BadInput:
    hint = f"set {KEY}, or tls_key, to the PEM file with that certificate's key"
    if not isinstance(error, ssl.SSLError):
        return BadInput(f"cannot read the key of {certificate}: {error.strerror}", hint)
    if error.reason in ("KEY_VALUES_MISMATCH", "KEY_TYPE_MISMATCH", "NO_CERTIFICATE_ASSIGNED"):
        return BadInput(f"the key does not belong to {certificate}", hint)
    if error.reason in ("EE_KEY_TOO_SMALL", "CA_KEY_TOO_SMALL", "CA_MD_TOO_WEAK"):
        return BadInput(f"{certificate} is too weak for TLS", "get one with a P-256 key, signed with SHA-256")
    where = "the key's file" if key else "its own file"
    return BadInput(f"there is no private key for {certificate} in {where}", hint)
