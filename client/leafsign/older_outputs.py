"""What a result may replace: an older result of the same kind, and nothing that could not be made again.

Each `objection_to_*` is an `outputs.Objection`. The file exists and is not empty.
"""

import contextlib
import re
from collections.abc import Callable

from leafsign.files import open_input, read_file
from leafsign.verification import open_source
from leafsign_core.encodings import armor, der, keys, signatures, x509
from leafsign_core.encodings.message import SMALL, Signed
from leafsign_core.errors import LeafsignError
from leafsign_core.text import decode_text

_NAMED = {
    rb"\Aleafsign flash ": "a token's flash",
    rb"\Aleafsign (keyring|identity|nodes|summary|ticket) ": "one of leafsign's own files",
    rb'\A\{"v":[0-9]+,"log":': "an audit log",
    rb'"leafsign-draw"|leafsign-draw-secret |(?<!`)[0-9]{2}-[\w+/]{43}=': "a draw's record or secret",
    rb"PRIVATE KEY": "a private key",
    rb"\A(ssh-|ecdsa-|sk-|untrusted comment:|-----BEGIN (PGP|SSH))": "another program's key or signature",
}
_REPORT = b"leafsign draw verify RECORD --digest DIGEST"
_ML_DSA_44 = der.sequence(der.oid("2.16.840.1.101.3.4.3.17"))


def older_signature(path: str) -> Signed | None:
    with contextlib.suppress(LeafsignError), open_source(path) as source:
        signed = signatures.read(source)
        if signed.form in ("hss", "lms", "cms", "cose") and b"PRIVATE KEY--" not in source[:4096]:
            return signed
    return None


def older_key(path: str) -> bytes | None:
    """The raw HSS key, if the file holds that alone."""
    with contextlib.suppress(LeafsignError):
        data = _plain(path)
        (form, key), *others = map(keys.read, armor.unwrap(read_file(path)))
        is_others_source = b"{" in data and data.isascii() and not data.startswith(keys.C_TITLE.encode())
        if not (others or is_others_source or b"PRIVATE" in data) and form in keys.FORMATS:
            return key
    return None


def older_document(path: str, form: str) -> bytes | None:
    """The key of a request, or of a certificate that this same key issued. One from an authority is kept."""
    with contextlib.suppress(LeafsignError):
        block, *others = armor.unwrap(read_file(path))
        document = x509.read(der.parse(block))
        if document.form == form and document.key and not others and b"PRIVATE" not in _plain(path):
            signed = signatures.read_binary(block)
            assert signed.attached
            signatures.verify(document.key, signed.attached, signed)
            return document.key
    return None


def older_audit_key(path: str) -> bytes | None:
    with contextlib.suppress(LeafsignError, ValueError):
        (block,) = armor.unwrap(read_file(path))
        algorithm, bits = der.parse(block).fields(2, 2)
        if algorithm.raw() == _ML_DSA_44 and b"PRIVATE" not in _plain(path):
            return bits.bits()
    return None


def objection_to_signature(path: str) -> str | None:
    return _objection(path, older_signature, "an LMS or HSS signature", (".sig", ".p7s"))


def objection_to_key(path: str) -> str | None:
    return _objection(path, older_key, "an LMS or HSS public key", (".pub",))


def objection_to_document(form: str, path: str) -> str | None:
    what = "a self-signed HSS certificate" if form == "certificate" else "an HSS certificate request"
    return _objection(path, lambda path: older_document(path, form), what)


def objection_to_audit_key(path: str) -> str | None:
    return _objection(path, older_audit_key, "an audit key")


def objection_to_report(path: str) -> str | None:
    def is_report(path: str) -> bool:
        with contextlib.suppress(LeafsignError):
            return _REPORT.decode() in decode_text(read_file(path, 256 << 20), path) and not _named(path)
        return False

    return _objection(path, is_report, "a draw's report")


def _objection(
    path: str, is_older: Callable[[str], object], what: str, suffixes: tuple[str, ...] = ()
) -> str | None:
    """A name such as `.sig` vouches for a small file that is nothing else: a signature that was cut short, say."""
    if is_older(path):
        return None
    try:
        other = _named(path) or _described(path)
    except LeafsignError as error:
        return f"it may be worth keeping ({error})"
    if other:
        return f"it is {other}, not {what}"
    return None if path.lower().endswith(suffixes) and len(_head(path)) < SMALL else f"it is not {what}"


def _named(path: str) -> str | None:
    data = _plain(path)
    return next((name for pattern, name in _NAMED.items() if re.search(pattern, data)), None)


def _described(path: str) -> str | None:
    from leafsign_core.encodings.describe import describe
    from leafsign_core.sharing import forms

    data = _head(path)
    with contextlib.suppress(LeafsignError):
        found = describe(data)
        return "a bundle" if len(found) > 1 else f"a {found[0]['kind'].replace('crl', 'CRL')}"
    if b"-----BEGIN CERTIFICATE" in data:
        return "a certificate"
    with contextlib.suppress(LeafsignError):
        if der.parse(armor.unwrap(data)[0]).fields():
            return "a key or signature of another algorithm"
    return "a share" if forms.looks_like_share(data) else None


def _head(path: str) -> bytes:
    with open_input(path) as stream:
        return stream.read(SMALL)


def _plain(path: str) -> bytes:
    """In which ASCII is found in UTF-16 too."""
    return _head(path).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
