"""`leafsign params`: what a choice of parameters costs and allows."""

import os
import time
from typing import Any

import click

from leafsign.cli.output import json_option, say, say_json, say_table
from leafsign_core.errors import BadInput
from leafsign_core.host.options import Command
from leafsign_core.lms.kernel import active
from leafsign_core.lms.nodes import Builder
from leafsign_core.lms.params import DEFAULT_PARAMS, HASHES, Level, Params
from leafsign_core.presets import PRESETS, Preset

_SAMPLE_SECONDS = 0.1


@click.command(cls=Command)
@click.argument("spec", required=False)
@click.option(
    "--hash", "hash_name", type=click.Choice(list(HASHES), case_sensitive=False), help="[default: sha256]"
)
@json_option
def params(spec: str | None, hash_name: str | None, as_json: bool) -> None:
    """Show sizes, capacity and build time for SPEC: levels such as 15/8,10/8, or a preset's name.

    With no SPEC, compare the default key and the presets.
    """
    if spec is None and hash_name is None:
        default = Preset(DEFAULT_PARAMS, "sha256", "hss", "the key that `leafsign init` makes")
        rows = [_facts(name, each) for name, each in {"default": default, **PRESETS}.items()]
        say_json(rows) if as_json else _compare(rows)
    else:
        facts = _facts(*_choose(spec or "default", hash_name))
        say_json(facts) if as_json else _show(facts)


def _choose(spec: str, hash_name: str | None) -> tuple[str | None, Preset]:
    name = spec.strip().lower()
    if preset := PRESETS.get(name):
        if hash_name not in (None, preset.hash):
            raise BadInput(f"the {name} preset fixes the hash as {preset.hash}", "leave out --hash")
        return name, preset
    if name != "default" and "/" not in name:
        raise BadInput(
            f"{spec!r} is neither a preset nor a list of levels",
            f"choose from {', '.join(PRESETS)}, or write levels like {DEFAULT_PARAMS}",
        )
    return None, Preset(DEFAULT_PARAMS if name == "default" else spec, hash_name or "sha256", "hss", "")


def _facts(name: str | None, preset: Preset) -> dict[str, Any]:
    key = Params.parse(preset.params, preset.hash)
    prefix = 4 if preset.format == "lms" else 0  # The bare forms lack the count of levels.
    seconds = {level: _build_seconds(level) for level in set(key.levels)}
    return {
        "name": name,
        "purpose": preset.purpose or None,
        "params": str(key),
        "hash": preset.hash,
        "format": preset.format,
        "public_key_size": 4 + key.top.public_key_size - prefix,
        "signature_size": key.signature_size - prefix,
        "capacity": key.capacity,
        "unlocks": key.top.leaves // key.default_lease,
        "signatures_per_unlock": key.default_lease * key.per_leaf,
        "build_seconds": seconds[key.top],
        "lower_trees_seconds": sum(seconds[level] for level in key.levels[1:]),
        "kernel": active().name,
    }


def _build_seconds(level: Level) -> float:
    """Time a sample of a throwaway tree's leaves, on the cores that a real build would use."""
    builder = Builder(active(), level, os.urandom(16), os.urandom(level.n))
    count = 16
    while True:
        start = time.perf_counter()
        builder.layer(0, count, 0)
        elapsed = time.perf_counter() - start
        if elapsed >= _SAMPLE_SECONDS or count == level.leaves:
            return elapsed * level.leaves / count
        count *= 2


def _duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("hours", 3600), ("minutes", 60), ("seconds", 1)):
        if seconds >= 1.5 * size:
            return f"{seconds / size:.0f} {unit}"
    return "under 2 seconds"


def _compare(rows: list[dict[str, Any]]) -> None:
    say_table(
        ["NAME", "PARAMS", "HASH", "FORMAT", "KEY", "SIGNATURE", "CAPACITY", "UNLOCKS", "BUILD"],
        (
            [
                *(row[name] for name in ("name", "params", "hash", "format")),
                *(f"{row[name]:,} B" for name in ("public_key_size", "signature_size")),
                f"{row['capacity']:,}",
                f"{row['unlocks']:,} x {row['signatures_per_unlock']:,}",
                _duration(row["build_seconds"]),
            ]
            for row in rows
        ),
    )


def _show(facts: dict[str, Any]) -> None:
    if facts["name"]:
        say(f"preset:      {facts['name']}, for {facts['purpose']}")
    say(f"parameters:  {facts['params']} with {facts['hash']}")
    say(f"public key:  {facts['public_key_size']} bytes as {facts['format']}")
    say(f"signature:   {facts['signature_size']:,} bytes as {facts['format']}")
    say(f"capacity:    {facts['capacity']:,} signatures")
    say(
        f"unlocks:     {facts['unlocks']:,} by default, of {facts['signatures_per_unlock']:,} signatures each"
    )
    say(f"build:       {_duration(facts['build_seconds'])}, estimated on this machine ({facts['kernel']})")
    if facts["lower_trees_seconds"]:
        say(f"lower trees: {_duration(facts['lower_trees_seconds'])} at each unlock")
