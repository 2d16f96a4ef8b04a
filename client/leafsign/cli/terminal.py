"""The holder's side of a ceremony: what is shown, and what is asked."""

import contextlib
import getpass
import re
import sys
import termios
import time
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, TextIO

from leafsign.cli.output import folded, note, note_folded, warn
from leafsign.files import read_file
from leafsign_core import wording
from leafsign_core.admin import View
from leafsign_core.custody import Holder
from leafsign_core.errors import BadInput, TokenError
from leafsign_core.link.messages import PIN_TRIES, normalise_pin
from leafsign_core.text import decode_text, printable, quoted

if TYPE_CHECKING:
    from rich.progress import Progress


def _lines(path: str) -> list[str]:
    return [line for line in decode_text(read_file(path, 4096), path).split("\n") if line.strip()]


def read_pin_file(path: str) -> str:
    lines = _lines(path)
    if len(lines) != 1:
        raise TokenError(
            f"{path} has {len(lines)} lines of text", "a PIN file holds one PIN; give a file for each"
        )
    try:
        return normalise_pin(lines[0])
    except TokenError as error:
        raise TokenError(f"{path}: {error}", error.hint) from None


def read_code_file(path: str) -> str:
    lines = _lines(path)
    if len(lines) != 1:
        problem = f"has {len(lines)} lines of text" if lines else "is empty"
        raise BadInput(f"{path} {problem}", "a code file holds the ceremony's code alone")
    return _code_in(lines[0])


def _code_in(text: str) -> str:
    """The opener may pass on the whole line of `code_advice`."""
    whole_line = re.match(r"\s*code: +(\S+)", text)
    return whole_line[1] if whole_line else text.strip()


@contextlib.contextmanager
def _terminal(hint: str) -> Iterator[TextIO]:
    try:
        terminal = open("/dev/tty", errors="replace")  # noqa: SIM115 - only the opening belongs in this `try`
    except OSError:
        raise BadInput("there is no terminal to ask on", hint) from None
    with terminal:
        yield terminal


def _ask_unseen(prompt: str) -> str:
    try:
        return getpass.getpass(prompt)
    except UnicodeError:  # Its message would quote the byte.
        note()
        raise TokenError(
            "what was typed is not UTF-8; check the terminal's encoding, and type it again"
        ) from None


def ask_pin(label: str, aim: str, *, new: bool, tries: int = PIN_TRIES) -> str:
    """Asks until it has something that could be a PIN: one typed again after an exit would go to the shell."""
    left = f" ({tries} {'try' if tries == 1 else 'tries'} left)" if tries < PIN_TRIES else ""
    prompt = folded(f"{'New PIN' if new else 'PIN'} for {quoted(label)}{left}, to {aim}: ")
    with _terminal("give the PIN with --pin-file FILE"):
        while True:
            try:
                pin = normalise_pin(_ask_unseen(prompt))
                if not new or normalise_pin(_ask_unseen("The same PIN again: ")) == pin:
                    return pin
                warn("the two PINs differ")
            except TokenError as error:
                warn(str(error))


def drop_typed_ahead() -> None:
    """What was typed while a PIN was being checked may be that PIN again."""
    with contextlib.suppress(BadInput, termios.error), _terminal("") as terminal:
        termios.tcflush(terminal, termios.TCIFLUSH)


def confirm(question: str, hint: str) -> bool:
    with _terminal(hint) as terminal:
        print(folded(f"{printable(question)} [y/N] "), end="", file=sys.stderr, flush=True)
        return terminal.readline().strip().lower() in ("y", "yes")


def names(holders: Iterable[Holder | str]) -> str:
    return (
        ", ".join(quoted(each if isinstance(each, str) else each.label) for each in holders) or "nobody yet"
    )


