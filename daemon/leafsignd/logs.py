"""The daemon's own log, on standard error."""

import logging
import traceback

from leafsign_core.errors import DaemonError
from leafsign_core.text import printable

logger = logging.getLogger("leafsignd")


class _PlainText(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return f"leafsignd: {printable(record.getMessage())}"


def start() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_PlainText())
    logging.basicConfig(level=logging.INFO, handlers=[handler])


def unexpected(error: BaseException) -> DaemonError:
    """Log where a bug struck, but not its message, which could quote a secret."""
    frame = traceback.extract_tb(error.__traceback__)[-1]
    kind = f"no module {error.name}" if isinstance(error, ImportError) else type(error).__name__
    logger.error("internal error: %s in %s, line %s", kind, frame.name, frame.lineno)
    return DaemonError("the daemon met an internal error", "see its log, and report it")
