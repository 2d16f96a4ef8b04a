"""A token's serial port: packets there and back, over a line that may be noisy, slow or gone."""

import contextlib
import errno
import glob
import os
import select
import stat
import termios
import threading
import time
from collections.abc import Iterator

import serial

from leafsign.denial import why_denied
from leafsign_core.errors import TokenError
from leafsign_core.host import terminals
from leafsign_core.link import channel, frames, pages, v1
from leafsign_core.link.frames import Frame

UDEV_LINKS = "/dev/leafsign/*"
BAUD = 115200
HELLO_SECONDS = 5.0  # A board that resets when its port is opened has this long to boot.
REPLY_SECONDS = 15.0
QUIET_SECONDS = 0.5
CLOSE_SECONDS = 2.0
_BYTE_SECONDS = 10 / BAUD


def candidates() -> list[str]:
    """The ports that may be probed unasked: the udev rule's, or those that $LEAFSIGN_TOKENS names."""
    patterns = (os.environ.get("LEAFSIGN_TOKENS") or UDEV_LINKS).split(":")
    found = {os.path.realpath(path): path for pattern in patterns for path in sorted(glob.glob(pattern))}
    return list(found.values())


class NotOpened(TokenError):
    code = "no-port"


class Absent(NotOpened):
    """Nothing is there now."""


class Busy(NotOpened):
    """Another program has the port."""


class Unusable(NotOpened):
    """Waiting will not help: this process may not open it, or it is no serial port."""


def _not_opened(path: str, error: BaseException) -> NotOpened:
    def because(kind: type[NotOpened], cause: str, hint: str) -> NotOpened:
        return kind(f"cannot open {path}: {cause}", hint)

    # pyserial drops the number of an error in setting the port up, and termios has it only as an argument.
    numbers = (each.args[0] for each in (error, error.__context__) if each and each.args)
    number = next((each for each in numbers if isinstance(each, int)), errno.ENOTTY)
    with contextlib.suppress(OSError, ValueError):
        if not stat.S_ISCHR(os.stat(path).st_mode):
            number = errno.ENOTTY
    if number in (errno.ENOTTY, errno.EINVAL):
        return because(Unusable, "not a serial port", "name a port that `leafsign token list` shows")
    if number in (errno.EACCES, errno.EPERM):
        without_group = "run this as its owner, or install leafsign's udev rule for a USB token"
        return because(Unusable, *why_denied(path, without_group))
    if number in (errno.EAGAIN, errno.EBUSY):
        hint = f"let that one finish, or stop it; `fuser -v {path}` names it"
        return because(Busy, "another command is using it", hint)
    if number in (errno.ENOENT, errno.ENODEV, errno.ENXIO, errno.EIO):
        return because(Absent, os.strerror(number), "plug the token in, and check `leafsign token list`")
    return because(NotOpened, os.strerror(number), "check the port's name, and the system's log")


class Port:
    """`version` is the protocol that the token spoke at the last `hello`."""

    def __init__(self, path: str) -> None:
        self.path, self.version = path, frames.VERSION
        self._reader = frames.FrameReader(v1.MAX_FRAME)
        if terminals.is_stale(path):
            raise Absent(
                f"cannot open {path}: its token has stopped, and the link now leads to another terminal",
                "start the token again, or remove the link",
            )
        try:
            self._serial = serial.Serial(path, BAUD, timeout=0, exclusive=True)
        except (OSError, termios.error, ValueError) as error:
            raise _not_opened(path, error) from None

    def __enter__(self) -> "Port":
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        """If nothing has read what was sent, the kernel takes 30 seconds over this. No command waits for that."""

        def close() -> None:
            with contextlib.suppress(OSError, termios.error):
                self._serial.close()

        (closing := threading.Thread(target=close, daemon=True)).start()
        closing.join(CLOSE_SECONDS)

    def hello(self, seconds: float = HELLO_SECONDS) -> bytes:
        """The token's offer, which begins a new channel. A token answers any frame in its own version."""
        reply = self._send(channel.HELLO, seconds)
        if reply.version != self.version and reply.version in (v1.VERSION, frames.VERSION):
            self.version = reply.version
            reply = self._send(channel.HELLO, seconds)
        return self._checked(reply)

    def exchange(self, packet: bytes) -> bytes:
        def send(page: bytes) -> bytes:
            return self._checked(self._send(page, REPLY_SECONDS))

        return send(packet) if self.version == v1.VERSION else pages.exchange(send, packet)

    def _send(self, packet: bytes, seconds: float) -> Frame:
        """Send until the reply comes. A token answers a repeated frame from memory, without running it again."""
        request = Frame(frames.TO_TOKEN, os.urandom(4), packet, self.version)
        encoded = request.encode()
        allowed = seconds + len(encoded) * _BYTE_SECONDS
        deadline = time.monotonic() + allowed
        try:
            self._serial.write_timeout = allowed
            while time.monotonic() < deadline:
                self._serial.write(encoded)
                for frame in self._listen(deadline, len(encoded)):
                    if (frame.direction, frame.tag) == (frames.TO_HOST, request.tag):
                        return frame
        except serial.SerialTimeoutException:
            pass  # It is plugged in, but nothing reads its end of the line.
        except (OSError, termios.error):
            raise TokenError(
                f"the token on {self.path} was unplugged", "plug it in and present it again", code="unplugged"
            ) from None
        raise TokenError(
            f"no token answers on {self.path}",
            "check the port, and that the token has started",
            code="no-answer",
        )

    def _listen(self, deadline: float, sent: int) -> Iterator[Frame]:
        """Frames, until it is time to send again. Each byte heard buys the time that it took on the line."""
        until = time.monotonic() + QUIET_SECONDS + sent * _BYTE_SECONDS
        while (wait := min(until, deadline) - time.monotonic()) > 0:
            if select.select([self._serial], [], [], wait)[0]:
                data = self._serial.read(1 << 16)
                until += len(data) * _BYTE_SECONDS
                yield from self._reader.feed(data)

    def _checked(self, frame: Frame) -> bytes:
        if frame.version != self.version:
            raise TokenError(
                f"the token on {self.path} speaks version {frame.version} of the protocol", "upgrade leafsign"
            )
        return frame.packet
