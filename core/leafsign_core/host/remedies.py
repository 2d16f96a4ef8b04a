"""The next step after a failed system call, chosen by its cause."""

import errno
import os
import pwd

_BY_CAUSE = {
    errno.ENOSPC: "the disk is full: free some space",
    errno.EDQUOT: "the user's disk quota is used up: free some space",
    errno.EFBIG: "raise the limit on a file's size (`ulimit -f`), or use another file system",
    errno.EROFS: "that file system is read-only: choose another place, or mount it for writing",
    errno.EISDIR: "it is a folder: name a file",
    errno.ENOTDIR: "part of the path is a file, not a folder: check the path",
    errno.EEXIST: "something else has that name: move it away, or choose another",
    errno.EADDRINUSE: "something else has that name: move it away, or choose another",
    errno.ENAMETOOLONG: "use a shorter name",
    errno.ELOOP: "its symbolic links form a loop: check the path",
    errno.EMFILE: "raise the limit on open files (`ulimit -n`)",
    errno.EBADF: "that stream is closed, or open in the other direction: check the redirection",
    errno.EPIPE: "the program that was to read it has ended: check that program",
    errno.ENXIO: "it is a socket, or a device that is absent: name a file",
    errno.EIO: "check the disk, and the system's log",
}


def remedy(error: OSError, path: str | os.PathLike[str]) -> str:
    if error.errno in (errno.EACCES, errno.EPERM):
        return _denied(os.path.abspath(path))
    if error.errno == errno.ENOENT:
        folder = os.path.dirname(path)
        if os.path.islink(path):
            return "it is a link to something that is gone: check the link"
        return f"there is no folder {folder}" if folder and not os.path.isdir(folder) else "check the path"
    return _BY_CAUSE.get(error.errno or 0, "check the path and the disk")


def user_name(uid: int) -> str:
    try:
        return pwd.getpwuid(uid).pw_name
    except KeyError:
        return str(uid)


def _denied(path: str) -> str:
    """Names the nearest thing that can be seen: the file, or else a folder above it."""
    while not os.path.exists(path):
        path = os.path.dirname(path)
    owner, us = os.stat(path).st_uid, user_name(os.geteuid())
    if owner == os.geteuid():
        return f"check the permissions of {path} and its folder"
    return f"{path} belongs to user {user_name(owner)}: choose another place, or ask for permission for {us}"


def own_place_remedy(error: OSError, path: str) -> str:
    """For the state folder and a token's flash, which must belong to the user who runs the program."""
    import shlex

    if error.errno in (errno.EACCES, errno.EPERM) and os.path.exists(path):
        owner, us = os.stat(path).st_uid, user_name(os.geteuid())
        if owner != os.geteuid():
            mend = f"chown -R {us}: {shlex.quote(path)}"
            return f"it belongs to user {user_name(owner)}, not {us}: if the path is right, have root run `{mend}`"
    return remedy(error, path)
