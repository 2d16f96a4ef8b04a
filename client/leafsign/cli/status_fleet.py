"""What `status` says about the witness, and about the signers that it knows."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from leafsign.cli import daemon
from leafsign.cli.output import say, say_folded, say_table, warn
from leafsign_core.errors import BadInput, DaemonError
from leafsign_core.runs import ALIVE_SECONDS, Fleet, Run
from leafsign_core.text import quoted


def ask(report: dict[str, Any]) -> Fleet:
    """Every run that the witness has. `report` is the daemon's status."""
    if "witness" not in report:
        raise BadInput("the daemon is older than this `leafsign` command", "upgrade it")
    try:
        return Fleet.parse(daemon.admin().json("GET", "/v1/fleet"))
    except ValueError:
        raise DaemonError(
            "the witness's list of signers is malformed", "find out what else writes to this etcd"
        ) from None


def lacking_witness(report: dict[str, Any]) -> str | None:
    required = (report["keyring"] or {}).get("witness")
    if required and not report.get("witness"):
        return f"the keyring requires the witness {required}, but this daemon has no [witness] table"
    return None


def say_witness(report: dict[str, Any]) -> None:
    if witness := report.get("witness"):
        cluster = f"etcd cluster {witness['cluster']}" if witness["cluster"] else "etcd"
        required = (report["keyring"] or {}).get("witness")
        say_folded(f"witness:  {cluster} at {', '.join(witness['endpoints'])}")
        if required and required != witness["cluster"]:
            say(f"          the keyring requires cluster {required}")
        elif report["keyring"]:
            say(f"          the keyring {'requires it' if required else 'does not require it yet'}")
        if witness["problem"]:
            say_folded(f"          not usable: {witness['problem']}")


def say_fleet(fleet: Fleet, own: str) -> None:
    say()
    if not fleet.runs:
        say("the witness knows no signer of this keyring yet")
        return
    header = ("SIGNER", "RUN", "HOST", "STATE", "SILENT", "KEY", "LEASED LEAVES", "LEFT")
    say_table(header, (row for run in fleet.runs for row in _rows(run, own)))
    for run in fleet.runs:
        if not (run.is_alive or run.state == "stopped" or run.revoked):
            warn(
                f"{run.name} has been silent for {_span(run.silent_seconds)}: it has died or cannot reach etcd, "
                "and its row is the last that it wrote"
            )
    for signer, count in Counter(run.signer for run in fleet.runs if run.is_alive).items():
        if count > 1:
            warn(
                f"signer {signer[:16]} has {count} live runs: unless it started or rejoined in the last "
                f"{ALIVE_SECONDS} s, the machine was cloned; stop all but one copy"
            )


def _rows(run: Run, own: str) -> Iterator[tuple[object, ...]]:
    """One for each lease."""
    signer = run.signer[:16] + " (this)" * (run.signer == own)
    state = _word(run.state) + ", revoked" * run.revoked
    about: tuple[object, ...] = (signer, run.run, _word(run.host), state, _span(run.silent_seconds))
    for lease in run.leases:
        yield *about, _word(lease.key), f"{lease.start}-{lease.end - 1}", f"{lease.left:,}"
        about = ("",) * len(about)
    if not run.leases:
        yield *about, "-", "-", "-"


def _word(text: str) -> str:
    """Bare only if it cannot pose as several columns."""
    is_plain = text.isascii() and text.translate(dict.fromkeys(b"._-")).isalnum()
    return text[:64] if is_plain else quoted(text[:64])


def _span(seconds: float) -> str:
    units = ((86400, "days"), (3600, "h"), (60, "min"))
    size, unit = next((each for each in units if seconds >= 2 * each[0]), (1, "s"))
    return f"{max(0, int(seconds // size)):,} {unit}"
