"""`leafsign draw`: selection that anyone can check. It needs no daemon."""

import contextlib
import os
import sys
from itertools import zip_longest
from typing import Any

import click

from leafsign.cli import draw_files as files
from leafsign.cli import draw_output as show
from leafsign.cli.output import json_option, note, say, say_json, say_table
from leafsign.cli.saving import save
from leafsign.files import read_file
from leafsign.older_outputs import objection_to_report
from leafsign.outputs import Output
from leafsign_core.errors import BadInput
from leafsign_core.host.options import Group
from leafsign_core.selection import chain, entropy, picks, procedure
from leafsign_core.selection.pool import Layout, fold
from leafsign_core.selection.procedure import Elimination, Plan, Source
from leafsign_core.selection.record import Record, check_announced
from leafsign_core.selection.report import markdown
from leafsign_core.selection.sources import key_string

_EXTENSIONS = 20
_record = click.argument("path", metavar="RECORD")
_method = click.option("--method", type=click.Choice(picks.METHODS), help=f"Default: {picks.METHODS[0]}.")
_secret = click.option("--secret", metavar="FILE", help="The chain's private file. Default: RECORD.secret.")
_dry_run = click.option("--dry-run", is_flag=True, help="Show the step and save nothing.")


@click.group(cls=Group)
def draw() -> None:
    """Select token holders, or anything else, verifiably (RFC 3797).

    First `plan`, and announce its digest. When the sources' values are public, `run`. Replace the ineligible
    with `eliminate`, and those who decline with `extend`. Anyone can `verify` the record.
    """


@draw.command()
@_record
@click.option("--pool", required=True, metavar="FILE", help="The volunteers, as a list or as CSV.")
@click.option("--count", type=int, required=True, help="How many to select.")
@click.option(
    "--source", "sources", multiple=True, required=True, help="Describes one future source. Repeat in order."
)
@click.option("--bits", multiple=True, help="Each source's entropy, in order: 13, or 6/49 for a lottery.")
@click.option("--title", default="Verifiable selection", help="What the draw is for.")
@click.option("--rule", "rules", multiple=True, help="A rule to announce, such as a deadline. Repeatable.")
@click.option("--limit", type=click.IntRange(1), help="The most seats for one team or sponsor.")
@click.option(
    "--group-column", metavar="COLUMN", help="Heading or number of the column of teams or sponsors."
)
@_method
@click.option(
    "--extensions",
    type=click.IntRange(0, chain.MAX_EXTENSIONS),
    help=f"How many to allow. Default: {_EXTENSIONS} with method bis; the others have none.",
)
@click.option("--chain-head", metavar="NN-VALUE", help="Use a hash chain that another program made.")
@_secret
@files.layout_options
@click.option("--yes", is_flag=True, help="At a terminal, freeze the plan without asking.")
@_dry_run
@json_option
def plan(
    path: str,
    pool: str,
    count: int,
    sources: tuple[str, ...],
    bits: tuple[str, ...],
    title: str,
    rules: tuple[str, ...],
    limit: int | None,
    method: str | None,
    extensions: int | None,
    chain_head: str | None,
    secret: str | None,
    yes: bool,
    dry_run: bool,
    as_json: bool,
    **layout: Any,
) -> None:
    """Freeze the pool, method, future sources and rules in a new RECORD."""
    method = method or picks.METHODS[0]
    if bits and len(bits) != len(sources):
        raise click.UsageError(f"there are {len(sources)} --source but {len(bits)} --bits")
    if chain_head is not None and (extensions is not None or secret):
        raise click.UsageError("--chain-head goes with neither --extensions nor --secret")
    head = None if chain_head is None else chain.parse_chain_value(chain_head, "--chain-head")
    if extensions is None:
        extensions = _EXTENSIONS if method == "bis" and not head else 0
    start = chain.ChainValue(0, os.urandom(32)) if extensions else None
    secret = files.secret_path(path, secret)
    files.refuse_existing(path, *[secret] * bool(start))
    record = Record(
        Plan(
            title=title,
            pool=files.load_pool(pool, Layout(needs_groups=limit is not None, **layout)),
            count=count,
            method=method,
            sources=tuple(Source(*pair) for pair in zip_longest(sources, map(entropy.parse_bits, bits))),
            rules=rules,
            limit=limit,
            chain=start.forward_to(extensions + 1) if start else head,
        )
    )
    ask = not (yes or dry_run) and pool != "-" and os.isatty(0) and os.isatty(2)
    if ask or not as_json:
        with contextlib.redirect_stdout(sys.stderr if ask else sys.stdout):
            show.say_plan(record.plan)
    show.warn_all(show.record_warnings(record))
    if ask and not click.confirm("Freeze this pool and plan?", err=True):
        raise BadInput("the plan was not frozen", "correct the pool or the options, and run this again")
    if not dry_run:
        files.create_record(path, record, secret, start)
        note(f"Publish {path}." + (f" Keep {secret} private: `extend` needs it." if start else ""))
    if as_json:
        say_json({**show.record_json(record), "saved": not dry_run})
        return
    if record.plan.chain and not dry_run:
        say(f"Head of the hash chain: {record.plan.chain.text()}")
    show.say_digest(record, not dry_run)


