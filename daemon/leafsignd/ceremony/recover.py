"""Recovery: enough tokens to meet every past quorum rebuild the keyring file, and certify this signer."""

from dataclasses import dataclass, field, replace

from leafsign_core.custody import MAX_REVOCATIONS, Handover, Holder, ShareRecord
from leafsign_core.errors import TokenError
from leafsign_core.keyring import Descriptor, Mark, ShareSet
from leafsign_core.memory import Secret
from leafsign_core.terms import KeyTerms, Proposal, Terms
from leafsign_core.witness import WitnessRule, newest
from leafsignd import leases
from leafsignd.ceremony import tokens
from leafsignd.ceremony.base import Ceremony, Standing
from leafsignd.ceremony.context import Context
from leafsignd.ceremony.master import Master
from leafsignd.ceremony.tokens import NOT_IN_FORCE, Script, Token
from leafsignd.keyring import Key, Keyring
from leafsignd.policy import Caller


@dataclass
class _Approval:
    token: Token
    record: ShareRecord
    share: Secret


@dataclass
class _Line:
    """The latest set in force in one line, and its tokens that have approved, by share number.

    `handover` is None for a set of version 1 until a token where it is in force has shown its marks.
    """

    share_set: ShareSet
    handover: Handover | None
    approvals: dict[int, _Approval] = field(default_factory=dict)


