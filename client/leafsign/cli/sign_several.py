"""`sign` with several files: one batch, whose signatures are written as they come."""

import contextlib
import os
import sys
from collections.abc import Callable, Generator, Iterable, Iterator
from itertools import groupby

from leafsign.batch import Answer, Batch
from leafsign.cli.output import note, say_json
from leafsign.cli.progress import image_progress
from leafsign.cli.saving import flush_folders
from leafsign.cli.sign_jobs import Job
from leafsign.cli.sign_results import Result, Writer, finishing_first, note_written, warn_of
from leafsign.files import open_input
from leafsign.messages import Prepared, prepared
from leafsign_core.errors import LeafsignError, Locked
from leafsign_core.host.ending import explained


def sign_several(jobs: list[Job], writer: Writer) -> None:
    # With --image this reads each file, so that a damaged one is found before a leaf is spent on the first.
    writer.require_room([(job, writer.images.size(job.file or "") if _is_plain(job) else 0) for job in jobs])
    run = _Run(jobs, writer)
    try:
        with _progress(len(jobs), writer.as_json) as show:
            for stretch in _stretches(jobs):
                for answer in run.batch.answers(_read(stretch, writer)):
                    with finishing_first():
                        run.write(answer, show)
    except KeyboardInterrupt:
        note(f"\n{run.tally()}")
        raise
    except BrokenPipeError:
        raise
    except (LeafsignError, OSError) as cause:
        error = explained(cause)
        more = "; then sign the rest" if isinstance(error, Locked) and run.batch.signed else ""
        raise type(error)(f"{error}; {run.tally()}", error.hint + more, code=error.code) from None
    finally:
        warn_of(run.headers)
        if writer.as_json:
            say_json(run.results)


class _Run:
    def __init__(self, jobs: list[Job], writer: Writer) -> None:
        self._jobs, self._writer, self.batch = jobs, writer, Batch(writer.options)
        self.results: list[Result] = []
        self.headers: dict[str, str] = {}

    def write(self, answer: Answer, show: Callable[[Result], None]) -> None:
        """One signature that cannot be written does not lose the others, whose leaves are spent too."""
        self.headers, end = answer.headers, self.batch.signed
        jobs, spent_after = self._jobs[end - len(answer.messages) : end], answer.replayed.count(False)
        written, failures = [], []
        folders: set[str] = set()
        for job, message, signature, replayed in zip(
            jobs, answer.messages, answer.signatures, answer.replayed, strict=True
        ):
            spent_after -= not replayed
            try:
                written.append(
                    self._writer.write(
                        job, message, signature, replayed, answer.headers, folders, spent_after
                    )
                )
            except LeafsignError as error:
                failures.append(error)
        flush_folders(folders)
        self.results += written
        for each in written:
            show(each)
        if failures:
            raise failures[0]

    def tally(self) -> str:
        signed, total = self.batch.signed, len(self._jobs)
        text = f"signed {signed:,} of {total:,} files"
        if len(self.results) < signed:
            text += f" but wrote only {len(self.results):,}"
        return f"{text}, and the first not signed is {self._jobs[signed].file}" if signed < total else text


def _is_plain(job: Job) -> bool:
    return job.file != "-" and os.path.isfile(job.file or "")


def _stretches(jobs: Iterable[Job]) -> Iterator[list[Job]]:
    """Only plain files are read ahead: whoever feeds a pipe may be waiting for an earlier signature."""
    for plain, stretch in groupby(jobs, _is_plain):
        found = list(stretch)
        yield from [found] if plain else ([job] for job in found)


def _read(jobs: list[Job], writer: Writer) -> Generator[Prepared]:
    for job in jobs:
        with (
            open_input(job.file or "") as stream,
            image_progress(
                "hashing" if writer.prehash else "sending", job.file or "", in_place=False
            ) as progress,
            prepared(writer.images.message(job.file or "", stream), writer.prehash, progress) as message,
        ):
            writer.warn_if_empty(job, message)
            yield message


@contextlib.contextmanager
def _progress(total: int, as_json: bool) -> Iterator[Callable[[Result], None]]:
    """Gives what to call for each file written. At a terminal, a bar and a last line replace a line for each."""
    if not sys.stderr.isatty():
        yield (lambda written: None) if as_json else note_written
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    bar = Progress(
        *Progress.get_default_columns(),
        MofNCompleteColumn(),
        console=Console(stderr=True),
        transient=True,
        refresh_per_second=4,
        redirect_stdout=False,
    )
    task, repeats = bar.add_task("signing", total=total), 0

    def advance(written: Result) -> None:
        nonlocal repeats
        repeats += bool(written["replayed"])
        bar.advance(task)

    with bar:
        yield advance
    if not as_json:
        note(f"wrote {total:,} signatures" + (f" ({repeats:,} the same as before)" if repeats else ""))
