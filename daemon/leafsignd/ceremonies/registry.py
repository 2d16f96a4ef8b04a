"""The life of a ceremony: one at a time, with a deadline, and every turn of it in the audit log.

The opener's Unix user speaks for the opener. Where the terms say so, any other user needs the opener's code.
"""

import hmac
import json
import os
from collections import deque
from collections.abc import Callable, Sequence
from datetime import UTC, datetime

from leafsign_core import wording
from leafsign_core.admin import Arrival, Failure, View, make_code
from leafsign_core.errors import BadInput, LeafsignError, NotAllowed
from leafsign_core.terms import Proposal
from leafsign_core.text import quoted
from leafsignd.ceremonies.base import Ceremony, Context
from leafsignd.ceremonies.create import CreateKey
from leafsignd.ceremonies.enrol import Init, Restore
from leafsignd.ceremonies.export import ExportToEach, ExportToOpener
from leafsignd.ceremonies.recover import Recover
from leafsignd.ceremonies.reshare import Reshare
from leafsignd.ceremonies.revoke import Revoke
from leafsignd.ceremonies.unlock import Unlock
from leafsignd.policy import Caller

_KINDS: dict[str, Callable[[Context, Proposal, Caller], Ceremony]] = {
    "init": Init,
    "unlock": Unlock,
    "key create": CreateKey,
    "reshare": Reshare,
    "recover": Recover,
    "export": ExportToEach,
    "revoke": Revoke,
}


class Ceremonies:
    def __init__(self, context: Context) -> None:
        self._context = context
        self.current: Ceremony | None = None
        self.recent: deque[Ceremony] = deque(maxlen=16)

    def open(
        self, proposal: Proposal, opener: Caller, seconds: float, backup: Sequence[bytes] = ()
    ) -> Ceremony:
        """Open a ceremony, or return the open one if it is the same. A bare unlock joins any unlock."""
        context = self._context
        if self.current:
            open_one = self.current.proposal
            if proposal == open_one or (proposal == Proposal("unlock") and open_one.purpose == "unlock"):
                return self.current
            raise BadInput(
                f"another ceremony is open: {wording.headline(self.current.terms)}",
                "take part with `leafsign join`, or end it with `leafsign cancel`",
                code="ceremony-open",
            )
        if proposal.purpose == "restore":
            ceremony: Ceremony = Restore(context, proposal, opener, backup)
        else:
            ceremony = (ExportToOpener if proposal.ticket else _KINDS[proposal.purpose])(
                context, proposal, opener
            )
        ceremony.deadline, ceremony.code = (
            context.clock() + seconds,
            make_code(os.urandom(10), ceremony.terms),
        )
        self.current = ceremony
        self.recent.append(ceremony)
        selection = (
            {"selection": proposal.new_set.selection}
            if proposal.new_set and proposal.new_set.selection
            else {}
        )
        self._record(ceremony, caller=opener.record(), terms=wording.in_one_line(ceremony.terms), **selection)
        return ceremony

    def find(self, ceremony_id: str) -> Ceremony:
        for ceremony in self.recent:
            if ceremony.id == ceremony_id:
                return ceremony
        raise BadInput("that ceremony is over", "see `leafsign status`", code="no-ceremony")

    def expire(self) -> None:
        """The deadline is for the holders. Building a tall tree may take longer."""
        if self.current and self.current.state == "open" and self._context.clock() >= self.current.deadline:
            self.end("expired")

    def commit(self, ceremony: Ceremony) -> None:
        """Make the result of `ceremony.build` take effect, unless the ceremony was ended meanwhile."""
        if ceremony is not self.current:
            return
        log = self._context.log
        audit_key = log.key or ceremony.require_master().audit_key()
        ceremony.commit()
        log.key = audit_key
        self.end("done", keyring=ceremony.keyring.share_set.keyring.hex())
        log.checkpoint()
        log.flush()

    def end(self, state: str, error: LeafsignError | None = None, **fields: object) -> None:
        """Wipe what was gathered."""
        ceremony, self.current = self.current, None
        if ceremony:
            ceremony.state, ceremony.error = state, error
            ceremony.close()
            if error:
                fields["error"] = str(error)
            if ceremony.left_behind:
                fields["left_behind"] = "; ".join(ceremony.left_behind)
            if not self._context.log.failure:
                self._record(ceremony, **fields)

    def _record(self, ceremony: Ceremony, **fields: object) -> None:
        log = self._context.log
        log.append(
            "ceremony",
            ceremony=ceremony.id,
            purpose=ceremony.proposal.purpose,
            state=ceremony.state,
            **fields,
        )
        log.flush()


def require_opener_or_code(ceremony: Ceremony, caller: Caller, arrival: Arrival) -> None:
    if caller.uid == ceremony.opener.uid:
        return
    if not hmac.compare_digest(arrival.code_proof, arrival.with_code(ceremony.code).code_proof):
        raise NotAllowed(
            f"user {quoted(ceremony.opener.name)} opened this ceremony, and other users need its code for that",
            "if you expected this ceremony, ask the opener for the code; if not, run `leafsign cancel`",
            code="code-needed",
        )


def view(ceremony: Ceremony, caller: Caller, *, opened_now: bool = False) -> View:
    standing, is_open, yours = (
        ceremony.standing(),
        ceremony.state == "open",
        caller.uid == ceremony.opener.uid,
    )
    return View(
        terms=ceremony.terms,
        state=ceremony.state,
        deadline=datetime.fromtimestamp(ceremony.deadline, UTC).isoformat(timespec="seconds"),
        round=ceremony.round,
        step=standing.text,
        step_number=standing.number,
        steps=standing.of,
        missing=max(0, standing.missing) if is_open else 0,
        named=ceremony.named(),
        joined=standing.joined,
        again=standing.again if is_open else (),
        others=standing.others if is_open else (),
        awaits_opener=is_open and ceremony.awaits_opener(),
        notices=tuple(ceremony.notices),
        left_behind=tuple(ceremony.left_behind),
        progress=ceremony.trees.progress,
        result=json.dumps(ceremony.result),
        sealed_export=ceremony.sealed_export if yours else b"",
        failure=Failure.of(ceremony.error) if ceremony.error else None,
        yours=yours,
        code=ceremony.code if yours else "",
        opened_now=opened_now,
    )
