"""Where a token listens: a new pseudo-terminal, or a real serial port."""

import contextlib
import os
import select
import termios
import time
import tty
from collections.abc import Iterator

import serial

from leafsign_core.errors import TokenError
from leafsign_core.host import terminals
from leafsign_core.host.remedies import remedy
from leafsign_token.device import Device

IDLE_SECONDS = 60


def check_link(link: str) -> None:
    """Refuse now what `serve_link` would."""
    draft = os.path.join(os.path.dirname(link), f".leafsign-{os.getpid()}.tmp")
    if os.path.lexists(link) and not _is_token_link(link):
        raise TokenError(f"cannot create {link}: something else has that name", "choose another --link")
    _symlink(os.devnull, draft, link)
    os.unlink(draft)


def serve_link(device: Device, link: str) -> None:
    """Serve for ever on a pseudo-terminal that the symbolic link `link` points to."""
    with _pseudo_terminal(link) as fd:
        _serve(device, fd)


def serve_port(device: Device, path: str) -> None:
    """Serve for ever on a real port. A USB gadget's port hangs up whenever its cable is pulled."""
    opened_before = False
    while True:
        try:
            with serial.Serial(path, 115200, exclusive=True) as port:
                opened_before = True
                _serve(device, port.fileno())
        except (OSError, termios.error) as error:
            if not opened_before:
                raise TokenError(f"cannot open {path}: {error}", "check the name and permissions") from None
        device.hang_up()
        time.sleep(0.2)


@contextlib.contextmanager
def _pseudo_terminal(link: str) -> Iterator[int]:
    # The far end stays open here too, so that the near end survives each host closing it.
    near, far = os.openpty()
    tty.setraw(far)
    os.fchmod(far, 0o600)
    name = os.ttyname(far)
    if _is_token_link(link):
        os.unlink(link)  # Left by a token that was killed.
    try:
        _symlink(name, link, link)
        terminals.stamp(link, far)
        yield near
    finally:
        with contextlib.suppress(OSError):
            if os.readlink(link) == name:
                os.unlink(link)


def _is_token_link(link: str) -> bool:
    return os.path.islink(link) and os.readlink(link).startswith("/dev/pts/")


def _symlink(target: str, path: str, shown: str) -> None:
    try:
        os.symlink(target, path)
    except OSError as error:
        raise TokenError(f"cannot create {shown}: {error.strerror}", remedy(error, shown)) from None


def _serve(device: Device, fd: int) -> None:
    """Return when the line hangs up."""
    os.set_blocking(fd, False)
    while True:
        if not select.select([fd], [], [], IDLE_SECONDS)[0]:
            device.hang_up()
            continue
        with contextlib.suppress(BlockingIOError):
            data = os.read(fd, 1 << 16)
            if not data:
                return
            reply = device.receive(data)
            # A host that has stopped reading loses the rest; its next frame resynchronises.
            while reply and select.select([], [fd], [], 2)[1]:
                reply = reply[os.write(fd, reply) :]
