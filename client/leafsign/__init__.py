"""Sign firmware through a leafsign daemon, and verify LMS/HSS signatures. See docs/reference/api.md."""

from typing import TYPE_CHECKING, Any

from leafsign.client import Client
from leafsign_core.errors import (
    BadInput,
    DaemonError,
    InvalidSignature,
    KeyExhausted,
    LeafsignError,
    Locked,
    NotAllowed,
)

if TYPE_CHECKING:
    from leafsign.verification import verify
else:

    def __getattr__(name: str) -> Any:
        """Signing does not wait for the verifier to load."""
        if name != "verify":
            raise AttributeError(f"module 'leafsign' has no attribute {name!r}")
        from leafsign.verification import verify

        globals()[name] = verify
        return verify


__all__ = [
    "BadInput",
    "Client",
    "DaemonError",
    "InvalidSignature",
    "KeyExhausted",
    "LeafsignError",
    "Locked",
    "NotAllowed",
    "verify",
]
