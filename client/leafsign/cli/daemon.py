"""A command's way to the daemon: which socket, and how long to wait for it."""

import os
from collections.abc import Callable
from typing import Any, TypeVar

import click

from leafsign import wire
from leafsign.addresses import signing_wire
from leafsign_core.errors import DaemonError, LeafsignError

F = TypeVar("F", bound=Callable[..., Any])
_TIMEOUT = "leafsign.timeout"


class Seconds(click.FloatRange):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if (number := super().convert(value, param, ctx)) != number:
            self.fail(f"{value!r} is not a number of seconds", param, ctx)
        return min(number, 1e9)


def timeout_option(default: float | None = None) -> Callable[[F], F]:
    def remember(ctx: click.Context, param: click.Parameter, value: float | None) -> None:
        ctx.meta[_TIMEOUT] = value

    return click.option(
        "--timeout",
        type=Seconds(0, min_open=True),
        default=default,
        show_default=default is not None,
        metavar="SECONDS",
        expose_value=False,
        callback=remember,
        help="Give up if one request to the daemon takes longer.",
    )


def admin() -> wire.Wire:
    return _wire(wire.ADMIN)


def signing() -> wire.Wire:
    return _wire(wire.SIGNING)


def any_socket() -> tuple[wire.Wire, dict[str, Any]]:
    """Whichever socket this user can open, and the daemon's status. Holders and builders each have one."""
    named = [which for which in (wire.ADMIN, wire.SIGNING) if os.environ.get(which[0])]
    errors = []
    for each in map(_wire, named or (wire.ADMIN, wire.SIGNING)):
        try:
            report = each.json("GET", "/v1/status")
        except LeafsignError as error:
            if error.code == "timeout":  # The other socket leads to the same daemon.
                raise
            errors.append(error)
            continue
        if not (isinstance(report, dict) and {"state", "keyring", "keys"} <= report.keys()):
            raise DaemonError(f"the reply from {each.path} is not leafsignd's", wire.WRONG_SOCKET)
        return each, report
    raise errors[-1]


def _wire(which: tuple[str, str]) -> wire.Wire:
    reach = wire.admin if which == wire.ADMIN else signing_wire
    return reach(wire.socket_path(which), click.get_current_context().meta.get(_TIMEOUT))
