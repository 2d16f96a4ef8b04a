"""Taking a command's tokens through a ceremony, each as often as it is wanted."""

import contextlib
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from leafsign.ceremony import expectations, receipts
from leafsign.ceremony.admin import Admin
from leafsign.ceremony.approval import Approver, Intent, Person
from leafsign.tokens import adapter
from leafsign.tokens.conversation import Conversation, Ports
from leafsign.tokens.port import Absent, NotOpened, Unusable
from leafsign_core.admin import Answer, Arrival, Opening, Step, View, seal_secrets
from leafsign_core.errors import BadInput, DaemonError, LeafsignError, NotAllowed, TokenError
from leafsign_core.keyring import short
from leafsign_core.link import kem
from leafsign_core.link import messages as m
from leafsign_core.terms import FIRST_SHARES
from leafsign_core.text import quoted

MAX_PASSES = 24
MAX_RESTARTS = 8
POLL_SECONDS = 0.2
UDEV_SECONDS = 3  # A new port is root's alone until udev has given it its group.
_UNPLUGGED = ("no-port", "no-answer", "unplugged")
_OF_THE_PIN = ("wrong-pin", "pin-tries-low")


@dataclass
class Slot:
    """A port, and what the command line said of it. With --wait, one token after another may be put in it."""

    path: str
    pin: str | None = field(default=None, repr=False)
    new: bool | None = None
    labels: tuple[str, ...] = ()
    identity: bytes = b""
    swapped: bool = False
    presented_at: object = None


