"""The `leafsign` command. Each command's module is imported only when it runs, to start fast."""

import importlib
import io
import os
import sys

import click

from leafsign.cli.output import report_error
from leafsign_core.errors import BadInput, LeafsignError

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
    "share": "share",
    "audit": "audit",
    "draw": "draw",
    "demo": "demo",
}


class _LazyGroup(click.Group):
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
    try:
        status: int | None = leafsign.main(arguments, "leafsign", standalone_mode=False)
        sys.stdout.flush()
        return status or 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return 2
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "leafsign"
        return report_error(BadInput(" ".join(error.format_message().split()), f"see `{command} --help`"))
    except click.Abort:
        report_error(BadInput("interrupted"))
        return 130
    except LeafsignError as error:
        return report_error(error)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        return report_error(BadInput(f"{place}{error.strerror or error}", "check the file and the disk"))


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A name may not fit the locale's encoding.
    sys.exit(run())
