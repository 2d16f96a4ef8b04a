"""A command on a real terminal, answered at its prompts."""

import fcntl
import os
import select
import subprocess
import termios

from support.command import BIN


def at_terminal(site, arguments, *dialogue, status=0):
    """`dialogue` is pairs of a prompt and its answer. Returns all that appeared on the screen."""
    near, far = os.openpty()
    process = subprocess.Popen(
        [BIN / "leafsign", *map(str, arguments)],
        stdin=far,
        stdout=far,
        stderr=far,
        cwd=site.folder,
        env={**os.environ, **site.env, "TERM": "xterm"},
        start_new_session=True,
        preexec_fn=lambda: fcntl.ioctl(0, termios.TIOCSCTTY, 0),
    )
    os.close(far)
    screen, answered, pending = "", 0, list(dialogue)
    try:
        while select.select([near], [], [], 60)[0]:
            screen += os.read(near, 4096).decode(errors="replace")
            if pending and pending[0][0] in screen[answered:]:
                answered = len(screen)
                os.write(near, pending.pop(0)[1].encode() + b"\n")
        process.kill()
    except OSError:  # The command has closed its end.
        pass
    os.close(near)
    assert (process.wait(), pending) == (status, []), screen
    return screen
