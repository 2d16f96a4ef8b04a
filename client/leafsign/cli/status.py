"""`status` and `lock`."""

from typing import Any

import click

from leafsign import wire
from leafsign.ceremony.admin import Admin
from leafsign.cli import daemon, outcome, status_fleet
from leafsign.cli.output import json_option, note_folded, say, say_folded, say_json, say_table, warn
from leafsign.cli.terminal import names
from leafsign_core import wording
from leafsign_core.admin import View
from leafsign_core.errors import LeafsignError
from leafsign_core.health import require_able_to_sign
from leafsign_core.host.ending import error_fields
from leafsign_core.host.options import Command
from leafsign_core.text import quoted

QUICK_SECONDS = 30  # The default time-out of a command that only asks how things stand.


def say_keys(keys: list[dict[str, Any]]) -> None:
    header = ("KEY", "PARAMS", "HASH", "FORMAT", "LEFT IN LEASE", "LEFT IN KEY", "FINGERPRINT")
    say_table(header, map(_row, keys))


def _row(key: dict[str, Any]) -> tuple[str, ...]:
    lease = "locked" if key["locked"] else f"{key['lease_remaining']:,}"
    fingerprint = (key["fingerprint"] or "not built yet")[:16]
    return (
        key["name"],
        key["params"],
        key["hash"],
        key["format"],
        lease,
        f"{key['key_remaining']:,}",
        fingerprint,
    )


@click.command(cls=Command)
@click.option("--check", is_flag=True, help="Fail unless every key can sign now.")
@click.option("--key", "keys", metavar="NAME", multiple=True, help="With --check: only this key must.")
@click.option("--fleet", is_flag=True, help="Also list the signers that the witness knows, and their leases.")
@daemon.timeout_option(QUICK_SECONDS)
@json_option
def status(check: bool, keys: tuple[str, ...], fleet: bool, as_json: bool) -> None:
    """Show the daemon's state, and the signatures left in each lease and key."""
    if keys and not check:
        raise click.UsageError("--key goes with --check")
    socket, report = daemon.any_socket()
    view = Admin(socket).current() if socket.path == wire.socket_path(wire.ADMIN) else None
    whole = {**report, "ceremony": outcome.as_dict(view) if view else None}
    if not as_json:
        _say_status(report, view)
    if fleet:
        current = status_fleet.ask(report).current()
        whole["fleet"] = current.as_dict()
        if not as_json:
            status_fleet.say_fleet(current, report["signer"]["id"])
    try:
        verdict = {"healthy": bool(require_able_to_sign(report, keys))} if check else {}
    except LeafsignError as error:
        if as_json:
            say_json({**whole, "healthy": False, **error_fields(error)})
        raise
    if as_json:
        say_json({**whole, **verdict})


def _say_status(report: dict[str, Any], view: View | None) -> None:
    advice = {"empty": "; run `leafsign init`, or `leafsign recover`", "damaged": "; run `leafsign recover`"}
    problem = f": {report['problem']}" if report["problem"] else ""
    say(f"state:    {report['state']}{problem}{advice.get(report['state'], '')}")
    say(f"kernel:   {report['kernel']}")
    if front := report.get("front"):
        means = " and ".join(name for name in ("Landlock", "seccomp") if front[name.lower()])
        say(f"front:    confined by {means}" if means else "front:    not confined")
    if signer := report.get("signer"):  # A build machine may be upgraded before its daemon.
        unproven = report["keyring"] and not signer["certified"]
        say(f"signer:   {signer['id'][:32]}{', not certified' if unproven else ''}")
    status_fleet.say_witness(report)
    if report.get("require_anchored_tokens"):
        say("policy:   only tokens that say that they are anchored in a TPM")
    if report["keyring"]:
        _say_keyring(report["keyring"])
    if view:
        say_folded(f"ceremony: {wording.headline(view.terms)}")
        for line in (
            *wording.details(view.terms),
            *(outcome.waiting_for(view) if view.state == "open" else ["building"]),
        ):
            say_folded(f"          {line}")
    if report["keys"]:
        say()
        say_keys(report["keys"])
    for text in report["warnings"]:
        warn(text)
    if lacking := status_fleet.lacking_witness(report):
        warn(f"{lacking}; add it to the configuration, and restart the daemon")


def _say_keyring(keyring: dict[str, Any]) -> None:
    threshold, shares = keyring["threshold"], keyring["shares"]
    confirmations = keyring.get("confirmations", ())
    confirmed = f", with {sum(bool(each['confirmed']) for each in confirmations)} confirmed"
    say(f"keyring:  {keyring['id'][:16]}, {threshold} of {shares}{confirmed if confirmations else ''}")
    say(f"quorum:   {wording.robustness(threshold, shares)}")
    if not keyring.get("tokens_certified"):
        say("          these shares are of version 1; `leafsign reshare` binds each to its token")
    say_folded(f"holders:  {names(keyring['holders'])}")
    for each in confirmations:
        when = f"confirmed {each['confirmed']}" if each["confirmed"] else "not confirmed"
        holder = quoted(each["holder"]) if each["holder"] else "no token seen"
        anchored = ", anchored" if each.get("anchored") else ""
        say_folded(f"          share {each['share']}, {when}{anchored}: {holder}")


@click.command(cls=Command)
@daemon.timeout_option()
@json_option
def lock(as_json: bool) -> None:
    """Stop signing and wipe all secrets. What is left of each lease is wasted, and the command says how much."""
    wasted = daemon.admin().json("POST", "/v1/lock").get("wasted", ())
    say_json({"locked": True, "wasted": wasted}) if as_json else say("locked")
    for text in wasted or ["no leaf was wasted"]:
        note_folded(text)
