"""Taking tokens through a ceremony: packets go between port and daemon, and only the daemon can read them."""

import contextlib
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any, Protocol

from leafsign import wire
from leafsign.port import Port
from leafsign_core.errors import BadInput, LeafsignError, TokenError
from leafsign_core.terms import Terms

View = dict[str, Any]  # A ceremony as the daemon shows it.
MAX_PASSES = 24
MAX_RESTARTS = 8


@dataclass
class Token:
    path: str
    pin: str | None = None
    new: bool | None = None
    label: str | None = None


class Holder(Protocol):
    """Whoever is at the terminal."""

    def show(self, view: View) -> None: ...
    def pin(self, label: str, new: bool, tries: int) -> str: ...
    def accepts_skip(self, doubt: TokenError) -> bool: ...
    def outcome(self, token: str, text: str) -> None: ...
    def progress(self, view: View) -> None: ...


def current(admin: wire.Wire) -> View | None:
    views = admin.json("GET", "/v1/ceremonies")
    return next((view for view in views if view["state"] in ("open", "building")), None)


class Relay:
    def __init__(self, admin: wire.Wire, holder: Holder, accept_skip: bool = False) -> None:
        self._admin, self._holder, self._accept_skip = admin, holder, accept_skip
        # By token identity, so that a PIN never goes to a token that was swapped in on the same port.
        self._pins: dict[str, tuple[str, int]] = {}
        self._skips: set[str] = set()
        self.view: View = {}

    def open(self, terms: Terms, tokens: Sequence[Token], backup: Sequence[bytes] = ()) -> View:
        """Open a ceremony, or join the same one. One that fails before any token counts is taken back."""
        body = {"terms": asdict(terms), "backup": [share.hex() for share in backup]}
        view = self._admin.json("POST", "/v1/ceremonies", body)
        try:
            return self.join(view, tokens)
        except BaseException:
            if view["opened_now"]:
                with contextlib.suppress(LeafsignError):
                    self._admin.json("DELETE", f"/v1/ceremonies/{view['id']}?if-untouched")
            raise

    def join(self, view: View, tokens: Sequence[Token]) -> View:
        """Present the tokens for as long as they are wanted. Returns when done, or when others are needed."""
        self._update(view)
        with contextlib.ExitStack() as stack:
            ports = [(stack.enter_context(Port(token.path)), token) for token in tokens]
            if view["purpose"] in ("init", "restore") and len(ports) > 1:
                # Find a token that is in use, or a dead port, before any token is written to.
                for port, token in ports:
                    self._visit(port, token, only_look=True)
            for _ in range(MAX_PASSES):
                before = self.view["round"]
                for port, token in ports:
                    if self.view["state"] == "open":
                        self._present(port, token)
                if self.view["state"] != "open" or self.view["round"] == before:
                    break
        while self.view["state"] == "building":
            self._holder.progress(self.view)
            self._update(self._admin.json("GET", f"/v1/ceremonies/{view['id']}"))
        if self.view["error"]:
            raise wire.error_from(self.view["error"])
        if self.view["state"] not in ("open", "done"):
            raise BadInput(f"the ceremony has ended: {self.view['state']}", "start it again")
        return self.view

    def _present(self, port: Port, token: Token) -> None:
        for restarts_left in reversed(range(MAX_RESTARTS)):
            try:
                return self._visit(port, token)
            except TokenError as error:
                if (
                    error.code == "far-ahead"
                    and token.path not in self._skips
                    and self._holder.accepts_skip(error)
                ):
                    self._skips.add(token.path)
                elif error.code not in ("present-again", "token-superseded") or not restarts_left:
                    raise
                self._update(self._admin.json("GET", f"/v1/ceremonies/{self.view['id']}"))
                if self.view["state"] != "open":
                    return

    def _visit(self, port: Port, token: Token, only_look: bool = False) -> None:
        arrival = {
            "offer": port.hello().hex(),
            "new": token.new,
            "label": token.label,
            "accept_skip": self._accept_skip or token.path in self._skips,
        }
        step = self._admin.json("POST", f"/v1/ceremonies/{self.view['id']}/visits", arrival)
        route, identity = f"/v1/visits/{step['visit']}", ""
        while "outcome" not in step:
            if "pin" in step:
                if only_look:
                    return
                self._update(step["ceremony"])
                identity = step["identity"]
                answer = {"packet": None, "pin": self._pin(token, identity, step["pin"])}
            else:
                answer = {"packet": port.exchange(bytes.fromhex(step["packet"])).hex(), "pin": None}
            step = self._admin.json("POST", route, answer)
        if not only_look:
            self._holder.outcome(step["token"], step["outcome"])
        self._update(step["ceremony"])

    def _pin(self, token: Token, identity: str, asked: View) -> str:
        if identity not in self._pins:
            pin = token.pin or self._holder.pin(asked["label"], asked["new"], asked["tries"])
            self._pins[identity] = (pin, asked["tries"])
        pin, tries = self._pins[identity]
        if asked["tries"] < tries:  # It restarted while checking. Trying again unasked could block it.
            raise TokenError(
                f'token "{asked["label"]}" lost a PIN try; {asked["tries"]} left',
                "check its power and the PIN",
            )
        return pin

    def _update(self, view: View) -> None:
        if view["purpose"] == "reshare" and view["terms"] != self.view.get("terms"):
            self._pins.clear()  # They were typed for other terms.
        self.view = view
        self._holder.show(view)
