"""`leafsign verify`: check a signature of any form, with no daemon."""

import os
from typing import Any

import click

from leafsign.cli.output import json_option, say, say_json
from leafsign.files import open_input, read_file
from leafsign.verification import check, open_source
from leafsign_core.encodings import keys, signatures
from leafsign_core.encodings.describe import describe_signature
from leafsign_core.errors import BadInput, InvalidSignature
from leafsign_core.presets import PREHASHES


@click.command()
@click.argument("file")
@click.option("--public-key", required=True, metavar="FILE", help="The trusted key, or its certificate.")
@click.option("--signature", metavar="FILE", help="The signature, in any format.  [default: FILE.sig]")
@click.option("--prehash", type=click.Choice(PREHASHES), help="The signature is over this digest of FILE.")
@click.option(
    "--attached",
    is_flag=True,
    help="FILE holds its own signature: a certificate, a request, or COSE or CMS with the image inside.",
)
@json_option
def verify(
    file: str, public_key: str, signature: str | None, prehash: str | None, attached: bool, as_json: bool
) -> None:
    """Check that a key signed FILE (`-` is standard input).

    Exits 0 if it did, 1 if the signature is bad, and 2 if a file or the key cannot be read.
    """
    if [file, public_key, signature].count("-") > 1:
        raise BadInput("only one file can come from standard input", "name the others")
    if attached and (signature or prehash):
        raise BadInput("--attached takes neither --signature nor --prehash", "drop one or the other")
    # Only the user's arguments choose this. If FILE's content did, whoever could swap in a certificate
    # and delete FILE.sig would get exit status 0.
    if signature is None and file == public_key and not os.path.lexists(f"{file}.sig"):
        signature = file  # A self-signed certificate, checked against itself.
    attached = attached or (signature == file and not prehash)
    if file == "-" and not (signature or attached):
        raise BadInput("standard input has no .sig file beside it", "add `--signature FILE`")
    key = signatures.trusted_key(read_file(public_key, signatures.TEXT_LIMIT))
    try:
        facts = _check_attached(key, file) if attached else _check_detached(key, file, signature, prehash)
    except InvalidSignature as error:
        if as_json:
            say_json({"valid": False, "file": file, "reason": str(error)})
        raise
    fingerprint = keys.fingerprint(key)
    if as_json:
        say_json({"valid": True, "file": file, "fingerprint": fingerprint, "prehash": prehash, **facts})
    else:
        leaves = ",".join(map(str, facts["leaves"]))
        say(f"{file}: valid {facts['format']} signature by key {fingerprint[:16]}, leaf {leaves}")


def _check_detached(key: bytes, file: str, signature: str | None, prehash: str | None) -> dict[str, Any]:
    with open_input(file) as stream:
        path = f"{file}.sig" if signature is None else signature
        if signature is None and not os.path.lexists(path):
            raise BadInput(
                f"there is no {path}",
                "name the signature with `--signature FILE`, or add `--attached` if it is inside the file",
            )
        with open_source(path) as source:
            signed = signatures.read(source)
            return {"format": signed.form, **describe_signature(check(key, stream, signed, prehash))}


def _check_attached(key: bytes, file: str) -> dict[str, Any]:
    with open_source(file) as source:
        signed = signatures.read(source)
        if signed.attached is None:
            raise InvalidSignature(
                f"{file} is a detached signature, with no message inside",
                f"run `leafsign verify IMAGE --signature {file}` on the image",
            )
        return {"format": signed.form, **describe_signature(signatures.verify(key, signed.attached, signed))}
