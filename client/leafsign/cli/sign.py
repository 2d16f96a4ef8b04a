"""`sign`. It imports little, because a pipeline may run it for every file."""

import os
from collections.abc import Iterable

import click

from leafsign.asking import FORMATS
from leafsign.cli.output import json_option, say_json
from leafsign.cli.sign_results import Finish, note_written, result, warn_of
from leafsign.client import Client
from leafsign.files import create_output, open_input, read_file, refuse_terminal
from leafsign.messages import prepared
from leafsign.wire import Upload
from leafsign_core.errors import BadInput
from leafsign_core.presets import PREHASHES


@click.command()
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@click.option("--key", default="default", show_default=True, metavar="NAME")
@click.option(
    "--format",
    "form",
    type=click.Choice(FORMATS, False),
    help="[default: hss, or the preset's]",
)
@click.option("-o", "--output", metavar="FILE", help="[default: FILE.sig; standard output for -]")
@click.option("--prehash", type=click.Choice(PREHASHES, False), help="Sign this digest of the file instead.")
@click.option("--certificate", metavar="FILE", help="With --format cms: include the key's certificate.")
@click.option("--attached", is_flag=True, help="With --format cose: include the message.")
@click.option("--request-id", metavar="ID", help="Repeating it repeats the signature, and spends no leaf.")
@click.option("--label", metavar="TEXT", help="Goes in the audit log: a build's URL, say.")
@click.option(
    "--wait", type=click.FloatRange(0), default=0, metavar="SECONDS", help="Wait so long for an unlock."
)
@json_option
def sign(
    files: tuple[str, ...],
    key: str,
    form: str | None,
    output: str | None,
    prehash: str | None,
    certificate: str | None,
    attached: bool,
    request_id: str | None,
    label: str | None,
    wait: float,
    as_json: bool,
) -> None:
    """Sign each FILE; `-` is standard input."""
    if len(files) > 1 and output:
        raise BadInput("-o is for one file", "sign the files one at a time")
    jobs = {path: output or ("-" if path == "-" else f"{path}.sig") for path in files}
    _check_paths(jobs, as_json)
    client = Client()
    finish = _finisher(client, key, form, certificate, attached)
    if len(jobs) > 1:
        from leafsign.batch import Batch
        from leafsign.cli.sign_several import sign_several

        return sign_several(
            jobs, Batch(client._wire, key, form, prehash, request_id, label, wait), finish, as_json
        )
    ((path, target),) = jobs.items()
    with open_input(path) as stream, create_output(target) as out, prepared(stream, prehash) as body:
        headers, signature, _ = client._sign(body, key, form, request_id, label, wait)
        out.writelines(finish(signature, body))
    written = result(path, target, key, "leafsign-replayed" in headers, headers)
    if not as_json:
        note_written(written)
    warn_of(headers)
    if as_json:
        say_json([written])


def _check_paths(jobs: dict[str, str], as_json: bool) -> None:
    """A mistake in any of the files is found before a leaf is spent on the first."""
    inputs = {os.path.realpath(path) for path in jobs if path != "-"}
    for path, target in jobs.items():
        refuse_terminal(target)
        if target == "-" and as_json:
            raise BadInput("the signature and --json cannot share standard output", "add `-o FILE`")
        if target != "-" and os.path.realpath(target) in inputs:
            raise BadInput(
                f"the signature would overwrite {target}, which is to be signed", "choose other names"
            )
        if os.path.isfile(path) or os.path.isdir(path) or not os.path.exists(path):  # A pipe opens only once.
            with open_input(path):
                pass


def _finisher(client: Client, key: str, form: str | None, certificate: str | None, attached: bool) -> Finish:
    """What the client adds around the daemon's output. None of it is signed."""
    if (certificate and form != "cms") or (attached and form != "cose"):
        raise BadInput(
            "--certificate goes with --format cms, and --attached with --format cose", "add the format"
        )
    if certificate:
        from leafsign_core.encodings import cms

        chain, public_key = read_file(certificate), client.public_key(key, format="hss")
        cms.check_certificate(chain, public_key)
        return lambda signature, body: [cms.with_certificate(signature, chain, public_key)]
    return _attach if attached else lambda signature, body: [signature]


def _attach(signature: bytes, body: bytes | Upload) -> Iterable[bytes]:
    from leafsign_core.encodings import cose

    if not isinstance(body, Upload):
        return cose.attach(signature, len(body), [body])
    body.stream.seek(body.start)
    return cose.attach(signature, body.size, iter(lambda: body.stream.read(1 << 20), b""))
