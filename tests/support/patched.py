"""A real daemon with a few lines of a test's own run first, to stand for a subverted front or a lesser system."""

import sys

_MAIN = "\nimport sys, leafsignd.main\nleafsignd.main.main(sys.argv[2:])\n"
# Single messages are signed in groups on the keeper's thread, however slow this machine's disk is.
QUICK_DISK = "from leafsignd.keeper import signing; signing.SLOW_WRITE_SECONDS = 1e9\n"


def patched(source):
    """A wrapper for `Site.start`."""
    return [sys.executable, "-c", source + _MAIN]
