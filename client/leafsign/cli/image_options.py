"""`--image` and `--gap-fill`: which bytes of a file `sign` and `verify` take."""

import io
import os
import re
from typing import Any, BinaryIO

import click

from leafsign import streams
from leafsign.cli.output import warn
from leafsign.files import open_input
from leafsign.images.kinds import HEAD, TITLES, recognise
from leafsign_core.errors import BadInput

image_option = click.option(
    "--image",
    type=click.Choice((*TITLES, "raw"), False),
    help="Take FILE's flat bytes, as `objcopy -O binary` gives them; with raw, FILE as it is.",
)
gap_fill_option = click.option(
    "--gap-fill", metavar="BYTE", help="With --image: the byte for gaps, such as 0xff.  [default: 0]"
)


class _Flat(io.BytesIO):
    name: object  # The file's, for the audit log.


class Images:
    def __init__(self, kind: str | None, gap_fill: str | None, has_files: bool) -> None:
        self._warns, self.kind = kind is None, None if kind == "raw" else kind
        if kind and not has_files:
            raise BadInput("--image needs a FILE, not --digest", "drop one or the other")
        if gap_fill is not None and not self.kind:
            raise BadInput("--gap-fill goes with --image hex, srec, uf2 or elf", "add the file's kind")
        self._gap_fill = None if gap_fill is None else _byte(gap_fill)
        self._facts: dict[str | None, dict[str, Any]] = {}

    def message(self, file: str, stream: BinaryIO) -> BinaryIO:
        """What is signed of this open file."""
        if not self.kind:
            if self._warns:
                _warn_if_recognised(file, stream)
            return stream
        from leafsign.images.flat import flatten

        try:
            address, data = flatten(stream, self.kind, self._gap_fill)
        except BadInput as error:
            cause = f"cannot use {_called(file)} as {TITLES[self.kind]}: {error}"
            raise type(error)(cause, error.hint, code=error.code) from None
        facts = {"format": self.kind, "address": address, "size": len(data), "gap_fill": self._gap_fill or 0}
        self._facts[file] = {"image": facts}
        flat = _Flat(data)
        flat.name = getattr(stream, "name", None)
        return flat

    def size(self, file: str) -> int:
        """Of a plain file's message. Raises if the file cannot be used."""
        if not self.kind:
            return os.path.getsize(file)
        with open_input(file) as stream:
            return self.message(file, stream).seek(0, os.SEEK_END)

    def facts(self, file: str | None) -> dict[str, Any]:
        """What --json adds for a file that has been read."""
        return self._facts.get(file, {})


def _byte(text: str) -> int:
    """objcopy reads 010 as octal, and people may mean it as hex, so a leading zero is refused."""
    if re.fullmatch(r"0[xX][0-9a-fA-F]{1,2}|0+|[1-9][0-9]{0,2}", text.strip()) and int(text, 0) < 256:
        return int(text, 0)
    raise BadInput(f"cannot read --gap-fill {text[:40]!r}", "give one byte, as 0xff or 255")


def _called(file: str) -> str:
    return "standard input" if file == "-" else file


def _warn_if_recognised(file: str, stream: BinaryIO) -> None:
    # At a terminal, looking ahead could use up the Ctrl-D that ends the message.
    if not isinstance(stream, io.BufferedReader) or stream.isatty():
        return
    with streams.reading():
        kind = recognise(stream.peek(HEAD))
    # Many loaders do check a whole ELF file.
    if kind and kind != "elf":
        warn(
            f"{_called(file)} is {TITLES[kind]} and is taken as it is, but a loader usually checks the flat "
            f"bytes; add `--image {kind}` for those, or `--image raw` if the file itself is meant"
        )
