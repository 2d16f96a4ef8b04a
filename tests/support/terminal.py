"""A command on a real terminal, answered at its prompts."""

import fcntl
import os
import re
import select
import struct
import subprocess
import termios
import time

from support.command import BIN
from support.site import PIN

PATIENCE = 90
_PIN_PROMPT = re.compile(r"(PIN for |The same PIN again).*: \Z", re.DOTALL)


class Terminal:
    """`screen` is all that has appeared. `user` is a `support.users.User`. With no `columns`, the width is unknown."""

    def __init__(self, site, *arguments, user=None, columns=0):
        self._near, self._far = os.openpty()
        fcntl.ioctl(self._far, termios.TIOCSWINSZ, struct.pack("4H", 0, columns, 0, 0))
        self._process = subprocess.Popen(
            [*(user.prefix() if user else ()), BIN / "leafsign", *map(str, arguments)],
            stdin=self._far,
            stdout=self._far,
            stderr=self._far,
            cwd=site.folder,
            env={**os.environ, **site.env, "TERM": "xterm"},
            start_new_session=True,
            preexec_fn=lambda: fcntl.ioctl(0, termios.TIOCSCTTY, 0),
        )
        self._output, self._seen, self._answered = b"", 0, 0
        self.pins_typed = 0

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self._process.kill()
        self._process.wait()
        os.close(self._near)
        os.close(self._far)
        assert "Traceback" not in self.screen and "internal error" not in self.screen, self.screen

    @property
    def screen(self):
        return self._output.decode(errors="replace").replace("\r\n", "\n")

    def read(self, seconds=0.05):
        """False once the command has ended, and all its output has been read."""
        running = self._process.poll() is None
        while select.select([self._near], [], [], seconds)[0]:
            self._output += os.read(self._near, 1 << 16)
            seconds = 0 if running else seconds
        return running

    def expect(self, text):
        """Returns what has appeared since the text that was last expected, up to the end of this one."""
        deadline, running = time.monotonic() + PATIENCE, True
        while (at := self.screen.find(text, self._seen)) < 0:
            assert running and time.monotonic() < deadline, f"no {text!r} in:\n{self.screen}"
            running = self.read()
        start, self._seen = self._seen, at + len(text)
        return self.screen[start : self._seen]

    def type(self, line):
        self._answered = len(self.screen)
        os.write(self._near, line.encode() + b"\n")

    def answer(self, prompt, line):
        before = self.expect(prompt)
        self.type(line)
        return before

    def unanswered(self):
        return self.screen[self._answered :]

    def type_pin_if_asked(self):
        if _PIN_PROMPT.search(self.unanswered()):
            self.pins_typed += 1
            self.type(PIN)

    def finish(self, status=0):
        deadline = time.monotonic() + PATIENCE
        while self.read():
            assert time.monotonic() < deadline, self.screen
        assert status in (None, self._process.returncode), self.screen
        return self.screen

    def left_for_the_shell(self):
        return os.read(self._far, 4096) if select.select([self._far], [], [], 0)[0] else b""


def attend(*terminals, meanwhile=lambda: None, status=0):
    """Type the PIN wherever it is asked for, until every command has ended. Returns how often, for each."""
    deadline = time.monotonic() + 2 * PATIENCE
    while any([each.read(0.01) for each in terminals]):  # noqa: C419 - each must be read
        assert time.monotonic() < deadline, "\n----\n".join(each.screen for each in terminals)
        for each in terminals:
            each.type_pin_if_asked()
        meanwhile()
    for each in terminals:
        each.finish(status)
    return [each.pins_typed for each in terminals]


def at_terminal(site, arguments, *dialogue, status=0, **options):
    """`dialogue` is pairs of a prompt and its answer. Returns all that appeared on the screen."""
    with Terminal(site, *arguments, **options) as terminal:
        for prompt, line in dialogue:
            terminal.answer(prompt, line)
        return terminal.finish(status)
