"""`token list | info | check | change-pin | reset`. These talk to the token directly."""

import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import click

from leafsign import wire
from leafsign.cli import terminal
from leafsign.cli.output import json_option, note, say, say_json, say_table, warn
from leafsign.port import Conversation, Port, candidates
from leafsign_core.errors import BadInput, LeafsignError, TokenError
from leafsign_core.keyring import is_proof, short
from leafsign_core.link import messages as m

_port = click.option("--token", "path", metavar="PORT", help="[default: the one that is plugged in]")
_pin_file = click.option("--pin-file", metavar="FILE", help="Read the PIN from here instead of asking.")


@click.group()
def token() -> None:
    """Look at, check and maintain tokens."""


@token.command("list")
@click.option("--token", "paths", metavar="PORT", multiple=True, help="[default: the udev rule's ports]")
@json_option
def list_tokens(paths: tuple[str, ...], as_json: bool) -> None:
    """Find tokens by handshake. Only ports that udev, $LEAFSIGN_TOKENS or --token name are probed."""
    found = _probe(list(paths) or candidates())
    if as_json:
        say_json(found)
    elif found:
        names = ("port", "label", "state", "set", "keyring", "identity")
        say_table(
            [name.upper() for name in names], ([_brief(each, name) for name in names] for each in found)
        )
    else:
        note("no tokens found; install the udev rule, or name ports with --token or LEAFSIGN_TOKENS")


@token.command()
@_port
@json_option
def info(path: str | None, as_json: bool) -> None:
    """Show all that a token tells without its PIN."""
    facts = _facts(_the_port(path))
    if as_json:
        say_json(facts)
        return
    for name in ("port", "identity", "label", "state", "keyring", "set", "share", "tries"):
        say(f"{name + ':':10}{_brief(facts, name)}")
    if facts["keys"]:
        say()
        header = ("KEY", "PARAMS", "HASH", "MARK", "LEAVES")
        say_table(
            header,
            ([each[name] for name in ("name", "params", "hash", "mark", "leaves")] for each in facts["keys"]),
        )


@token.command()
@_port
@_pin_file
@json_option
def check(path: str | None, pin_file: str | None, as_json: bool) -> None:
    """Prove that a token still holds its right share. The share stays on it, and nothing is unlocked."""
    with Port(_the_port(path)) as port:
        seen = Conversation(port)
        seat, against = _expected_seat(seen)
        talk = _login(port, seen, pin_file)
        challenge = os.urandom(32)
        reply = talk.ask(m.Prove(seat.share_set.id, challenge))
    if not (isinstance(reply, m.Proof) and is_proof(seat.commitment, challenge, reply.proof)):
        raise TokenError(
            f'token "{seat.label}" does not hold its share', "replace it with `leafsign reshare`"
        )
    if as_json:
        say_json({"label": seat.label, "share": seat.index, "valid": True, "checked_against": against})
    else:
        say(
            f'token "{seat.label}" holds share {seat.index} of set {seat.share_set}; checked against the {against}'
        )


@token.command("change-pin")
@_port
@_pin_file
@click.option("--new-pin-file", metavar="FILE", help="Read the new PIN from here instead of asking.")
def change_pin(path: str | None, pin_file: str | None, new_pin_file: str | None) -> None:
    """Change a token's PIN."""
    if pin_file and not new_pin_file:
        raise BadInput("with --pin-file nothing prompts", "add --new-pin-file FILE")
    with Port(_the_port(path)) as port:
        seen = Conversation(port)
        label = _holding(seen).label
        pin = _pin(seen, pin_file)
        new_pin = terminal.read_pin_file(new_pin_file) if new_pin_file else terminal.ask_pin(label, new=True)
        talk = _same_token(port, seen)
        talk.ask(m.Login(pin))
        talk.ask(m.ChangePin(new_pin))
    say(f'changed the PIN of token "{label}"')


@token.command()
@_port
@click.option("--yes", is_flag=True, help="Do not ask first.")
def reset(path: str | None, yes: bool) -> None:
    """Make a token blank, destroying its share for good. Needs no PIN."""
    with Port(_the_port(path)) as port:
        seen = Conversation(port)
        seat = seen.info.shown
        what = f'token "{seat.label}" of keyring {short(seat.share_set.keyring)}' if seat else "a blank token"
        if not yes and not terminal.confirm(f"Reset {what}, destroying its share?", "confirm with --yes"):
            raise BadInput("the token was not reset", "answer y to reset it")
        _same_token(port, seen).ask(m.Reset())
    say(f"reset {what}")


