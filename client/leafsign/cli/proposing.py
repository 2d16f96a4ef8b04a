"""The options that describe a new key, or a new set of shares."""

import re
from collections.abc import Callable, Sequence

import click

from leafsign.files import read_file
from leafsign_core.errors import BadInput
from leafsign_core.lms.params import DEFAULT_PARAMS, HASHES, Params
from leafsign_core.presets import PRESETS
from leafsign_core.terms import NewKey, NewSet, NextLeaf

Command = Callable[..., None]


def key_options(command: Command) -> Command:
    for option in (
        click.option(
            "--preset", type=click.Choice(list(PRESETS), False), help="Parameters for a boot loader."
        ),
        click.option("--hash", "hash_", type=click.Choice(list(HASHES), False), help="[default: sha256]"),
        click.option("--params", help=f"Height/width of each level, top first. [default: {DEFAULT_PARAMS}]"),
    ):
        command = option(command)
    return command


def new_key(name: str, params: str | None, hash_: str | None, preset: str | None) -> NewKey:
    if preset:
        if params or hash_:
            raise BadInput(
                "a preset fixes the parameters and the hash", "leave out --params and --hash, or --preset"
            )
        return NewKey(name, PRESETS[preset].hash, PRESETS[preset].params, PRESETS[preset].format)
    parsed = Params.parse(DEFAULT_PARAMS if params is None else params, hash_ or "sha256")
    return NewKey(name, parsed.top.hash.name, str(parsed), "hss")


def set_options(*, required: bool = True) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for option in (
            click.option(
                "--holders", metavar="RECORD", help="Label the tokens from a `leafsign draw` record."
            ),
            click.option(
                "--allow-minority-quorum", "minority", is_flag=True, help="Allow M <= N/2, a weaker promise."
            ),
            click.option("--shares", type=int, required=required, metavar="N", help="Tokens in all."),
            click.option("--threshold", type=int, required=required, metavar="M", help="Tokens in a quorum."),
        ):
            command = option(command)
        return command

    return decorate


def new_set(threshold: int, shares: int, minority: bool, holders: str | None, receiving: int) -> NewSet:
    terms = NewSet(threshold, shares, minority)
    if receiving > shares:
        raise BadInput(f"{receiving} tokens for {shares} shares", "give each share one token")
    if holders is None:
        return terms
    from leafsign_core.selection.record import selected

    selection = selected(read_file(holders, 64 << 20))
    return NewSet(threshold, shares, minority, selection.names, selection.digest)


def next_leaves(texts: Sequence[str]) -> tuple[NextLeaf, ...]:
    leaves = {}
    for text in texts:
        match = re.fullmatch(r"([^=]+)=([0-9]{1,9})", text.strip())
        if not match:
            raise BadInput(
                f"cannot read --next-leaf {text!r}", "write KEY=N with digits only, as in default=4096"
            )
        if match[1] in leaves:
            raise BadInput("--next-leaf names a key twice", "give each key once")
        leaves[match[1]] = NextLeaf(match[1], int(match[2]))
    return tuple(leaves.values())
