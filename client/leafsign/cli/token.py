"""`token list | info | check | change-pin | reset`. These talk to the token directly."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import click

from leafsign.ceremony.admin import Admin
from leafsign.cli import daemon, terminal, token_facts
from leafsign.cli.output import json_option, note, say, say_folded, say_json, say_table, warn
from leafsign.cli.status import QUICK_SECONDS
from leafsign.tokens.conversation import Conversation, converse, require_fit_for_pin
from leafsign.tokens.port import Port, candidates
from leafsign_core.admin import CurrentSet, ShareProof, copy_from_before_move, to_prove
from leafsign_core.custody import ShareRecord
from leafsign_core.errors import BadInput, LeafsignError, TokenError
from leafsign_core.host.options import Group
from leafsign_core.keyring import is_signed, short
from leafsign_core.link import messages as m
from leafsign_core.text import quoted

_port = click.option("--token", "path", metavar="PORT", help="[default: the one that is plugged in]")
_pin_file = click.option("--pin-file", metavar="FILE", help="Read the PIN from here instead of asking.")
_timeout = daemon.timeout_option(QUICK_SECONDS)
_INFO = ("port", "identity", "protocol", "label", "state", "standing", "keyring", "set", "share", "tries")
_ANCHORED = {
    m.IN_TPM: "yes, it says that it is in a TPM",
    m.MOVING: "not yet; `leafsign token check` finishes its move into the TPM",
}
_UNCHECKED = "no daemon of this keyring is at hand, so a token shown as current may have been superseded"


@click.group(cls=Group)
def token() -> None:
    """Look at, check and maintain tokens."""


@token.command("list")
@click.option("--token", "paths", metavar="PORT", multiple=True, help="[default: the udev rule's ports]")
@_timeout
@json_option
def list_tokens(paths: tuple[str, ...], as_json: bool) -> None:
    """Find tokens by handshake. Only ports that udev, $LEAFSIGN_TOKENS or --token name are probed."""
    found = _facts(probe(list(paths) or candidates()), _current_set())
    if as_json:
        say_json(found)
    elif found:
        names = ("port", "label", "state", "set", "keyring", "identity", "standing")
        say_table(
            [name.upper() for name in names], ([_brief(each, name) for name in names] for each in found)
        )
    else:
        note("no tokens found; install the udev rule, or name ports with --token or LEAFSIGN_TOKENS")


@token.command()
@_port
@_timeout
@json_option
def info(path: str | None, as_json: bool) -> None:
    """Show all that a token tells without its PIN."""
    with Port(_the_port(path)) as port:
        talk, current = converse(port), _current_set()
    (facts,) = _facts({port.path: talk}, current)
    _warn_of_lost_keys(talk, current)
    if as_json:
        say_json(facts)
        return
    for name in _INFO:
        say_folded(f"{name + ':':10}{facts[name][:32] if name == 'identity' else _brief(facts, name)}")
    say_folded(f"anchored: {_ANCHORED.get(talk.anchor, 'no')}")
    if talk.info.witness:
        say(f"witness:  {facts['witness'] or 'dropped'}")
    for each in facts["shares"]:
        if not each["in_force"]:
            say(f"staged:   share {each['share']} of set {each['set']}, which is {each['standing']}")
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
@_timeout
@json_option
def check(path: str | None, pin_file: str | None, as_json: bool) -> None:
    """Prove that a token still holds its right share. The share stays on it, and nothing is unlocked."""
    with Port(_the_port(path)) as port:
        seen, current = converse(port), _current_set()
        record = _record_to_prove(seen, current)
        talk = _log_in(port, seen, pin_file, "check its share")[0]
        # The right PIN has finished any move into a TPM, or the login would have been refused.
        anchored = talk.anchor in (m.IN_TPM, m.MOVING)
        # Our own challenge shows us; the daemon's shows the daemon.
        challenges = [os.urandom(32), *([to_prove(current.challenge, anchored)] if current else [])]
        proofs = [talk.ask(m.Prove(record.share_set.id, each), m.Proof).proof for each in challenges]
    label, index = record.holder.label, record.holder.index
    if not is_signed(record.commitment, challenges[0], proofs[0]):
        raise TokenError(
            f"token {quoted(label)} does not hold its share", "replace it with `leafsign reshare`"
        )
    if current:
        Admin(daemon.admin()).confirm_share(ShareProof(record, proofs[1], anchored))
    against = "daemon's record" if current else f"signature of keyring {short(record.share_set.keyring)}"
    if as_json:
        say_json({"label": label, "share": index, "valid": True, "checked_against": against})
    else:
        say_folded(
            f"token {quoted(label)} holds share {index} of set {record.share_set}; checked against the {against}"
        )


@token.command("change-pin")
@_port
@_pin_file
@click.option("--new-pin-file", metavar="FILE", help="Read the new PIN from here instead of asking.")
@_timeout
@json_option
def change_pin(path: str | None, pin_file: str | None, new_pin_file: str | None, as_json: bool) -> None:
    """Change a token's PIN."""
    if pin_file and not new_pin_file:
        raise BadInput("with --pin-file nothing prompts", "add --new-pin-file FILE")
    new_pin = terminal.read_pin_file(new_pin_file) if new_pin_file else None
    with Port(_the_port(path)) as port:
        seen, current = converse(port), _current_set()
        record = _holding(seen)
        _refuse_impostor(seen, current)
        if current and current.share_set.keyring != record.share_set.keyring:
            warn(
                f"this token belongs to keyring {short(record.share_set.keyring)}, which is not the daemon's"
            )
        talk, again = _log_in(port, seen, pin_file, "change it")
        if new_pin is None:
            new_pin = terminal.ask_pin(record.holder.label, "replace the old one", new=True)
            talk = again()
        talk.ask(m.ChangePin(new_pin), m.Done)
    if not new_pin_file:
        terminal.drop_typed_ahead()
    if as_json:
        say_json({"port": port.path, "label": record.holder.label, "changed": True})
    else:
        say_folded(f"changed the PIN of token {quoted(record.holder.label)}")


