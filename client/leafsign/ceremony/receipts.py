"""Proof, on this machine, that this Unix user asked for a recovery on a certain signer.

A recovery gives shares to a signer that nothing certifies yet, so that signer's word on who opened it is
worth nothing. `leafsign recover` leaves an empty file, named for the ceremony and the signer, for `join` to find.
"""

import contextlib
import hashlib
import os
import stat

from leafsign_core.terms import Terms


def leave(terms: Terms) -> None:
    with contextlib.suppress(OSError):  # Without it, `join` asks, or needs --signer.
        os.close(os.open(_path(terms), os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600))


def exists(terms: Terms) -> bool:
    try:
        found = os.lstat(_path(terms))
    except OSError:
        return False
    return stat.S_ISREG(found.st_mode) and (found.st_uid, found.st_nlink, found.st_size) == (
        os.geteuid(),
        1,
        0,
    )


def remove(terms: Terms) -> None:
    with contextlib.suppress(OSError):
        os.unlink(_path(terms))


def _path(terms: Terms) -> str:
    # Not $TMPDIR, which two terminals of one user need not share.
    return f"/tmp/leafsign-recover-{os.geteuid()}-{hashlib.sha256(terms.nonce + terms.signer).hexdigest()}"
