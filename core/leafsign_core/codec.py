"""Frozen dataclasses to and from CBOR, with every field's type checked on the way in.

A record is a map from field name to value, so the names of stored and transmitted records are a format.
"""

import dataclasses
import functools
import types
import typing
from collections.abc import Callable
from typing import Any, TypeVar

import cbor2

from leafsign_core.errors import BadInput

T = TypeVar("T")


def _refuse(*arguments: object) -> None:
    raise ValueError


# With the tags that refer back to an earlier value, a few bytes could stand for any amount of work.
_REFERENCES = dict.fromkeys((25, 28, 29, 256), _refuse)


def encode(record: object) -> bytes:
    return cbor2.dumps(record, canonical=True, default=_encode_record)


def decode(kind: type[T], data: bytes) -> T:
    return build(kind, load(data))


def load(data: bytes) -> object:
    try:
        return cbor2.loads(
            data,
            max_depth=16,
            allow_indefinite=False,
            allow_duplicate_keys=False,
            semantic_decoders=_REFERENCES,
        )
    except (cbor2.CBORError, ValueError, OverflowError):
        raise BadInput("malformed CBOR") from None


def build(kind: type[T], plain: object) -> T:
    """A record from parsed CBOR or JSON. Errors name a type or field, never a value: it may be secret."""
    return typing.cast(T, _reader(typing.cast(Any, kind))(plain))


def ensure(condition: object, what: str) -> None:
    """For a record's own checks of its fields."""
    if not condition:
        raise BadInput(f"invalid {what}")


@functools.cache
def _field_names(kind: Any) -> tuple[str, ...]:
    return tuple(field.name for field in dataclasses.fields(kind))


def _encode_record(encoder: cbor2.CBOREncoder, record: Any) -> None:
    kind: Any = type(record)
    encoder.encode({name: getattr(record, name) for name in _field_names(kind)})


@functools.cache
def _reader(kind: Any) -> Callable[[Any], object]:
    if isinstance(kind, types.UnionType):  # Only `X | None` is used.
        present = _reader(typing.get_args(kind)[0])
        return lambda value: None if value is None else present(value)
    if typing.get_origin(kind) is tuple:
        item = _reader(typing.get_args(kind)[0])
        return lambda value: tuple(map(item, _exactly(list, value)))
    if dataclasses.is_dataclass(kind):
        return _record_reader(kind)
    return functools.partial(_exactly, kind)


def _record_reader(kind: Any) -> Callable[[Any], object]:
    fields = {field.name: _reader(typing.cast(Any, field.type)) for field in dataclasses.fields(kind)}

    def read(value: Any) -> object:
        if _exactly(dict, value).keys() != fields.keys():
            raise BadInput(f"invalid {kind.__name__}: its fields are {', '.join(fields)}")
        return kind(**{name: field(value[name]) for name, field in fields.items()})

    return read


def _exactly(kind: Any, value: Any) -> Any:
    if type(value) is not kind or (kind is int and not 0 <= value < 1 << 256):
        raise BadInput(f"invalid {kind.__name__} field")
    return value
