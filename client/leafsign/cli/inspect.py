"""`leafsign inspect`: say what a key, signature, certificate, CRL or share file is."""

import click

from leafsign.cli.output import json_option, say, say_json
from leafsign.verification import open_source
from leafsign_core.encodings.describe import Facts, describe
from leafsign_core.encodings.message import Source
from leafsign_core.errors import BadInput
from leafsign_core.host.options import Command
from leafsign_core.sharing import forms
from leafsign_core.sharing.rtss import HASH_NAMES


@click.command(cls=Command)
@click.argument("file")
@json_option
def inspect(file: str, as_json: bool) -> None:
    """Explain a key, signature, certificate, CRL or share file.

    It verifies nothing, and never shows a share's data.
    """
    with open_source(file) as source:
        try:
            found = _explain(source)
        except BadInput as error:
            raise BadInput(f"cannot explain {file}: {error}", error.hint) from None
    if as_json:
        say_json(found[0] if len(found) == 1 else {"kind": "bundle", "contents": found})
        return
    for position, facts in enumerate(found):
        if position:
            say()
        _show(facts, "")


def _explain(source: Source) -> list[Facts]:
    try:
        return describe(source)
    except BadInput:
        # Shares come second because their reader repairs damage, and so accepts the most.
        if len(source) > forms.MAX_FILE or not forms.looks_like_share(source[:]):
            raise
    share, form, damaged = forms.examine(source[:])
    return [
        {
            "kind": "share",
            "format": form,
            "identifier": share.identifier.hex(),
            "index": share.index,
            "threshold": share.threshold,
            "hash": HASH_NAMES[share.hash_id],
            "secret_bytes": share.secret_size,
            "damaged": damaged,
        }
    ]


def _show(facts: Facts, indent: str) -> None:
    for name, value in facts.items():
        title = f"{indent}{name.replace('_', ' ')}:"
        parts = value if isinstance(value, list) else [value]
        if parts and isinstance(parts[0], dict):
            for part in parts:
                say(title.replace("s:", ":"))
                _show(part, indent + "  ")
        else:
            words = ({True: "yes", False: "no"}[each] if isinstance(each, bool) else each for each in parts)
            say(f"{title:<18}{', '.join(str(each) for each in words if each is not None) or 'none'}")
