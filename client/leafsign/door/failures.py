"""Why a connection to a door failed, and what to do about it."""

import socket
import ssl

from leafsign.door.settings import CA, CERTIFICATE
from leafsign_core.errors import DaemonError, LeafsignError, NotAllowed

# OpenSSL's X509_V_ERR_ numbers.
_WRONG_DATE, _WRONG_NAME = (9, 10), (62, 64)
_ABOUT_OUR_CERTIFICATE = ("CERTIFICATE", "UNKNOWN_CA", "ACCESS_DENIED", "DECRYPT_ERROR", "HANDSHAKE_FAILURE")


class Outage(DaemonError):
    """It may be over in a moment."""

    code = "no-daemon"


class Unreachable(Outage):
    """Nothing took the connection, which is also what a mistyped address gives."""


def not_connected(door: str, error: OSError) -> LeafsignError:
    if isinstance(error, ssl.SSLError | ConnectionResetError | BrokenPipeError):
        return broke(door, error)
    cause = f"no door at {door}: {error.strerror or 'it does not answer'}"
    if isinstance(error, socket.gaierror):
        kind = Unreachable if error.errno == socket.EAI_AGAIN else DaemonError
        return kind(cause, "check the host's name", code="no-daemon")
    return Unreachable(cause, "check the address and its port, and that HAProxy runs there")


def broke(door: str, error: OSError) -> LeafsignError:
    if isinstance(error, ssl.SSLCertVerificationError):
        return _untrusted(door, error)
    reason = getattr(error, "reason", None) or ""
    words = reason.lower().replace("_", " ")
    if "ALERT" in reason and any(each in reason for each in _ABOUT_OUR_CERTIFICATE):
        return NotAllowed(
            f"the door at {door} refuses the client certificate: {words.partition('alert ')[2]}",
            f"set {CERTIFICATE} to a client's certificate that is in date, from the authority that the door trusts",
        )
    if any(each in reason for each in ("VERSION", "PROTOCOL", "PACKET_LENGTH", "RECORD_LAYER")):
        return DaemonError(
            f"{door} does not speak our TLS: {words}", "check that this is the door's port", code="tls"
        )
    return Outage(
        f"the connection to the door at {door} broke",
        "ask the operator to check HAProxy's and the signers' logs",
    )


def _untrusted(door: str, error: ssl.SSLCertVerificationError) -> LeafsignError:
    hint = f"set {CA}, or tls_ca, to the certificate of the authority that issued the door's"
    if error.verify_code in _WRONG_NAME:
        hint = "use a name that is in the door's certificate"
    elif error.verify_code in _WRONG_DATE:
        hint = "check this machine's clock, or ask the operator to renew the door's certificate"
    return DaemonError(
        f"cannot trust the door at {door}: {error.verify_message.rstrip('.')}", hint, code="tls"
    )
