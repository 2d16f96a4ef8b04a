"""A signature provider for NXP's SPSDK: `signer: type=leafsign;key=NAME`.

Only SPSDK imports this module. It pins an older `cryptography`, so nothing that runs here may need ours.
"""

import contextlib
import struct
from collections.abc import Iterator
from typing import Any

from spsdk.crypto.hash import EnumHashAlgorithm, get_hash
from spsdk.crypto.signature_provider import SignatureProvider
from spsdk.exceptions import SPSDKError
from spsdk.image.ahab.ahab_data import AHABSignHashAlgorithm, AHABTags

import leafsign
from leafsign_core.encodings import keys
from leafsign_core.errors import BadInput, LeafsignError


@contextlib.contextmanager
def _spsdk_errors() -> Iterator[None]:
    try:
        yield
    except LeafsignError as error:
        raise SPSDKError(f"leafsign: {error}" + (f"; {error.hint}" if error.hint else "")) from None


# SPSDK's own parsers need the chip's family, which a provider is not told, so these read the few fields that
# matter. Only version 2 of each structure can hold an LMS key.
_CONTAINER, _CERTIFICATE = (2, AHABTags.CONTAINER_HEADER.tag), (2, AHABTags.CERTIFICATE.tag)
_CERTIFICATE_HEADER_SIZE = 40


def _end(data: bytes, at: int) -> int:
    """Where the structure that starts at `at` ends."""
    (size,) = struct.unpack_from("<xH", data, at)
    return at + max(int(size), 4)


def _record_hash(data: bytes, at: int) -> str:
    (tag,) = struct.unpack_from("<4xB", data, at)
    return str(AHABSignHashAlgorithm.get_label(tag)).lower()


def _container_hashes(data: bytes, key: bytes, name: str) -> set[str]:
    flags, block = struct.unpack_from("<4xI4xH", data)
    certificate, array = struct.unpack_from("<4xHH", data, block)
    if not array:
        return set()
    (tables,) = struct.unpack_from("<4xB", data, block + array)
    used_srk_id, at, hashes = flags >> 4 & 3, block + array + 8, set()
    for _ in range(tables):  # Each has its own signer: four records of one size, then the selected one's key.
        records, key_at = at + 4, _end(data, at)
        at = _end(data, key_at)
        # A certificate may name another key to sign with. It follows the signature, so it is not in `data`.
        if certificate or data[key_at + 8 : at] == key:
            hashes.add(_record_hash(data, records + used_srk_id * (key_at - records) // 4))
    if not hashes:
        raise BadInput(
            f'key "{name}" is not entry {used_srk_id} of the SRK table',
            "make the signer's key, used_srk_id and srk_array agree",
        )
    return hashes


def _certificate_hashes(data: bytes) -> set[str]:
    """A certificate is valid only if each of its keys has the hash of the SRK table that signs it."""
    at, hashes = _CERTIFICATE_HEADER_SIZE, set()
    while at < len(data):  # A record, then its key.
        hashes.add(_record_hash(data, at))
        at = _end(data, _end(data, at))
    return hashes


def _srk_hashes(data: bytes, key: bytes, name: str) -> set[str]:
    """The hashes with which `key` may sign this AHAB container or certificate. Empty for other data."""
    with contextlib.suppress(struct.error):
        kind = struct.unpack_from("<B2xB", data)
        if kind == _CONTAINER:
            return _container_hashes(data, key, name)
        if kind == _CERTIFICATE:
            return _certificate_hashes(data)
    return set()


class LeafsignProvider(SignatureProvider):  # type: ignore[misc]
    """Signs as SPSDK's own LMS keys do: a bare LMS signature over a digest of the data."""

    identifier = "leafsign"

    def __init__(
        self,
        key: str = "default",
        socket: str | None = None,
        hash_alg: Any = None,
        label: str | None = None,
        tls_certificate: str | None = None,
        tls_key: str | None = None,
        tls_ca: str | None = None,
        pss_padding: object = None,  # SPSDK passes these two to every provider.
        password: object = None,
        **unknown: object,
    ) -> None:
        if unknown:  # A misspelt `key` must not fall back to the default key.
            raise SPSDKError(
                f"leafsign: unknown setting {', '.join(unknown)}; use key, socket, hash_alg or label,"
                " and for a door tls_certificate, tls_key or tls_ca"
            )
        self._name, self._label = key, label
        self._hash = EnumHashAlgorithm.from_label(getattr(hash_alg, "label", hash_alg)) if hash_alg else None
        with _spsdk_errors():
            self._client = leafsign.Client(
                socket, tls_certificate=tls_certificate, tls_key=tls_key, tls_ca=tls_ca
            )
            self._public_key = self._client.public_key(key, format="hss")
            keys.require_single_tree(self._public_key)

    @property
    def signature_length(self) -> int:
        return keys.top_level(self._public_key).signature_size

    def verify_public_key(self, public_key: Any) -> bool:
        return bool(public_key.export() == keys.encode(self._public_key, "lms", self._name))

    def sign(self, data: bytes) -> bytes:
        with _spsdk_errors():
            digest = get_hash(data, self._hash_for(data))
            return self._client.sign(digest, self._name, format="lms", label=self._label)

    def _hash_for(self, data: bytes) -> Any:
        """Raises BadInput if the SRK table would reject the signature.

        Only the data can tell: SPSDK drops the table's hash when the signer line has a `hash_alg`, passes
        none to `re-sign`, and compares the keys only after the leaf is spent.
        """
        wanted = sorted(_srk_hashes(data, keys.encode(self._public_key, "lms", self._name), self._name))
        if self._hash is None and len(wanted) == 1:
            return EnumHashAlgorithm.from_label(wanted[0])
        chosen = self._hash or EnumHashAlgorithm.SHA256
        if wanted and chosen.label not in wanted:
            raise BadInput(
                f"hash_alg is {chosen.label}, but the SRK table asks for {' or '.join(wanted)}",
                "remove hash_alg from the signer, or give the table's hash",
            )
        return chosen

    def info(self) -> str:
        return f"leafsign key {self._name}, fingerprint {keys.fingerprint(self._public_key)}"
