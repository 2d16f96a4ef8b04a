"""What every ceremony command shares: its token options, running the relay, and saying how it ended."""

import contextlib
import functools
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import click

from leafsign import port, wire
from leafsign.cli.output import json_option, say, say_json
from leafsign.cli.terminal import Terminal, quoted, read_pin_file
from leafsign.files import read_file
from leafsign.relay import Relay, Token, View
from leafsign_core.errors import BadInput, TokenError
from leafsign_core.keyring import check_label
from leafsign_core.lms.params import DEFAULT_PARAMS, HASHES, Params
from leafsign_core.presets import PRESETS
from leafsign_core.terms import KeyTerms, SetTerms, Terms

Command = Callable[..., None]


@dataclass
class Presenter:
    tokens: list[Token]
    accept_skip: bool
    as_json: bool

    def open(self, terms: Terms, backup: Sequence[bytes] = ()) -> View:
        return self._run(lambda each: each.open(terms, self.tokens, backup))

    def join(self, view: View) -> View:
        if not self.tokens:
            raise TokenError("no token is plugged in", "name its port with --token PORT", code="no-port")
        return self._run(lambda each: each.join(view, self.tokens))

    def _run(self, action: Callable[[Relay], View]) -> View:
        with contextlib.closing(Terminal(prompts=not any(token.pin for token in self.tokens))) as terminal:
            return action(Relay(wire.admin(), terminal, self.accept_skip))

    def report(self, view: View) -> None:
        if self.as_json:
            say_json(public_view(view))
            return
        for line in waiting_for(view) if view["state"] == "open" else _result(view):
            say(line)


def public_view(view: View) -> View:
    names = ("id", "purpose", "terms", "state", "step", "missing", "joined", "again", "notices", "deadline")
    result = {name: value for name, value in view["result"].items() if name not in ("sealed", "recipient")}
    return {**{name: view[name] for name in names}, "result": result}


def waiting_for(view: View) -> list[str]:
    count = view["missing"]
    lines = [
        f"{count} more token{'s are' if count > 1 else ' is'} needed {view['step']}: run `leafsign join`"
    ]
    return [*lines, f"wanted again: {quoted(view['again'])}"] if view["again"] else lines


def _result(view: View) -> list[str]:
    result = view["result"]
    if view["purpose"] == "unlock":
        return [
            f'unlocked key "{each["key"]}" for {each["signatures"]:,} signatures' for each in result["leases"]
        ]
    if view["purpose"] == "reshare":
        return [
            f"reshared to {quoted(result['holders'])}",
            "reset every old token that `leafsign token info` does not show as erased",
        ]
    if view["purpose"] == "export":
        return ["the backup is ready: its opener collects it by repeating `leafsign share export`"]
    made = {"init": "made a keyring with", "key create": "created"}.get(view["purpose"], "recovered")
    return [
        f"{made} key{'s' * (len(result['keys']) > 1)} {quoted(result['keys'])}; `leafsign unlock` allows signing"
    ]


def token_options(*, new_tokens: bool = False, labels: bool = False) -> Callable[[Command], Command]:
    """Adds TOKENS, --accept-skip and --json, and passes them on as `presenter`."""

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def run(token: list[str], pin_file: list[str], accept_skip: bool, as_json: bool, **rest: Any) -> None:
            tokens = _tokens(token, rest.pop("new_token", ()), pin_file, rest.pop("label", ()))
            command(presenter=Presenter(tokens, accept_skip, as_json), **rest)

        several: dict[str, Any] = {"multiple": True}
        options = [
            click.option(
                "--token", metavar="PORT", help="A token's port. [default: those plugged in]", **several
            ),
            click.option("--new-token", metavar="PORT", help="A token that is to get a new share.", **several)
            if new_tokens
            else None,
            click.option(
                "--pin-file", metavar="FILE", help="One for all tokens, or one for each.", **several
            ),
            click.option(
                "--label", help="The holder's name, one for each token that gets a share.", **several
            )
            if labels
            else None,
            click.option("--accept-skip", is_flag=True, help="Follow a token that is far ahead of the disk."),
            json_option,
        ]
        decorated: Command = run
        for option in reversed(options):
            decorated = option(decorated) if option else decorated
        return decorated

    return decorate


def _tokens(
    old: Sequence[str], new: Sequence[str], pin_files: Sequence[str], labels: Sequence[str]
) -> list[Token]:
    named = [*old, *new] or port.candidates()
    tokens: dict[str, Token] = {}
    places = [tokens.setdefault(os.path.realpath(path), Token(path)) for path in named]
    for number, token in enumerate(places if new else ()):
        token.new = number >= len(old)
    pins = [read_pin_file(path) for path in pin_files]
    if len(pins) not in (0, 1, len(places), len(tokens)):
        raise BadInput(
            f"{len(pins)} PIN files for {len(tokens)} tokens", "give one for all, or one for each, in order"
        )
    for number, token in enumerate(places if len(pins) == len(places) else tokens.values()):
        token.pin = token.pin or (pins[number % len(pins)] if pins else None)
    receiving = places[len(old) :] if new else places
    if labels and len(labels) != len(receiving):
        raise BadInput(f"{len(labels)} labels for {len(receiving)} tokens", "give one for each, in order")
    for token, label in zip(receiving, labels, strict=False):
        check_label(label)
        token.label = label
    return list(tokens.values())


def key_options(command: Command) -> Command:
    for option in (
        click.option(
            "--preset", type=click.Choice(list(PRESETS), False), help="Parameters for a boot loader."
        ),
        click.option("--hash", "hash_", type=click.Choice(list(HASHES), False), help="[default: sha256]"),
        click.option("--params", help=f"Height/width of each level, top first. [default: {DEFAULT_PARAMS}]"),
    ):
        command = option(command)
    return command


def key_terms(name: str, params: str | None, hash_: str | None, preset: str | None) -> KeyTerms:
    if preset:
        if params or hash_:
            raise BadInput(
                "a preset fixes the parameters and the hash", "leave out --params and --hash, or --preset"
            )
        return KeyTerms(name, PRESETS[preset].hash, PRESETS[preset].params, PRESETS[preset].format)
    parsed = Params.parse(DEFAULT_PARAMS if params is None else params, hash_ or "sha256")
    return KeyTerms(name, parsed.top.hash.name, str(parsed), "hss")


def set_options(*, required: bool = True) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for option in (
            click.option(
                "--holders", metavar="RECORD", help="Label the tokens from a `leafsign draw` record."
            ),
            click.option(
                "--allow-minority-quorum", "minority", is_flag=True, help="Allow M <= N/2, a weaker promise."
            ),
            click.option("--shares", type=int, required=required, metavar="N", help="Tokens in all."),
            click.option("--threshold", type=int, required=required, metavar="M", help="Tokens in a quorum."),
        ):
            command = option(command)
        return command

    return decorate


def set_terms(threshold: int, shares: int, minority: bool, holders: str | None, receiving: int) -> SetTerms:
    terms = SetTerms(threshold, shares, minority)
    if receiving > shares:
        raise BadInput(f"{receiving} tokens for {shares} shares", "give each share one token")
    if holders is None:
        return terms
    from leafsign_core.selection.record import selected

    selection = selected(read_file(holders, 64 << 20))
    return SetTerms(threshold, shares, minority, selection.names, selection.digest)
