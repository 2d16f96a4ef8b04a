"""What a caller may give as a message, and the bytes that are signed for it."""

import contextlib
import io
import os
import warnings
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

from leafsign import streams
from leafsign.streams import Buffer, Message, Progress, Upload, no_progress
from leafsign_core import emptiness
from leafsign_core.errors import BadInput
from leafsign_core.presets import PREHASHES

_SMALL = 64 << 10


class Prepared(NamedTuple):
    """`body` can be sent more than once. `file` is a name for the audit log, with no folder."""

    body: bytes | Upload
    file: bytes | None = None

    @property
    def is_empty(self) -> bool:
        return isinstance(self.body, bytes) and emptiness.is_empty(self.body)

    def chunks(self) -> Iterator[bytes]:
        """No more than was signed, though the file may have grown since."""
        body, left = self.body, self.size
        for chunk in body._replace(progress=no_progress).chunks() if isinstance(body, Upload) else [body]:
            yield chunk[:left]
            if (left := left - len(chunk)) <= 0:
                return

    @property
    def size(self) -> int:
        return self.body.size if isinstance(self.body, Upload) else len(self.body)


def check_prehash(prehash: str | None) -> None:
    if prehash is not None and prehash not in PREHASHES:
        raise BadInput(f"unknown prehash {prehash!r}", f"choose from {', '.join(PREHASHES)}")


def warn_if_empty(message: Prepared) -> None:
    if message.is_empty:
        warnings.warn(f"leafsign: {emptiness.WARNING}", stacklevel=3)


def prepared(
    message: Message, prehash: str | None, progress: Progress = no_progress
) -> contextlib.AbstractContextManager[Prepared]:
    check_prehash(prehash)
    if not isinstance(message, Buffer):
        return _read(message, prehash, progress)
    with streams.reading():
        data = bytes(message)
    return contextlib.nullcontext(Prepared(streams.digest(prehash, io.BytesIO(data)) if prehash else data))


@contextlib.contextmanager
def _read(
    message: BinaryIO | os.PathLike[str], prehash: str | None, progress: Progress
) -> Iterator[Prepared]:
    with streams.opened(message) as stream:
        name = getattr(stream, "name", None)
        is_named = isinstance(name, str | bytes) and name not in ("", "<stdin>")
        file = os.path.basename(os.fsencode(name))[:255] if name and is_named else None
        if prehash:
            yield Prepared(streams.digest(prehash, stream, progress), file)
            return
        with streams.rereadable(stream, progress) as upload:
            yield Prepared(upload if upload.size > _SMALL else _whole(upload), file)


def _whole(upload: Upload) -> bytes:
    """To its end, since a file in /sys has fewer bytes than its size says."""
    with streams.reading():
        upload.stream.seek(upload.start)
    data = b""
    for chunk in streams.chunks(upload.stream, _SMALL + 1):
        if len(data := data + chunk) > _SMALL:
            raise BadInput("the file has more bytes than its size says", "copy it to an ordinary file first")
    return data
