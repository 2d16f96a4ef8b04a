"""The holder's side of a ceremony: what is shown, and what is asked."""

import contextlib
import getpass
import sys
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, TextIO

from leafsign.cli.output import note, warn
from leafsign.files import read_file
from leafsign.relay import View
from leafsign_core.errors import BadInput, TokenError
from leafsign_core.link.messages import PIN_TRIES, normalise_pin
from leafsign_core.text import decode_text, printable

if TYPE_CHECKING:
    from rich.progress import Progress


def read_pin_file(path: str) -> str:
    lines = [line for line in decode_text(read_file(path, 4096), path).split("\n") if line.strip()]
    if len(lines) != 1:
        raise TokenError(
            f"{path} has {len(lines)} lines of text", "a PIN file holds one PIN; give a file for each"
        )
    try:
        return normalise_pin(lines[0])
    except TokenError as error:
        raise TokenError(f"{path}: {error}", error.hint) from None


@contextlib.contextmanager
def _terminal(hint: str) -> Iterator[TextIO]:
    try:
        terminal = open("/dev/tty")  # noqa: SIM115 - only the opening belongs in this `try`
    except OSError:
        raise BadInput("there is no terminal to ask on", hint) from None
    with terminal:
        yield terminal


def ask_pin(label: str, new: bool, tries: int = PIN_TRIES) -> str:
    who = f'"{printable(label)}"' + (f" ({tries} tries left)" if tries < PIN_TRIES else "")
    with _terminal("give the PIN with --pin-file FILE"):
        pin = normalise_pin(getpass.getpass(f"{'New PIN' if new else 'PIN'} for {who}: "))
        if new and normalise_pin(getpass.getpass("The same PIN again: ")) != pin:
            raise TokenError("the two PINs differ", "nothing was changed; try again")
    return pin


def confirm(question: str, hint: str) -> bool:
    with _terminal(hint) as terminal:
        print(f"{printable(question)} [y/N] ", end="", file=sys.stderr, flush=True)
        return terminal.readline().strip().lower() in ("y", "yes")


def quoted(labels: list[str]) -> str:
    return ", ".join(f'"{label}"' for label in labels) or "nobody yet"


class Terminal:
    """Says each thing once. With PIN files nothing prompts."""

    def __init__(self, prompts: bool) -> None:
        self._prompts = prompts
        self._view: View = {}
        self._said: set[str] = set()
        self._present: set[str] = set()
        self._bar: Progress | None = None
        self._build_began = self._reported = 0.0
        self._first = 0

    def show(self, view: View) -> None:
        if view["terms"] != self._view.get("terms") and view["state"] == "open":
            note(f"ceremony: {view['terms']}")
            if not self._view:
                note(
                    f"  opened by {view['opened_by']}, until {view['deadline']}; joined: {quoted(view['joined'])}"
                )
        for notice in view["notices"]:
            if notice not in self._said:
                self._said.add(notice)
                warn(notice)
        self._view = view

    def pin(self, label: str, new: bool, tries: int) -> str:
        note(
            f"  needs {self._view['missing']} more {self._view['step']}; joined: {quoted(self._view['joined'])}"
        )
        return ask_pin(label, new, tries)

    def accepts_skip(self, doubt: TokenError) -> bool:
        if not (self._prompts and sys.stderr.isatty()):
            return False
        warn(str(doubt))
        return confirm("Skip those leaves?", doubt.hint)

    def outcome(self, token: str, text: str) -> None:
        # A command presents its tokens over and over; that one is not wanted is news only the first time.
        if token not in self._present or not text.startswith(
            ("has already", "is not needed", "belongs", "holds a")
        ):
            note(f"{token} {text}")
        self._present.add(token)

    def progress(self, view: View) -> None:
        if not view["progress"]:
            return
        name, done, total = view["progress"]
        now = time.monotonic()
        if sys.stderr.isatty():
            self._draw(f"building key {name}", done, total)
        elif name not in self._said:
            self._said.add(name)
            self._build_began = self._reported = now
            self._first = done
            note(f'building key "{name}": {total:,} leaves')
        elif done > self._first and now - self._reported >= max(1.0, (now - self._build_began) / 3):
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
