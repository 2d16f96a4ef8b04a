"""A signature provider for NXP's SPSDK: `signer: type=leafsign;key=NAME`.

Only SPSDK imports this module. It pins an older `cryptography`, so nothing that runs here may need ours.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

from spsdk.crypto.hash import EnumHashAlgorithm, get_hash
from spsdk.crypto.signature_provider import SignatureProvider
from spsdk.exceptions import SPSDKError

import leafsign
from leafsign_core.encodings import keys
from leafsign_core.errors import LeafsignError


@contextlib.contextmanager
def _spsdk_errors() -> Iterator[None]:
    try:
        yield
    except LeafsignError as error:
        raise SPSDKError(f"leafsign: {error}" + (f"; {error.hint}" if error.hint else "")) from None


class LeafsignProvider(SignatureProvider):  # type: ignore[misc]
    """Signs as SPSDK's own LMS keys do: a bare LMS signature over a digest of the data."""

    identifier = "leafsign"

    def __init__(
        self,
        key: str = "default",
        socket: str | None = None,
        hash_alg: Any = None,
        label: str | None = None,
        pss_padding: object = None,  # SPSDK passes these two to every provider.
        password: object = None,
        **unknown: object,
    ) -> None:
        if unknown:  # A misspelt `key` must not fall back to the default key.
            raise SPSDKError(
                f"leafsign: unknown setting {', '.join(unknown)}; use key, socket, hash_alg or label"
            )
        self._name, self._label = key, label
        self._hash = EnumHashAlgorithm.from_label(getattr(hash_alg, "label", hash_alg) or "sha256")
        with _spsdk_errors():
            self._client = leafsign.Client(socket)
            self._public_key = self._client.public_key(key, format="hss")
            keys.require_single_tree(self._public_key)

    @property
    def signature_length(self) -> int:
        return keys.top_level(self._public_key).signature_size

    def verify_public_key(self, public_key: Any) -> bool:
        return bool(public_key.export() == keys.encode(self._public_key, "lms", self._name))

    def sign(self, data: bytes) -> bytes:
        with _spsdk_errors():
            return self._client.sign(get_hash(data, self._hash), self._name, format="lms", label=self._label)

    def info(self) -> str:
        return f"leafsign key {self._name}, fingerprint {keys.fingerprint(self._public_key)}"
