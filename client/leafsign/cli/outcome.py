"""How a ceremony stands or ended, in words and as JSON."""

import json
from dataclasses import replace
from typing import Any

from leafsign.cli import daemon
from leafsign.cli.output import note, say_folded, say_json
from leafsign.cli.terminal import code_advice, names
from leafsign_core import wording
from leafsign_core.admin import View
from leafsign_core.errors import DaemonError
from leafsign_core.text import quoted

_NEW_BACKUP = "no earlier backup holds this key, so run `leafsign share export` again; "
DESTROY_THE_OLD_KEY = (
    "never sign with the old private key file again, and destroy every copy of it, backups included: "
    "one more signature from it would reuse a leaf"
)


def report(view: View, *, as_json: bool, with_code: bool = True) -> None:
    try:
        _report(view if with_code else replace(view, code=""), as_json)
    except (LookupError, TypeError, ValueError, AttributeError):
        raise _senseless() from None


def _senseless() -> DaemonError:
    return DaemonError("the daemon's account of the ceremony makes no sense", "check which socket this is")


def _report(view: View, as_json: bool) -> None:
    facts = as_dict(view)
    if view.state == "done" and "keys" in facts["result"]:
        keys = daemon.admin().json("GET", "/v1/status")["keys"]
        facts["result"]["fingerprints"] = {
            key["name"]: key["fingerprint"] for key in keys if key["name"] in facts["result"]["keys"]
        }
    has_code = view.state == "open" and view.code and view.yours and view.terms.needs_code
    if as_json:
        say_json({**facts, "code": view.code if has_code else None})
        if view.state == "done" and view.terms.purpose == "key import":
            note(DESTROY_THE_OLD_KEY)
        return
    for line in waiting_for(view) if view.state == "open" else _result(view, facts["result"]):
        say_folded(line)
    if has_code:
        note(code_advice(view))


def as_dict(view: View) -> dict[str, Any]:
    terms = view.terms
    try:
        result = json.loads(view.result)
    except (ValueError, RecursionError):
        raise _senseless() from None
    return {
        "id": view.id,
        "purpose": terms.purpose,
        "terms": wording.in_one_line(terms),
        "signer": terms.signer.hex(),
        "recipients": [
            {"share": e.index, "identity": e.identity.hex(), "label": e.label} for e in view.named
        ],
        "state": view.state,
        "step": view.step,
        "step_number": view.step_number,
        "steps": view.steps,
        "missing": view.missing,
        "joined": [each.label for each in view.joined],
        "again": [each.label for each in view.again],
        "notices": list(view.notices),
        "deadline": view.deadline,
        "result": result,
    }


def waiting_for(view: View) -> list[str]:
    terms, count = view.terms, view.missing
    if view.awaits_opener:
        return [
            f"user {quoted(terms.opener)} must approve the list of tokens: run `leafsign join` as that user"
        ]
    command = "share export --each --out DIR" if terms.purpose == "export" and not terms.ticket else "join"
    lines = [
        f"{count} more token{'s are' if count > 1 else ' is'} needed {view.step}: run `leafsign {command}`"
    ]
    return [*lines, f"wanted again: {names(view.again)}"] if view.again else lines


def _result(view: View, result: dict[str, Any]) -> list[str]:
    terms = view.terms
    robustness = [wording.robustness(terms.new_set.threshold, terms.new_set.shares)] if terms.new_set else []
    match terms.purpose:
        case "unlock":
            return [
                *([f"adopted witness {terms.cluster.hex()}"] if terms.adopts else []),
                *(f'unlocked key "{e["key"]}" for {e["signatures"]:,} signatures' for e in result["leases"]),
            ]
        case "reshare":
            return [f"reshared to {names(result['holders'])}", *robustness, *_after_reshare(result)]
        case "export":
            return ["the backup is ready: its opener collects it by repeating `leafsign share export`"]
        case "key import":
            ((name, fingerprint),) = result["fingerprints"].items()
            said = f'key "{name}" keeps its one counter' if result["again"] else f'imported key "{name}"'
            backup = "unless a backup holds this key, run `leafsign share export`; "
            return [
                f"{said}; it signs from top-tree leaf {result['first_leaf']:,}",
                f'fingerprint of "{name}": {fingerprint}',
                f"next: {backup if result['again'] else _NEW_BACKUP}to sign, run `leafsign unlock`",
                DESTROY_THE_OLD_KEY,
            ]
        case "witness drop":
            return [
                f"dropped witness {result['dropped']}"
                if result["dropped"]
                else "this signer and these tokens remember no witness",
                "next: remove or change [witness] on every signer, since an unlock adopts the one named there",
            ]
        case "revoke":
            return [f"revoked signer {result['revoked']}; a lease that it already has stays in its hands"]
    made = {"init": "made a keyring with", "key create": "created"}.get(terms.purpose, "recovered")
    if terms.purpose == "key create" and terms.keys[0].floor:
        made = "recovered"
    lines = [f"{made} key{'s' * (len(result['keys']) > 1)} {names(result['keys'])}"]
    lines += [
        f'fingerprint of "{name}": {value or "not built yet"}'
        for name, value in result["fingerprints"].items()
    ]
    advice = {
        "init": "make a backup with `leafsign share export`; ",
        "key create": _NEW_BACKUP,
        "restore": "check each old token with `leafsign token info`, then reset it; ",
    }
    return [*lines, *robustness, f"next: {advice.get(terms.purpose, '')}to sign, run `leafsign unlock`"]


def _after_reshare(result: dict[str, Any]) -> list[str]:
    lines = [f"keep the tokens of {names(result['holders'])}: they hold the new shares"]
    if result["erased"]:
        lines.append(f"erased the old share of {names(result['erased'])}")
    if result["superseded"]:
        lines.append(f"still holding an old share: {names(result['superseded'])}")
    return [*lines, "reset only the tokens that `leafsign token list` shows as superseded"]
