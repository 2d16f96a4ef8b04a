"""The configuration file: policy and limits in TOML. Anything not understood is an error with its line."""

import dataclasses
import difflib
import grp
import ipaddress
import pwd
import re
import tomllib
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import urlsplit

from leafsign_core.errors import BadInput, OverLimit
from leafsign_core.host.remedies import remedy
from leafsign_core.keyring import check_key_name
from leafsign_core.text import decode_text
from leafsignd import toml_text
from leafsignd.policy import KeyPolicy, Policy, check_client_name

Path = tuple[str, ...]
_Readers = dict[str, Callable[[Path, object], object]]
MAX_BYTES = 1 << 20
_ENDPOINTS_HINT = 'write endpoints = ["https://etcd1:2379", "https://etcd2:2379", "https://etcd3:2379"]'
_TOP_SETTINGS = ("version", "lock_after_idle_seconds", "require_anchored_tokens", "proxies")


@dataclass(frozen=True)
class Limits:
    max_message_bytes: int = 4 << 30
    max_spool_bytes: int = 8 << 30
    max_uploads: int = 96
    max_header_bytes: int = 2048
    max_headers: int = 24
    max_connections: int = 1024
    max_connections_per_user: int = 768
    idle_seconds: int = 60
    min_upload_bytes_per_second: int = 16 << 10
    ceremony_seconds: int = 1800
    audit_file_bytes: int = 64 << 20
    min_message_bytes: int = 0


@dataclass(frozen=True)
class WitnessSettings:
    """How to reach etcd. `ca`, `certificate` and `key` are paths."""

    endpoints: tuple[str, ...]
    ca: str | None = None
    certificate: str | None = None
    key: str | None = None
    timeout_seconds: int = 2
    max_answer_bytes: int = 32 << 20
    compact: bool = True


@dataclass(frozen=True)
class Config:
    lock_after_idle_seconds: int | None = None
    limits: Limits = field(default_factory=Limits)
    policy: Policy = field(default_factory=Policy)
    require_anchored_tokens: bool = False
    witness: WitnessSettings | None = None


@dataclass(frozen=True)
class ConfigFile:
    """The file as it was read. It is read again only for a reload: it may be a pipe, or have been refused since."""

    path: str | None
    data: bytes = b""

    @classmethod
    def read(cls, path: str | None) -> "ConfigFile":
        if path is None:
            return cls(None)
        try:
            with open(path, "rb") as file:
                data = file.read(MAX_BYTES + 1)
        except OSError as error:
            raise BadInput(f"cannot read {path}: {error.strerror}", remedy(error, path)) from None
        if len(data) > MAX_BYTES:
            raise OverLimit(
                f"{path} is larger than {MAX_BYTES:,} bytes", "check --config, or shorten the file"
            )
        return cls(path, data)

    def config(self) -> Config:
        return parse(self.data, self.path) if self.path else Config()


def parse(data: bytes, name: str) -> Config:
    return _Reader(decode_text(data, name), name).config()


