"""Public keys and signatures of LMS and HSS: reading, writing and verifying (RFC 8554 sections 5 and 6)."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from leafsign_core.errors import BadInput, InvalidSignature, LeafsignError
from leafsign_core.lms.kernel import Kernel, active
from leafsign_core.lms.ots import D_MESG, I_SIZE, Buffer, H, MessageHash, u32
from leafsign_core.lms.params import LEVELS, MAX_LEVELS, Level

# An LM-OTS typecode fixes the size of a one-time signature, and with it where the LMS typecode lies.
_BY_OTS_CODE = {level.ots_code: level for level in LEVELS.values()}
_LMS_CODES = {level.lms_code for level in LEVELS.values()}

_OTHER_KEY = "check that this is the public key of the key that signed"


class _Reader:
    """Takes fields from the front of a public key or a signature, and words what is wrong with it."""

    def __init__(self, data: Buffer, what: str) -> None:
        self._data, self._at, self._what = bytes(data), 0, what

    def error(self, problem: str) -> LeafsignError:
        kind = InvalidSignature if self._what == "signature" else BadInput
        hint = f"check that the file is the whole {self._what}, unchanged and in the expected format"
        return kind(f"the {self._what} {problem}", hint)

    def take(self, size: int) -> bytes:
        start, self._at = self._at, self._at + size
        if self._at > len(self._data):
            raise self.error(f"is cut short: it has {len(self._data)} bytes and needs at least {self._at}")
        return self._data[start : self._at]

    def u32(self) -> int:
        return int.from_bytes(self.take(4), "big")

    def end(self) -> None:
        if extra := len(self._data) - self._at:
            raise self.error(f"has {extra} trailing byte{'s' * (extra > 1)}")

    def level_count(self, count: int) -> int:
        if not 1 <= count <= MAX_LEVELS:
            raise self.error(f"claims {count} levels, and HSS has 1 to {MAX_LEVELS}")
        return count

    def one_time(self, ots_code: int) -> Level:
        if ots_code not in _BY_OTS_CODE:
            raise self.error(f"has the unknown LM-OTS typecode {ots_code}")
        return _BY_OTS_CODE[ots_code]

    def level(self, lms_code: int, ots_code: int) -> Level:
        if level := LEVELS.get((lms_code, ots_code)):
            return level
        if lms_code not in _LMS_CODES:
            raise self.error(f"has the unknown LMS typecode {lms_code}")
        self.one_time(ots_code)
        raise self.error(f"mixes two hashes in one tree (LMS typecode {lms_code}, LM-OTS {ots_code})")

    def key(self) -> "LmsKey":
        level = self.level(self.u32(), self.u32())
        return LmsKey(level, self.take(I_SIZE), self.take(level.n))

    def signature(self) -> "LmsSignature":
        q, ots_code = self.u32(), self.u32()
        sizes = self.one_time(ots_code)
        C, y = self.take(sizes.n), self.take(sizes.p * sizes.n)
        level = self.level(self.u32(), ots_code)
        if q >= level.leaves:
            raise self.error(f"names leaf {q}, out of range for a tree of {level.leaves} leaves")
        return LmsSignature(level, q, C, y, self.take(level.h * level.n))


@dataclass(frozen=True)
class LmsKey:
    """One tree's public key."""

    level: Level
    I: bytes
    root: bytes

    @classmethod
    def parse(cls, data: Buffer) -> "LmsKey":
        reader = _Reader(data, "public key")
        key = reader.key()
        reader.end()
        return key

    def encode(self) -> bytes:
        return u32(self.level.lms_code) + u32(self.level.ots_code) + self.I + self.root


@dataclass(frozen=True)
class LmsSignature:
    """One tree's signature. `y` holds the `p` chain values, and `path` the `h` nodes, end to end."""

    level: Level
    q: int
    C: bytes
    y: bytes
    path: bytes

    @classmethod
    def parse(cls, data: Buffer) -> "LmsSignature":
        reader = _Reader(data, "signature")
        signature = reader.signature()
        reader.end()
        return signature

    def encode(self) -> bytes:
        level = self.level
        return u32(self.q) + u32(level.ots_code) + self.C + self.y + u32(level.lms_code) + self.path


@dataclass(frozen=True)
class PublicKey:
    """An HSS public key: the number of levels and the top tree's key."""

    levels: int
    top: LmsKey

    @classmethod
    def parse(cls, data: Buffer) -> "PublicKey":
        reader = _Reader(data, "public key")
        key = cls(reader.level_count(reader.u32()), reader.key())
        reader.end()
        return key

    def encode(self) -> bytes:
        return u32(self.levels) + self.top.encode()


