"""What the witness keeps for a request id: who is signing each message, and then the signature. No I/O."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

from leafsign_core.codec import ensure
from leafsignd.boundary.signing import Message, Order
from leafsignd.keeper.records import subject
from leafsignd.policy import Caller

BLOCK = 32  # The messages of a batch that share one key at the witness.
MAX_BLOCK_BYTES = 1 << 20
_SUBJECT = 16


@dataclass(frozen=True)
class Owner:
    signer: bytes
    run: int

    def __post_init__(self) -> None:
        ensure(len(self.signer) <= 32, "signer")


@dataclass(frozen=True)
class Part:
    """`count` messages from index `first`. Until its owner has signed them, it has no `subjects` or `lasts`.

    Each signature is the block's `aboves[above]`, which its tree's signatures share, and then its own last part.
    """

    first: int
    count: int
    owner: Owner
    subjects: bytes = b""
    above: int = 0
    lasts: tuple[bytes, ...] = ()

    def __post_init__(self) -> None:
        ensure(0 < self.count <= BLOCK and len(self.lasts) in (0, self.count), "answers")

    @property
    def end(self) -> int:
        return self.first + self.count

    def is_for(self, index: int, order: Order, message: Message) -> bool:
        at = (index - self.first) * _SUBJECT
        return self.subjects[at : at + _SUBJECT] == _subject(order, message)


@dataclass(frozen=True)
class Block:
    parts: tuple[Part, ...] = ()
    aboves: tuple[bytes, ...] = ()

    def __post_init__(self) -> None:
        ensure(all(each.above < len(self.aboves) for each in self.parts if each.lasts), "answers")

    def at(self, index: int) -> Part | None:
        return next((each for each in self.parts if each.first <= index < each.end), None)

    def signature(self, part: Part, index: int) -> bytes:
        return self.aboves[part.above] + part.lasts[index - part.first]

    def without(self, owners: Sequence[Owner], index: int) -> "Block":
        """Without what they began and did not finish, from this message on."""
        kept = (each for each in self.parts if each.lasts or each.end <= index or each.owner not in owners)
        return replace(self, parts=tuple(kept))

    def room(self, index: int) -> int:
        """How many messages from this one on nobody has begun."""
        taken = [max(each.first, index) for each in self.parts if each.end > index]
        return min([(index // BLOCK + 1) * BLOCK, *taken]) - index

    def begun(self, part: Part) -> "Block":
        return replace(self, parts=(*self.parts, part))

    def answered(
        self, part: Part, order: Order, messages: Sequence[Message], signatures: Sequence[bytes], shared: int
    ) -> "Block":
        """The signatures have their first `shared` bytes in common."""
        aboves = tuple(dict.fromkeys((*self.aboves, above := signatures[0][:shared])))
        subjects = b"".join([_subject(order, each) for each in messages])
        lasts = tuple([each[shared:] for each in signatures])
        whole = replace(part, subjects=subjects, above=aboves.index(above), lasts=lasts)
        return Block(tuple(whole if each == part else each for each in self.parts), aboves)


def block_name(caller: Caller, request_id: str, index: int) -> str:
    return f"requests/{_digest([*caller.fleet_name, request_id]).hex()}/{index // BLOCK}"


def quota_name(caller: Caller, key_id: bytes) -> str:
    return f"quotas/{_digest([*caller.fleet_name, key_id.hex()]).hex()}"


def _subject(order: Order, message: Message) -> bytes:
    return _digest(list(subject(order, message).values()))


def _digest(words: Sequence[object]) -> bytes:
    """No word has a NUL in it."""
    return hashlib.sha256("\0".join(map(str, words)).encode(errors="surrogateescape")).digest()[:_SUBJECT]
