"""The signer's admin socket, as a holder's command uses it."""

import os
import pwd
from dataclasses import replace
from typing import TypeVar

from leafsign import wire
from leafsign_core import codec
from leafsign_core.admin import Answer, Arrival, CurrentSet, Opening, SealingKeys, ShareProof, Step, View
from leafsign_core.errors import BadInput, DaemonError

T = TypeVar("T")


class Admin:
    def __init__(self, socket: wire.Wire) -> None:
        self._socket = socket

    def recent(self) -> tuple[View, ...]:
        return tuple(map(self._checked, self._call("GET", "ceremonies", tuple[View, ...])))

    def current(self) -> View | None:
        return next((view for view in self.recent() if view.is_running), None)

    def sealing_keys(self) -> SealingKeys:
        return self._call("POST", "sealing-keys", SealingKeys)

    def may_be_a_relay(self) -> bool:
        """Whether another user than root has served the socket."""
        return not self._socket.served_by <= {0, os.geteuid()}

    def open(self, opening: Opening) -> View:
        return self._checked(self._call("POST", "ceremonies", View, opening))

    def show(self, ceremony: str) -> View:
        return self._checked(self._call("GET", f"ceremonies/{ceremony}", View))

    def cancel(self, ceremony: str, *, if_untouched: bool = False) -> View:
        return self._checked(
            self._call("DELETE", f"ceremonies/{ceremony}{'?if-untouched' * if_untouched}", View)
        )

    def approve(self, ceremony: str, digest: bytes) -> View:
        return self._checked(self._call("POST", f"ceremonies/{ceremony}/approval", View, digest))

    def arrive(self, ceremony: str, arrival: Arrival) -> Step:
        return self._step(f"ceremonies/{ceremony}/visits", arrival)

    def answer(self, visit: bytes, answer: Answer) -> Step:
        return self._step(f"visits/{visit.hex()}", answer)

    def current_set(self) -> CurrentSet:
        return self._call("GET", "share-set", CurrentSet)

    def confirm_share(self, proof: ShareProof) -> CurrentSet:
        return self._call("POST", "share-set/proofs", CurrentSet, proof)

    def _checked(self, view: View) -> View:
        """Another user's socket could relay to the real signer, and say that their ceremony is ours.

        It cannot change the terms, which the signer confirms to the token. So there the opener's name decides.
        """
        if not self.may_be_a_relay() or view.terms.opener == _own_name():
            return view
        return replace(view, yours=False)

    def _step(self, route: str, body: object) -> Step:
        step = self._call("POST", route, Step, body)
        return replace(step, view=step.view and self._checked(step.view))

    def _call(self, method: str, route: str, kind: type[T], body: object = None) -> T:
        try:
            reply = self._socket.request(method, f"/v2/{route}", b"" if body is None else codec.encode(body))
        except BadInput as error:
            if error.code == "no-route":
                error.hint = (
                    "check that this is the admin socket, and that the daemon is this command's release"
                )
            raise
        try:
            return codec.decode(kind, reply.body)
        except BadInput as error:
            raise DaemonError(
                f"the daemon's answer makes no sense: {error}", "check which socket this is"
            ) from None


def _own_name() -> str:
    try:
        return pwd.getpwuid(os.geteuid()).pw_name
    except KeyError:
        return str(os.geteuid())
