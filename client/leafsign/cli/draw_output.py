"""What `leafsign draw` prints."""

from collections.abc import Sequence

from leafsign.cli.output import say, say_json, say_table, warn
from leafsign_core.selection import entropy
from leafsign_core.selection.document import Json
from leafsign_core.selection.picks import Pick, describe_method
from leafsign_core.selection.procedure import Member, Plan
from leafsign_core.selection.record import Record
from leafsign_core.selection.report import hash_text


def pick_json(pick: Pick, pool: Sequence[Member]) -> Json:
    name = {"name": pool[pick.position - 1].name} if pool else {}
    return {"position": pick.position, "hash": pick.hash.hex(), "divisor": pick.divisor, **name}


def heading_json(method: str, pool_size: int, count: int, warnings: list[str]) -> Json:
    return {
        "method": method,
        "pool_size": pool_size,
        "count": count,
        "entropy_bits": round(entropy.bits_needed(pool_size, count), 1),
        "warnings": warnings,
    }


def record_json(record: Record) -> Json:
    plan = record.plan
    result = {
        "title": plan.title,
        **heading_json(plan.method, len(plan.pool), plan.count, record_warnings(record)),
        "digest": record.digest,
        "steps": [{"step": step["step"], "digest": step["digest"]} for step in record.steps],
        "chain": next((step["chain"] for step in reversed(record.steps) if "chain" in step), None),
    }
    if not record.rounds:
        return {**result, "pool": record.steps[0]["pool"], "key": None, "picks": [], "selected": []}
    return {
        **result,
        "key": record.current.key,
        "picks": [{**pick_json(pick, plan.pool), "outcome": what} for pick, what in record.current.picks],
        "selected": [record.steps[0]["pool"][position - 1] for position in record.current.seated],
    }


def record_warnings(record: Record) -> list[str]:
    plan = record.plan
    typed = record.steps[1]["values"] if record.rounds else ()
    found = entropy.warnings(len(plan.pool), plan.count, [source.bits for source in plan.sources], typed)
    if record.rounds and (empty := plan.count - len(record.current.seated)):
        found.append(f"the pool ran out with {empty} of {plan.count} seats empty")
    return found


def warn_all(warnings: list[str]) -> None:
    for line in warnings:
        warn(line)


def say_heading(method: str, pool_size: int, count: int, chained: bool = False) -> None:
    say(f"Method: {describe_method(method, chained)}")
    say(f"Entropy needed: {entropy.bits_needed(pool_size, count):.1f} bits, for {count:,} of {pool_size:,}")


def say_picks(picks: Sequence[Pick], pool: Sequence[Member], outcomes: Sequence[str] = ()) -> None:
    header = ["index", "hash", "div", "selected", *["outcome"] * bool(outcomes), *["name"] * bool(pool)]
    rows = []
    for n, pick in enumerate(picks):
        name = [pool[pick.position - 1].name] if pool else []
        rows.append([n + 1, hash_text(pick), pick.divisor, pick.position, *outcomes[n : n + 1], *name])
    say()
    say_table(header, rows)


def say_members(plan: Plan, positions: Sequence[int]) -> None:
    header = ("number", "name", "group")[: 3 if plan.pool[0].group else 2]
    rows = [(position, *plan.pool[position - 1]) for position in positions]
    say_table(header, (row[: len(header)] for row in rows))


def say_plan(plan: Plan) -> None:
    say(plan.title)
    say()
    say_members(plan, range(1, len(plan.pool) + 1))
    say()
    say_heading(plan.method, len(plan.pool), plan.count, bool(plan.chain))
    say_sources(plan)
    if plan.limit:
        say(f"Limit for each group: {plan.limit}")
    for rule in plan.rules:
        say(f"Rule: {rule}")


def say_sources(plan: Plan, values: Sequence[str] = ()) -> None:
    for n, (description, bits) in enumerate(plan.sources):
        declared = "" if bits is None else f" ({bits} bits)"
        say(f"Source {n + 1}: {description}{declared}{f': {values[n]}' if values else ''}")


def say_selected(record: Record) -> None:
    say()
    say(f"Selected ({len(record.current.seated):,} of {record.plan.count:,}):")
    say_members(record.plan, record.current.seated)


def show_step(record: Record, as_json: bool, saved: bool = True) -> None:
    """The step that was just added, after the plan."""
    warn_all(record_warnings(record))
    if as_json:
        say_json({**record_json(record), "saved": saved})
        return
    plan, step, current = record.plan, record.steps[-1], record.current
    say_heading(plan.method, len(plan.pool), plan.count, bool(plan.chain))
    if "values" in step:
        say_sources(plan, step["values"])
    say(f"Key: {current.key}")
    if current.chain:
        say(f"Chain value: {current.chain.text()}")
    for entry in step.get("eliminated", ()):
        say(f"Eliminated: {plan.pool[entry['position'] - 1].name}: {entry['reason']}")
    say_picks([pick for pick, _ in current.picks], plan.pool, [outcome for _, outcome in current.picks])
    say_selected(record)
    say_digest(record, saved)


def say_digest(record: Record, saved: bool) -> None:
    say()
    say(
        f"Announce the digest of step {len(record.steps)}: {record.digest}" if saved else "Nothing was saved."
    )
