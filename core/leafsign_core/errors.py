"""Every error that leafsign reports: a cause, a next step, a stable code and an exit status."""


class LeafsignError(Exception):
    """Base class. `str(error)` is the cause, `hint` the next step, `code` a stable name for programs."""

    code = "failed"
    exit_status = 6
    http_status = 500

    def __init__(self, message: str, hint: str = "", *, code: str | None = None) -> None:
        super().__init__(message)
        self.hint = hint
        if code is not None:
            self.code = code


class InvalidSignature(LeafsignError):
    """A signature, log or record does not verify."""

    code, exit_status, http_status = "invalid-signature", 1, 422


class BadInput(LeafsignError):
    """Bad usage, or input that cannot be read."""

    code, exit_status, http_status = "bad-input", 2, 400


class OverLimit(BadInput):
    """Input beyond a stated limit. It is refused unread, so nothing is known of whether it would verify."""

    code = "too-large"


class Locked(LeafsignError):
    """The key is locked, or its lease is used up."""

    code, exit_status, http_status = "locked", 3, 423


class NotAllowed(LeafsignError):
    """The caller may not do this."""

    code, exit_status, http_status = "not-allowed", 4, 403


class KeyExhausted(LeafsignError):
    """The key has no leaves left, for good."""

    code, exit_status, http_status = "key-exhausted", 5, 410


class DaemonError(LeafsignError):
    """The daemon is unreachable, busy or has failed."""

    code, exit_status, http_status = "daemon-failed", 6, 503


class TokenError(LeafsignError):
    """Trouble with a token, its port or its PIN."""

    code, exit_status, http_status = "token", 7, 409


def from_exit_status(status: int) -> type[LeafsignError]:
    """The class that a problem document with this exit status stands for."""
    kinds = (InvalidSignature, BadInput, Locked, NotAllowed, KeyExhausted, TokenError)
    return next((kind for kind in kinds if kind.exit_status == status), DaemonError)
