"""One short use of a TPM, through the TSS. Between uses, the token has nothing loaded in it.

Every secret crosses the bus in a session that is salted to the token's root key, so a listener learns none
and can forge no answer. Nothing here is subject to the TPM's dictionary-attack lockout, or adds to it.
"""

import contextlib
import hashlib
import os
import random
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import tpm2_pytss as tss
from tpm2_pytss import ESYS_TR, TPM2_ALG, TPM2_RC, TPM2_SE, TPMA_OBJECT, TPMA_SESSION, TSS2_Exception

from leafsign_core.errors import BadInput
from leafsign_token.tpm import errors

T = TypeVar("T")
PATIENCE_SECONDS = 3.0  # For other programs to make room, and as long again after a clean-up.

_KEPT_IN_TPM = TPMA_OBJECT.FIXEDTPM | TPMA_OBJECT.FIXEDPARENT | TPMA_OBJECT.NODA
_ROOT = (
    TPMA_OBJECT.SENSITIVEDATAORIGIN | TPMA_OBJECT.USERWITHAUTH | TPMA_OBJECT.RESTRICTED | TPMA_OBJECT.DECRYPT
)
_MARK = hashlib.sha256(b"leafsign tpm root 1").digest()  # As a policy, nothing satisfies it.
_BUSY = (TPM2_RC.OBJECT_MEMORY, TPM2_RC.SESSION_MEMORY, TPM2_RC.SESSION_HANDLES, TPM2_RC.EXCLUSIVE)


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
        template = tss.TPM2B_PUBLIC.parse("ecc256:aes128cfb", _KEPT_IN_TPM | _ROOT, authPolicy=_MARK)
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
        return self._flushed_later(self.esys.load(self._root, private, public, session1=self.session()))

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


class Tpm:
    def __init__(self, tcti: str) -> None:
        os.environ["TSS2_LOG"] = "all+none"  # At its higher levels, the TSS logs secrets.
        self._tcti = tcti

    def run(self, job: Callable[[Connection], T]) -> T:
        """If the TPM has no room just now, `job` starts again."""
        for _ in range(2):
            deadline = time.monotonic() + PATIENCE_SECONDS
            while time.monotonic() < deadline:
                with self._open() as esys:
                    try:
                        with contextlib.ExitStack() as stack:
                            return job(Connection(esys, stack))
                    except TSS2_Exception as error:
                        if error.error not in _BUSY:
                            raise self._explain(error) from None
                time.sleep(random.uniform(0, 0.1))
            with self._open() as esys, contextlib.suppress(TSS2_Exception):
                _flush_leftovers(esys)
        raise errors.busy(self._tcti)

    def _open(self) -> Any:
        kind, _, device = self._tcti.partition(":")
        if not kind:  # The TSS would go looking for one.
            raise errors.unreachable(repr(self._tcti), "that names no kind of TPM")
        if kind == "device" and os.path.exists(device) and not os.access(device, os.R_OK | os.W_OK):
            raise errors.forbidden(device)
        try:
            return tss.ESAPI(self._tcti)
        except (RuntimeError, ValueError) as error:
            raise errors.unreachable(self._tcti, str(error)) from None

    def _explain(self, error: Any) -> Exception:
        if error.error == TPM2_RC.NV_SPACE:
            return errors.full(self._tcti)
        if (
            error.error == TPM2_RC.BAD_AUTH
        ):  # Where another password may be wrong, the caller has caught this.
            return errors.owned(self._tcti)
        return errors.failed(self._tcti, str(error))


def handles(esys: Any, first: int, count: int) -> list[int]:
    """The handles in use, of the `count` from `first`."""
    return [each for each in _listed(esys, first, count) if each < first + count]


def _listed(esys: Any, first: int, most: int) -> list[int]:
    _, answer = esys.get_capability(tss.TPM2_CAP.HANDLES, first, most)  # Its parts live only as long as it does.
    return [int(each) for each in answer.data.handles]


def _flush(esys: Any, handle: Any) -> None:
    with contextlib.suppress(TSS2_Exception):
        esys.flush_context(handle)


def _flush_leftovers(esys: Any) -> None:
    """With no resource manager, what a killed token had loaded stays in the TPM, and takes its few slots.

    Objects show whose they are. Sessions do not, so they go only where such a token has left its root key.
    """
    loaded = [esys.tr_from_tpmpublic(each) for each in _listed(esys, tss.TPM2_HC.TRANSIENT_FIRST, 64)]
    found = [(each, *esys.read_public(each)) for each in loaded]
    roots = {bytes(path) for _, public, _, path in found if bytes(public.publicArea.authPolicy) == _MARK}
    for each, _, name, path in found:
        if any(bytes(path)[2:] in (root[2:], hashlib.sha256(root + bytes(name)).digest()) for root in roots):
            esys.flush_context(each)
    for session in _listed(esys, tss.TPM2_HC.LOADED_SESSION_FIRST, 64) if roots else ():
        esys.flush_context(esys.tr_from_tpmpublic(session))
