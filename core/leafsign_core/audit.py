"""The audit log's lines: JSON objects, each with its own hash and that of the one before."""

import hashlib
import json
import re
from binascii import b2a_base64
from typing import Any

from leafsign_core.errors import BadInput, InvalidSignature

VERSION = 1
FIRST_PREV = "0" * 64
MAX_LINE = 1 << 20
# At most this many signatures follow a checkpoint before the next.
CHECKPOINT_EVERY = 1000
FILE_NAME = re.compile(r"audit-([0-9]{6,})\.jsonl")
EVENTS = (
    *("signature", "refusal", "replay", "unlogged", "ceremony", "terms", "token", "mark", "lease", "key"),
    *("rollback", "notice", "start", "lock", "reload", "repair", "checkpoint"),
    *("failover", "witness", "witness-rule"),
)
# The records that hold a signature which a caller was given.
SIGNED = ("signature", "failover")
_SUFFIX = len(',"hash":""}') + 64
_to_json = json.JSONEncoder(separators=(",", ":")).encode

Record = dict[str, Any]


def file_name(number: int) -> str:
    return f"audit-{number:06}.jsonl"


def members(fields: Record) -> str:
    """A JSON object without its braces."""
    return _to_json(fields)[1:-1]


def seal(members: str, signature: bytes = b"") -> tuple[bytes, str]:
    """A record's line, all ASCII, and its hash: SHA-256 of everything before `,"hash":`."""
    if signature:  # Most of the line, and base64 needs no escaping.
        body = b'{%b,"signature":"%b"' % (members.encode(), b2a_base64(signature, newline=False))
    else:
        body = b"{%b" % members.encode()
    digest = hashlib.sha256(body).hexdigest()
    return b'%b,"hash":"%b"}\n' % (body, digest.encode()), digest


def decode(line: bytes) -> Record:
    """One record, checked against its own hash."""
    line = line.rstrip(b"\r\n")
    digest = hashlib.sha256(line[:-_SUFFIX]).hexdigest()
    if line[-_SUFFIX:] != b',"hash":"%b"}' % digest.encode():
        raise InvalidSignature("the record does not match its hash")
    try:
        record: Record = json.loads(line)
    except (ValueError, RecursionError):
        raise InvalidSignature("the record is not JSON") from None
    if record.get("v") != VERSION:
        raise BadInput("the record has a format version that this release does not know", "upgrade leafsign")
    header = {"log": str, "seq": int, "time": str, "event": str, "prev": str}
    if any(type(record.get(name)) is not kind for name, kind in header.items()):
        raise InvalidSignature("the record lacks one of " + ", ".join(header))
    return record


def line_end(digest: str) -> bytes:
    """The last bytes of the record with this hash."""
    return b'"%b"}\n' % digest.encode()


def checkpoint_message(prev: str) -> bytes:
    """What a checkpoint signs: the hash of the record before it, and so the whole log up to there."""
    return b"leafsign checkpoint 1 " + prev.encode()
