"""The records in the front's requests and their answers. Each checks its own fields as it is decoded."""

import hashlib
import re
from dataclasses import dataclass

from leafsign_core.admin import Failure
from leafsign_core.codec import ensure
from leafsign_core.emptiness import digests_of_nothing
from leafsign_core.encodings.envelopes import SIGNATURE_FORMATS
from leafsign_core.errors import BadInput
from leafsign_core.keyring import Descriptor
from leafsignd.policy import Caller

SMALL = 32 << 10  # A message up to this size crosses whole. The front hashes a larger one itself.
MAX_MESSAGES = 256
MAX_TOGETHER = 16
MAX_INDEX = 10**12
MAX_FILE_NAME = 1024
_EMPTY = {hashlib.sha256(each).digest() for each in (b"", *digests_of_nothing())}
_REQUEST_ID = re.compile(r"[ -~]{1,200}")


@dataclass(frozen=True)
class KeyFacts:
    """`max_message_bytes` is the policy's. It and `is_witnessed` are given only by `admit`."""

    descriptor: Descriptor
    public_key: bytes
    max_message_bytes: int | None = None
    is_witnessed: bool = False


@dataclass(frozen=True)
class Order:
    """`index` is the first message's place in its batch; None outside a batch."""

    caller: Caller
    key: str
    key_id: bytes
    format: str
    request_id: str | None = None
    label: str | None = None
    index: int | None = None

    def __post_init__(self) -> None:
        ensure(self.format in SIGNATURE_FORMATS and (self.index or 0) < MAX_INDEX, "order")
        check_names(self.request_id, self.label)


def check_names(request_id: str | None, label: str | None) -> None:
    if request_id is not None and not _REQUEST_ID.fullmatch(request_id):
        raise BadInput("a request id has 1 to 200 printable ASCII characters", "choose another")
    if label is not None and len(label.encode()) > 512:
        raise BadInput("a label has at most 512 bytes", "shorten it")


def check_file_name(name: str | None) -> None:
    if name is not None and len(name) > MAX_FILE_NAME:
        raise BadInput(f"a file's name has at most {MAX_FILE_NAME:,} characters", "leave out its folder")


@dataclass(frozen=True)
class Message:
    """The caller's message as the record gives it, and what is signed for it in the order's format."""

    sha256: bytes
    size: int
    to_be_signed: bytes = b""
    file: str | None = None

    def __post_init__(self) -> None:
        ensure(len(self.sha256) == 32 and self.size < 1 << 63, "message")
        ensure(len(self.to_be_signed) <= SMALL + 1024, "size of a message")
        check_file_name(self.file)

    @property
    def is_empty(self) -> bool:
        """Or is the digest of an empty file."""
        return self.sha256 in _EMPTY


@dataclass(frozen=True)
class Single:
    order: Order
    message: Message


@dataclass(frozen=True)
class Begun:
    """What the message's hash starts with. `C` is empty for a retry, which needs no such hash."""

    ticket: int
    I: bytes = b""
    q: int = 0
    C: bytes = b""


@dataclass(frozen=True)
class Signed:
    """HSS signatures, whose records are durable. `failure` says why there are fewer than were asked for."""

    signatures: tuple[bytes, ...]
    replayed: tuple[bool, ...]
    failure: Failure | None
    lease_remaining: int
    key_remaining: int
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class Refusal:
    code: str
    path: str
    detail: str

    def __post_init__(self) -> None:
        ensure(re.fullmatch("[a-z-]{1,40}", self.code), "code")
        ensure(len(self.path) <= 120 and len(self.detail) <= 300, "refusal")


@dataclass(frozen=True)
class Count:
    """So many `signatures` or `replays` of one key, or `refusals` with one code."""

    kind: str
    name: str
    value: int
