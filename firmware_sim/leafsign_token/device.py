"""A token as the serial line sees it: bytes in, bytes out."""

from leafsign_core.errors import BadInput, DaemonError
from leafsign_core.link import channel, frames, messages
from leafsign_core.link.frames import Frame
from leafsign_core.link.pages import Pager
from leafsign_token.flash import Flash, FlashError
from leafsign_token.session import Session, refusal_reason


class Device:
    def __init__(self, flash: Flash, limits: messages.Limits) -> None:
        self._flash, self._limits = flash, limits
        self._reader = frames.FrameReader()
        self._pager = Pager(self.answer, limits.packet_bytes)
        self._last: tuple[Frame, bytes] | None = None
        self._offer: channel.Offer | None = None
        self._open: tuple[channel.Cipher, Session] | None = None

    def hang_up(self) -> None:
        """Forget the channel's keys, the PIN and the approval."""
        self._offer = self._open = None

    def receive(self, data: bytes) -> bytes:
        requests = [frame for frame in self._reader.feed(data) if frame.direction == frames.TO_TOKEN]
        return b"".join(map(self._answer_once, requests))

    def _answer_once(self, frame: Frame) -> bytes:
        # A host repeats a request whose reply it missed. It must not run twice: it may be a wrong PIN.
        if self._last is None or self._last[0] != frame:
            packet = self._pager.answer(frame.packet) if frame.version == frames.VERSION else channel.LOST
            self._last = (frame, Frame(frames.TO_HOST, frame.tag, packet).encode())
        return self._last[1]

    def answer(self, packet: bytes) -> bytes:
        if packet == channel.HELLO:
            self.hang_up()
            self._offer = channel.Offer(self._flash.key)
            return self._offer.packet
        try:
            if packet[:1] == channel.KEYS and self._offer:
                return self._begin(self._offer.accept(packet))
            if packet[:1] == channel.DATA and self._open:
                cipher, session = self._open
                return cipher.seal(session.handle(messages.decode(cipher.open(packet), messages.FROM_HOLDER)))
        except BadInput:
            self.hang_up()
        return channel.LOST

    def _begin(self, cipher: channel.Cipher) -> bytes:
        self._offer = None
        try:
            self._flash.reload()  # After a failed write, or with the stick pulled out, only the file knows.
        except (FlashError, DaemonError) as error:
            return cipher.seal(messages.Refusal(refusal_reason(error), 0))
        session = Session(self._flash, self._limits)
        self._open = (cipher, session)
        return cipher.seal(session.greeting)
