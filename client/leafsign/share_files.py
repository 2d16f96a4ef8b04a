"""Shares on disk: private files in a private folder, never written over."""

import contextlib
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from leafsign.files import StrPath, read_file
from leafsign.outputs import flush, flush_folder
from leafsign_core.errors import BadInput
from leafsign_core.host.remedies import remedy
from leafsign_core.sharing import forms
from leafsign_core.sharing.rtss import Share

SUFFIXES = {"protected": ".rtss", "bare": ".tss", "text": ".txt"}


def read_share(path: StrPath) -> Share:
    return examine_share(path).share


def examine_share(path: StrPath) -> forms.Reading:
    data = read_file(path, forms.MAX_FILE)
    try:
        return forms.examine(data)
    except BadInput as error:
        raise BadInput(f"{path}: {error}", error.hint) from None


def file_name(index: int, form: str) -> str:
    return f"share-{index}{SUFFIXES[form]}"


def refuse_existing(folder: StrPath, count: int, form: str = "protected") -> None:
    """Raise now if `write_shares` could not write shares 1 to `count`. Nothing is created."""
    check_destination(folder, [file_name(index, form) for index in range(1, count + 1)])


def check_destination(folder: StrPath, names: Iterable[str] = ()) -> None:
    if not os.fspath(folder):
        raise BadInput("the folder's name is empty", "name a folder for the shares")
    missing = _missing_folders(Path(folder))
    nearest = missing[0].parent if missing else Path(folder)
    if not os.path.isdir(nearest):
        raise BadInput(f"{nearest} is not a folder", "choose another folder")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise BadInput(f"cannot write in {nearest}", "check its permissions, or choose another folder")
    for name in names:
        if os.path.lexists(path := Path(folder, name)):
            raise BadInput(f"{path} already exists", "shares are never written over: choose another folder")


def write_shares(folder: StrPath, shares: Sequence[Share], form: str = "protected") -> list[Path]:
    return write_private(folder, {file_name(share.index, form): forms.write(share, form) for share in shares})


def write_private(folder: StrPath, files: Mapping[str, bytes]) -> list[Path]:
    """Write all of `files` durably, or leave nothing behind. A folder that exists keeps its permissions."""
    check_destination(folder, files)
    paths = [Path(folder, name) for name in files]
    try:
        with contextlib.ExitStack() as undo:
            missing = _missing_folders(Path(folder))
            for new in missing:
                new.mkdir(0o700)
                undo.callback(new.rmdir)
            for path, data in zip(paths, files.values(), strict=True):
                # No draft and rename: a rename can overwrite, and a crash would leave a hidden share.
                with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as out:
                    undo.callback(path.unlink)
                    out.write(data)
                    out.flush()
                    flush(out.fileno())
            for changed in (Path(folder), *(new.parent for new in missing)):
                flush_folder(str(changed))
            undo.pop_all()
    except OSError as error:
        raise BadInput(f"cannot write in {folder}: {error.strerror}", remedy(error, folder)) from None
    return paths


def _missing_folders(folder: Path) -> list[Path]:
    """Outermost first."""
    return [path for path in (*reversed(folder.parents), folder) if not os.path.lexists(path)]