@token.command()
@_port
@click.option("--yes", is_flag=True, help="Do not ask first.")
@_timeout
@json_option
def reset(path: str | None, yes: bool, as_json: bool) -> None:
    """Make a token blank, destroying its shares for good. Needs no PIN."""
    with Port(_the_port(path)) as port:
        seen, current = converse(port), _current_set()
        record, facts = seen.info.shown, token_facts.facts(port.path, seen, current)
        what = (
            f"token {quoted(record.holder.label)} of keyring {short(record.share_set.keyring)}"
            if record
            else "a blank token"
        )
        for each in facts["shares"]:
            if each["standing"] == "current":
                sure = "is current" if facts["checked_with_daemon"] else "may be current"
                warn(
                    f"it holds share {each['share']} of set {each['set']}, which {sure}: a quorum may need it"
                )
            elif each["standing"] == "staged":
                warn(
                    f"it holds share {each['share']} of set {each['set']}, staged: finishing that reshare may need it"
                )
        _warn_of_lost_keys(seen, current)
        question = f"Reset {what}{', destroying its share' * bool(seen.info.records)}?"
        if not yes and not terminal.confirm(question, "confirm with --yes"):
            raise BadInput("the token was not reset", "answer y to reset it")
        _same_token(port, seen).ask(m.Reset(), m.Done)
    say_json({"port": port.path, "reset": True, "was": facts}) if as_json else say_folded(f"reset {what}")


def probe(paths: list[str]) -> dict[str, Conversation]:
    """What the token on each port said. The ports are closed again."""

    def attempt(path: str) -> Conversation | None:
        try:
            with Port(path) as port:
                return converse(port)
        except TokenError as error:
            warn(str(error))
            return None

    with ThreadPoolExecutor(32) as threads:  # Side by side, so that silent ports cost one timeout in all.
        return {path: talk for path, talk in zip(paths, threads.map(attempt, paths), strict=True) if talk}


def _the_port(path: str | None) -> str:
    if path:
        return path
    ports = candidates()
    if len(ports) > 1:
        ports = list(probe(ports))
    if len(ports) != 1:
        raise TokenError(
            f"{len(ports) or 'no'} tokens are plugged in", "name one with --token PORT", code="no-port"
        )
    return ports[0]


def _current_set() -> CurrentSet | None:
    try:
        return Admin(daemon.admin()).current_set()
    except LeafsignError as error:
        if error.code == "timeout":  # A daemon is there, and what it knows may matter.
            raise
        return None


