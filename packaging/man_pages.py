"""`man_pages.py PROGRAM MODULE:COMMAND SECTION FOLDER`: writes a page for a command and for each subcommand.

click-man does not see the subcommands of a group that loads them lazily, and does not escape text for roff.
"""

import inspect
import os
import pkgutil
import re
import sys
import time
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path

import click

# `leafsign token` and the program `leafsign-token` have pages of one name, in different sections.
_PROGRAMS = (("leafsign", "1"), ("leafsignd", "8"), ("leafsign-token", "8"))


def roff(text: str) -> str:
    """Plain text, with what was between backquotes in bold."""
    text = text.replace("\\", r"\e").replace("-", r"\-")
    text = re.sub(r"`([^`]+)`", r"\\fB\1\\fR", text)
    return re.sub(r"^(?=[.'])", r"\\&", text, flags=re.MULTILINE)


def page_name(context: click.Context) -> str:
    return context.command_path.replace(" ", "-")


def summary(command: click.Command) -> str:
    return roff(command.get_short_help_str(limit=200))


def subcommands(context: click.Context) -> Iterator[click.Context]:
    if isinstance(group := context.command, click.Group):
        for name in group.list_commands(context):
            if (command := group.get_command(context, name)) and not command.hidden:
                yield click.Context(command, context, name, **command.context_settings)


def description(command: click.Command) -> Iterator[str]:
    for text in (command.help, command.epilog):
        for paragraph in inspect.cleandoc(text or "").partition("\f")[0].split("\n\n"):
            if paragraph.startswith("\b\n"):  # click's mark for lines that are not to be wrapped.
                yield f".PP\n.nf\n{roff(paragraph[2:])}\n.fi"
            elif paragraph:
                yield f".PP\n{roff(' '.join(paragraph.split()))}"


def page(context: click.Context, section: str) -> Iterator[str]:
    command, name = context.command, page_name(context)
    date = time.strftime("%Y-%m-%d", time.gmtime(int(os.environ.get("SOURCE_DATE_EPOCH", time.time()))))
    yield f'.TH "{roff(name.upper())}" {section} {date} "leafsign {version("leafsign")}"\n.nh\n.ad l'
    yield f".SH NAME\n{roff(name)} \\- {summary(command)}"
    yield f".SH SYNOPSIS\n\\fB{roff(context.command_path)}\\fR"
    yield roff(" ".join(command.collect_usage_pieces(context)))
    yield ".SH DESCRIPTION"
    yield from description(command)
    yield ".SH OPTIONS"
    for option in command.get_params(context):
        record = option.get_help_record(context)
        if record and (record[1] or isinstance(option, click.Option)):
            yield f".TP\n\\fB{roff(record[0])}\\fR\n{roff(record[1])}".rstrip()
    if children := list(subcommands(context)):
        yield ".SH COMMANDS"
        for child in children:
            yield f".TP\n.BR {roff(page_name(child))} ({section})\n{summary(child.command)}"
    others = [(page_name(context.parent), section)] if context.parent else []
    others += [each for each in _PROGRAMS if each not in (*others, (name, section))]
    yield ".SH SEE ALSO"
    yield ",\n".join(f".BR {roff(other)} ({number})" for other, number in others)
    yield ".PP\nThe manual is in \\fI/usr/share/doc/leafsign\\fR."


def write(context: click.Context, section: str, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    with open(folder / f"{page_name(context)}.{section}", "x", encoding="utf-8") as file:
        print(*page(context, section), sep="\n", file=file)
    for child in subcommands(context):
        write(child, section, folder)


def main(program: str, source: str, section: str, folder: str) -> None:
    command = pkgutil.resolve_name(source)
    context = click.Context(command, info_name=program, **command.context_settings)
    write(context, section, Path(folder, f"man{section}"))


if __name__ == "__main__":
    main(*sys.argv[1:])
