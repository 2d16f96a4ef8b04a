"""Frozen dataclasses to and from CBOR, with every field's type checked on the way in.

A record is a map from field name to value, so the names of stored and transmitted records are a format. Between
processes of one release it is a list of the values, which is quicker: see `encode_listed` and `listed`.
"""

import dataclasses
import functools
import operator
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


def optional(default: T) -> T:
    """A field that is left out while it has this value, so that the record is then as earlier releases know it."""
    return dataclasses.field(default=default, metadata={"optional": True})


def encode(record: object) -> bytes:
    return cbor2.dumps(record, canonical=True, default=_encode_record)


def encode_listed(record: object) -> bytes:
    return cbor2.dumps(record, default=_encode_values)


def listed(kind: type[T]) -> Callable[[object], T]:
    """What `build` is to `encode`, the function that this returns is to `encode_listed`."""
    return typing.cast(Callable[[object], T], _reader(typing.cast(Any, kind), False))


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
    return typing.cast(T, _reader(typing.cast(Any, kind), True)(plain))


def ensure(condition: object, what: str) -> None:
    """For a record's own checks of its fields."""
    if not condition:
        raise BadInput(f"invalid {what}")


@functools.cache
def _field_names(kind: Any) -> tuple[str, ...]:
    return tuple(field.name for field in dataclasses.fields(kind))


@functools.cache
def _defaults(kind: Any) -> dict[str, object]:
    return {field.name: field.default for field in dataclasses.fields(kind) if "optional" in field.metadata}


def _encode_record(encoder: cbor2.CBOREncoder, record: Any) -> None:
    kind: Any = type(record)
    values = {name: getattr(record, name) for name in _field_names(kind)}
    for name, default in _defaults(kind).items():
        if values[name] == default:
            del values[name]
    encoder.encode(values)


def _encode_values(encoder: cbor2.CBOREncoder, record: Any) -> None:
    kind: Any = type(record)
    encoder.encode([getattr(record, name) for name in _field_names(kind)])


@functools.cache
def _reader(kind: Any, named: bool) -> Callable[[Any], object]:
    if isinstance(kind, types.UnionType):  # Only `X | None` is used.
        present = _reader(typing.get_args(kind)[0], named)
        return lambda value: None if value is None else present(value)
    if typing.get_origin(kind) is tuple:
        item, items = _reader(typing.get_args(kind)[0], named), _exactly(list)
        return lambda value: tuple(map(item, items(value)))
    if dataclasses.is_dataclass(kind):
        return _record_reader(kind, named)
    return _exactly(kind)


def _record_reader(kind: Any, named: bool) -> Callable[[Any], object]:
    fields = {field.name: _reader(typing.cast(Any, field.type), named) for field in dataclasses.fields(kind)}
    mapping, wrong = _exactly(dict), f"invalid {kind.__name__}: its fields are {', '.join(fields)}"

    def read_named(value: Any) -> object:
        if mapping(value).keys() | _defaults(kind).keys() != fields.keys():
            raise BadInput(wrong)
        return kind(**{name: field(value[name]) for name, field in fields.items() if name in value})

    def read_listed(value: Any) -> object:
        if type(value) is not list or len(value) != len(fields):
            raise BadInput(wrong)
        return kind(*map(operator.call, fields.values(), value))

    return read_named if named else read_listed


def _exactly(kind: Any) -> Callable[[Any], Any]:
    def read(value: Any) -> Any:
        if type(value) is not kind or (kind is int and not 0 <= value < 1 << 256):
            raise BadInput(f"invalid {kind.__name__} field")
        return value

    return read
