"""The life of a ceremony: one at a time, with a deadline, and every turn of it in the audit log."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

from leafsign_core.errors import BadInput, LeafsignError, TokenError
from leafsign_core.keyring import short
from leafsign_core.link import messages as m
from leafsign_core.terms import Terms
from leafsignd.ceremonies.backup import Export, Restore
from leafsignd.ceremonies.base import Ceremony, Context
from leafsignd.ceremonies.create import CreateKey
from leafsignd.ceremonies.enrol import Init
from leafsignd.ceremonies.recover import Recover
from leafsignd.ceremonies.reshare import Reshare
from leafsignd.ceremonies.unlock import Unlock
from leafsignd.ceremonies.visits import AskPin, Visitor
from leafsignd.policy import Caller

_KINDS = {
    "init": Init,
    "unlock": Unlock,
    "key create": CreateKey,
    "reshare": Reshare,
    "recover": Recover,
    "export": Export,
}


@dataclass
class Sitting:
    """A ceremony and its standing: open, building, then done, failed, cancelled or expired."""

    ceremony: Ceremony
    opener: Caller
    deadline: float
    description: str
    state: str = "open"
    touched: bool = False
    error: LeafsignError | None = None

    @property
    def id(self) -> str:
        return self.ceremony.nonce.hex()

    def view(self) -> dict[str, object]:
        ceremony, is_open = self.ceremony, self.state == "open"
        return {
            "id": self.id,
            "purpose": ceremony.terms.purpose,
            "terms": self.description,
            "opened_by": self.opener.name,
            "deadline": datetime.fromtimestamp(self.deadline, UTC).isoformat(timespec="seconds"),
            "state": self.state,
            "round": ceremony.round,
            "step": ceremony.step(),
            "missing": ceremony.missing() if is_open else 0,
            "joined": [holder.label for holder in ceremony.present()],
            "again": [holder.label for holder in ceremony.again()] if is_open else [],
            "notices": ceremony.notices,
            "progress": ceremony.progress,
            "result": ceremony.result,
        }


class Desk:
    def __init__(self, context: Context) -> None:
        self._context = context
        self.current: Sitting | None = None
        self.recent: deque[Sitting] = deque(maxlen=16)

    def open(self, terms: Terms, opener: Caller, seconds: float, backup: Sequence[bytes] = ()) -> Sitting:
        """Open a ceremony, or return the open one if it is the same. A bare unlock joins any unlock."""
        if self.current:
            open_terms = self.current.ceremony.terms
            if terms == open_terms or (terms == Terms("unlock") and open_terms.purpose == "unlock"):
                return self.current
            raise BadInput(
                f"another ceremony is open: {self.current.description}",
                "take part with `leafsign join`, or end it with `leafsign cancel`",
                code="ceremony-open",
            )
        if terms.purpose == "restore":
            ceremony: Ceremony = Restore(self._context, terms, backup)
        elif terms.purpose in _KINDS:
            ceremony = _KINDS[terms.purpose](self._context, terms)
        else:
            raise BadInput("unknown purpose", "use the `leafsign` command of the daemon's release")
        sitting = self.current = Sitting(
            ceremony, opener, self._context.clock() + seconds, ceremony.describe()
        )
        self.recent.append(sitting)
        selection = (
            {"selection": terms.new_set.selection} if terms.new_set and terms.new_set.selection else {}
        )
        self._record(sitting, caller=opener.record(), terms=sitting.description, **selection)
        return sitting

    def find(self, ceremony_id: str) -> Sitting:
        for sitting in self.recent:
            if sitting.id == ceremony_id:
                return sitting
        raise BadInput("that ceremony is over", "see `leafsign status`", code="no-ceremony")

    def expire(self) -> None:
        """The deadline is for the holders. Building a tall tree may take longer."""
        if self.current and self.current.state == "open" and self._context.clock() >= self.current.deadline:
            self.end("expired")

    def commit(self, sitting: Sitting) -> None:
        """Make the result of `ceremony.build` take effect, unless the ceremony was ended meanwhile."""
        if sitting is not self.current:
            return
        ceremony, log = sitting.ceremony, self._context.log
        audit_key = log.key or ceremony.require_master().audit_key()
        ceremony.commit()
        log.key = audit_key
        self.end("done", keyring=ceremony.keyring.share_set.keyring.hex())
        log.checkpoint()
        log.flush()

    def end(self, state: str, error: LeafsignError | None = None, **fields: object) -> None:
        """Wipe what was gathered."""
        sitting, self.current = self.current, None
        if sitting:
            sitting.state, sitting.error = state, error
            sitting.ceremony.close()
            if error:
                fields["error"] = str(error)
            if not self._context.log.failure:
                self._record(sitting, **fields)

    def record_visit(self, sitting: Sitting, token: Visitor, caller: Caller, outcome: str) -> None:
        seat = token.info.shown
        who = {"identity": token.identity.hex(), "label": seat.label if seat else None}
        self._context.log.append("token", ceremony=sitting.id, caller=caller.record(), **who, outcome=outcome)
        self._context.log.flush()

    def _record(self, sitting: Sitting, **fields: object) -> None:
        purpose = sitting.ceremony.terms.purpose
        self._context.log.append(
            "ceremony", ceremony=sitting.id, purpose=purpose, state=sitting.state, **fields
        )
        self._context.log.flush()


class Visit:
    """Runs one token's script, a step at a time."""

    def __init__(self, sitting: Sitting, token: Visitor) -> None:
        self.sitting, self.token = sitting, token
        self._script = sitting.ceremony.visit(token)
        self._round = sitting.ceremony.round

    def advance(self, answer: m.Reply | str | None = None) -> m.Request | AskPin | str:
        """The next request, or the outcome."""
        sitting, ceremony = self.sitting, self.sitting.ceremony
        if sitting.state in ("building", "done") or (sitting.state == "open" and not ceremony.missing()):
            return "is no longer needed"
        if sitting.state != "open":
            raise BadInput(f"ceremony {short(ceremony.nonce)} has ended: {sitting.state}", "start it again")
        if ceremony.round != self._round:
            raise TokenError(
                "the ceremony moved on meanwhile", "present the token again", code="present-again"
            )
        try:
            return self._script.send(answer)
        except StopIteration as finished:
            sitting.touched = True
            return str(finished.value)
        finally:
            self._round = ceremony.round
            sitting.description = ceremony.describe()
