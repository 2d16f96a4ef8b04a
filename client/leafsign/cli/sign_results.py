"""What `sign` writes and says for each file."""

import contextlib
import functools
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from leafsign.asking import Asking, public_key
from leafsign.cli.image_options import Images
from leafsign.cli.output import note, warn
from leafsign.cli.saving import warn_of_other_key, warn_of_unknown_content
from leafsign.cli.sign_jobs import Job
from leafsign.files import read_file
from leafsign.messages import Prepared
from leafsign.outputs import NoRoom, require_room
from leafsign_core import emptiness
from leafsign_core.errors import BadInput, LeafsignError
from leafsign_core.host import ending

Result = dict[str, Any]
LARGEST_SIGNATURE = 74_988
ENVELOPE = 400  # The most that CMS or COSE adds.


class Writer:
    """Adds the certificate or the message around the daemon's output. Neither is signed."""

    def __init__(
        self,
        options: Asking,
        images: Images,
        prehash: str | None,
        certificate: str | None,
        attached: bool,
        as_hex: bool,
        as_json: bool,
    ) -> None:
        self.options, self.prehash, self._attached, self.as_json = options, prehash, attached, as_json
        self.images, self._as_hex = images, as_hex
        self._chain = None if certificate is None else read_file(certificate)
        if self._chain is not None:
            from leafsign_core.encodings import cms

            cms.check_certificate(self._chain, self._public_key)

    def require_room(self, jobs: Sequence[tuple[Job, int]]) -> None:
        """Each job comes with its message's size. The daemon is asked for the signature's only if room is tight."""

        def require(signature: int) -> None:
            most = signature + ENVELOPE * (self.options.format in ("cms", "cose")) + len(self._chain or b"")
            most = 2 * most + 1 if self._as_hex else most
            require_room([(job.output, most + size * self._attached) for job, size in jobs])

        try:
            require(LARGEST_SIGNATURE)
        except NoRoom:
            status = self._ask(lambda: self.options.wire.json("GET", "/v1/status"))
            sizes = [key["signature_size"] + 4 for key in status["keys"] if key["name"] == self.options.key]
            require(max(sizes, default=1))

    def warn_if_empty(self, job: Job, message: Prepared) -> None:
        if message.is_empty:
            warn(f"{'standard input' if job.file == '-' else job.file or '--digest'}: {emptiness.WARNING}")

    def write(
        self,
        job: Job,
        message: Prepared,
        signature: bytes,
        replayed: bool,
        headers: dict[str, str],
        unflushed: set[str],
        spent_after: int = 0,
    ) -> Result:
        """Returns what --json says of the file. `spent_after` is how many leaves its request spent on later ones."""
        if job.output.older:
            self._warn_of_loss(job, signature)
        try:
            job.output.write(self._finished(signature, message), unflushed)
        except BadInput as error:
            error.hint += "; the signature is in the audit log, and `--reuse` gets it again with no new leaf"
            raise
        left = {
            f"{part}_remaining": int(headers[f"leafsign-{part}-remaining"]) + spent_after
            for part in ("lease", "key")
        }
        written = {
            "file": job.file,
            "signature": job.output.path,
            "key": self.options.key,
            "replayed": replayed,
            **left,
            **self.images.facts(job.file),
        }
        return written | self._details(message, signature) if self.as_json else written

    @functools.cached_property
    def _public_key(self) -> bytes:
        key: bytes = self._ask(lambda: public_key(self.options.wire, self.options.key, "hss"))
        return key

    def _ask(self, request: Callable[[], Any]) -> Any:
        return self.options.persist(request, time.monotonic() + self.options.wait)

    def _finished(self, signature: bytes, message: Prepared) -> Iterable[bytes]:
        if self._chain is not None:
            from leafsign_core.encodings import cms

            signature = cms.with_certificate(signature, self._chain, self._public_key)
        if self._attached:
            from leafsign_core.encodings import cose

            return cose.attach(signature, message.size, message.chunks())
        return [f"{signature.hex()}\n".encode() if self._as_hex else signature]

    def _warn_of_loss(self, job: Job, signature: bytes) -> None:
        from leafsign.older_outputs import older_signature
        from leafsign_core.encodings import signatures

        with contextlib.suppress(LeafsignError):  # A warning is not worth losing the signature for.
            old = older_signature(job.output.path)
            if old is None:
                warn_of_unknown_content(job.output, "signature")
            elif not signatures.share_a_key(old, signatures.read_binary(signature), lambda: self._public_key):
                warn_of_other_key(job.output, "a signature")
            elif old.attached and not self._attached:
                warn(f"replacing {job.output.path}, which had an image inside")

    def _details(self, message: Prepared, signature: bytes) -> Result:
        import hashlib

        from leafsign_core.encodings import signatures

        state = hashlib.sha256()
        for chunk in message.chunks():
            state.update(chunk)
        digest = b"".join(message.chunks()).hex() if self.prehash else state.hexdigest()
        signed = signatures.read_binary(signature)
        parsed = signed.signers[0].parsed
        return {
            "format": signed.form,
            "prehash": self.prehash,
            "digest": digest,
            "sha256": digest if self.prehash in (None, "sha256") else None,
            "leaf": parsed.number,
            "leaves": [each.q for each in parsed.signatures],
        }


def note_written(written: Result) -> None:
    if written["signature"] != "-":
        again = " (the same signature as before)" if written["replayed"] else ""
        note(f"wrote {written['signature']}{again}")


def warn_of(headers: dict[str, str]) -> None:
    for text in headers.get("leafsign-warning", "").split(" | "):
        if text not in ("", emptiness.WARNING):  # That one has been given, with the file's name.
            warn(text)


@contextlib.contextmanager
def finishing_first() -> Iterator[None]:
    """Holds back a signal until the signatures in hand are written. A second one is not held back."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    raising, held = (ending.stop, signal.default_int_handler), []
    usual = {
        number: signal.getsignal(number) for number in ending.STOPPING if signal.getsignal(number) in raising
    }

    def restore() -> None:
        for number, handler in usual.items():
            signal.signal(number, handler)

    def hold(number: int, frame: object) -> None:
        held.append(number)
        restore()

    for number in usual:
        signal.signal(number, hold)
    try:
        yield
    finally:
        restore()
    if held:
        raise ending.Stopped(held[0])
