"""`sign` with several files: one batch, whose signatures are written as they come."""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from itertools import groupby
from typing import BinaryIO

from leafsign.batch import Answer, Batch
from leafsign.cli.output import note, say_json
from leafsign.cli.sign_results import Finish, Result, note_written, result, warn_of
from leafsign.files import check_outputs, create_output, flush_folder, open_input
from leafsign_core.errors import BadInput, LeafsignError, Locked


def sign_several(jobs: dict[str, str], batch: Batch, finish: Finish, as_json: bool) -> None:
    """`jobs` maps each file to the place for its signature."""
    check_outputs(jobs.values())
    run = _Run(jobs, batch, finish)
    try:
        with _progress(len(jobs), as_json) as show:
            for paths in _stretches(jobs):
                for answer in batch.answers(_opened(paths)):
                    with _finishing_first():
                        run.write(answer, show)
    except KeyboardInterrupt:
        note(f"\n{run.tally()}")
        raise
    except BrokenPipeError:
        raise
    except OSError as error:
        raise BadInput(f"{error.strerror or error}; {run.tally()}", "check the file and the disk") from None
    except LeafsignError as error:
        more = "; then sign the rest" if isinstance(error, Locked) and batch.signed else ""
        raise type(error)(f"{error}; {run.tally()}", error.hint + more, code=error.code) from None
    finally:
        warn_of(run.headers)
        if as_json:
            say_json(run.results)


class _Run:
    def __init__(self, jobs: dict[str, str], batch: Batch, finish: Finish) -> None:
        self._jobs, self._batch, self._finish = list(jobs.items()), batch, finish
        self.results: list[Result] = []
        self.headers: dict[str, str] = {}

    def write(self, answer: Answer, show: Callable[[Result], None]) -> None:
        """One signature that cannot be written does not lose the others, whose leaves are spent too."""
        self.headers, end = answer.headers, self._batch.signed
        jobs, spent_after = self._jobs[end - len(answer.bodies) : end], answer.replayed.count(False)
        written, failures = [], []
        folders: set[str] = set()
        for (path, target), body, signature, replayed in zip(
            jobs, answer.bodies, answer.signatures, answer.replayed, strict=True
        ):
            spent_after -= not replayed
            try:
                with create_output(target, unflushed=folders) as out:
                    out.writelines(self._finish(signature, body))
                written.append(result(path, target, self._batch.key, replayed, answer.headers, spent_after))
            except (LeafsignError, OSError) as error:
                failures.append(error)
        for folder in folders:
            flush_folder(folder)
        self.results += written
        for each in written:
            show(each)
        if failures:
            raise failures[0]

    def tally(self) -> str:
        signed, total = self._batch.signed, len(self._jobs)
        text = f"signed {signed:,} of {total:,} files"
        if len(self.results) < signed:
            text += f" but wrote only {len(self.results):,}"
        return f"{text}, and the first not signed is {self._jobs[signed][0]}" if signed < total else text


def _stretches(paths: Iterable[str]) -> Iterator[list[str]]:
    """Only plain files are read ahead: whoever feeds a pipe may be waiting for an earlier signature."""
    for plain, stretch in groupby(paths, lambda path: path != "-" and os.path.isfile(path)):
        names = list(stretch)
        yield from [names] if plain else ([name] for name in names)


def _opened(paths: list[str]) -> Iterator[BinaryIO]:
    for path in paths:
        with open_input(path) as stream:
            yield stream


@contextlib.contextmanager
def _finishing_first() -> Iterator[None]:
    """Holds back a Ctrl-C until the signatures in hand are written. A second one is not held back."""
    usual, held = signal.getsignal(signal.SIGINT), []
    if usual is not signal.default_int_handler or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, lambda *_: held.append(signal.signal(signal.SIGINT, usual)))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
    if held:
        raise KeyboardInterrupt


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
