"""One short use of a TPM, through the TSS. Between uses, the token has nothing loaded in it.

Every secret crosses the bus in a session that is salted to the token's root key, so a listener learns none
and can forge no answer. Nothing here is subject to the TPM's dictionary-attack lockout, or adds to it.
"""

import contextlib
import hashlib
from dataclasses import dataclass
from typing import Any

import tpm2_pytss as tss
from tpm2_pytss import ESYS_TR, TPM2_ALG, TPM2_SE, TPMA_OBJECT, TPMA_SESSION, TSS2_Exception

from leafsign_core.errors import BadInput

_KEPT_IN_TPM = TPMA_OBJECT.FIXEDTPM | TPMA_OBJECT.FIXEDPARENT | TPMA_OBJECT.NODA
_ROOT = (
    TPMA_OBJECT.SENSITIVEDATAORIGIN | TPMA_OBJECT.USERWITHAUTH | TPMA_OBJECT.RESTRICTED | TPMA_OBJECT.DECRYPT
)
ROOT_MARK = hashlib.sha256(b"leafsign tpm root 1").digest()  # As a policy, nothing satisfies it.


@dataclass(frozen=True)
class Sealed:
    """A secret that only one TPM opens: its TPM2B_PUBLIC and TPM2B_PRIVATE."""

    public: bytes
    private: bytes


def policy_of_secret(name: bytes) -> bytes:
    """The digest of TPM2_PolicySecret: whoever knows the password of the index or object with this name."""
    step = hashlib.sha256(bytes(32) + int(tss.TPM2_CC.PolicySecret).to_bytes(4) + name)
    return hashlib.sha256(step.digest()).digest()


class Connection:
    """`root` is the name of the key that all is sealed under. It differs on each TPM, and after each clear."""

    def __init__(self, esys: Any, stack: contextlib.ExitStack) -> None:
        self.esys, self._stack = esys, stack
        template = tss.TPM2B_PUBLIC.parse("ecc256:aes128cfb", _KEPT_IN_TPM | _ROOT, authPolicy=ROOT_MARK)
        self._root = self._flushed_later(esys.create_primary(None, template)[0])
        self.root = bytes(esys.tr_get_name(self._root))
        self._session = self._start(TPM2_SE.HMAC)

    def session(self, attributes: int = 0) -> Any:
        """For the next command. DECRYPT encrypts its first parameter, and ENCRYPT that of its answer."""
        self.esys.trsess_set_attributes(self._session, TPMA_SESSION.CONTINUESESSION | attributes)
        return self._session

    def seal(self, secret: bytes, *, policy: bytes = b"", password: bytes = b"") -> Sealed:
        attributes = _KEPT_IN_TPM | (TPMA_OBJECT.ADMINWITHPOLICY if policy else TPMA_OBJECT.USERWITHAUTH)
        area = tss.TPMT_PUBLIC(
            type=TPM2_ALG.KEYEDHASH, nameAlg=TPM2_ALG.SHA256, objectAttributes=attributes, authPolicy=policy
        )
        area.parameters.keyedHashDetail.scheme.scheme = TPM2_ALG.NULL
        sensitive = tss.TPM2B_SENSITIVE_CREATE(tss.TPMS_SENSITIVE_CREATE(userAuth=password, data=secret))
        private, public, *_ = self.esys.create(
            self._root, sensitive, tss.TPM2B_PUBLIC(area), session1=self.session(TPMA_SESSION.DECRYPT)
        )
        return Sealed(public.marshal(), private.marshal())

    def load(self, sealed: Sealed) -> Any:
        try:
            private = tss.TPM2B_PRIVATE.unmarshal(sealed.private)[0]
            public = tss.TPM2B_PUBLIC.unmarshal(sealed.public)[0]
        except TSS2_Exception:
            raise BadInput("invalid sealed object") from None
        try:
            return self._flushed_later(self.esys.load(self._root, private, public, session1=self.session()))
        except TSS2_Exception as error:
            if error.parameter or error.rc & tss.TSS2_RC.RC_LAYER_MASK == tss.TSS2_RC.MU_RC_LAYER:
                raise BadInput("invalid sealed object") from None
            raise

    def unseal(self, loaded: Any, policy: Any = None) -> bytes:
        session = self.session() if policy is None else policy
        self.esys.trsess_set_attributes(session, TPMA_SESSION.CONTINUESESSION | TPMA_SESSION.ENCRYPT)
        return bytes(self.esys.unseal(loaded, session1=session))

    def prove(self, holder: Any, password: bytes) -> Any:
        """A session that satisfies `policy_of_secret` for this index or object. A wrong password raises."""
        policy = self._start(TPM2_SE.POLICY)
        self.esys.tr_set_auth(holder, password)
        self.esys.policy_secret(holder, policy, expiration=0, session1=self.session())
        return policy

    def _start(self, kind: int) -> Any:
        session = self.esys.start_auth_session(self._root, ESYS_TR.NONE, kind, "aes128cfb", TPM2_ALG.SHA256)
        return self._flushed_later(session)

    def _flushed_later(self, handle: Any) -> Any:
        self._stack.callback(_flush, self.esys, handle)
        return handle


def handles(esys: Any, first: int, count: int) -> list[int]:
    """The handles in use, of the `count` from `first`."""
    return [each for each in listed(esys, first, count) if each < first + count]


def listed(esys: Any, first: int, most: int) -> list[int]:
    # The answer's parts live only as long as it does.
    _, answer = esys.get_capability(tss.TPM2_CAP.HANDLES, first, most)
    return [int(each) for each in answer.data.handles]


def _flush(esys: Any, handle: Any) -> None:
    with contextlib.suppress(TSS2_Exception):
        esys.flush_context(handle)
