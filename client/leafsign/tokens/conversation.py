"""A channel from this process to a token."""

import os
from typing import Protocol

from leafsign.tokens.adapter import Adapter
from leafsign.tokens.port import Port
from leafsign_core.errors import TokenError
from leafsign_core.link import channel, kem, v1
from leafsign_core.link import messages as m
from leafsign_core.text import quoted

# A wrong PIN in a file would be tried again at every run, with nobody there to notice.
KEPT_TRIES = 2


class Conversation(Protocol):
    """`info` and `anchor` are what the token said at the start. `adapter_key` is empty unless it speaks protocol 1."""

    identity: bytes
    identity_key: bytes
    adapter_key: bytes
    info: m.Info
    anchor: str

    def ask(self, request: m.Request, expected: type[m.R]) -> m.R: ...


class _Channel:
    adapter_key = b""

    def __init__(self, port: Port, offer: bytes) -> None:
        self._port, self._host = port, channel.Host(offer)
        self.identity_key, self.identity = self._host.identity_key, kem.identity_of(self._host.identity_key)
        greeting = channel.read_reply(self._host.cipher, port.exchange(self._host.keys), m.Greeting)
        self.info, self.anchor, self._limits = greeting.info, greeting.anchor, greeting.limits

    def ask(self, request: m.Request, expected: type[m.R]) -> m.R:
        if isinstance(request, m.Relay):
            self._require_room_for_ceremonies()
        packet = self._host.cipher.seal(request)
        if len(packet) > self._limits.packet_bytes:
            raise m.Refusal("full", 0).error()
        return channel.read_reply(self._host.cipher, self._port.exchange(packet), expected)

    def _require_room_for_ceremonies(self) -> None:
        # A reshare's longest packet may come after the old set is retired, when it cannot be given up.
        limits = self._limits
        if limits.packet_bytes < limits.needed_packet_bytes:
            raise TokenError(
                f"the token on {self._port.path} has room for packets of {limits.packet_bytes:,} bytes, and its "
                f"{limits.keys} keys and {limits.shares} shares need {limits.needed_packet_bytes:,}",
                "use a token with more room, or correct its firmware's limits",
                code="token-full",
            )


def converse(port: Port) -> Conversation:
    kem.require_post_quantum()
    offer = port.hello()
    return Adapter(port, offer) if port.version == v1.VERSION else _Channel(port, offer)


def require_fit_for_pin(talk: Conversation, *, unattended: bool) -> None:
    """Call before a PIN is asked for, or read from its file."""
    info = talk.info
    name = f"token {quoted(info.shown.holder.label)}" if info.shown else "the token"
    if not info.is_genuine(talk.identity) or info.has_pin != bool(info.records):
        raise TokenError(
            f"this is not the {name} that its keyring enrolled, so it gets no PIN",
            "find the real one, and check the cable for anything between it and the host",
            code="wrong-identity",
        )
    if not info.tries:
        blocked = m.Refusal("blocked", 0).error()
        raise TokenError(f"{name}: {blocked}", blocked.hint, code=blocked.code)
    if unattended and info.tries <= KEPT_TRIES:
        raise TokenError(
            f"{name} has only {info.tries} of its PIN tries left, and --pin-file never spends those",
            "run `leafsign token check` at a terminal and type the PIN, then correct the file",
            code="pin-tries-low",
        )


class Ports:
    """Keeps each port open between conversations: opening one can reset the board behind it."""

    def __init__(self) -> None:
        self._open: dict[str, tuple[object, Port]] = {}

    def open(self, path: str) -> Port:
        device = _device(path)
        if path in self._open and self._open[path][0] != device:
            self.drop(path)
        if path not in self._open:
            self._open[path] = (device, Port(path))
        return self._open[path][1]

    def converse(self, path: str) -> Conversation:
        return converse(self.open(path))

    def features(self, path: str, talk: Conversation) -> tuple[Conversation, tuple[str, ...]]:
        """An earlier token ends the channel when it is asked, so this returns the conversation to go on with."""
        try:
            return talk, talk.ask(m.ListFeatures(), m.Features).names
        except TokenError as error:
            if error.code not in ("present-again", "token-malformed"):
                raise
        return self.converse(path), ()

    def peek(self, path: str) -> bytes | None:
        """The identity that the token there claims, or None if there is none now."""
        try:
            return kem.identity_of(channel.offered_keys(self.open(path).hello(1))[0])
        except TokenError as error:
            if error.code != "no-answer":  # A board may still be starting.
                self.drop(path)
            return None

    def drop(self, path: str) -> None:
        if path in self._open:
            self._open.pop(path)[1].close()

    def close(self) -> None:
        for path in list(self._open):
            self.drop(path)


def _device(path: str) -> object:
    try:
        found = os.stat(path)
    except (OSError, ValueError):
        return None
    return found.st_dev, found.st_ino, found.st_rdev
