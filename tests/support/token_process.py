"""`leafsign-token` in a process of its own, forked from one that has done its imports: they take most of a start."""

import multiprocessing
import os

from leafsign_token import flash
from leafsign_token.main import main

_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(["leafsign_token.main", "leafsign_token.tpm.flash"])


def _run(arguments, log, cheap_pins):
    if cheap_pins:
        flash.MEMORY_KIB, flash.PASSES = 1024, 1
    os.dup2(os.open(log, os.O_WRONLY | os.O_CREAT | os.O_APPEND), 2)
    main(arguments, prog_name="leafsign-token")


class TokenProcess:
    """Ends as a `subprocess.Popen` does."""

    def __init__(self, arguments, log, *, cheap_pins):
        settings = (list(map(str, arguments)), log, cheap_pins)
        process = _FORKS.Process(target=_run, args=settings, daemon=True)
        process.start()
        self.kill, self.wait = process.kill, process.join
