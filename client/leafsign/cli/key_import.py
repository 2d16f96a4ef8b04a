"""`key import`: take over a key that another tool made. It only reads the user's files."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from functools import partial

import click

from leafsign import old_keys
from leafsign.cli import daemon, outcome
from leafsign.cli.output import note, warn
from leafsign.cli.presenting import Presenter, token_options
from leafsign.cli.terminal import Terminal
from leafsign.files import read_file
from leafsign.old_keys import OldKey
from leafsign.verification import open_source
from leafsign_core.encodings import keys, signatures
from leafsign_core.errors import BadInput, InvalidSignature, KeyExhausted, LeafsignError, Locked
from leafsign_core.host.options import Command
from leafsign_core.keyring import Descriptor, Imported, check_key_name
from leafsign_core.lms.hss import PublicKey, Signature
from leafsign_core.lms.tree import Tree
from leafsign_core.memory import forbid_dumps
from leafsign_core.presets import PRESETS
from leafsign_core.terms import Proposal

_STOP_IT = "stop the old tool, and repeat this command"
Seen = dict[str, list[Signature]]  # By file.


class _Import(Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """`--seen` takes every word up to the next option, so that `--seen *.sig` works."""
        spread: list[str] = []
        for word in args:
            follows_a_file = spread[-2:-1] == ["--seen"] or (spread and spread[-1].startswith("--seen="))
            spread += ["--seen", word] if follows_a_file and not word.startswith("-") else [word]
        return super().parse_args(ctx, spread)


@click.command("import", cls=_Import)
@click.argument("name")
@click.option("--private-key", required=True, metavar="FILE", help="The old tool's newest key file.")
@click.option("--public-key", required=True, metavar="FILE", help="The key that the devices have.")
@click.option(
    "--next-leaf", type=click.IntRange(0), metavar="N", help="Start at this top-tree leaf, if that is later."
)
@click.option(
    "--seen", multiple=True, metavar="FILE", help="Released signatures, to start beyond. Takes several."
)
@click.option(
    "--preset", type=click.Choice(list(PRESETS), False), help="The boot loader that the key is for."
)
@token_options()
def import_key(
    presenter: Presenter,
    name: str,
    private_key: str,
    public_key: str,
    next_leaf: int | None,
    seen: tuple[str, ...],
    preset: str | None,
) -> None:
    """Take over a key of hash-sigs, wolfBoot, pyhsslms, SPSDK, Bouncy Castle or Botan, with a quorum's approval.

    Stop the old tool first. Afterwards, destroy every copy of its key file.
    """
    check_key_name(name)
    if [private_key, public_key, *seen].count("-") > 1:
        raise BadInput("only one file can come from standard input", "name the others")
    forbid_dumps()
    public = PublicKey.parse(signatures.trusted_key(read_file(public_key)))
    data = read_file(private_key)
    with _naming(private_key):
        old = old_keys.read(data, public)
    form, released = _format(old, preset), {path: _signatures_in(path) for path in seen}
    _first_leaf(old, {}, next_leaf)  # Building may take hours, so the options are checked first.
    if not (status := daemon.admin().json("GET", "/v1/status"))["keyring"]:
        raise Locked(
            status["problem"] or "there is no keyring yet", "run `leafsign init` or `leafsign recover`"
        )
    ours = keys.fingerprint(public.encode())
    if any(key["name"] == name and key["fingerprint"] not in (None, ours) for key in status["keys"]):
        raise BadInput(f'there is already a key "{name}"', "choose another name", code="key-exists")
    with contextlib.closing(Terminal(prompts=False)) as terminal:
        tree = Tree.build(old.params.top, old.I, old.seed, progress=partial(terminal.building, name))
    if tree.root != public.top.root:
        with _naming(private_key):
            raise old_keys.not_its_key(old)
    released = {path: _made_by(tree, path, found) for path, found in released.items()}
    first = _first_leaf(old, released, next_leaf)
    note(f"read a {old.tool} key; by its file, the first untouched top-tree leaf is {old.next_leaf:,}")
    _warn_if_behind(old, released, private_key)
    descriptor = Descriptor(
        name, old.params.top.hash.name, str(old.params), form, old.I, Imported(tree.root, first)
    )
    if _has_changed(private_key, data):
        raise BadInput(f"{private_key} changed while its tree was being built", _STOP_IT)
    view = presenter.open(Proposal("key import", imported=descriptor), (old.seed, tree.cache))
    if _has_changed(private_key, data):
        warn(f"{private_key} HAS CHANGED since it was read: {_STOP_IT} before any unlock")
    if view.state == "open":
        warn("do not sign with the old tool from now on: the import starts at the leaf that was just read")
    outcome.report(view, as_json=presenter.as_json)


@contextlib.contextmanager
def _naming(path: str) -> Iterator[None]:
    try:
        yield
    except BadInput as error:
        raise BadInput(f"cannot import {path}: {error}", error.hint, code=error.code) from None


def _format(old: OldKey, preset: str | None) -> str:
    if preset is None:
        return "hss"
    wanted, has = PRESETS[preset], (str(old.params), old.params.top.hash.name)
    if (wanted.params, wanted.hash) != has:
        raise BadInput(
            f"the {preset} preset is {wanted.params}, {wanted.hash}, and this key is {', '.join(has)}",
            "leave out --preset, and choose the form of each signature with `sign --format`",
        )
    return wanted.format


def _signatures_in(path: str) -> list[Signature]:
    try:
        with open_source(path) as source:
            return [signer.parsed for signer in signatures.read(source).signers]
    except InvalidSignature as error:
        raise BadInput(f"{path}: {error}", error.hint) from None


def _made_by(tree: Tree, path: str, found: Sequence[Signature]) -> list[Signature]:
    """A signature's path shows whose it is, so its message is not needed."""
    tops = ((each, each.signatures[0]) for each in found)
    ours = [each for each, top in tops if top.level == tree.level and tree.has_path(top.q, top.path)]
    if not ours:
        raise BadInput(f"{path} is a signature of another key", "give --seen only this key's signatures")
    return ours


def _first_leaf(old: OldKey, released: Seen, next_leaf: int | None) -> int:
    beyond = (each.signatures[0].q + 1 for found in released.values() for each in found)
    least, leaves = max((old.next_leaf, *beyond)), old.params.top.leaves
    if least >= leaves:
        raise KeyExhausted(
            f"the old tool has touched all {leaves:,} top-tree leaves of this key",
            "there is nothing to import",
        )
    if next_leaf is not None and not least <= next_leaf < leaves:
        raise BadInput(
            f"--next-leaf {next_leaf:,} is not between {least:,}, the first untouched top-tree leaf, "
            f"and {leaves - 1:,}, the last",
            "it can only raise the first leaf; leave it out to start at the first untouched one",
        )
    return max(least, next_leaf or 0)


def _warn_if_behind(old: OldKey, released: Seen, path: str) -> None:
    if old.doubt:
        warn(old.doubt)
    numbers = [(each.number, file) for file, found in released.items() for each in found]
    if numbers and (latest := max(numbers))[0] >= old.used:
        warn(
            f"THE KEY FILE IS BEHIND: {latest[1]} is signature {latest[0] + 1:,}, and {path} counts only {old.used:,}"
        )
        warn(
            "so this is an old copy, or its counter was not saved. If it has signed since, a leaf has signed "
            "twice. Find the newest copy, or raise --next-leaf well beyond every signature that may exist"
        )


def _has_changed(path: str, data: bytes) -> bool:
    with contextlib.suppress(LeafsignError):
        return path != "-" and os.path.isfile(path) and read_file(path) != data
    return False