def _the_port(path: str | None) -> str:
    if path:
        return path
    ports = candidates()
    if len(ports) > 1:
        ports = [each["port"] for each in _probe(ports)]
    if len(ports) != 1:
        raise TokenError(
            f"{len(ports) or 'no'} tokens are plugged in", "name one with --token PORT", code="no-port"
        )
    return ports[0]


def _probe(paths: list[str]) -> list[dict[str, Any]]:
    def attempt(path: str) -> dict[str, Any] | None:
        try:
            return _facts(path)
        except TokenError as error:
            warn(str(error))
            return None

    with ThreadPoolExecutor(32) as threads:  # Side by side, so that silent ports cost one timeout in all.
        return [facts for facts in threads.map(attempt, paths) if facts]


def _facts(path: str) -> dict[str, Any]:
    with Port(path) as port:
        talk = Conversation(port)
    seat = talk.info.shown
    keys = [(mark.descriptor, mark.mark) for mark in talk.info.keys]
    return {
        "port": path,
        "identity": talk.identity.hex(),
        "label": seat and seat.label,
        "state": _state(talk.info),
        "keyring": seat and seat.share_set.keyring.hex(),
        "set": seat and f"{seat.share_set} ({short(seat.share_set.id)})",
        "share": seat and seat.index,
        "tries": talk.info.tries,
        "keys": [
            {
                "name": key.name,
                "params": key.levels,
                "hash": key.hash,
                "mark": mark,
                "leaves": key.params.top.leaves,
            }
            for key, mark in keys
        ],
    }


def _brief(facts: dict[str, Any], name: str) -> str:
    value = "-" if facts[name] is None else str(facts[name])
    return value[:16] if name in ("identity", "keyring") else value


def _state(info: m.Info) -> str:
    if not info.has_pin:
        return "erased" if info.erased else "blank"
    if not info.tries:
        return "blocked"
    return "staged" if info.seat not in info.seats else "retired" if info.retired else "ready"


def _holding(talk: Conversation) -> m.Seat:
    if not talk.info.seats:
        raise TokenError(f"the token is {_state(talk.info)}: it holds no share", "check which token this is")
    return talk.info.seats[0]


def _expected_seat(talk: Conversation) -> tuple[m.Seat, str]:
    """The seat to prove, and whose word says that it is the right one."""
    seat = _holding(talk)
    try:
        known = wire.admin().json("GET", "/v1/share-set")
    except LeafsignError as error:
        warn(f"{error}; cannot tell whether a reshare has replaced this token's set")
        if not seat.share_set.is_genuine():
            raise TokenError(
                "the token's record of its set is false", "replace it with `leafsign reshare`"
            ) from None
        return seat, f"signature of keyring {short(seat.share_set.keyring)}"
    current = talk.info.seat_in(bytes.fromhex(known["id"]))
    if current is None:
        age = "an older" if seat.share_set.serial < known["serial"] else "a later"
        whose = (
            f"{age} set of shares" if seat.share_set.keyring.hex() == known["keyring"] else "another keyring"
        )
        raise TokenError(
            f'token "{seat.label}" belongs to {whose} than the daemon\'s', "see `leafsign token info`"
        )
    if known["identities"].get(str(current.index), talk.identity.hex()) != talk.identity.hex():
        raise TokenError(
            f'this is not the token that was enrolled for "{current.label}"', "find the real one"
        )
    return current, "daemon's record"


def _pin(seen: Conversation, pin_file: str | None) -> str:
    if not seen.info.tries:
        raise m.Refusal("blocked", 0).error()
    return (
        terminal.read_pin_file(pin_file)
        if pin_file
        else terminal.ask_pin(_holding(seen).label, False, seen.info.tries)
    )


def _login(port: Port, seen: Conversation, pin_file: str | None) -> Conversation:
    pin = _pin(seen, pin_file)
    talk = _same_token(port, seen)
    talk.ask(m.Login(pin))
    return talk


def _same_token(port: Port, seen: Conversation) -> Conversation:
    """A new channel, since the first may have timed out at a prompt."""
    talk = Conversation(port)
    if talk.identity != seen.identity:
        raise TokenError("the token was swapped meanwhile", "nothing was changed; try again")
    return talk
