"""Finding one image among a million records. Run by `make bench`, or by itself."""

import base64
import os
import statistics
import time
from pathlib import Path

import measure

from leafsign_core import audit
from leafsign_core.storage import Folder
from leafsignd.config import Limits
from leafsignd.keeper.audit import AuditLog
from support.site import Site, wait_until

RECORDS = 1_000_000
_HEADER = ("v", "log", "seq", "time", "event", "prev", "hash", "signature")


def pad(state: Path, model: audit.Record, count: int) -> None:
    """Copies of a real record, each for another message. Signing so many would take minutes, and search the same."""
    log = AuditLog(Folder(os, str(state)), time.time, Limits().audit_file_bytes)
    signature = base64.b64decode(model["signature"])
    fields = {name: value for name, value in model.items() if name not in _HEADER}
    for number in range(count):
        log.append("signature", signature, **fields | {"sha256": os.urandom(32).hex()})
        if number % 1000 == 0:
            log.flush()
    log.flush()


def figures() -> dict[str, float]:
    """In seconds, for the whole command. It exits with 0 only if it finds the image."""
    with Site() as site:
        measure.start(site, "10/8,10/8").unlock()
        image = site.file("image", b"the image")
        site.run("sign", image)
        (model,) = site.records("signature")
        site.stop()
        pad(site.state, model, RECORDS)
        unindexed = measure.command(site, "audit", "find", image, site.state).seconds
        site.start()
        finished = len(list(site.state.glob("audit-*"))) - 1
        wait_until(lambda: len(list(site.state.glob("index-" + "?" * 32))) >= finished)

        def median(*arguments: str | Path) -> float:
            return statistics.median(measure.command(site, *arguments).seconds for _ in range(5))

        return {
            "find": median("audit", "find", image),
            "find_folder": median("audit", "find", image, site.state),
            "find_unindexed": unindexed,
            "reuse": median("sign", image, "--reuse"),
        }


if __name__ == "__main__":
    for name, seconds in figures().items():
        print(f"{name}: {seconds:.2f} s")
