"""What the witness knows of each run of each signer. It comes from etcd or from a file, so its form is checked."""

import math
import re
from typing import Any, NamedTuple, TypeVar

from leafsign_core.text import quoted

T = TypeVar("T")
# A run writes to the witness every second.
ALIVE_SECONDS = 5


class Anchor(NamedTuple):
    log: str
    seq: int
    head: str


class HeldLease(NamedTuple):
    key: str
    start: int
    end: int
    left: int


class Run(NamedTuple):
    """One start of a signer's keeper, or one rejoin."""

    signer: str
    run: int
    host: str
    state: str
    seen: str
    silent_seconds: float
    revoked: bool
    leases: tuple[HeldLease, ...]
    audit: Anchor

    @property
    def name(self) -> str:
        return f"signer {self.signer[:16]} on {quoted(self.host[:64])}"

    @property
    def is_alive(self) -> bool:
        return self.state != "stopped" and self.silent_seconds < ALIVE_SECONDS

    def as_dict(self) -> dict[str, Any]:
        leases = [each._asdict() for each in self.leases]
        return {**self._asdict(), "leases": leases, "audit": self.audit._asdict()}


class Fleet(NamedTuple):
    """`runs` are sorted by signer and run."""

    cluster: str
    runs: list[Run]

    @classmethod
    def parse(cls, fields: Any) -> "Fleet":
        """From what `as_dict` gives. Raises ValueError for anything else."""
        try:
            runs = sorted(map(_run, _exactly(list, fields["signers"])))
            return cls(_hex(fields["cluster"]), runs)
        except (LookupError, TypeError, OverflowError):
            raise ValueError from None

    def as_dict(self) -> dict[str, Any]:
        return {"cluster": self.cluster, "signers": [run.as_dict() for run in self.runs]}

    def current(self) -> "Fleet":
        """Each signer's newest run, and any older one that is still alive."""
        newest = {run.signer: run for run in self.runs}
        return self._replace(runs=[run for run in self.runs if run.is_alive or run is newest[run.signer]])


def _run(fields: Any) -> Run:
    audit, silent = fields["audit"], fields["silent_seconds"]
    if not math.isfinite(silent):
        raise ValueError
    return Run(
        _hex(fields["signer"]),
        _exactly(int, fields["run"]),
        _exactly(str, fields["host"]),
        _exactly(str, fields["state"]),
        _exactly(str, fields["seen"]),
        silent,
        _exactly(bool, fields["revoked"]),
        tuple(
            HeldLease(_exactly(str, each["key"]), *(_exactly(int, each[n]) for n in ("start", "end", "left")))
            for each in fields["leases"]
        ),
        Anchor(_hex(audit["log"]), _exactly(int, audit["seq"]), _hex(audit["head"])),
    )


def _exactly(kind: type[T], value: Any) -> T:
    if type(value) is not kind:
        raise ValueError
    return value


def _hex(value: Any) -> str:
    if not re.fullmatch("[0-9a-f]{1,64}", _exactly(str, value)):
        raise ValueError
    return str(value)