class Terminal:
    """Says each thing once. With PIN files nothing prompts."""

    def __init__(self, *, prompts: bool) -> None:
        self.attended = prompts and sys.stderr.isatty()
        self._view: View | None = None
        self._said: set[str] = set()
        self._shown, self._asked_for, self._typed = b"", "", False
        self._bar: Progress | None = None
        self._build_began = self._reported = 0.0
        self._first = 0

    def show(self, view: View) -> None:
        terms = view.terms
        # A list of tokens is shown when it is whole, not again for each that is named.
        if view.state == "open" and terms.digest != self._shown and (terms.is_complete or not self._shown):
            self._show_terms(view)
        for notice in view.notices:
            self.warn(notice)
        self._view = view

    def _show_terms(self, view: View) -> None:
        self._shown = view.terms.digest
        note_folded(f"ceremony: {wording.headline(view.terms)}")
        for line in wording.details(view.terms):
            note_folded(f"  {line}")
        note_folded(f"  until {view.deadline[:32]}; joined: {names(view.joined)}")

    def tell(self, text: str) -> None:
        # A command presents its tokens over and over; that one is not wanted is news only the first time.
        token, idle, _ = text.rpartition('" ')
        routine = text[len(token + idle) :].startswith(("has already", "is not needed", "belongs", "holds a"))
        if not (routine and token in self._said):
            note_folded(text)
        self._said.add(token)

    def warn(self, text: str) -> None:
        if text not in self._said:
            note_folded(f"warning: {text}")
        if not text.startswith(("wrong PIN", "the terms have", "that is not")):
            self._said.add(text)

    def ask_for(self, view: View, label: str | None) -> None:
        if view.code and view.yours and view.terms.needs_code and view.code not in self._said:
            self._said.add(view.code)
            note_folded(code_advice(view))
        if view.awaits_opener:
            wanted = f"waiting for user {quoted(view.terms.opener)} to approve the list of tokens"
        elif view.again:
            wanted = f"waiting for token {names(view.again[:1])}" + (
                f", then {names(view.again[1:])}" * bool(view.again[1:])
            )
        elif view.others:
            wanted = f"waiting for one of {names(view.others)}"
        else:
            wanted = f"waiting for the token for {quoted(label)}" if label else "waiting for another token"
        line = f"{_step(view)}; {wanted}"
        if line != self._asked_for:
            self._asked_for = line
            note_folded(line)

    def pin(self, label: str, aim: str, *, new: bool, tries: int) -> str:
        if (view := self._view) and not self._asked_for.startswith(_step(view)):
            note_folded(f"{_step(view)}; joined: {names(view.joined)}")
        self._typed = True
        return ask_pin(label, aim, new=new, tries=tries)

    def code(self, opener: str) -> str | None:
        if not self.attended:
            return None
        with _terminal("give the code with --code-file FILE"):
            while True:
                try:
                    return _code_in(_ask_unseen(folded(f"The ceremony's code, from user {quoted(opener)}: ")))
                except TokenError as error:
                    warn(str(error))

    def agrees(self, question: str) -> bool:
        self._asked_for = ""  # What is wanted next is said again, below the answer.
        return self.attended and confirm(question, "run the command at a terminal")

    def progress(self, view: View) -> None:
        if view.progress:
            self.building(printable(view.progress.key), view.progress.done, view.progress.total)

    def building(self, name: str, done: int, total: int) -> None:
        now = time.monotonic()
        if sys.stderr.isatty():
            self._draw(f"building key {name}", done, total)
        elif name not in self._said:
            self._said.add(name)
            self._build_began = self._reported = now
            self._first = done
            note(f'building key "{name}": {total:,} leaves')
        elif total >= done > self._first and now - self._reported >= max(1.0, (now - self._build_began) / 3):
            self._reported = now
            left = (now - self._build_began) * (total - done) / (done - self._first)
            note(f"  {100 * done // total}%, about {left:.0f} s left")

    def _draw(self, description: str, done: int, total: int) -> None:
        from rich.console import Console
        from rich.progress import Progress

        if self._bar is None:
            self._bar = Progress(console=Console(stderr=True), transient=True, refresh_per_second=4)
            self._bar.start()
        known = [task.id for task in self._bar.tasks if task.description == description]
        self._bar.update(known[0] if known else self._bar.add_task(description, total=total), completed=done)

    def close(self) -> None:
        if self._bar:
            self._bar.stop()
        if self._typed:
            drop_typed_ahead()


def _step(view: View) -> str:
    tokens = f"{view.missing} more token{'s' * (view.missing != 1)}"
    return f"step {view.step_number} of {view.steps}: {tokens} {view.step}"


def code_advice(view: View) -> str:
    return f"code: {view.code} (holders on other Unix accounts need it; tell it to them alone)"
