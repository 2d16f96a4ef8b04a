"""The `leafsign` command. Each command's module is imported only when it runs, to start fast."""

import contextlib
import importlib
import io
import os
import signal
import sys
from collections.abc import Iterator

import click

from leafsign.cli.output import Printed, report_error
from leafsign_core.errors import LeafsignError
from leafsign_core.host import ending

# Command -> its module in this package, which defines a click command of the same name.
COMMANDS = {
    "init": "ceremonies",
    "unlock": "ceremonies",
    "join": "ceremonies",
    "cancel": "ceremonies",
    "reshare": "ceremonies",
    "recover": "recover",
    "lock": "status",
    "status": "status",
    "key": "key",
    "sign": "sign",
    "verify": "verify",
    "inspect": "inspect",
    "params": "params",
    "token": "token",
    "signer": "signer",
    "witness": "witness",
    "share": "share",
    "audit": "audit",
    "draw": "draw",
    "demo": "demo",
}


class _ClosedPipe(Exception):
    """Passes click, which would turn a BrokenPipeError into status 1, "does not verify"."""


@contextlib.contextmanager
def _past_click() -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise _ClosedPipe from None


class _LazyGroup(click.Group):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        with _past_click():
            return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> object:
        with _past_click():
            return super().invoke(ctx)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = getattr(
            importlib.import_module(f"{__name__}.{COMMANDS[cmd_name]}"), cmd_name
        )
        return command


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="leafsign")
def leafsign() -> None:
    """Sign firmware with LMS/HSS. New here? Try `leafsign demo`."""


def run(arguments: list[str] | None = None) -> int:
    """Run one command, and turn whatever stops it into one line, a hint and an exit status."""
    arguments, printed = sys.argv[1:] if arguments is None else arguments, Printed()
    try:
        status: int | None = leafsign.main(arguments, "leafsign", standalone_mode=False, obj=printed)
        sys.stdout.flush()
        return status or 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return 2
    except (click.Abort, KeyboardInterrupt) as error:
        number = getattr(error.__cause__ or error, "number", signal.SIGINT)
        failure = LeafsignError(
            "interrupted" if number == signal.SIGINT else f"stopped by {signal.Signals(number).name}",
            code="interrupted",
        )
        failure.exit_status = 128 + number
    except (BrokenPipeError, _ClosedPipe):
        return _drop_output(128 + signal.SIGPIPE)
    except Exception as error:
        failure = ending.explained(error)
    try:
        if ending.wants_json(arguments) and not printed.error:
            with contextlib.suppress(OSError):
                ending.print_json_error(failure, has_result=printed.result)
        report_error(failure)
        sys.stdout.flush()
    except OSError:
        _drop_output(0)
    return failure.exit_status


def _drop_output(status: int) -> int:
    """What could not be written would otherwise be tried again as Python ends, and change the exit status."""
    for stream in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    return status


def main() -> None:
    ending.fill_standard_streams()
    ending.stop_on_signals()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A name may not fit the locale's encoding.
    status = run()
    if status - 128 in (signal.SIGTERM, signal.SIGHUP):  # Having cleaned up, end as the sender expects.
        signal.signal(status - 128, signal.SIG_DFL)
        signal.raise_signal(status - 128)
    sys.exit(status)
