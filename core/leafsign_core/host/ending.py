"""How a program ends early: by a signal, after cleaning up; or by an error, as a line, a hint and a status."""

import json
import os
import signal
import sys
import traceback
from collections.abc import Sequence
from typing import NoReturn

import click

from leafsign_core.errors import BadInput, LeafsignError, OverLimit
from leafsign_core.host.remedies import remedy
from leafsign_core.text import printable

STOPPING = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT)


class Stopped(KeyboardInterrupt):
    """A signal, raised so that every `finally` runs, as it does for Ctrl-C."""

    def __init__(self, number: int) -> None:
        self.number = number


def stop(number: int, frame: object) -> NoReturn:
    raise Stopped(number)


def stop_on_signals() -> None:
    """One that is ignored, as under `nohup`, stays ignored."""
    for number in STOPPING:
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, stop)


def fill_standard_streams() -> None:
    """Or a socket could get the number of one that is closed. Input and output then fail as if still closed."""
    for number, flags in ((0, os.O_WRONLY), (1, os.O_RDONLY), (2, os.O_WRONLY)):
        try:
            os.fstat(number)
        except OSError:
            os.open(os.devnull, flags)
    # Python has None for each that was closed. What is printed there is dropped.
    sys.stdin = sys.stdin or open(0, closefd=False)  # noqa: SIM115 - these last as long as the process
    sys.stdout = sys.stdout or open(os.devnull, "w")  # noqa: SIM115
    sys.stderr = sys.stderr or open(os.devnull, "w")  # noqa: SIM115


def explained(error: Exception) -> LeafsignError:
    """Whatever stopped a command, with a cause and a next step."""
    if isinstance(error, LeafsignError):
        return error
    if isinstance(error, click.UsageError):
        command = error.ctx.command_path if error.ctx else "leafsign"
        return BadInput(" ".join(error.format_message().split()), f"see `{command} --help`")
    if isinstance(error, OSError):
        place = f"{error.filename}: " if error.filename else ""
        return BadInput(f"{place}{error.strerror or error}", remedy(error, error.filename or ""))
    if isinstance(error, MemoryError):
        return OverLimit("there is not enough memory for this input", "check that it is the right file")
    if isinstance(error, UnicodeError):
        return BadInput(
            "some text that was given is not UTF-8", "check the locale, and the terminal's encoding"
        )
    if isinstance(error, ModuleNotFoundError):
        return LeafsignError(
            f"this Python environment lacks the library {error.name}",
            "run the command from an environment that has leafsign's dependencies",
        )
    frame = traceback.extract_tb(error.__traceback__)[-1]  # Its message could quote a secret.
    return LeafsignError(
        f"internal error: {type(error).__name__} in {frame.name}, line {frame.lineno}", "please report it"
    )


def wants_json(arguments: Sequence[str]) -> bool:
    """Known even if the arguments cannot be parsed."""
    return "--json" in arguments[: arguments.index("--") if "--" in arguments else None]


def error_fields(error: LeafsignError) -> dict[str, object]:
    return {"error": str(error), "code": error.code, "hint": error.hint, "exit_status": error.exit_status}


def print_json_error(error: LeafsignError, *, has_result: bool = False) -> None:
    """It is the output, unless that holds a partial result. Then it is a line of standard error."""
    print(json.dumps(error_fields(error)), file=sys.stderr if has_result else sys.stdout, flush=True)


def report(program: str, error: LeafsignError, *, as_json: bool = False) -> int:
    """Returns the exit status."""
    lines = [f"{program}: {error}", *([f"hint: {error.hint}"] if error.hint else [])]
    print(*map(printable, lines), sep="\n", file=sys.stderr, flush=True)
    if as_json:
        print_json_error(error)
    return error.exit_status


def run_server(command: click.Command, program: str, arguments: Sequence[str] | None) -> NoReturn:
    """The `main` of the daemon and of the token."""
    fill_standard_streams()
    arguments = sys.argv[1:] if arguments is None else arguments
    try:
        sys.exit(command.main(arguments, program, standalone_mode=False))
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(2)
    except click.Abort:
        sys.exit(0)
    except Exception as error:
        sys.exit(report(program, explained(error), as_json=wants_json(arguments)))
