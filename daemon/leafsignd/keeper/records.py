"""What the audit log says about a signature."""

import asyncio
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from json.encoder import encode_basestring_ascii as _quoted

from leafsign_core.audit import SIGNED, Record
from leafsignd.boundary.signing import Message, Order
from leafsignd.keeper.signer import Leaves

# A message with its order, and its index in the batch; outside a batch that is 0.
Entry = tuple[Order, int, Message]
_RAW = ("hss", "lms")


@dataclass(frozen=True)
class Failover:
    """A signature that came from the witness: its maker, each level's I and q, and this log's record of it."""

    signer: bytes
    path: tuple[tuple[bytes, int], ...]
    seq: int | None


@dataclass
class Piece:
    """Messages with consecutive leaves, or else one message that was signed before."""

    entries: Sequence[Entry]
    leaves: Leaves | None
    signatures: list[bytes] | asyncio.Future[list[bytes]]
    failover: Failover | None = None


def subject(order: Order, message: Message) -> dict[str, object]:
    """What must be the same for a request to be a retry."""
    return {
        "key": order.key,
        "key_id": order.key_id.hex(),
        "format": order.format,
        "sha256": message.sha256.hex(),
    }


def signs_the_same(order: Order, message: Message, record: Record) -> bool:
    """Whether the record's signature is one that this order could get. `hss` and `lms` sign the same bytes."""
    formats = _RAW if order.format in _RAW else (order.format,)
    return (
        record["event"] in SIGNED
        and (record.get("key_id"), record.get("sha256")) == (order.key_id.hex(), message.sha256.hex())
        and record.get("format") in formats
    )


def signature_fields(first: Sequence[tuple[bytes, int]], entries: Sequence[Entry]) -> Iterator[str]:
    """Each record's JSON members, from the first one's I and q at each level.

    Spelt out, as an encoder takes four times as long: every text is `_quoted`.
    """
    above = "".join([f'{{"I":"{I.hex()}","q":{q}}},' for I, q in first[:-1]])
    path = f'[{above}{{"I":"{first[-1][0].hex()}","q":'
    for q, (order, index, message) in enumerate(entries, first[-1][1]):
        caller = order.caller
        request_id = "null" if order.request_id is None else _quoted(order.request_id)
        label = "null" if order.label is None else _quoted(order.label)
        in_batch = "" if order.index is None else f'"index":{index},'
        client = f',"client":{_quoted(caller.client)}' if caller.client else ""
        file = f'"file":{_quoted(message.file)},' if message.file else ""
        yield (
            f'"caller":{{"uid":{caller.uid},"user":{_quoted(caller.name)},"pid":{caller.pid}{client}}},'
            f'"key":{_quoted(order.key)},"key_id":"{order.key_id.hex()}","format":{_quoted(order.format)},'
            f'"sha256":"{message.sha256.hex()}","size":{message.size},{file}'
            f'"request_id":{request_id},{in_batch}"label":{label},"leaves":{path}{q}}}]'
        )