class Recover(Ceremony):
    """Changes no token, and changes the disk only once it has enough tokens that it believes.

    On an empty disk every mark is far ahead, so here a token is measured against the other tokens too. Each
    line is gathered by itself, so a token of an abandoned restore displaces nothing.
    """

    def __init__(self, context: Context, proposal: Proposal, opener: Caller) -> None:
        super().__init__(context, proposal, opener)
        disk = self._disk = context.keyring
        self._keyring_id = self._expected = context.keeper.keyring_id()
        self._lines = {disk.share_set.line: _Line(disk.share_set, disk.handover)} if disk else {}
        self._recovered: tuple[Holder, ...] = ()
        self._skips: dict[bytes, Mark] = {}
        self._rules: dict[int, WitnessRule | None] = {}  # By line, from every token that was looked at.

    def draft_terms(self) -> Terms:
        keys = tuple(
            KeyTerms(mark.descriptor, mark.descriptor.name, self._floor(mark.descriptor), mark.mark)
            for mark in self._skips.values()
        )
        return self.terms_for(self._keyring_id, b"", keys=keys)

    def witness_rule(self) -> WitnessRule | None:
        return None

    def wipe(self) -> None:
        super().wipe()
        for line in self._lines.values():
            line.approvals = {}

    def standing(self) -> Standing:
        line = self._best()
        if line is None:
            return Standing("to approve", 1)
        believed = tuple(each.record.holder for each in self._believed(line)) or self._recovered
        doubted = tuple(
            each.record.holder for each in line.approvals.values() if each.record.holder not in believed
        )
        again = doubted if len(line.approvals) >= line.share_set.witnesses else ()
        return Standing("to approve", self._missing(line), believed, again)

    def look(self, token: Token) -> None:
        info = token.info
        if not info.records:
            raise TokenError(
                f"{token} holds no share", "present a token of the current set", code="blank-token"
            )
        # Until there is a disk or an approval to go by, any keyring may be the one that is meant.
        tokens.require_genuine(token, self._keyring_id if self.touched else self._expected)
        if (keyring_id := info.records[0].share_set.keyring) != self._keyring_id:
            self._keyring_id, self._lines, self._skips, self._rules = keyring_id, {}, {}, {}
        if rule := info.witness:
            self._rules[rule.line] = newest(self._rules.get(rule.line), rule)
        if info.in_force and info.handover and info.in_force.share_set.is_certified:
            self._meet(info.in_force.share_set, info.handover)
        if record := self._record_of(token):
            self._check_identity(token, record)
            if token.choices.accept_skip:
                for mark, _ in self._far_marks(token, record.share_set):
                    self._skips[mark.descriptor.id] = Mark(mark.descriptor, mark.mark)
        self.revise()

    def visit(self, token: Token) -> Script[str]:
        record = self._record_of(token)
        if record is None:
            if current := self._lines.get(token.info.records[0].share_set.line) or self._best():
                tokens.require_later(token, current.share_set)
            return NOT_IN_FORCE
        share_set, holder = record.share_set, record.holder
        line = self._lines.get(share_set.line)
        if line and line.share_set == share_set and holder.index in line.approvals:
            self._refuse_if_doubted(token, record)
            return "has already been counted"
        yield from self.approve(token, holder.label)
        share = yield from tokens.read_share(
            token, record, line.handover.seal if line and line.handover else b""
        )
        self._meet(share_set, None)  # A set of version 1 counts only now that the token has proved its share.
        self._lines[share_set.line].approvals[holder.index] = _Approval(token, record, share)
        return "accepted"

    def _refuse_if_doubted(self, token: Token, record: ShareRecord) -> None:
        """Its approval stands: a further token may yet bear its marks out."""
        standing = self.standing()
        if standing.missing > 0 and record.holder in standing.again:
            mark, floor = self._far_marks(token, record.share_set)[0]
            raise tokens.far_ahead(
                token, mark.descriptor.name, mark.descriptor.params.top.leaves, mark.mark - floor
            )

    def _record_of(self, token: Token) -> ShareRecord | None:
        """Its share of the latest set that is known to be in force, or that it shows to be."""
        own = token.info.in_force
        if own and self._is_later(own.share_set):
            return own
        sets = [line.share_set for line in self._lines.values()]
        return next((record for record in token.info.records if record.share_set in sets), None)

    def _is_later(self, share_set: ShareSet) -> bool:
        if line := self._lines.get(share_set.line):
            return share_set.follows(line.share_set)
        return not self._disk or share_set.line > self._disk.share_set.line

    def _meet(self, share_set: ShareSet, handover: Handover | None) -> None:
        if self._is_later(share_set):
            for each in (
                self._lines[share_set.line].approvals.values() if share_set.line in self._lines else ()
            ):
                each.share.wipe()
            self._lines[share_set.line] = _Line(share_set, handover)
            self.round += 1

    def _check_identity(self, token: Token, record: ShareRecord) -> None:
        disk = self._disk
        holder = disk.holder(record.holder.index) if disk and disk.share_set == record.share_set else None
        if holder and holder.identity != token.identity:
            raise tokens.impostor(holder.label)

    def _floor(self, descriptor: Descriptor) -> int:
        key = self._disk.by_id.get(descriptor.id) if self._disk else None
        return max(key.floor if key else 0, descriptor.first_leaf)

    def _far_marks(self, token: Token, share_set: ShareSet) -> list[tuple[Mark, int]]:
        """Each of its marks that nothing else comes near, with the highest leaf that something else shows."""
        line = self._lines.get(share_set.line)
        line = line if line and line.share_set == share_set else _Line(share_set, None)
        others = [
            mark
            for each in line.approvals.values()
            if each.token.identity != token.identity
            for mark in each.token.info.keys
        ]
        others += [*self._skips.values(), *(line.handover.keys if line.handover else ())]
        found = []
        for mark in token.info.keys:
            seen = (other.mark for other in others if other.descriptor.id == mark.descriptor.id)
            floor = max(self._floor(mark.descriptor), max(seen, default=0))
            if leases.is_far_ahead(Key(mark.descriptor, "", floor), mark.mark):
                found.append((mark, floor))
        return found

    def _believed(self, line: _Line) -> list[_Approval]:
        return [each for each in line.approvals.values() if not self._far_marks(each.token, line.share_set)]

    def _missing(self, line: _Line) -> int:
        believed = self._believed(line)
        # A staged share has no marks. Those of its set are in the handover, or on a token where it is in force.
        has_marks = line.handover or any(each.record == each.token.info.share for each in believed)
        return max(line.share_set.witnesses - len(believed), 0 if has_marks else 1)

    def _best(self) -> _Line | None:
        return min(
            self._lines.values(), key=lambda line: (not line.approvals, self._missing(line)), default=None
        )

    def prepare(self) -> None:
        line = self._best()
        assert line is not None
        believed = self._believed(line)
        keyring = self.context.keyring or Keyring(line.share_set)  # Signing may have gone on.
        marks = [mark for each in believed for mark in each.token.info.keys]
        # Where two keys claim one name, the one that has been used keeps it, then the one more tokens know.
        known = [mark.descriptor for mark in marks]
        for mark in sorted(marks, key=lambda mark: (-mark.mark, -known.count(mark.descriptor))):
            keyring = keyring.with_floor(mark.descriptor, mark.mark)
        self.shares = {each.record.holder.index: each.share for each in believed}
        self.master = Master.combine(line.share_set, self.shares.values())
        keyring = keyring.with_handover(line.handover or Handover(line.share_set, ()))
        for each in believed:
            keyring = self.with_confirmed(keyring, each.record.holder)
        keyring = keyring.with_witness(self._rules.get(line.share_set.line))
        if all(each.token.info.witness == keyring.witness for each in believed):
            keyring = replace(keyring, witness_pending=False)
        revoked = (
            one for each in believed for one in each.token.info.revoked if one.is_genuine(self._keyring_id)
        )
        keyring = replace(
            keyring, revoked=tuple(dict.fromkeys((*keyring.revoked, *revoked)))[:MAX_REVOCATIONS]
        )
        self._recovered = tuple(each.record.holder for each in believed)
        self._notice_gaps(keyring, believed)
        self.save(self.certified(keyring))
        super().prepare()

    def _notice_gaps(self, keyring: Keyring, believed: list[_Approval]) -> None:
        for key in keyring.by_name.values():
            self.notice_oddities(key)
        if any(each.token.info.retired and each.record == each.token.info.share for each in believed):
            self.notice("a reshare has retired these tokens: finish it, or recover with the new set's tokens")
        if unseen := keyring.share_set.shares - len(keyring.confirmed):
            self.notice(
                f"{unseen} of the {keyring.share_set.shares} shares not confirmed: a share that no token has shown "
                "may never have been dealt; have the other holders run `leafsign token check`, or reshare"
            )

    def wanted_trees(self) -> list[Key]:
        return [key for key in self.keyring.by_name.values() if not key.takes_hours]

    def commit(self) -> None:
        super().commit()
        self.result = {"keys": list(self.keyring.by_name)}

    def secrets(self) -> list[Secret]:
        return [
            *super().secrets(),
            *(each.share for line in self._lines.values() for each in line.approvals.values()),
        ]
