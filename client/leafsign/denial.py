"""Why a socket or a port will not open, and what to do about it."""

import contextlib
import errno
import grp
import os
import stat

from leafsign_core.errors import DaemonError, LeafsignError, NotAllowed
from leafsign_core.host.remedies import remedy, user_name


def not_connected(path: str, variable: str, error: OSError) -> LeafsignError:
    """`variable` is the one that names this socket."""
    if isinstance(error, PermissionError):
        cause, hint = why_denied(path, "ask root to give it a group, and to add you to that")
        return NotAllowed(f"you may not open {path}: {cause}", hint)
    cause, other = error.strerror or str(error), f"set {variable} to its socket"
    hint = f"start leafsignd (its log says why it stopped), or {other}"
    if "://" in path or path.startswith("unix:"):
        cause, hint = (
            "that is a URL",
            f"set {variable} to a plain path or a door's https:// address; SSH can forward a daemon's socket",
        )
    elif os.path.exists(path) and not stat.S_ISSOCK(os.stat(path).st_mode):
        cause, hint = f"it is a {'folder' if os.path.isdir(path) else 'file'}, not a socket", other
    elif error.errno == errno.EPROTOTYPE:
        cause, hint = "it is another program's socket", other
    elif error.errno not in (errno.ENOENT, errno.ECONNREFUSED):
        hint = remedy(error, path)
    return DaemonError(f"no daemon at {path}: {cause}", hint, code="no-daemon")


def why_denied(path: str, without_group: str) -> tuple[str, str]:
    """The cause and the next step, for a socket or a port. `without_group` is the step if no group would help."""
    try:
        found = os.stat(path)
    except OSError:
        return "you may not enter its folder", "check the permissions of the folders on its path"
    mode = stat.filemode(found.st_mode)
    if found.st_uid == os.geteuid():
        if mode[1:3] != "rw":
            return "it is yours, but its mode denies you permission", f"run `chmod u+rw {path}`"
    elif mode[4:6] != "rw":
        return f"only user {user_name(found.st_uid)} has permission", without_group
    elif found.st_gid not in (os.getegid(), *os.getgroups()):
        return _outside_group(found.st_gid, without_group)
    return "something other than its mode denies permission", "allow it in your container or sandbox"


def _outside_group(number: int, without_group: str) -> tuple[str, str]:
    group, user = str(number), user_name(os.geteuid())
    members: list[str] = []
    with contextlib.suppress(KeyError):
        group, _, _, members = grp.getgrgid(number)
    if user in members:
        return f"this login began before you joined group {group}, which has permission", "log in again"
    hint = f"have root run `usermod -aG {group} {user}`, then log in again: a new group needs a new login"
    return f"only group {group} has permission, and you are not in it", hint if number else without_group
