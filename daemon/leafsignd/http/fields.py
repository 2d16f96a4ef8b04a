"""A request's header fields and parameters, read as RFC 9110 says. Nothing that is given twice is dropped."""

import re

from aiohttp import web

from leafsign_core.errors import BadInput
from leafsignd.policy import check_client_name

# RFC 9651: a string, and any parameters.
_STRING = re.compile(r'"((?:[ !#-\[\]-~]|\\["\\])*+)"(?:; *[a-z*].*)?')


def members(request: web.BaseRequest, name: str) -> list[str]:
    """Of a field that is a list, over all its lines, in lower case."""
    parts = ",".join(request.headers.getall(name, ())).lower().split(",")
    return [part.strip() for part in parts if part.strip()]


def single(name: str, values: list[str]) -> str | None:
    if len(set(values)) > 1:
        raise BadInput(f"{name} is given {len(values)} times, and takes one value", "give it once")
    return values[0] if values else None


def parameters(request: web.BaseRequest, *known: str) -> dict[str, str]:
    query = request.query
    if unknown := query.keys() - {*known}:
        raise BadInput(f"unknown parameter {min(unknown)[:40]!r}", f"this route takes {', '.join(known)}")
    return {name: single(name, query.getall(name)) or "" for name in query}


def request_id(request: web.BaseRequest) -> str | None:
    """The Idempotency-Key draft wants a quoted string, and most clients send it bare. Both give one id."""
    return single(
        "Idempotency-Key", [_unquoted(each) for each in request.headers.getall("Idempotency-Key", ())]
    )


def client(request: web.BaseRequest) -> str:
    """Whom a proxy says that it speaks for. A proxy that adds its line to a client's own gives two."""
    names = request.headers.getall("Leafsign-Client", [])
    if name := single("Leafsign-Client", [each.strip(" \t") for each in names]) or "":
        check_client_name(name)
    return name


def accepts(request: web.BaseRequest, media_type: str) -> bool:
    """Whether it is asked for by name, and not with the weight 0."""
    offers = (re.split(r"\s*;\s*", each) for each in members(request, "Accept"))
    return any(
        kind == media_type and not any(re.fullmatch(r"q=0(\.0*)?", each) for each in rest)
        for kind, *rest in offers
    )


def _unquoted(value: str) -> str:
    found = _STRING.fullmatch(value := value.strip(" \t"))
    return re.sub(r"\\(.)", r"\1", found[1]) if found else value
