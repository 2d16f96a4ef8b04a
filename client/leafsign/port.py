"""A token's serial port: packets there and back, over a line that may be noisy, slow or gone."""

import contextlib
import glob
import os
import select
import termios
import time
from collections.abc import Iterator

import serial

from leafsign_core.errors import TokenError
from leafsign_core.link import channel, frames, messages
from leafsign_core.link.frames import Frame

UDEV_LINKS = "/dev/leafsign/*"
BAUD = 115200
HELLO_SECONDS = 5.0  # A board that resets when its port is opened has this long to boot.
REPLY_SECONDS = 15.0
QUIET_SECONDS = 0.5
_BYTE_SECONDS = 10 / BAUD


def candidates() -> list[str]:
    """The ports that may be probed unasked: the udev rule's, or those that $LEAFSIGN_TOKENS names."""
    patterns = (os.environ.get("LEAFSIGN_TOKENS") or UDEV_LINKS).split(":")
    found = {os.path.realpath(path): path for pattern in patterns for path in sorted(glob.glob(pattern))}
    return list(found.values())


class Port:
    def __init__(self, path: str) -> None:
        self.path = path
        self._reader = frames.FrameReader()
        try:
            self._serial = serial.Serial(path, BAUD, timeout=0, write_timeout=REPLY_SECONDS, exclusive=True)
        except (OSError, termios.error, ValueError) as error:
            number = getattr(error, "errno", None)
            cause = (
                "another command is using it"
                if number == 11
                else os.strerror(number)
                if number
                else "not a serial port"
            )
            raise TokenError(
                f"cannot open {path}: {cause}",
                "plug the token in, and check `leafsign token list`",
                code="no-port",
            ) from None

    def __enter__(self) -> "Port":
        return self

    def __exit__(self, *error: object) -> None:
        with contextlib.suppress(OSError, termios.error):
            self._serial.close()

    def hello(self) -> bytes:
        """The token's offer, which begins a new channel."""
        return self.exchange(channel.HELLO, HELLO_SECONDS)

    def exchange(self, packet: bytes, seconds: float = REPLY_SECONDS) -> bytes:
        """Send until the reply comes. A token answers a repeated frame from memory, without running it again."""
        request = Frame(frames.TO_TOKEN, os.urandom(4), packet)
        encoded = request.encode()
        deadline = time.monotonic() + seconds + len(encoded) * _BYTE_SECONDS
        try:
            while time.monotonic() < deadline:
                self._serial.write(encoded)
                for frame in self._listen(deadline, len(encoded)):
                    if (frame.direction, frame.tag) == (frames.TO_HOST, request.tag):
                        return self._checked(frame)
        except (OSError, termios.error):
            raise TokenError(
                f"the token on {self.path} was unplugged", "plug it in and present it again"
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
        if frame.version != frames.VERSION:
            raise TokenError(
                f"the token on {self.path} speaks version {frame.version} of the protocol", "upgrade leafsign"
            )
        return frame.packet


class Conversation:
    """A channel from this process to a token, for what needs no daemon."""

    def __init__(self, port: Port) -> None:
        self._port = port
        self._host = channel.Host(port.hello())
        self.identity = self._host.identity
        info = self._host.open(port.exchange(self._host.keys))
        assert isinstance(info, messages.Info)
        self.info = info

    def ask(self, request: messages.Request) -> messages.Reply:
        return self._host.open(self._port.exchange(self._host.seal(request)))
