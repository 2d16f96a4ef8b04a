"""`leafsign verify`: check signatures of any form, with no daemon."""

import io
import os
from dataclasses import dataclass
from typing import Any, BinaryIO

import click

from leafsign.cli import values
from leafsign.cli.image_options import Images, gap_fill_option, image_option
from leafsign.cli.output import json_option, note, say, say_json, warn
from leafsign.cli.progress import image_progress
from leafsign.cli.sign_jobs import beside
from leafsign.files import open_input, read_file
from leafsign.verification import by_any, check, open_source
from leafsign_core import emptiness
from leafsign_core.encodings import keys, signatures
from leafsign_core.encodings.describe import describe_signature
from leafsign_core.encodings.message import Signed
from leafsign_core.errors import BadInput, InvalidSignature, LeafsignError
from leafsign_core.host.ending import error_fields
from leafsign_core.host.options import Command
from leafsign_core.lms.hss import Signature
from leafsign_core.presets import PREHASHES

Facts = dict[str, Any]


@click.command(cls=Command)
@click.argument("files", nargs=-1, metavar="FILE...")
@click.option(
    "--public-key",
    "public_keys",
    required=True,
    multiple=True,
    metavar="FILE",
    help="A trusted key, or its certificate. Repeat it to trust any of several.",
)
@click.option("--signature", metavar="FILE", help="The signature, in any format.  [default: FILE.sig]")
@click.option("--signature-dir", metavar="DIR", help="Look for each FILE.sig in this folder.")
@image_option
@gap_fill_option
@click.option(
    "--prehash", type=click.Choice(PREHASHES, False), help="The signature is over this digest of FILE."
)
@click.option(
    "--digest",
    metavar="HEX",
    help="With no FILE: the signature is over this digest; - reads it from standard input.",
)
@click.option(
    "--attached",
    is_flag=True,
    help="FILE holds its own signature: a certificate, a request, a CRL, or COSE or CMS with the image inside.",
)
@json_option
def verify(
    files: tuple[str, ...],
    public_keys: tuple[str, ...],
    signature: str | None,
    signature_dir: str | None,
    image: str | None,
    gap_fill: str | None,
    prehash: str | None,
    digest: str | None,
    attached: bool,
    as_json: bool,
) -> None:
    """Check that a key signed each FILE (`-` is standard input).

    Exits 0 if it did, 1 if a signature is bad, and 2 if a file or a key cannot be read.
    """
    if bool(files) == bool(digest):
        raise click.UsageError("give either FILE or --digest")
    if [*files, *public_keys, signature, digest].count("-") > 1:
        raise BadInput("only one file can come from standard input", "name the others")
    if attached and (signature or signature_dir or prehash or digest):
        raise BadInput(
            "--attached takes no --signature, --signature-dir, --prehash or --digest", "drop one or the other"
        )
    images = Images(image, gap_fill, bool(files))
    if attached and images.kind:
        raise BadInput("--attached takes no --image", "name the image as FILE, and the other as --signature")
    if signature and (len(files) > 1 or signature_dir):
        raise BadInput(
            "--signature is for one file", "for several, leave it out, or give --signature-dir alone"
        )
    if (digest or "-" in files) and not (signature or attached):
        raise BadInput(
            f"{'a digest' if digest else 'standard input'} has no .sig file beside it",
            "add `--signature FILE`",
        )
    prehash, given = values.digest_or_input("--digest", digest, prehash) if digest else (prehash, b"")
    trusted = list(dict.fromkeys(_read_key(path, len(public_keys) > 1) for path in public_keys))
    checker = _Checker(trusted, public_keys, signature, signature_dir, images, prehash, attached, given)
    if len(files) > 1:
        return _verify_several(checker, files, as_json)
    file = files[0] if files else None
    try:
        facts = checker.facts(file)
    except InvalidSignature as error:
        if as_json:
            say_json(_failure(file, error))
        raise
    say_json(facts) if as_json else _say_valid(facts)