@dataclass(frozen=True)
class Signature:
    """An HSS signature, top first. `signatures[i]` signs `keys[i]`, and the last signs the message."""

    signatures: tuple[LmsSignature, ...]
    keys: tuple[LmsKey, ...]

    @classmethod
    def parse(cls, data: Buffer) -> "Signature":
        reader = _Reader(data, "signature")
        levels = reader.level_count(reader.u32() + 1)
        signatures, keys = [reader.signature()], []
        for _ in range(levels - 1):
            keys.append(reader.key())
            signatures.append(reader.signature())
        reader.end()
        return cls(tuple(signatures), tuple(keys))

    @property
    def number(self) -> int:
        """Its place among all the signatures that its key can make, from 0."""
        number = 0
        for each in self.signatures:
            number = number * each.level.leaves + each.q
        return number

    def encode(self) -> bytes:
        signed = [each.encode() + key.encode() for each, key in zip(self.signatures, self.keys, strict=False)]
        return encode_signature(signed, self.signatures[-1].encode())


def encode_signature(signed_keys: Sequence[bytes], last: bytes) -> bytes:
    """The HSS form. Each signed key is an LMS signature followed by the child public key that it signs."""
    return b"".join((u32(len(signed_keys)), *signed_keys, last))


def verify(
    public_key: bytes, message: Buffer | Iterable[Buffer], signature: bytes, *, kernel: Kernel | None = None
) -> None:
    """Raise InvalidSignature unless the HSS signature is valid (section 6.3).

    The message, whole or in pieces, is read last: only once everything above it has verified.
    """
    verify_parsed(PublicKey.parse(public_key), message, Signature.parse(signature), kernel)


def verify_parsed(
    public: PublicKey, message: Buffer | Iterable[Buffer], parsed: Signature, kernel: Kernel | None = None
) -> None:
    """`verify`, on what `parse` returned."""
    count = len(parsed.signatures)
    if count != public.levels:
        raise InvalidSignature(
            f"the signature has {count} level{'s' * (count > 1)} and the public key {public.levels}",
            _OTHER_KEY,
        )
    keys = (public.top, *parsed.keys)
    messages = (*(key.encode() for key in parsed.keys), message)
    for depth, (key, signed, each) in enumerate(zip(keys, messages, parsed.signatures, strict=True), 1):
        _check_parameters(key, each)
        Q = MessageHash(key.level, key.I, each.q, each.C)
        for piece in (signed,) if isinstance(signed, Buffer) else signed:
            Q.update(piece)
        if _leads_to_root(key, Q.digest(), each, kernel):
            continue
        if depth == count:
            raise _mismatch()
        raise InvalidSignature(
            f"the signature is from another key, or damaged: level {depth} of {count} does not verify",
            _OTHER_KEY,
        )


def verify_digest(key: LmsKey, Q: bytes, signature: bytes, *, kernel: Kernel | None = None) -> None:
    """Raise InvalidSignature unless the bare LMS signature is valid for Q.

    The caller vouches that Q is the `MessageHash` made with this signature's own `q` and `C`.
    """
    parsed = LmsSignature.parse(signature)
    _check_parameters(key, parsed)
    if len(Q) != key.level.n or not _leads_to_root(key, Q, parsed, kernel):
        raise _mismatch()


def verify_many(
    key: LmsKey, messages: Sequence[bytes], signatures: Sequence[bytes], *, kernel: Kernel | None = None
) -> None:
    """Raise InvalidSignature unless every bare LMS signature is valid for its message (section 5.4.2)."""
    if len(messages) != len(signatures):
        raise InvalidSignature(
            f"there are {len(messages)} messages and {len(signatures)} signatures",
            "give one for each message",
        )
    level = key.level
    codes = u32(level.ots_code) + u32(level.lms_code)
    y_start = 8 + level.n
    y_end = y_start + level.p * level.n
    qs, Qs, ys, paths = [], [], [], []
    for message, each in zip(messages, signatures, strict=True):
        q = int.from_bytes(each[:4], "big")
        if (
            len(each) != level.signature_size
            or each[4:8] + each[y_end : y_end + 4] != codes
            or q >= level.leaves
        ):
            _check_parameters(key, LmsSignature.parse(each))  # These two word what is wrong.
            raise _mismatch()
        qs.append(q)
        Qs.append(H(level.hash, b"".join((key.I, each[:4], D_MESG, each[8:y_start], message))))
        ys.append(each[y_start:y_end])
        paths.append(each[y_end + 4 :])
    roots = (kernel or active()).roots(level, key.I, tuple(qs), b"".join(Qs), b"".join(ys), b"".join(paths))
    if roots != key.root * len(signatures):
        raise _mismatch()


def _check_parameters(key: LmsKey, signature: LmsSignature) -> None:
    ours, theirs = key.level, signature.level
    if theirs != ours:
        raise InvalidSignature(
            f"the signature's parameters ({theirs.hash.name} {theirs}) "
            f"differ from the key's ({ours.hash.name} {ours})",
            _OTHER_KEY,
        )


def _leads_to_root(key: LmsKey, Q: bytes, signature: LmsSignature, kernel: Kernel | None) -> bool:
    root = (kernel or active()).roots(key.level, key.I, (signature.q,), Q, signature.y, signature.path)
    return root == key.root


def _mismatch() -> InvalidSignature:
    return InvalidSignature(
        "the signature does not match the message and the public key",
        "the message or the signature has changed, or another key signed it",
    )