@draw.command()
@click.argument("path", metavar="[RECORD]", required=False)
@click.option(
    "--source",
    "values",
    multiple=True,
    required=True,
    help='One source\'s values: "2, 5, 12". Repeat in order.',
)
@click.option("--pool", metavar="FILE", help="Without a RECORD: the volunteers, as a list or as CSV.")
@click.option("--pool-size", type=int, help="Without a RECORD: the size of a numbered pool.")
@click.option("--count", type=int, help="Without a RECORD: how many to select.")
@_method
@files.layout_options
@_dry_run
@json_option
def run(
    path: str | None,
    values: tuple[str, ...],
    pool: str | None,
    pool_size: int | None,
    count: int | None,
    method: str | None,
    dry_run: bool,
    as_json: bool,
    **layout: Any,
) -> None:
    """Draw with the sources' values: as a RECORD planned, or once from a pool."""
    if pool is None and Layout(**layout) != Layout():
        raise click.UsageError("--encoding, --skip, --name-column and --plain go with --pool")
    if path is not None:
        if (pool, pool_size, count, method) != (None,) * 4:
            raise click.UsageError("the record fixes the pool, count and method: give only --source")
        with contextlib.nullcontext(files.load_record(path)) if dry_run else files.updating(path) as record:
            record.run(values)
        show.show_step(record, as_json, saved=not dry_run)
        return
    if count is None or (pool is None) == (pool_size is None):
        raise click.UsageError("give a RECORD, or --count with either --pool or --pool-size")
    members = () if pool is None else files.load_pool(pool, Layout(**layout))
    size, method, key = pool_size or len(members), method or picks.METHODS[0], key_string(values)
    procedure.check_pool_size(size)
    drawn = picks.draw(key, size, count, method)
    warnings = entropy.warnings(size, count, [None] * len(values), values)
    show.warn_all(warnings)
    if as_json:
        rows = [show.pick_json(pick, members) for pick in drawn]
        say_json({**show.heading_json(method, size, count, warnings), "key": key, "picks": rows})
        return
    show.say_heading(method, size, count)
    say(f"Key: {key}")
    show.say_picks(drawn, members)


@draw.command()
@_record
@click.argument("members", metavar="MEMBER...", nargs=-1, required=True)
@click.option("--reason", required=True, help="Why, for the public record.")
@json_option
def eliminate(path: str, members: tuple[str, ...], reason: str, as_json: bool) -> None:
    """Replace the ineligible (type A) by going down the list.

    A MEMBER is a name, or a number in the pool.
    """
    with files.updating(path) as record:
        record.eliminate([Elimination(_find(record, member), reason) for member in members])
    show.show_step(record, as_json)


@draw.command()
@_record
@click.option("--declined", multiple=True, metavar="MEMBER", help="Name or number of one who said no.")
@click.option("--unreachable", multiple=True, metavar="MEMBER", help="One who did not answer in time.")
@_secret
@json_option
def extend(
    path: str, declined: tuple[str, ...], unreachable: tuple[str, ...], secret: str | None, as_json: bool
) -> None:
    """Replace those who will not serve (type B) by drawing again.

    Name all of this round's at once. It reveals the previous value of the hash chain.
    """
    if not declined and not unreachable:
        raise click.UsageError("name those who will not serve with --declined or --unreachable")
    secret = files.secret_path(path, secret)
    with files.updating(path) as record:
        procedure.next_generation(record.current)  # A draw without a chain has no secret to look for.
        leaving = [Elimination(_find(record, member), "declined") for member in declined]
        leaving += [Elimination(_find(record, member), "unreachable") for member in unreachable]
        if secret != "-" and not os.path.exists(secret):
            raise BadInput(f"the chain's secret is not at {secret}", "name its file with --secret")
        record.extend(leaving, chain.read_secret(read_file(secret), secret))
    show.show_step(record, as_json)


@draw.command()
@_record
@click.option("--digest", "digests", multiple=True, help="A digest from an announcement. Repeatable.")
@json_option
def verify(path: str, digests: tuple[str, ...], as_json: bool) -> None:
    """Replay a RECORD, and compare it with the announced digests."""
    record = files.load_record(path)
    covered = check_announced(record, digests)
    warnings = show.record_warnings(record)
    if covered < len(record.steps):
        warnings.append(
            f"no announced digest was given (--digest) for step {covered + 1} or later, and anyone can "
            "write steps that replay"
        )
    show.warn_all(warnings)
    if as_json:
        say_json({**show.record_json(record), "verified": True, "announced": covered, "warnings": warnings})
        return
    say(f"The record verifies: {record.plan.title}")
    show.say_heading(record.plan.method, len(record.plan.pool), record.plan.count, bool(record.plan.chain))
    show.say_sources(record.plan, record.steps[1]["values"] if record.rounds else ())
    say()
    rows = (
        (n, step["step"], step["digest"], "yes" if n <= covered else "not checked")
        for n, step in enumerate(record.steps, 1)
    )
    say_table(("step", "kind", "digest", "as announced"), rows)
    if record.rounds:
        show.say_selected(record)


@draw.command()
@_record
@click.option("-o", "--output", default="-", metavar="FILE", help="Default: standard output.")
@json_option
def report(path: str, output: str, as_json: bool) -> None:
    """Write the announcement of a RECORD as Markdown."""
    record = files.load_record(path)
    target, text = Output(output, objection_to_report), markdown(record)
    if not (as_json and target.is_standard_output()):
        save(target, [text.encode()])
    if as_json:
        say_json({**show.record_json(record), "markdown": text})


def _find(record: Record, member: str) -> int:
    """The position of the selected member who has this name or number; `#7` is only a number."""
    name, number = fold(member), member.strip().removeprefix("#").lstrip("0")
    pool, seated = record.plan.pool, record.current.seated
    found = [p for p in seated if str(p) == number or fold(pool[p - 1].name) == name]
    if len(found) > 1:
        numbers = " or ".join(f"'#{position}'" for position in found)
        raise BadInput(f"{member!r} is one member's name and another's number", f"write {numbers}")
    if not found:
        raise BadInput(
            f"{member!r} is not among those selected",
            "give a name or number from the list that `leafsign draw verify` shows",
        )
    return found[0]
