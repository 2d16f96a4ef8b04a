"""Messages, and signatures taken apart. An image may be larger than memory, so both are read in pieces."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

from leafsign_core.errors import OverLimit
from leafsign_core.lms.hss import Signature

CHUNK = 1 << 20
# No key, certificate or detached signature comes near this: the largest HSS signature has 74,988 bytes.
SMALL = 1 << 20
MAX_SIGNERS = 16  # Each may cost a pass over the image.


class Source(Protocol):
    """Bytes, or a file that can be sliced like them."""

    def __len__(self) -> int: ...
    def __getitem__(self, span: slice, /) -> bytes: ...


def pieces(source: Source, start: int, end: int) -> Iterator[bytes]:
    return (source[at : min(at + CHUNK, end)] for at in range(start, end, CHUNK))


@dataclass(frozen=True)
class Message:
    """`size` bytes, which `read()` yields from the start each time that it is called."""

    size: int
    read: Callable[[], Iterable[bytes]]

    @classmethod
    def of(cls, source: Source, start: int = 0, end: int | None = None) -> "Message":
        stop = len(source) if end is None else end
        return cls(stop - start, lambda: pieces(source, start, stop))


def unchanged(message: Message) -> Iterable[bytes]:
    return message.read()


@dataclass(frozen=True)
class Signer:
    """A raw HSS signature, and how its LMS message follows from the user's.

    `to_be_signed` raises InvalidSignature if the signed headers describe some other message.
    """

    signature: bytes
    to_be_signed: Callable[[Message], Iterable[bytes]] = unchanged

    @cached_property
    def parsed(self) -> Signature:
        return Signature.parse(self.signature)


@dataclass(frozen=True)
class Signed:
    """What a signature file claims. Nothing here has been verified, least of all the certificates."""

    form: str
    signers: tuple[Signer, ...]
    attached: Message | None = None
    certificates: tuple[bytes, ...] = ()

    def __post_init__(self) -> None:
        if len(self.signers) > MAX_SIGNERS:
            raise OverLimit(f"it has over {MAX_SIGNERS} HSS signers", "check that it is the right file")
