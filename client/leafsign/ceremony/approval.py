"""A holder's approval: everything that is checked before a PIN goes to a token, and then the PIN.

Invariants:
- The PIN goes to the token that it was typed for, and nowhere else.
- A typed PIN approves the terms that were on the screen, and no others.
"""

from dataclasses import dataclass, field
from typing import Protocol

from leafsign.ceremony import expectations, receipts
from leafsign.tokens.conversation import Conversation, require_fit_for_pin
from leafsign_core import wording
from leafsign_core.admin import View, read_code
from leafsign_core.errors import BadInput, NotAllowed, TokenError
from leafsign_core.keyring import shown
from leafsign_core.link import messages as m
from leafsign_core.terms import Proposal, Terms
from leafsign_core.text import quoted


class Person(Protocol):
    """Whoever is at the terminal. With nobody there, `agrees` is False and `code` is None."""

    attended: bool

    def show(self, view: View) -> None: ...
    def tell(self, text: str) -> None: ...
    def warn(self, text: str) -> None: ...
    def ask_for(self, view: View, label: str | None) -> None: ...
    def progress(self, view: View) -> None: ...
    def pin(self, label: str, aim: str, *, new: bool, tries: int) -> str: ...
    def code(self, opener: str) -> str | None: ...
    def agrees(self, question: str) -> bool: ...


@dataclass
class Intent:
    """A command's arguments. `join` has no `proposal`. `signer` is the start of a signer's id, in hex."""

    proposal: Proposal | None = None
    accept_skip: bool = False
    wait: bool = False
    signer: str = ""
    code: str = field(default="", repr=False)


@dataclass(frozen=True)
class _Typed:
    pin: str = field(repr=False)
    terms: bytes
    tries: int


class Approver:
    def __init__(self, person: Person, intent: Intent) -> None:
        self._person, self._intent = person, intent
        self._typed: dict[bytes, _Typed] = {}
        self._agreed: set[object] = set()
        self._code = ""
        self.opened_here = False
        self.skips: set[bytes] = set()  # The tokens whose far marks the person has agreed to follow.

    def require_expected(self, view: View) -> None:
        if self._intent.proposal:
            expectations.require_as_proposed(self._intent.proposal, view, opened_here=self.opened_here)
        if not view.terms.signer.hex().startswith(self._intent.signer):
            raise expectations.differs(view.terms, f"on another signer than {self._intent.signer[:16]}")

    def code(self, view: View, *, needed: bool = False) -> str:
        """The opener's code, if this user needs it. One for another ceremony or signer is never sent."""
        terms, typed = view.terms, self._intent.code
        if self._code or view.yours or not (needed or terms.needs_code):
            return self._code
        if typed:
            self._code = read_code(typed, terms) or ""
        while not (typed or self._code) and (answer := self._person.code(terms.opener)):
            self._code = read_code(answer, terms) or ""
            if not self._code:
                self._person.warn("that is not this ceremony's code; an empty line gives up")
        if not self._code:
            raise NotAllowed(
                f"user {quoted(terms.opener)} opened this ceremony, and "
                + ("that is not its code" if typed else "other users need its code"),
                "ask the opener for the code, and give it with --code-file FILE; "
                "if you did not expect this ceremony, run `leafsign cancel`",
                code="code-needed",
            )
        return self._code

    def approve(self, talk: Conversation, view: View, label: str, file_pin: str | None) -> None:
        terms = view.terms
        if view.state != "open":  # Only an open ceremony's terms are put on the screen.
            raise BadInput(f"the ceremony has ended: {view.state}", "start it again")
        self.require_expected(view)
        self.code(view)
        require_fit_for_pin(talk, unattended=file_pin is not None)
        self._require_skips_accepted(terms, talk)
        verdict = talk.ask(m.Propose(terms), m.Verdict).signer
        if verdict == "new":
            self._require_signer_named(terms)
        elif verdict == "adopted":
            self._person.warn(
                f"signer {shown(terms.signer)} has no certificate yet, and these shares are of version 1: "
                "approving trusts it from now on"
            )
        self._log_in(
            talk,
            terms,
            talk.info.shown.holder.label if talk.info.records and talk.info.shown else label,
            file_pin,
        )

    def _require_skips_accepted(self, terms: Terms, talk: Conversation) -> None:
        if self._intent.accept_skip or talk.identity in self.skips:
            return
        for key in expectations.unexplained_skips(terms, talk.info):
            problem = f'these terms skip {key.skipped:,} top-tree leaves of key "{key.name}" for good'
            if not self._agrees_once(
                (key.descriptor.id, key.skip_to), f"Another token is far ahead: {problem}. Agree?"
            ):
                raise TokenError(
                    f"another token is far ahead: {problem}",
                    "if that is meant, repeat with --accept-skip; if not, `leafsign cancel`, and leave that token out",
                    code="skip-not-accepted",
                )

    def _require_signer_named(self, terms: Terms) -> None:
        named = self._intent.proposal or self._intent.signer or self._code or receipts.exists(terms)
        question = (
            f"Nothing certifies signer {shown(terms.signer)}. Give it your share, and trust it from now on?"
        )
        if not (named or self._agrees_once(terms.signer, question)):
            raise NotAllowed(
                f"nothing certifies signer {shown(terms.signer)}, and this command did not name it",
                "if it is the one that you mean to set up, run `leafsign recover`, or add --signer ID",
                code="signer-not-named",
            )

    def _agrees_once(self, subject: object, question: str) -> bool:
        if subject not in self._agreed and self._person.agrees(question):
            self._agreed.add(subject)
        return subject in self._agreed

    def _log_in(self, talk: Conversation, terms: Terms, label: str, file_pin: str | None) -> None:
        tries, typed = talk.info.tries, self._typed.get(talk.identity)
        if typed and tries < typed.tries:  # It restarted while checking. Trying again unasked could block it.
            if file_pin:
                raise TokenError(
                    f"token {quoted(label)} lost a PIN try; {tries} left", "check its power and the PIN"
                )
            typed = None
        if typed and typed.terms != terms.digest and not file_pin:
            self._person.warn("the terms have changed, so your approval has lapsed")
            typed = None
        while True:
            pin = file_pin or (
                typed.pin
                if typed
                else self._person.pin(label, wording.aim(terms), new=not talk.info.has_pin, tries=tries)
            )
            self._typed[talk.identity] = _Typed(pin, terms.digest, tries)
            try:
                talk.ask(m.Login(pin), m.Done)
                return
            except TokenError as error:
                if error.code not in ("wrong-pin", "token-blocked"):
                    raise
                del self._typed[talk.identity]
                if file_pin or error.code != "wrong-pin":
                    raise TokenError(f"token {quoted(label)}: {error}", error.hint, code=error.code) from None
                self._person.warn(str(error))
                typed, tries = None, tries - 1
