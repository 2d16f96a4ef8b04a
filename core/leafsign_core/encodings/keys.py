"""A public key in each form that leafsign writes or reads. Inside leafsign it is always the raw HSS key."""

import hashlib
import re

from leafsign_core.encodings import armor, der, x509
from leafsign_core.encodings.message import Source
from leafsign_core.errors import BadInput
from leafsign_core.lms.params import LEVELS, MAX_LEVELS, Level

FORMATS = ("hss", "lms", "pem", "der", "cose", "c")
TEXT_FORMATS = ("pem", "c")
C_TITLE = "/* HSS public key:"
ONE_LEVEL = (1).to_bytes(4)
_HINT = "give the file that `leafsign key export` wrote, or the key's certificate"


def fingerprint(hss_public_key: bytes) -> str:
    return hashlib.sha256(hss_public_key).hexdigest()


def level_count(hss_public_key: bytes) -> int:
    return int.from_bytes(hss_public_key[:4])


def identifier(hss_public_key: bytes) -> bytes:
    """The top tree's I."""
    return hss_public_key[12:28]


def _level_at(data: bytes, at: int) -> Level | None:
    return LEVELS.get((int.from_bytes(data[at : at + 4]), int.from_bytes(data[at + 4 : at + 8])))


def top_level(hss_public_key: bytes) -> Level:
    """The top tree's parameters. Raises BadInput unless this is exactly one raw HSS key."""
    level = _level_at(hss_public_key, 4)
    if level is None or not 1 <= level_count(hss_public_key) <= MAX_LEVELS:
        raise BadInput("it is not an LMS or HSS public key", _HINT)
    extra = len(hss_public_key) - 4 - level.public_key_size
    if extra:
        problem = f"has {extra:,} trailing bytes" if extra > 0 else f"is cut short by {-extra} bytes"
        raise BadInput(f"it {problem}", _HINT)
    return level


def require_single_tree(hss_public_key: bytes) -> None:
    if level_count(hss_public_key) != 1:
        raise BadInput(
            f"the lms format holds a single tree, and this key has {level_count(hss_public_key)} levels",
            "use the hss format, or create a key with one level; `leafsign params` lists the presets",
        )


def encode(hss_public_key: bytes, format: str, name: str) -> bytes:
    match format:
        case "hss":
            return hss_public_key
        case "lms":
            require_single_tree(hss_public_key)
            return hss_public_key[4:]
        case "der":
            return x509.key_info(hss_public_key)
        case "pem":
            return armor.pem("PUBLIC KEY", x509.key_info(hss_public_key))
        case "cose":
            from leafsign_core.encodings import cose

            return cose.key(hss_public_key)
        case "c":
            return _c_header(hss_public_key, name).encode()
    raise BadInput(f"unknown public key format {format!r}", f"choose from {', '.join(FORMATS)}")


def _c_header(key: bytes, name: str) -> str:
    # Only letters, digits and underscores of the name reach the file, so it cannot become code.
    symbol = f"leafsign_{re.sub('[^A-Za-z0-9]', '_', name)}_public_key"
    level, macro = top_level(key), symbol.upper()
    rows = (" ".join(f"0x{byte:02x}," for byte in key[at : at + 12]) for at in range(0, len(key), 12))
    lines = [
        f"{C_TITLE} L = {level_count(key)}, top tree H{level.h} W{level.w}, {level.hash.name}.",
        *([" * The bare LMS key is this without its first 4 bytes."] if level_count(key) == 1 else []),
        f" * Fingerprint: {fingerprint(key)} */",
        f"#ifndef {macro}_H",
        f"#define {macro}_H",
        "",
        f"#define {macro}_SIZE {len(key)}",
        "",
        f"static const unsigned char {symbol}[{macro}_SIZE] = {{",
        *(f"    {row}" for row in rows),
        "};",
        "",
        "#endif",
    ]
    return "\n".join(lines) + "\n"


def decode(data: bytes) -> bytes:
    """The raw HSS key in a file of any form. A certificate is only a container here: it is not checked."""
    try:
        blocks = armor.unwrap(data)
        # A C header may have other arrays beside the key.
        meant = [each for each in blocks if each[:1] == bytes([der.SEQUENCE]) or starts_like_key(each)]
        found = {read(block)[1] for block in meant or blocks}
    except BadInput as error:
        raise BadInput(f"cannot use the public key: {error}", error.hint, code=error.code) from None
    keys = list(filter(None, found))
    if not keys:
        raise BadInput("cannot use the public key: its algorithm is not LMS/HSS", _HINT)
    if len(keys) > 1:
        raise BadInput(
            f"the public key file holds {len(keys)} different keys",
            "keep only the signer's; to trust several, give each a --public-key of its own",
        )
    return keys[0]


def starts_like_key(block: Source) -> bool:
    """Whether a binary object is meant as a bare public key, though it may be damaged."""
    head = block[:12]
    if head[:1] == bytes([der.SEQUENCE]):
        return [field.tag for field in der.parse(block).fields()] == [der.SEQUENCE, der.BITS]
    # A signature's leaf number can equal a typecode, but no signature is this short.
    return len(block) < 256 and bool(_is_cbor_map(head) or _level_at(head, 0) or _level_at(head, 4))


def _is_cbor_map(data: bytes) -> bool:
    return b"\xa0" <= data[:1] <= b"\xbf"


def _is_bare(key: bytes) -> bool:
    """Whether a raw key is meant as LMS rather than HSS, though it may be damaged."""
    level = _level_at(key, 0)
    return level is not None and (len(key) == level.public_key_size or not _level_at(key, 4))


def read(block: bytes) -> tuple[str, bytes | None]:
    """One binary object's form, and its HSS key, or None for a key of another algorithm."""
    key: bytes | None
    if block[:1] == bytes([der.SEQUENCE]):
        node = der.parse(block)
        if len(node.fields()) == 3:
            document = x509.read(node)
            form, key = document.form, document.key
        else:
            form, key = "der", x509.read_key_info(node)
            if key and _is_bare(key):  # Caliptra's PEM files leave out the count of levels.
                key = ONE_LEVEL + key
    elif _is_cbor_map(block):
        from leafsign_core.encodings import cose

        form, key = "cose", cose.read_key(block)
    elif _is_bare(block):
        form, key = "lms", ONE_LEVEL + block
    else:
        form, key = "hss", block
    if key is not None:
        top_level(key)
    return form, key