class Participant:
    """`find_slots` gives the ports to use now. `collect` saves a backup share that is meant for this holder."""

    view: View

    def __init__(
        self,
        admin: Admin,
        ports: Ports,
        person: Person,
        intent: Intent,
        find_slots: Callable[[], Sequence[Slot]],
        collect: Callable[[bytes], None] | None = None,
    ) -> None:
        self._admin, self._ports, self._person, self._intent = admin, ports, person, intent
        self._find_slots, self._collect = find_slots, collect
        self._approver = Approver(person, intent)
        self._recipients: dict[bytes, tuple[m.Info, str | None]] = {}
        self._met: set[bytes] = set()
        self._leaving: set[bytes] = set()
        self._not_to_follow: set[bytes] = set()
        self._not_opened: dict[str, NotOpened] = {}
        self._last_hope = time.monotonic()
        self._stays = self._collected = False

    def open(self, secrets: Sequence[bytes] = ()) -> View:
        """Open a ceremony, or join the same one. One that fails before anyone else has a part in it is taken back."""
        assert self._intent.proposal is not None
        view = self._admin.open(Opening(self._intent.proposal, self._sealed(secrets) if secrets else b""))
        self._approver.opened_here = view.opened_now
        if view.opened_now and view.terms.purpose == "recover":
            receipts.leave(view.terms)
        try:
            return self.join(view)
        except BaseException:
            if view.opened_now and (
                self.view.terms.successor or all(each.identity in self._met for each in self.view.named)
            ):
                with contextlib.suppress(LeafsignError):
                    self._update(self._admin.cancel(view.id, if_untouched=True), quietly=True)
            raise

    def _sealed(self, secrets: Sequence[bytes]) -> bytes:
        """No token checks the signer before these leave, so the command must."""
        keys, named, proposal = self._admin.sealing_keys(), self._intent.signer, self._intent.proposal
        if not kem.identity_of(keys.signer).hex().startswith(named):
            raise BadInput(
                f"this is another signer than {named[:16]}", "no secret was sent; check the socket"
            )
        if not named and proposal and proposal.imported and self._admin.may_be_a_relay():
            raise NotAllowed(
                "another user serves this admin socket, and would get the private key",
                "add --signer ID, with the id that `leafsign status` shows on the signer itself",
            )
        return seal_secrets(keys, secrets)

    def join(self, view: View) -> View:
        """Returns when the ceremony is done or, unless told to wait, when other tokens are needed."""
        self.view = view
        self._approver.require_expected(view)
        self._update(view)
        if view.state == "open":
            self._take_part()
        while self.view.state == "building":
            self._person.progress(self.view)
            self._refresh()
        if self.view.failure:
            raise self.view.failure.error()
        if self.view.state not in ("open", "done"):
            raise BadInput(f"the ceremony has ended: {self.view.state}", "start it again")
        return self.view

    def _take_part(self) -> None:
        slots = self._plugged_in()
        self._stays = self._intent.wait or len(slots) >= self.view.missing + bool(self.view.again)
        if slots or self._intent.wait:
            self._approver.code(self.view)
        for slot in self._find_slots() if self._intent.wait else ():
            # Or its name is mistyped, and the wait would be long.
            if slot not in slots and slot.path not in self._not_opened:
                self._person.warn(f"no token answers on {slot.path} yet")
        self._look_ahead(slots)
        passes = 0
        while self.view.state == "open" and not self._collected:
            self._approve_as_opener()
            due = [slot for slot in slots if slot.presented_at != self._moment(slot)]
            for slot in due:
                if self.view.state == "open":
                    self._present_or_pass_over(slot)
            passes += 1
            if not self._intent.wait and (not due or passes == MAX_PASSES):
                return
            if not due:
                labels = (self._label(slot) for slot in self._find_slots())
                shown = self.view if self._intent.proposal else replace(self.view, code="")
                self._person.ask_for(shown, next(filter(None, labels), None))
                time.sleep(POLL_SECONDS)
                self._refresh()
            if self._intent.wait:
                slots = self._plugged_in()

    def _plugged_in(self) -> list[Slot]:
        slots = list(self._find_slots())
        if not self._intent.wait:
            for slot in slots:
                self._ports.open(slot.path)  # A mistyped port is found before any token is changed.
            return slots
        found = [
            (slot, identity) for slot in self._opened(slots) if (identity := self._ports.peek(slot.path))
        ]
        for slot, identity in found:
            if identity != slot.identity:
                slot.swapped, slot.identity, slot.presented_at = bool(slot.identity), identity, None
        return [slot for slot, _ in found]

    def _opened(self, slots: list[Slot]) -> list[Slot]:
        """For a command that waits. It says why a port does not open, and gives up if none ever will."""
        opened, self._not_opened = [], {}
        for slot in slots:
            try:
                self._ports.open(slot.path)
                opened.append(slot)
            except Absent:
                continue
            except NotOpened as error:
                self._not_opened[slot.path] = error
        unusable = [error for error in self._not_opened.values() if isinstance(error, Unusable)]
        if not slots or len(unusable) < len(slots):
            self._last_hope = time.monotonic()
        elif time.monotonic() - self._last_hope > UDEV_SECONDS:
            raise unusable[0]
        for problem in self._not_opened.values():
            self._person.warn(f"{problem} ({problem.hint})")
        return opened

    def _look_ahead(self, slots: list[Slot]) -> None:
        """Let the terms take in what every token knows before any PIN is typed, or any token is named."""
        dealing = self.view.terms.new_set is not None
        for slot in (slots if dealing else slots[: self.view.missing]) if len(slots) > 1 else ():
            try:
                self._present(slot, only_look=True)
            except TokenError as error:
                if slot.new or self.view.terms.purpose in FIRST_SHARES:
                    raise
                if error.code in ("token-full", "token-too-old") and len(slots) <= self.view.missing:
                    raise  # The others would be changed for nothing.
                # Any other token's trouble is reported in its turn, if that comes.
            except NotAllowed as error:
                if error.code != "witness-required":  # The next token may show that the witness was dropped.
                    raise

    def _moment(self, slot: Slot) -> object:
        """A token is presented again only once this has changed."""
        return self.view.round, self._is_wanted_again(slot)

    def _is_wanted_again(self, slot: Slot) -> bool:
        return any(each.identity == slot.identity for each in self.view.again)

    def _present_or_pass_over(self, slot: Slot) -> None:
        was_wanted = self._is_wanted_again(slot)
        try:
            self._present(slot)
        except TokenError as error:
            # A command that waits outlasts a pulled cable, and a wrong token in a shared port.
            if not (
                self._intent.wait
                and (error.code in _UNPLUGGED or (slot.swapped and error.code not in _OF_THE_PIN))
            ):
                raise
            self._person.warn(str(error))
            self._refresh()
            if error.code in _UNPLUGGED:
                self._ports.drop(slot.path)
                return
        # A token that its own visit made wanted again gets one more, after the others have had their turn.
        slot.presented_at = (self.view.round, was_wanted and self._is_wanted_again(slot))

    def _present(self, slot: Slot, *, only_look: bool = False) -> None:
        for restarts_left in reversed(range(MAX_RESTARTS)):
            try:
                return self._visit(slot, only_look)
            except (TokenError, NotAllowed) as error:
                if (
                    error.code not in ("far-ahead", "code-needed", "present-again", "token-superseded")
                    or not restarts_left
                ):
                    raise
                self._refresh()
                if error.code == "code-needed":
                    self._approver.code(self.view, needed=True)
                elif error.code == "far-ahead" and not self._agrees_to_follow(slot, error):
                    raise
                if self.view.state != "open":
                    return

    def _agrees_to_follow(self, slot: Slot, doubt: LeafsignError) -> bool:
        if not self._person.attended or slot.identity in self._not_to_follow | self._approver.skips:
            return False
        self._person.warn(str(doubt))
        agreed = self._person.agrees("Skip those leaves?")
        (self._approver.skips if agreed else self._not_to_follow).add(slot.identity)
        return agreed

    def _visit(self, slot: Slot, only_look: bool) -> None:
        talk, arrival = self._arrival(slot, only_look)
        step = self._admin.arrive(self.view.id, arrival)
        while step.action != "done":
            try:
                answer = self._do(step, talk, slot)
            except LeafsignError as error:
                with contextlib.suppress(LeafsignError):  # So that the audit log shows it.
                    self._admin.answer(step.visit, Answer(trouble=error.code))
                raise
            step = self._admin.answer(step.visit, answer)
        if not only_look:
            self._person.tell(step.text)
        self._update(step.view)
        self._require_own_recipients()

    def _arrival(self, slot: Slot, only_look: bool) -> tuple[Conversation, Arrival]:
        talk, terms = self._ports.converse(slot.path), self.view.terms
        talk, features = self._ports.features(slot.path, talk)
        naming = terms.purpose in FIRST_SHARES or (terms.purpose == "reshare" and self.view.step_number == 1)
        new = slot.new
        if naming and new is None and talk.info.has_pin and terms.purpose == "reshare":
            new = self._is_staying(talk, slot)
        if naming and (new or terms.purpose in FIRST_SHARES) and talk.info.erased and not talk.info.has_pin:
            # It has no share left, only marks, and it may forget those only with its identity.
            talk.ask(m.Reset(), m.Done)
            talk = self._ports.converse(slot.path)
        if talk.adapter_key:
            self._person.warn(f"the token on {slot.path} {adapter.LACKS}")
        slot.identity, label = talk.identity, self._label(slot, talk)
        self._met.add(talk.identity)
        if not slot.swapped and (new or (terms.purpose in FIRST_SHARES and self._intent.proposal)):
            self._recipients[talk.identity] = (talk.info, label)
        self._require_own_recipients()
        skip = self._intent.accept_skip or talk.identity in self._approver.skips
        code = self._approver.code(self.view, needed=skip)
        return talk, Arrival(
            talk.identity_key, talk.adapter_key, new, label, skip, self._stays, only_look, features=features
        ).with_code(code)

    def _is_staying(self, talk: Conversation, slot: Slot) -> bool | None:
        """Where any token may be put in a port, the command line cannot say which old ones get a new share."""
        if not (self._intent.wait and (slot.swapped or slot.labels or self._intent.proposal)):
            return None
        if _own_label(talk) in slot.labels or any(each.identity == talk.identity for each in self.view.named):
            return True
        if talk.identity not in self._leaving:
            label = self._label(slot, talk)
            if self._person.agrees(
                f"Give {_name(talk)} a new share{f', as {quoted(label)}' if label else ''}?"
            ):
                return True
            self._leaving.add(talk.identity)
        return False

    def _label(self, slot: Slot, talk: Conversation | None = None) -> str | None:
        """The label for this token, or for the next. One that stays keeps its own, if that was given."""
        if talk and len(slot.labels) == 1 and not slot.swapped:
            return slot.labels[0]
        if talk and any(each.identity == talk.identity for each in self.view.named):
            return None
        taken = {each.label for each in self.view.named}
        free = [label for label in slot.labels if label not in taken]
        return _own_label(talk) if talk and _own_label(talk) in free else next(iter(free), None)

    def _require_own_recipients(self) -> None:
        expectations.require_recipients(self.view, self._recipients)
        if self._intent.wait:
            expectations.require_labels(
                self.view, {label for slot in self._find_slots() for label in slot.labels}
            )

    def _do(self, step: Step, talk: Conversation, slot: Slot) -> Answer:
        if step.action == "relay":
            return Answer(talk.ask(m.Relay(step.packet), m.Relayed).packet)
        if step.action == "approve":
            self._update(step.view)
            self._require_own_recipients()
            self._approver.approve(talk, self.view, step.text, slot.pin)
        elif step.action == "collect" and self._collect:
            self._collect(talk.ask(m.Collect(), m.Share).share)
            self._collected = True
        else:
            raise DaemonError(
                "the daemon asked for a step that this command does not take", "check the socket"
            )
        return Answer()

    def _approve_as_opener(self) -> None:
        view = self.view
        if view.awaits_opener and view.yours:
            self._approver.require_expected(view)
            if self._person.attended and not self._person.agrees("Deal the backup's seed to these tokens?"):
                raise BadInput(
                    "the list of tokens was not approved", "end the ceremony with `leafsign cancel`"
                )
            self._update(self._admin.approve(view.id, view.terms.digest))

    def _refresh(self) -> None:
        self._update(self._admin.show(self.view.id))

    def _update(self, view: View | None, *, quietly: bool = False) -> None:
        if view is None or view.id != self.view.id:
            raise DaemonError("the daemon answered for another ceremony", "check which socket this is")
        self.view = view
        if view.terms.purpose == "recover" and view.state != "open":
            receipts.remove(view.terms)
        if not quietly:
            self._person.show(view)


def _own_label(talk: Conversation) -> str | None:
    return talk.info.shown.holder.label if talk.info.shown else None


def _name(talk: Conversation) -> str:
    return f"token {quoted(talk.info.shown.holder.label) if talk.info.shown else short(talk.identity)}"