def _read_key(path: str, one_of_several: bool) -> bytes:
    data = read_file(path, signatures.TEXT_LIMIT)
    try:
        return signatures.trusted_key(data)
    except BadInput as error:
        raise BadInput(f"{path}: " * one_of_several + str(error), error.hint, code=error.code) from None


def _verify_several(checker: "_Checker", files: tuple[str, ...], as_json: bool) -> None:
    """One that fails does not hide the others. A bad signature decides the exit status, before a missing one."""
    results, errors = [], list[LeafsignError]()
    for file in files:
        try:
            results.append(checker.facts(file))
            if not as_json:
                _say_valid(results[-1])
        except (InvalidSignature, BadInput) as error:
            errors.append(error)
            results.append(_failure(file, error))
            note(f"{file}: FAILED: {error}")
    if as_json:
        say_json(results)
    if errors:
        worst = min(errors, key=lambda error: error.exit_status)
        raise type(worst)(
            f"{len(errors):,} of {len(files):,} files did not verify", worst.hint, code=worst.code
        )


def _failure(file: str | None, error: LeafsignError) -> Facts:
    return {"valid": False, "file": file, "reason": str(error), **error_fields(error)}


def _say_valid(facts: Facts) -> None:
    name, leaves = facts["file"] or "the digest", ",".join(map(str, facts["leaves"]))
    say(f"{name}: valid {facts['format']} signature by key {facts['fingerprint'][:16]}, leaf {leaves}")


@dataclass
class _Checker:
    keys: list[bytes]
    key_files: tuple[str, ...]
    signature: str | None
    folder: str | None
    images: Images
    prehash: str | None
    attached: bool
    digest: bytes

    def facts(self, file: str | None) -> Facts:
        """Of a file that verifies; None stands for the digest."""
        if file is None:
            return self._detached(None, io.BytesIO(self.digest), self.signature or "")
        path = self.signature or beside(file, self.folder)
        # Only the user's arguments choose this. If FILE's content did, whoever could swap in a certificate
        # and delete FILE.sig would get exit status 0.
        if self.signature is None and file in self.key_files and not os.path.lexists(path):
            path = file  # A self-signed certificate, checked against itself.
        if self.attached or (path == file and not self.prehash and not self.images.kind):
            return self._attached(file)
        with open_input(file) as stream:
            if self.signature is None and not os.path.lexists(path):
                raise BadInput(
                    f"there is no {path}",
                    "name the signature with `--signature FILE`, or add `--attached` if it is inside the file",
                )
            return self._detached(file, stream, path)

    def _detached(self, file: str | None, stream: BinaryIO, path: str) -> Facts:
        with open_source(path) as source, image_progress("verifying", file or "") as progress:
            signed, read = signatures.read(source), 0
            if file:
                stream = self.images.message(file, stream)

            def count(done: int, total: int) -> None:
                nonlocal read
                read = done
                progress(done, total)

            try:
                verified = check(self.keys, stream, signed, self.prehash if file else None, count)
            except InvalidSignature as error:
                if file is None:
                    error.hint = "a digest verifies only what was signed with --prehash or --digest"
                elif self.images.kind:
                    error.hint += "; --image and --gap-fill must be as they were for `sign`"
                raise
        if not read or (file is None and emptiness.is_empty(self.digest)):
            warn(f"{file or '--digest'}: {emptiness.WARNING}")
        return self._valid(file, signed, *verified)

    def _attached(self, file: str) -> Facts:
        with open_source(file) as source:
            signed = signatures.read(source)
            if signed.attached is None:
                raise InvalidSignature(
                    f"{file} is a detached signature, with no message inside",
                    f"run `leafsign verify IMAGE --signature {file}` on the image",
                )
            return self._valid(file, signed, *by_any(self.keys, signed.attached, signed))

    def _valid(self, file: str | None, signed: Signed, key: bytes, signature: Signature) -> Facts:
        facts = {"valid": True, "file": file, "fingerprint": keys.fingerprint(key), "prehash": self.prehash}
        return {**facts, "format": signed.form, **describe_signature(signature), **self.images.facts(file)}
