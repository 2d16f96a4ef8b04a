"""The public record of a draw: steps that are only ever added, each sealed by a digest.

Writing and verifying share one path. `Record._add` takes a step's inputs and works out the rest, and a file
verifies if adding its steps to an empty record gives the same steps again.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from leafsign_core.errors import BadInput, InvalidSignature
from leafsign_core.selection import document, procedure
from leafsign_core.selection.chain import ChainValue, parse_chain_value
from leafsign_core.selection.document import Json, get, get_list, get_optional
from leafsign_core.selection.procedure import Elimination, Member, Plan, Round, Source

_KINDS = ("plan", "run", "eliminate", "extend")
_HINT = "do not rely on this record; compare it with the copies published at each step"


@dataclass(frozen=True)
class Selection:
    names: tuple[str, ...]  # Those finally selected, in order.
    digest: str  # The last step's, which covers the whole record.


def selected(data: bytes) -> Selection:
    """Verify a record's bytes, and return its result."""
    record = verify(data)
    seated = record.current.seated
    if len(seated) < record.plan.count:
        raise BadInput(
            f"the draw filled only {len(seated)} of {record.plan.count} seats before its pool ran out",
            "plan a new draw with a larger pool",
        )
    return Selection(tuple(record.plan.pool[position - 1].name for position in seated), record.digest)


class Record:
    """A record that verifies. A step that is refused changes nothing."""

    def __init__(self, plan: Plan) -> None:
        step = {
            "step": "plan",
            "title": plan.title,
            "method": plan.method,
            "count": plan.count,
            "limit": plan.limit,
            "rules": list(plan.rules),
            "sources": [source._asdict() for source in plan.sources],
            "chain": plan.chain.text() if plan.chain else None,
            "pool": [{"position": n, **member._asdict()} for n, member in enumerate(plan.pool, 1)],
        }
        self.plan = _read_plan(step)  # Never write what cannot be read back.
        self.steps: list[Json] = [{**step, "digest": document.seal(step, None)}]
        self.rounds: list[Round] = []  # The state after each step but the plan.

    @property
    def digest(self) -> str:
        return str(self.steps[-1]["digest"])

    @property
    def current(self) -> Round:
        if not self.rounds:
            raise BadInput(
                "the draw is planned but has not been run", "give the sources' values to `leafsign draw run`"
            )
        return self.rounds[-1]

    def run(self, values: Sequence[str]) -> None:
        self._add({"step": "run", "values": list(values)})

    def eliminate(self, leaving: Sequence[Elimination]) -> None:
        self._add({"step": "eliminate", "eliminated": [entry._asdict() for entry in leaving]})

    def extend(self, leaving: Sequence[Elimination], secret: ChainValue) -> None:
        chain = secret.forward_to(procedure.next_generation(self.current)).text()
        self._add({"step": "extend", "eliminated": [entry._asdict() for entry in leaving], "chain": chain})

    def to_bytes(self) -> bytes:
        return document.write_steps(self.steps)

    def _add(self, given: Json) -> None:
        step: Json = {"step": given.get("step")}
        if step["step"] == "run":
            if self.rounds:
                raise BadInput("this draw has already been run", "see its result with `leafsign draw verify`")
            step["values"] = get_list(given, "values", str)
            after = procedure.first_round(self.plan, step["values"])
            step["key"] = after.key
        elif step["step"] in ("eliminate", "extend"):
            leaving = [
                Elimination(get(entry, "position", int), get(entry, "reason", str))
                for entry in get_list(given, "eliminated", dict)
            ]
            step["eliminated"] = [entry._asdict() for entry in leaving]
            if step["step"] == "eliminate":
                after = procedure.eliminate(self.plan, self.current, leaving)
            else:
                revealed = parse_chain_value(get(given, "chain", str))
                after = procedure.extend(self.plan, self.current, leaving, revealed)
                step["chain"] = revealed.text()
        else:
            raise BadInput("only run, eliminate and extend can follow the plan")
        step["picks"] = [{"position": pick.position, "outcome": outcome} for pick, outcome in after.picks]
        step["selected"] = list(after.seated)
        self.steps.append({**step, "digest": document.seal(step, self.digest)})
        self.rounds.append(after)


def verify(data: bytes) -> Record:
    """Replay a record from its bytes alone. InvalidSignature names the first step that differs."""
    record = None
    for number, step in enumerate(document.read_steps(data), 1):
        try:
            if step.get("digest") != document.seal(step, record.digest if record else None):
                raise BadInput("it does not match its digest")
            if record is None:
                record = Record(_read_plan(step))
            else:
                record._add(step)
            _compare(step, record.steps[-1])
        except (BadInput, RecursionError) as error:
            kind = f" ({step['step']})" if step.get("step") in _KINDS else ""
            raise InvalidSignature(f"step {number}{kind} of the record differs: {error}", _HINT) from None
    assert record is not None
    return record


def check_announced(record: Record, announced: Sequence[str]) -> int:
    """Check that each announced digest seals a step. Returns how many steps they vouch for."""
    numbers = {step["digest"]: number for number, step in enumerate(record.steps, 1)}
    digests = ["".join(text.split()).lower() for text in announced]
    for digest in digests:
        if not re.fullmatch("[0-9a-f]{64}", digest):
            raise BadInput(f"{digest[:80]!r} is not a digest", "give all 64 hexadecimal digits")
    covered = max((numbers.get(digest, 0) for digest in digests), default=0)
    for digest in digests:
        if digest not in numbers:
            where = (
                f"step {covered + 1} ({record.steps[covered]['step']}) is the first that may differ"
                if covered < len(record.steps)
                else f"a step after step {covered} may be missing"
            )
            raise InvalidSignature(f"no step has the announced digest {digest}: {where}", _HINT)
    return covered


def _compare(found: Json, replayed: Json) -> None:
    for name in (*replayed, *found):
        if name != "digest" and (
            name not in found
            or name not in replayed
            or document.canonical(found[name]) != document.canonical(replayed[name])
        ):
            raise BadInput(f'the replay gives another "{name[:40]}"')


def _read_plan(step: Json) -> Plan:
    chain = get_optional(step, "chain", str)
    return Plan(
        title=get(step, "title", str),
        pool=tuple(
            Member(get(entry, "name", str), get_optional(entry, "group", str))
            for entry in get_list(step, "pool", dict)
        ),
        count=get(step, "count", int),
        method=get(step, "method", str),
        sources=tuple(
            Source(get(entry, "description", str), get_optional(entry, "bits", int))
            for entry in get_list(step, "sources", dict)
        ),
        rules=tuple(get_list(step, "rules", str)),
        limit=get_optional(step, "limit", int),
        chain=parse_chain_value(chain) if chain else None,
    )
