"""The forms that a share takes in a file, and telling them apart."""

import base64
import contextlib
import re
from typing import NamedTuple

from leafsign_core.errors import BadInput
from leafsign_core.sharing import paper, repetition
from leafsign_core.sharing.rtss import MAX_SHARE, Share
from leafsign_core.text import decode_text

MAX_FILE = repetition.BODY + repetition.MAX_COPIES * MAX_SHARE
_MAX_TEXT = 2 << 20  # The largest share, in UTF-32, takes under half of this.

_RUBY_START = re.compile(r"tss~v[0-9]+~")
_RUBY = re.compile(r"tss~v1~[^~]{0,16}~[0-9]{1,3}~([A-Za-z0-9_-]+)={0,2}")


class Reading(NamedTuple):
    share: Share
    form: str  # "protected", "bare", "text" or "ruby".
    damaged: bool = False  # A protected share that needed repair.


def write(share: Share, form: str) -> bytes:
    match form:
        case "protected":
            return repetition.encode(share.encode())
        case "bare":
            return share.encode()
        case "text":
            return paper.encode(share).encode()
    raise BadInput(f"{form!r} is not a form of share", "choose protected, bare or text")


def form_of(data: bytes) -> str | None:
    """The form that `data` has, or claims to have: reading it may still fail."""
    if data.startswith(repetition.MAGIC):
        return "protected"
    with contextlib.suppress(BadInput):
        Share.parse(data)
        return "bare"
    with contextlib.suppress(BadInput):
        repetition.recover(data)  # Its magic number is damaged.
        return "protected"
    if len(data) > _MAX_TEXT:
        return None
    text = _text(data)
    return "text" if paper.recognises(text) else "ruby" if _RUBY_START.search(text) else None


def looks_like_share(data: bytes) -> bool:
    return form_of(data) is not None


def read(data: bytes) -> Share:
    return examine(data).share


def examine(data: bytes) -> Reading:
    """The share in a file of any form, with that form and whether it was damaged."""
    match form_of(data):
        case "protected":
            share, size, damaged = repetition.recover(data)
            if data.find(repetition.MAGIC, size) >= 0:
                raise BadInput("the file holds several shares", "separate them with `leafsign share scan`")
            return Reading(share, "protected", damaged)
        case "text":
            return Reading(paper.decode(_text(data)), "text")
        case "ruby":
            return Reading(_read_ruby(_text(data)), "ruby")
    try:
        return Reading(Share.parse(data), "bare")
    except BadInput as error:
        raise BadInput(
            f"not a share, or a damaged one: {error}",
            "check that it is the right file; a text share starts with `leafsign v1 share`",
        ) from None


def _text(data: bytes) -> str:
    """Only ASCII counts in a share, so a note beside it may be in any code page."""
    try:
        return decode_text(data, "the share")
    except BadInput:
        return data.decode("ascii", "replace")


def _read_ruby(text: str) -> Share:
    text = "".join(re.sub(r"#.*", "", text).split())
    if text.count("tss~v") > 1:
        raise BadInput("the text holds several shares", "put each share in a file of its own")
    found = _RUBY.fullmatch(text)
    if not found or len(found[1]) % 4 == 1:
        raise BadInput(
            "the Ruby `tss` share is mistyped, or its version is not 1",
            "it reads `tss~v1~IDENTIFIER~THRESHOLD~BASE64`; compare it with the original",
        )
    return Share.parse(base64.urlsafe_b64decode(found[1] + "=="))
