"""What every ceremony command shares: its token options, and taking part with them."""

import contextlib
import functools
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import click

from leafsign.ceremony.admin import Admin
from leafsign.ceremony.approval import Intent
from leafsign.ceremony.participant import Participant, Slot
from leafsign.cli import daemon, outcome
from leafsign.cli.output import json_option
from leafsign.cli.proposing import Command
from leafsign.cli.terminal import Terminal, read_code_file, read_pin_file
from leafsign.tokens import port
from leafsign.tokens.conversation import Ports
from leafsign_core.admin import View
from leafsign_core.errors import BadInput
from leafsign_core.keyring import check_label
from leafsign_core.link.kem import require_post_quantum
from leafsign_core.terms import Proposal


@dataclass
class Presenter:
    """`any_port` is how a token is taken that is plugged in later, if the command line named no port."""

    slots: list[Slot]
    any_port: Slot | None
    intent: Intent
    prompts: bool
    as_json: bool

    def run(self, proposal: Proposal, secrets: Sequence[bytes] = ()) -> None:
        outcome.report(self.open(proposal, secrets), as_json=self.as_json)

    def open(
        self,
        proposal: Proposal,
        secrets: Sequence[bytes] = (),
        collect: Callable[[bytes], None] | None = None,
    ) -> View:
        return self._take_part(
            replace(self.intent, proposal=proposal), lambda each: each.open(secrets), collect
        )

    def join(self, view: View) -> View:
        return self._take_part(self.intent, lambda each: each.join(view), None)

    def _take_part(
        self, intent: Intent, action: Callable[[Participant], View], collect: Callable[[bytes], None] | None
    ) -> View:
        with (
            contextlib.closing(Terminal(prompts=self.prompts)) as terminal,
            contextlib.closing(Ports()) as ports,
        ):
            return action(
                Participant(Admin(daemon.admin()), ports, terminal, intent, self._find_slots, collect)
            )

    def _find_slots(self) -> list[Slot]:
        if self.any_port:
            known = {slot.path for slot in self.slots}
            later = [path for path in port.candidates() if path not in known]
            # A token that comes later may be anyone's, as one that is swapped into a port is.
            identity = b"earlier" if self.slots else b""
            self.slots += [replace(self.any_port, path=path, identity=identity) for path in later]
        return self.slots


def token_options(*, new_tokens: bool = False, labels: bool = False) -> Callable[[Command], Command]:
    """Adds TOKENS, and the options of every ceremony, and passes them on as `presenter`."""

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def run(token: list[str], pin_file: list[str], wait: bool, as_json: bool, **rest: Any) -> None:
            require_post_quantum()  # Before a ceremony is opened that this command could not take part in.
            new, given, code_file = rest.pop("new_token", ()), rest.pop("label", ()), rest.pop("code_file")
            pins = [read_pin_file(path) for path in pin_file]
            for label in given:
                check_label(label)
            code = read_code_file(code_file) if code_file else ""
            intent = Intent(None, rest.pop("accept_skip"), wait, signer_id(rest.pop("signer")), code)
            any_port = None
            if wait and not (token or new) and len(pins) <= 1:
                any_port = Slot("", next(iter(pins), None), None, tuple(given))
            slots = _slots(token, new, pins, given, wait)
            command(presenter=Presenter(slots, any_port, intent, not pins, as_json), **rest)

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
            click.option(
                "--wait", is_flag=True, help="Stay to the end, and ask for each token that is wanted."
            ),
            click.option(
                "--code-file", metavar="FILE", help="The opener's code, if another Unix user opened it."
            ),
            click.option("--signer", metavar="ID", help="Take part only on the signer with this id."),
            click.option("--accept-skip", is_flag=True, help="Follow a token that is far ahead of the disk."),
            daemon.timeout_option(),
            json_option,
        ]
        decorated: Command = run
        for option in reversed(options):
            decorated = option(decorated) if option else decorated
        return decorated

    return decorate


def signer_id(text: str | None) -> str:
    if text is not None and not re.fullmatch("[0-9a-f]{16,64}", text := text.strip().lower()):
        raise BadInput(
            f"{text[:70]!r} is not a signer's id", "give the 16 or more digits that `leafsign status` shows"
        )
    return text or ""


def _slots(
    old: Sequence[str], new: Sequence[str], pins: Sequence[str], labels: Sequence[str], wait: bool
) -> list[Slot]:
    named = [*old, *new] or port.candidates()
    slots: dict[str, Slot] = {}
    places = [slots.setdefault(os.path.realpath(path), Slot(path)) for path in named]
    for number, slot in enumerate(places if new else ()):
        slot.new = number >= len(old)
    if len(pins) not in (0, 1, len(places), len(slots)):
        raise BadInput(
            f"{len(pins)} PIN files for {len(slots)} tokens", "give one for all, or one for each, in order"
        )
    for number, slot in enumerate(places if len(pins) == len(places) else slots.values()):
        slot.pin = slot.pin or (pins[number % len(pins)] if pins else None)
    receiving = places[len(old) :] if new else places
    if wait and len(receiving) <= 1:  # One port, and a label for each token that will be put in it.
        for slot in receiving:
            slot.labels = tuple(labels)
    elif labels and len(labels) != len(receiving):
        raise BadInput(f"{len(labels)} labels for {len(receiving)} tokens", "give one for each, in order")
    else:
        for slot, label in zip(receiving, labels, strict=False):
            slot.labels = (label,)
    return list(slots.values())
