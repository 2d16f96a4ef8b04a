"""`sign`. It imports little, because a pipeline may run it for every file."""

import contextlib
import io

import click

from leafsign.asking import FORMATS, asking
from leafsign.cli import daemon
from leafsign.cli.image_options import Images, gap_fill_option, image_option
from leafsign.cli.output import json_option, say_json
from leafsign.cli.progress import image_progress, wait_notice
from leafsign.cli.saving import flush_folders
from leafsign.cli.sign_jobs import Job, plan
from leafsign.cli.sign_results import Writer, finishing_first, note_written, warn_of
from leafsign.files import open_input
from leafsign.messages import prepared
from leafsign_core.errors import BadInput
from leafsign_core.host.options import Command
from leafsign_core.presets import PREHASHES


@click.command(cls=Command)
@click.argument("files", nargs=-1, metavar="FILE...")
@click.option("--key", default="default", show_default=True, metavar="NAME")
@click.option("--format", "form", type=click.Choice(FORMATS, False), help="[default: hss, or the preset's]")
@click.option("-o", "--output", metavar="FILE", help="[default: FILE.sig; standard output for -]")
@click.option("--out-dir", metavar="DIR", help="Write each FILE.sig in this folder; made if need be.")
@image_option
@gap_fill_option
@click.option("--prehash", type=click.Choice(PREHASHES, False), help="Sign this digest of the file instead.")
@click.option(
    "--digest",
    metavar="HEX",
    help="With no FILE: sign this digest, as --prehash would; - reads it from standard input.",
)
@click.option("--certificate", metavar="FILE", help="With --format cms: include the key's certificate.")
@click.option("--attached", is_flag=True, help="With --format cose: include the message.")
@click.option("--hex", "as_hex", is_flag=True, help="Write the signature as one line of hex.")
@click.option("--reuse", is_flag=True, help="If the key has signed these bytes before, take that signature.")
@click.option("--request-id", metavar="ID", help="Repeating it repeats the signature, and spends no leaf.")
@click.option("--label", metavar="TEXT", help="Goes in the audit log: a build's URL, say.")
@click.option(
    "--wait", type=daemon.Seconds(0), default=0, metavar="SECONDS", help="Wait so long for an unlock."
)
@daemon.timeout_option()
@json_option
def sign(
    files: tuple[str, ...],
    key: str,
    form: str | None,
    output: str | None,
    out_dir: str | None,
    image: str | None,
    gap_fill: str | None,
    prehash: str | None,
    digest: str | None,
    certificate: str | None,
    attached: bool,
    as_hex: bool,
    reuse: bool,
    request_id: str | None,
    label: str | None,
    wait: float,
    as_json: bool,
) -> None:
    """Sign each FILE; `-` is standard input."""
    if bool(files) == bool(digest):
        raise click.UsageError("give either FILE or --digest")
    if (certificate and form != "cms") or (attached and form != "cose"):
        raise BadInput(
            "--certificate goes with --format cms, and --attached with --format cose", "add the format"
        )
    if as_hex and attached:
        raise BadInput("--hex is for a signature alone, so it takes no --attached", "drop one or the other")
    if digest == certificate == "-":
        raise BadInput("only one file can come from standard input", "name the certificate's file")
    images, given = Images(image, gap_fill, bool(files)), None
    if digest:
        from leafsign.cli import values

        prehash, given = values.digest_or_input("--digest", digest, prehash)
    options = asking(daemon.signing(), key, form, request_id, label, wait, reuse, wait_notice(wait))
    jobs = plan(files, output, out_dir, [certificate] if certificate else [], as_json, as_hex)
    writer = Writer(options, images, prehash, certificate, attached, as_hex, as_json)
    if len(jobs) > 1:
        from leafsign.cli.sign_several import sign_several

        return sign_several(jobs, writer)
    _sign_one(jobs[0], given, writer)


def _sign_one(job: Job, digest: bytes | None, writer: Writer) -> None:
    folders: set[str] = set()
    with contextlib.ExitStack() as stack:
        stream = stack.enter_context(open_input(job.file)) if job.file else io.BytesIO(digest or b"")
        job.output.await_reader()
        if job.file:
            stream = writer.images.message(job.file, stream)
        with image_progress("hashing" if writer.prehash else "sending", job.file or "") as progress:
            message = stack.enter_context(prepared(stream, writer.prehash if job.file else None, progress))
            writer.require_room([(job, message.size)])
            writer.warn_if_empty(job, message)
            headers, signature, _ = writer.options.sign(message)
        with finishing_first():
            written = writer.write(job, message, signature, "leafsign-replayed" in headers, headers, folders)
            flush_folders(folders)
    if not writer.as_json:
        note_written(written)
    warn_of(headers)
    if writer.as_json:
        say_json([written])
