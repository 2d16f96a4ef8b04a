"""Writing a command's result, and saying what is worth knowing about the file that it replaces."""

from collections.abc import Iterable

from leafsign.cli.output import warn
from leafsign.outputs import Output, flush_folder
from leafsign_core.errors import BadInput


def save(output: Output, chunks: Iterable[bytes]) -> None:
    folders: set[str] = set()
    output.write(chunks, folders)
    flush_folders(folders)


def flush_folders(folders: Iterable[str]) -> None:
    """The files are there already, so a failure here is not the command's."""
    for folder in folders:
        try:
            flush_folder(folder)
        except OSError as error:
            warn(f"cannot flush {folder} ({error.strerror}), so a power cut may lose what was written there")


def refuse_sharing(output: Output, what: str, as_json: bool) -> None:
    if as_json and output.is_standard_output():
        raise BadInput(f"the {what} and --json cannot share standard output", "add `-o FILE`")


def warn_of_unknown_content(output: Output, what: str) -> None:
    warn(f"replacing {output.path}, which was not a whole LMS or HSS {what}")


def warn_of_other_key(output: Output, what: str) -> None:
    warn(f"replacing {output.path}, which was {what} of another key")