class _Reader:
    def __init__(self, text: str, name: str) -> None:
        self._text, self._name = text, name

    def config(self) -> Config:
        toml_text.statements(self._text, self._name)
        try:
            document = tomllib.loads(self._text)
        except (ValueError, RecursionError) as error:
            raise BadInput(f"{self._name}: {error}", "correct the TOML") from None
        top = self._table((), document, (*_TOP_SETTINGS, "limits", "keys", "witness"))
        if top.get("version", 1) != 1:
            raise self._error(("version",), "this release reads version 1 only", "upgrade leafsign")
        limits = self._table(("limits",), top.get("limits", {}), _names(Limits))
        keys = self._table(("keys",), top.get("keys", {}), None)
        idle = top.get("lock_after_idle_seconds")
        return Config(
            None if idle is None else self._number(("lock_after_idle_seconds",), idle),
            Limits(**{name: self._number(("limits", name), value) for name, value in limits.items()}),
            Policy(
                {name: self._key(("keys", name), table) for name, table in keys.items()},
                self._ids(("proxies",), top.get("proxies", [])),
            ),
            self._switch(("require_anchored_tokens",), top.get("require_anchored_tokens", False)),
            self._witness(("witness",), top["witness"]) if "witness" in top else None,
        )

    def _key(self, path: Path, table: object) -> KeyPolicy:
        try:
            if path[-1] != "*":
                check_key_name(path[-1])
        except BadInput as error:
            raise self._error(path, str(error), error.hint) from None
        readers: _Readers = {"users": self._ids, "groups": self._ids, "clients": self._clients}
        return KeyPolicy(**self._settings(path, table, KeyPolicy, readers))

    def _witness(self, path: Path, table: object) -> WitnessSettings:
        readers: _Readers = {"endpoints": self._endpoints, "compact": self._switch}
        readers |= dict.fromkeys(("ca", "certificate", "key"), self._file)
        settings = self._settings(path, table, WitnessSettings, readers)
        if "endpoints" not in settings:
            raise self._error(path, "the witness has no endpoints", _ENDPOINTS_HINT)
        if "key" in settings and "certificate" not in settings:
            raise self._error((*path, "key"), "this key has no certificate", "add `certificate`")
        return WitnessSettings(**settings)

    def _settings(self, path: Path, table: object, kind: type, readers: _Readers) -> dict[str, Any]:
        """Those with no reader are numbers."""
        return {
            name: readers.get(name, self._number)((*path, name), value)
            for name, value in self._table(path, table, _names(kind)).items()
        }

    def _table(self, path: Path, value: object, known: Collection[str] | None) -> dict[str, Any]:
        if not isinstance(value, dict):
            header = "keys.NAME" if path[0] == "keys" else path[0]
            raise self._error(path, f"{path[-1]} must be a table", f"write its settings under [{header}]")
        for name in value:
            if known is not None and name not in known:
                close = difflib.get_close_matches(name[:60].lower(), known, 1)
                hint = f"did you mean {close[0]}?" if close else f"the settings here are {', '.join(known)}"
                if name in _TOP_SETTINGS:
                    hint = "move it to the top of the file, above the first [table]"
                raise self._error((*path, name), f"unknown setting {name[:60]!r}", hint)
        return value

    def _number(self, path: Path, value: object) -> int:
        most = 365 * 86400 if path[-1].endswith("_seconds") else 1 << 50
        least = 0 if path[-1] == "min_message_bytes" else 1
        if type(value) is not int or not least <= value <= most:
            problem = f"{path[-1]} must be a whole number from {least} to {most}"
            raise self._error(path, problem, "write it with no quotes or unit")
        return value

    def _switch(self, path: Path, value: object) -> bool:
        if not isinstance(value, bool):
            raise self._error(path, f"{path[-1]} must be true or false", "write it with no quotes")
        return value

    def _ids(self, path: Path, value: object) -> frozenset[int]:
        if not isinstance(value, list) or any(type(each) not in (str, int) for each in value):
            raise self._error(path, f"{path[-1]} must be a list", 'write names or ids, as in ["build", 1001]')
        ids, kind = set(), "group" if path[-1] == "groups" else "user"
        for each in dict.fromkeys(value):
            try:
                look_up = pwd.getpwnam if kind == "user" else grp.getgrnam
                ids.add(each if isinstance(each, int) else int(look_up(each)[2]))
            except (KeyError, ValueError):
                problem = f"there is no {kind} {each!r}"
                raise self._error(
                    path, problem, "create it first, or give its number without quotes"
                ) from None
        return frozenset(ids)

    def _texts(self, path: Path, value: object, hint: str) -> list[str]:
        if not isinstance(value, list) or any(type(each) is not str for each in value):
            raise self._error(path, f"{path[-1]} must be a list of quoted texts", hint)
        return value

    def _clients(self, path: Path, value: object) -> frozenset[str]:
        names = self._texts(path, value, 'write common names, as in ["release-pipeline"]')
        try:
            for name in names:
                check_client_name(name)
        except BadInput as error:
            raise self._error(path, str(error), error.hint) from None
        return frozenset(names)

    def _endpoints(self, path: Path, value: object) -> tuple[str, ...]:
        try:
            found = tuple(dict.fromkeys(map(_endpoint, self._texts(path, value, _ENDPOINTS_HINT))))
        except ValueError as error:
            raise self._error(path, str(error), _ENDPOINTS_HINT) from None
        if not found:
            raise self._error(path, "the witness has no endpoints", _ENDPOINTS_HINT)
        return found

    def _file(self, path: Path, value: object) -> str:
        if not isinstance(value, str) or not value.startswith("/") or not value.isprintable():
            raise self._error(path, f"{path[-1]} must be a file's full path", 'begin it with "/", in quotes')
        return value

    def _error(self, path: Path, problem: str, hint: str) -> BadInput:
        return BadInput(f"{self._name}, line {toml_text.line_of(self._text, path)}: {problem}", hint)


def _endpoint(text: str) -> str:
    """As scheme://host:port. No error repeats the text, which may hold a password."""
    try:
        url = urlsplit(text.strip())
        host, port = url.hostname, 2379 if url.port is None else url.port
        if not port:
            raise ValueError
    except ValueError:
        raise ValueError("an endpoint is not a valid address") from None
    if url.scheme not in ("http", "https") or not host or not re.fullmatch(r"[a-z0-9_.:-]+", host):
        raise ValueError("an endpoint must be https:// and a host")
    if "@" in url.netloc or url.path.strip("/") or url.query or url.fragment:
        raise ValueError("an endpoint has a host and a port, and nothing else")
    if url.scheme == "http" and not _is_loopback(host):
        raise ValueError(f"plain http:// is for loopback only, and {host} is not on loopback")
    return f"{url.scheme}://{f'[{host}]' if ':' in host else host}:{port}"


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _names(kind: Any) -> list[str]:
    return [each.name for each in dataclasses.fields(kind)]
