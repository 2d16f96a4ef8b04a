"""The files of `leafsign draw`: pools, records and the chain's secret."""

import contextlib
import fcntl
import os
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import click

from leafsign.cli.output import note
from leafsign.cli.saving import save
from leafsign.files import read_file
from leafsign.outputs import Output, descriptor_named, require_room
from leafsign_core.errors import BadInput
from leafsign_core.selection.chain import ChainValue, write_secret
from leafsign_core.selection.document import MAX_RECORD_BYTES
from leafsign_core.selection.pool import Layout, read_pool
from leafsign_core.selection.procedure import Member
from leafsign_core.selection.record import Record, verify

Command = TypeVar("Command", bound=Callable[..., Any])

# Each is named for a field of `Layout`.
_LAYOUT_OPTIONS = (
    click.option("--encoding", metavar="NAME", help="The pool file's code page, such as cp1252."),
    click.option("--skip", type=click.IntRange(0), metavar="N", help="Leave out the pool's first N lines."),
    click.option(
        "--name-column",
        "name_columns",
        multiple=True,
        metavar="COLUMN",
        help="Heading or number of the column of names. Repeat it to join columns.",
    ),
    click.option("--plain", is_flag=True, help="Take every line of the pool that is not blank as a name."),
)


def layout_options(command: Command) -> Command:
    for option in reversed(_LAYOUT_OPTIONS):
        command = option(command)
    return command


def load_pool(path: str, layout: Layout) -> tuple[Member, ...]:
    pool = read_pool(read_file(path, MAX_RECORD_BYTES), path, layout)
    for line in pool.notes:
        note(f"{path}: {line}")
    return pool.members


def load_record(path: str) -> Record:
    return verify(read_file(path, MAX_RECORD_BYTES))


def secret_path(record_path: str, given: str | None) -> str:
    return given or f"{record_path}.secret"


def refuse_existing(*paths: str) -> None:
    for path in paths:
        if path == "-" or os.path.lexists(path):
            cause = (
                "standard output cannot keep a record or secret" if path == "-" else f"{path} already exists"
            )
            raise BadInput(cause, "choose another file name: a plan and its secret are never overwritten")
    if len({os.path.realpath(path) for path in paths}) < len(paths):
        raise BadInput("the record and the secret cannot be one file", "choose another name for --secret")


def create_record(path: str, record: Record, secret_file: str, secret: ChainValue | None) -> None:
    with _lock(path):
        output, data = Output(path, None), record.to_bytes()
        require_room([(output, len(data))])
        if secret:  # Durable before the record appears: a plan without its secret cannot be extended.
            save(Output(secret_file, None, private=True), [write_secret(secret)])
        save(output, [data])


@contextlib.contextmanager
def updating(path: str) -> Iterator[Record]:
    """A verified record, which is saved whole if the block succeeds."""
    if path == "-" or descriptor_named(path)[0] or (os.path.exists(path) and not os.path.isfile(path)):
        raise BadInput(f"cannot add a step to {path}", "name the record's file")
    with _lock(path):
        record = load_record(path)
        yield record
        output, data = Output(path, lambda older: None), record.to_bytes()
        require_room([(output, len(data))])
        save(output, [data])


@contextlib.contextmanager
def _lock(path: str) -> Iterator[None]:
    """Keep two commands from each dropping the other's step. Saving replaces the file, so lock its folder."""
    folder = os.open(os.path.dirname(os.path.realpath(path)), os.O_RDONLY | os.O_DIRECTORY)
    try:
        fcntl.flock(folder, fcntl.LOCK_EX)
        yield
    finally:
        os.close(folder)
