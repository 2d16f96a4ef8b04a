"""A table is a Protocol class. Its methods are the only requests, and their annotations are the wire format.

A frame is a length, then the CBOR array [number, name, value]. A request has a method's name, and a list of
arguments. Its answer has the same number, and RESULT or FAILURE for a name.
"""

import functools
import struct
import typing
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

from leafsign_core import codec
from leafsign_core.admin import Failure
from leafsign_core.errors import BadInput, DaemonError, LeafsignError
from leafsignd.logs import unexpected

T = TypeVar("T")
LENGTH = struct.Struct(">I")
RESULT, FAILURE = "=", "!"


class Gone(DaemonError):
    """The other process has ended, or broke the protocol."""


class Request(NamedTuple):
    parameters: tuple[Any, ...]
    result: Any

    def arguments(self, plain: object) -> list[Any]:
        codec.ensure(type(plain) is list and len(plain) == len(self.parameters), "number of arguments")
        return list(map(read, self.parameters, typing.cast(list[object], plain)))


@functools.cache
def requests_of(table: type) -> dict[str, Request]:
    found = {}
    for name, method in vars(table).items():
        if not name.startswith("_"):
            *parameters, result = typing.get_type_hints(method).values()
            found[name] = Request(tuple(parameters), result)
    return found


def read(kind: type[T], plain: object) -> T:
    return codec.listed(kind)(plain)


def stub(table: type, call: Callable[[str, Sequence[object]], object]) -> Any:
    """An object with the table's methods, each of which hands its name and arguments to `call`."""
    methods = {
        name: lambda self, *arguments, _name=name: call(_name, arguments) for name in requests_of(table)
    }
    return type(table.__name__, (), methods)()


def frame(number: int, name: str, value: object) -> bytes:
    body = codec.encode_listed((number, name, value))
    return LENGTH.pack(len(body)) + body


def failure_frame(number: int, error: Exception) -> bytes:
    return frame(
        number, FAILURE, Failure.of(error if isinstance(error, LeafsignError) else unexpected(error))
    )


def parse(body: bytes) -> tuple[int, str, object]:
    match codec.load(body):
        case [int(number), str(name), value] if 0 <= number < 1 << 64:
            return number, name, value
    raise BadInput("invalid frame")