def _facts(talks: dict[str, Conversation], current: CurrentSet | None) -> list[dict[str, Any]]:
    genuine = [talk.info for talk in talks.values() if talk.info.is_genuine(talk.identity)]
    in_force = [each.in_force.share_set for each in genuine if each.in_force]
    found = [token_facts.facts(path, talk, current, in_force) for path, talk in talks.items()]
    if any(each["standing"] == "current" and not each["checked_with_daemon"] for each in found):
        warn(_UNCHECKED)
    for path, talk in talks.items():
        if talk.info.records and not talk.info.is_genuine(talk.identity):
            warn(
                f"the token on {path} is not the one that its keyring enrolled; believe nothing that it shows"
            )
    return found


def _brief(facts: dict[str, Any], name: str) -> str:
    value = "-" if facts[name] is None else str(facts[name])
    if name == "standing" and {"current", "staged"} <= {each["standing"] for each in facts["shares"]}:
        return "current, and staged"
    if name == "label" and facts[name] is not None:
        return quoted(value)
    return value[:16] if name in ("identity", "keyring") else value


def _warn_of_lost_keys(talk: Conversation, current: CurrentSet | None) -> None:
    shown = talk.info.shown
    if current and shown and shown.share_set.keyring == current.share_set.keyring:
        for key in (mark.descriptor for mark in talk.info.keys if mark.descriptor not in current.keys):
            restored = shown.share_set.line != current.share_set.line
            remedy = (
                f"`leafsign key recover {key.name} --from PORT --next-leaf N`"
                if restored
                else "an unlock with this token"
            )
            warn(f'it knows key "{key.name}", which the daemon does not; {remedy} brings that back')


def _holding(talk: Conversation) -> ShareRecord:
    if not talk.info.records:
        raise TokenError(
            f"the token is {token_facts.state(talk.info)}: it holds no share", "check which token this is"
        )
    return talk.info.records[0]


def _record_to_prove(talk: Conversation, current: CurrentSet | None) -> ShareRecord:
    record = _holding(talk)
    name = f"token {quoted(record.holder.label)}"
    if current is None:
        warn("no daemon is at hand; cannot tell whether a reshare has replaced this token's set")
    elif found := talk.info.record_in(current.share_set.id):
        record = found
    else:
        age = "an older" if record.share_set.serial < current.share_set.serial else "a later"
        whose = (
            f"{age} set of shares"
            if record.share_set.keyring == current.share_set.keyring
            else "another keyring"
        )
        raise TokenError(f"{name} belongs to {whose} than the daemon's", "see `leafsign token info`")
    _refuse_impostor(talk, current)
    if record != talk.info.in_force and record.share_set.is_certified:
        raise TokenError(
            f"the share of {name} is still sealed", "its next unlock puts it in force; check it then"
        )
    return record


def _refuse_impostor(talk: Conversation, current: CurrentSet | None) -> None:
    """Only the daemon's record shows an earlier copy, or names the token of a share of version 1."""
    record = talk.info.record_in(current.share_set.id) if current else None
    for holder in current.holders if current else ():
        if record and holder.index == record.holder.index and holder.identity != talk.identity:
            raise TokenError(
                f"this is not the token that was enrolled for {quoted(holder.label)}",
                "find the real one",
                code="wrong-identity",
            )
    if current and record and record.holder.index in current.anchored and talk.anchor != m.IN_TPM:
        raise copy_from_before_move(f"token {quoted(record.holder.label)}")


def _log_in(
    port: Port, seen: Conversation, pin_file: str | None, aim: str
) -> tuple[Conversation, Callable[[], Conversation]]:
    """A conversation that has the PIN, and a way to another without asking again. A wrong one is asked again."""
    label = _holding(seen).holder.label

    def with_pin() -> Conversation:
        talk = _same_token(port, seen)
        talk.ask(m.Login(pin), m.Done)
        return talk

    try:
        while True:
            require_fit_for_pin(seen, unattended=bool(pin_file))
            pin = (
                terminal.read_pin_file(pin_file)
                if pin_file
                else terminal.ask_pin(label, aim, new=False, tries=seen.info.tries)
            )
            try:
                return with_pin(), with_pin
            except TokenError as error:
                if pin_file or error.code != "wrong-pin":
                    raise
                warn(str(error))
                seen = _same_token(port, seen)
    finally:
        if not pin_file:
            terminal.drop_typed_ahead()


def _same_token(port: Port, seen: Conversation) -> Conversation:
    """A new channel, since the first may have timed out at a prompt."""
    talk = converse(port)
    if talk.identity != seen.identity:
        raise TokenError("the token was swapped meanwhile", "nothing was changed; try again")
    return talk
