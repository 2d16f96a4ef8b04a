"""Where each signature goes. A mistake in any file is found before a leaf is spent on the first."""

import os
from collections.abc import Sequence
from typing import NamedTuple

from leafsign.cli.saving import refuse_sharing
from leafsign.files import open_input
from leafsign.outputs import Output, descriptor_named, identities
from leafsign_core.errors import BadInput


class Job(NamedTuple):
    file: str | None  # None for --digest.
    output: Output


def beside(file: str, folder: str | None) -> str:
    """The name of a file's signature. `verify` looks for the same."""
    return f"{file if folder is None else os.path.join(folder, os.path.basename(file))}.sig"


def plan(
    files: Sequence[str],
    output: str | None,
    folder: str | None,
    also_read: Sequence[str],
    as_json: bool,
    as_hex: bool,
) -> list[Job]:
    if output and (len(files) > 1 or folder):
        raise BadInput(
            "-o is for one file", "for several, leave it out, or name a folder with --out-dir alone"
        )
    if [*dict.fromkeys(files), *also_read].count("-") > 1:
        raise BadInput("only one file can come from standard input", "name the others")
    sources: Sequence[str | None] = [*files] or [None]
    targets = {file: output or _default(file, folder) for file in sources}
    for file in files:
        if os.path.isfile(file) or os.path.isdir(file) or not os.path.exists(file):  # A pipe opens only once.
            with open_input(file):
                pass
    if folder:
        os.makedirs(folder, exist_ok=True)
    inputs, checked = identities([*files, *also_read]), set[str]()

    def objection(path: str) -> str | None:
        from leafsign.older_outputs import objection_to_signature

        return (
            None if identities([path]) & inputs else objection_to_signature(path)
        )  # Inputs are refused below.

    jobs = [Job(file, Output(target, objection, checked=checked)) for file, target in targets.items()]
    taken: dict[str, Job] = {}
    for job in jobs:
        if not as_hex:
            job.output.refuse_terminal()
        job.output.refuse_inputs(inputs)
        refuse_sharing(job.output, "signature", as_json)
        first = taken.setdefault(job.output.file, job) if job.output.file else job
        if first is not job and len(identities([first.file or "", job.file or ""])) > 1:
            raise BadInput(
                f"the signatures of {first.file} and {job.file} would both be {job.output.path}",
                "rename one, or sign them into different folders",
            )
    return [job for job in jobs if taken.get(job.output.file or "", job) is job]


def _default(file: str | None, folder: str | None) -> str:
    if file is None or file == "-":
        if folder:
            raise BadInput("--out-dir needs a file's name", "name the signature with `-o FILE` instead")
        return "-"
    if file.startswith(("/dev/", "/proc/")) and descriptor_named(file)[0]:
        raise BadInput(f"{file} is a stream, with no place beside it for a signature", "add `-o FILE`")
    return beside(file, folder)
