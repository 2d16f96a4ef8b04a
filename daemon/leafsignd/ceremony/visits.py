"""Tokens' visits to a ceremony: each runs its script through a tunnel, one step for each answer of the command.

The opener's Unix user speaks for the opener. Where the terms say so, any other user needs the opener's code.
"""

import hmac
import os
from collections.abc import Callable

from leafsign_core.admin import Answer, Arrival, Step, View, copy_from_before_move, lapsed
from leafsign_core.errors import NotAllowed, TokenError
from leafsign_core.link import kem
from leafsign_core.link import messages as m
from leafsign_core.link.channel import read_reply
from leafsign_core.link.tunnel import SignerEnd
from leafsign_core.text import quoted
from leafsignd.ceremony.base import Ceremony
from leafsignd.ceremony.tokens import ForHolder, Script, Token
from leafsignd.policy import Caller

MAX_VISITS = 64
_TROUBLES = {"wrong-pin": "wrong PIN", "token-blocked": "the token is blocked after too many wrong PINs"}


def require_opener_or_code(ceremony: Ceremony, caller: Caller, arrival: Arrival) -> None:
    if caller.uid == ceremony.opener.uid:
        return
    if not hmac.compare_digest(arrival.code_proof, arrival.with_code(ceremony.code).code_proof):
        raise NotAllowed(
            f"user {quoted(ceremony.opener.name)} opened this ceremony, and other users need its code for that",
            "if you expected this ceremony, ask the opener for the code; if not, run `leafsign cancel`",
            code="code-needed",
        )


class Visit:
    def __init__(
        self, ceremony: Ceremony, caller: Caller, arrival: Arrival, view: Callable[[], View]
    ) -> None:
        self._view = view
        self.name, self.ceremony, self.caller, self._arrival = os.urandom(16), ceremony, caller, arrival
        self._require_access()
        context = ceremony.context
        self._tunnel = SignerEnd(
            context.identity, ceremony.certificate, arrival.identity_key, arrival.adapter_key
        )
        self.first_step = Step(self.name, "relay", self._tunnel.packet)
        self._running: tuple[Token, Script[str]] | None = None
        self._asked: m.Request | ForHolder | None = None
        self._round = ceremony.round

    def advance(self, answer: Answer) -> Step:
        if self._running is None:
            greeting, opener = self._tunnel.accept(answer.packet), self.ceremony.opener
            user = "" if self.caller.uid == opener.uid else self.caller.name
            token = Token(
                kem.identity_of(self._arrival.identity_key),
                greeting.info,
                greeting.limits,
                self._arrival,
                user,
                greeting.anchor,
            )
            self._running, self._round = (token, self._script(token)), self.ceremony.round
        token, script = self._running
        try:
            step = self._resume(script, answer)
        except TokenError as error:
            self._record(token, f"refused: {error}")
            message = str(error) if str(token) in str(error) else f"{token}: {error}"
            raise TokenError(message, error.hint, code=error.code) from None
        except NotAllowed as error:
            if error.code == "witness-required":
                self._record(token, f"refused: {error}")
            raise
        if isinstance(step, m.Request):
            self._asked = step
            return Step(self.name, "relay", self._tunnel.cipher.seal(step))
        if isinstance(step, ForHolder):
            self._asked = step
            return Step(self.name, step.action, text=step.label, view=self._view())
        self._record(token, step)
        if self.ceremony.state == "open" and self.ceremony.standing().missing <= 0:
            self.ceremony.state = "building"
        return Step(self.name, "done", text=f"{token} {step}", view=self._view())

    def _script(self, token: Token) -> Script[str]:
        keyring = self.ceremony.context.keyring
        record = token.info.record_in(keyring.share_set.id) if keyring else None
        if keyring and record and record.holder.index in keyring.anchored and not token.anchored:
            raise copy_from_before_move(str(token))
        if self.ceremony.context.anchored_only:
            token.require_anchored()
        self.ceremony.look(token)
        self._require_access()  # What the token knew may have made the terms weightier.
        (self.ceremony.anchored.add if token.anchored else self.ceremony.anchored.discard)(token.identity)
        if self._arrival.only_look:
            return "was looked at"
        return (yield from self.ceremony.visit(token))

    def _resume(self, script: Script[str], answer: Answer) -> m.Request | ForHolder | str:
        """The next request or task, or the outcome."""
        ceremony, asked = self.ceremony, self._asked
        if answer.trouble:
            raise TokenError(_TROUBLES.get(answer.trouble, "its holder did not approve"))
        if ceremony.state != "open":
            return "is no longer needed"
        if ceremony.round != self._round:
            raise TokenError(
                "the ceremony moved on meanwhile", "present the token again", code="present-again"
            )
        reply = (
            read_reply(self._tunnel.cipher, answer.packet, asked.reply)
            if isinstance(asked, m.Request)
            else None
        )
        try:
            return script.send(reply)
        except StopIteration as finished:
            return str(finished.value)
        finally:
            self._round = ceremony.round

    def _require_access(self) -> None:
        if self.ceremony.terms.needs_code or self._arrival.accept_skip:
            require_opener_or_code(self.ceremony, self.caller, self._arrival)

    def _record(self, token: Token, outcome: str) -> None:
        if not self._arrival.only_look:
            shown = token.info.shown
            who = {"identity": token.identity.hex(), "label": shown.holder.label if shown else None}
            protocol = 1 if self._arrival.adapter_key else 2
            self.ceremony.context.record(
                "token",
                ceremony=self.ceremony.id,
                caller=self.caller.record(),
                **who,
                protocol=protocol,
                anchored=token.anchored,
                outcome=outcome,
            )
        self.ceremony.context.keeper.flush()


class Visits:
    """The visits under way. One that fails is forgotten with all that it held."""

    def __init__(self, view: Callable[[], View]) -> None:
        self._view = view
        self._visits: dict[bytes, Visit] = {}

    def begin(self, ceremony: Ceremony, caller: Caller, arrival: Arrival) -> Step:
        visit = Visit(ceremony, caller, arrival, self._view)
        # Each user has a ration, so that a stranger's arrivals crowd out no holder's.
        theirs = [name for name, each in self._visits.items() if each.caller.uid == caller.uid]
        if len(theirs) >= MAX_VISITS:
            del self._visits[theirs[0]]
        self._visits[visit.name] = visit
        return visit.first_step

    def advance(self, name: bytes, caller: Caller, answer: Answer) -> Step:
        visit = self._visits.get(name)
        if visit is None or visit.caller.uid != caller.uid:
            raise lapsed()
        del self._visits[name]
        step = visit.advance(answer)
        if step.action != "done":
            self._visits[name] = visit
        return step
