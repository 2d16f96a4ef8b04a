"""A record's announcement, as Markdown."""

import base64
import re
from collections.abc import Iterable, Iterator, Sequence

from leafsign_core.selection.document import Json
from leafsign_core.selection.entropy import bits_needed
from leafsign_core.selection.picks import Pick, describe_method
from leafsign_core.selection.procedure import Plan, Round
from leafsign_core.selection.record import Record
from leafsign_core.text import printable

_HEADINGS = {
    "plan": "the plan",
    "run": "the draw",
    "eliminate": "elimination by rule (type A)",
    "extend": "extension (type B)",
}


def markdown(record: Record) -> str:
    plan = record.plan
    blocks = [f"# {_escape(plan.title)}", *_result(record)]
    for number, step in enumerate(record.steps, 1):
        blocks.append(f"## Step {number}: {_HEADINGS[step['step']]}")
        blocks += _plan(plan) if number == 1 else _later_step(plan, step, record.rounds[number - 2])
        blocks.append(f"Digest of step {number}: `{step['digest']}`")
    blocks += [
        "## How to check this",
        "Take each digest from the announcement made at the time, and run this on the published record:",
        "```\nleafsign draw verify RECORD --digest DIGEST [--digest DIGEST]...\n```",
        "Check too that the plan's digest was announced before any source's value was known, and that the "
        "values are those that the sources published.",
    ]
    return "\n\n".join(blocks) + "\n"


def hash_text(pick: Pick) -> str:
    """As the documents' tables print it: MD5 in hexadecimal, SHA-256 in base64."""
    return pick.hash.hex().upper() if len(pick.hash) == 16 else base64.b64encode(pick.hash).decode()


def _result(record: Record) -> Iterator[str]:
    plan = record.plan
    if not record.rounds:
        yield f"{plan.count} of {len(plan.pool)} will be selected once the sources' values are known."
        return
    seated = record.current.seated
    yield f"Selected from a pool of {len(plan.pool)}, as of step {len(record.steps)}:"
    yield _table(("Seat", "Number", "Name"), ((n, p, _name(plan, p)) for n, p in enumerate(seated, 1)))
    if len(seated) < plan.count:
        yield f"The pool ran out with {plan.count - len(seated)} of {plan.count} seats empty."


def _plan(plan: Plan) -> Iterator[str]:
    facts = [
        f"Method: {describe_method(plan.method, bool(plan.chain))}",
        f"Seats: {plan.count}",
        f"Entropy needed: {bits_needed(len(plan.pool), plan.count):.1f} bits",
        f"Head of the hash chain: `{plan.chain.text()}`" if plan.chain else "No extensions",
    ]
    if plan.limit:
        facts.append(f"Limit for each group: {plan.limit}")
    yield "\n".join(f"- {fact}" for fact in (*facts, *(f"Rule: {_escape(rule)}" for rule in plan.rules)))
    yield _table(
        ("Source", "Description", "Declared bits"),
        ((n, _escape(text), "" if bits is None else bits) for n, (text, bits) in enumerate(plan.sources, 1)),
    )
    yield _table(("Number", "Name"), ((n, _name(plan, n)) for n in range(1, len(plan.pool) + 1)))


def _later_step(plan: Plan, step: Json, after: Round) -> Iterator[str]:
    if step["step"] == "run":
        yield _table(("Source", "Value"), enumerate(map(_escape, step["values"]), 1))
        yield f"Key string: `{after.key}`"
    else:
        yield _table(
            ("Number", "Eliminated", "Reason"),
            ((e["position"], _name(plan, e["position"]), _escape(e["reason"])) for e in step["eliminated"]),
        )
    if "chain" in step:
        yield f"Revealed chain value: `{step['chain']}`"
    yield _table(
        ("Pick", "Hash", "Divisor", "Number", "Name", "Outcome"),
        (
            (n, f"`{hash_text(pick)}`", pick.divisor, pick.position, _name(plan, pick.position), outcome)
            for n, (pick, outcome) in enumerate(after.picks, 1)
        ),
    )


def _name(plan: Plan, position: int) -> str:
    name, group = plan.pool[position - 1]
    return _escape(f"{name} ({group})" if group else name)


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = (header, ["---"] * len(header), *rows)
    return "\n".join(f"| {' | '.join(map(str, cells))} |" for cells in lines)


def _escape(text: str) -> str:
    """Users' text, unable to become markup, HTML, a link or another cell. It never starts a line."""
    text = re.sub(r"[\\`*_\[\]|#~$@:]|(?<=www)\.", r"\\\g<0>", printable(text), flags=re.I)
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
