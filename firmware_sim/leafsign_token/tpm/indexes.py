"""The NV indexes that one token has in a TPM: its anchor, and its PIN.

The anchor is an extend index. Each change of the token extends it by a random value that nobody keeps, so it
never has an earlier value again, even if it is removed and defined anew.

The PIN is a PIN-fail index, in which the TPM counts wrong tries. A password that nobody keeps writes it once.
Its name says that it has been written, so no other index can ever have that name, and what is sealed to it
dies with it.

They lie in a block of handles that follows from the token's identity. So any copy of the flash finds the
anchor, and nothing that a power cut leaves behind is lost track of.
"""

import hashlib
import hmac
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import tpm2_pytss as tss
from tpm2_pytss import ESYS_TR, TPM2_NT, TPM2_RC, TPMA_NV, TPMA_SESSION, TSS2_Exception

from leafsign_core.link.messages import PIN_TRIES
from leafsign_token.tpm.connection import Connection, Sealed, handles, policy_of_secret

_OWNERS_FIRST, _BLOCKS, _BLOCK = 0x0100_0000, 1 << 20, 4
_CANDIDATES = 4  # Blocks to choose from, in case another program has one.
_ANCHOR = TPM2_NT.EXTEND << TPMA_NV.TPM2_NT_SHIFT | TPMA_NV.parse("authread|authwrite|no_da")
_PIN = TPM2_NT.PIN_FAIL << TPMA_NV.TPM2_NT_SHIFT | TPMA_NV.parse("authread|ownerread|policywrite|no_da")


@dataclass(frozen=True)
class PinLock:
    """`secret` opens for whoever knows the password of the PIN index at `handle`, which has this `name`."""

    handle: int
    name: bytes
    secret: Sealed


class Overtaken(Exception):
    """The anchor does not have the value that was expected."""


class Missing(Exception):
    """The PIN index is gone."""


class Indexes:
    def __init__(self, tpm: Connection, identity_seed: bytes) -> None:
        self._tpm, self._esys = tpm, tpm.esys
        digest = hmac.digest(identity_seed, b"leafsign tpm anchor 1", "sha256")
        self._password = digest[:16].hex().encode()
        numbers = (int.from_bytes(digest[16 + 4 * at :][:4]) for at in range(_CANDIDATES))
        self._candidates = [_OWNERS_FIRST + _BLOCK * (number % _BLOCKS) for number in numbers]
        self._block, self._anchor = 0, None
        self.value = b""  # Empty until the anchor is first extended.
        for block in self._candidates:
            if handles(self._esys, block, 1) and self._take_if_ours(block):
                break

    def advance(self, announce: Callable[[bytes], None]) -> None:
        """Extend the anchor, if nobody else has since it was read. `announce` gets the next value beforehand."""
        self._claim()
        step = os.urandom(32)
        following = hashlib.sha256((self.value or bytes(32)) + step).digest()
        announce(following)
        # The TPM extends only if no command has come since this reading. The first time there is nothing to
        # read, but the session vouches for the name of an index that is unwritten.
        exclusive = TPMA_SESSION.AUDIT | TPMA_SESSION.AUDITEXCLUSIVE if self.value else 0
        if (
            self.value
            and self._read(self._anchor, TPMA_SESSION.AUDIT | TPMA_SESSION.AUDITRESET) != self.value
        ):
            raise Overtaken
        try:
            self._esys.nv_extend(
                self._anchor, step, session1=self._tpm.session(TPMA_SESSION.DECRYPT | exclusive)
            )
        except TSS2_Exception as error:
            if error.error == TPM2_RC.BAD_AUTH:
                raise Overtaken from None
            raise
        self.value = following

    def add_pin(self, password: bytes, secret: bytes) -> PinLock:
        once = os.urandom(16).hex().encode()
        writer = self._tpm.load(self._tpm.seal(os.urandom(32), password=once))
        handle, index = self._define_pin(password, policy_of_secret(bytes(self._esys.tr_get_name(writer))))
        counts = (0).to_bytes(4) + PIN_TRIES.to_bytes(4)
        self._esys.nv_write(index, counts, session1=self._tpm.prove(writer, once))
        name = bytes(self._esys.tr_get_name(index))
        return PinLock(handle, name, self._tpm.seal(secret, policy=policy_of_secret(name)))

    def tries(self, lock: PinLock) -> int:
        counts = self._esys.nv_read(
            self._pin(lock), 8, auth_handle=ESYS_TR.OWNER, session1=self._tpm.session()
        )
        return max(0, PIN_TRIES - int.from_bytes(bytes(counts)[:4]))

    def open(self, lock: PinLock, password: bytes) -> bytes | None:
        """The secret, or None for a wrong password, which costs a try."""
        index, loaded = self._pin(lock), self._tpm.load(lock.secret)
        try:
            policy = self._tpm.prove(index, password)
        except TSS2_Exception as error:
            if error.error in (TPM2_RC.BAD_AUTH, TPM2_RC.AUTH_UNAVAILABLE):
                return None
            raise
        return self._tpm.unseal(loaded, policy)

    def listing(self) -> str:
        return " ".join(hex(each) for each in (self._block, *self._pins()) if each)

    def free_pins(self, keep: PinLock | None) -> None:
        for handle, index in self._pins().items():
            if keep is None or handle != keep.handle:
                self._esys.nv_undefine_space(index)

    def free(self) -> None:
        """The anchor goes last: it is what shows that the block is this token's."""
        self.free_pins(None)
        if self._block:
            self._esys.nv_undefine_space(self._anchor)
        self._block, self._anchor, self.value = 0, None, b""

    def require_room(self) -> None:
        """For a token that has no anchor yet. Only trying tells."""
        if self.value:
            raise Overtaken
        self.free()
        try:
            self._claim()
            self._define_pin(b"", bytes(32))
        finally:
            self.free()

    def _pins(self) -> dict[int, Any]:
        """Another program may have taken a handle of the block since."""
        in_block = handles(self._esys, self._block + 1, _BLOCK - 1) if self._block else ()
        return {
            handle: index
            for handle, index in zip(in_block, map(self._esys.tr_from_tpmpublic, in_block), strict=True)
            if self._esys.nv_read_public(index)[0].nvPublic.attributes & ~TPMA_NV.WRITTEN == _PIN
        }

    def _take_if_ours(self, block: int) -> bool:
        index = self._esys.tr_from_tpmpublic(block)
        name = bytes(self._esys.tr_get_name(index))
        # No password is tried on another kind of index: a wrong one could count towards the TPM's lockout.
        if name not in (
            bytes(_public(block, _ANCHOR | more, 32).get_name()) for more in (0, TPMA_NV.WRITTEN)
        ):
            return False
        self._esys.tr_set_auth(index, self._password)
        try:
            self.value = self._read(index)
        except TSS2_Exception as error:
            if error.error == TPM2_RC.BAD_AUTH:
                # This raises if it was the session that was wrong, and not the password.
                self._esys.nv_read_public(index, session1=self._tpm.session(TPMA_SESSION.AUDIT))
                return False
            if error.error != TPM2_RC.NV_UNINITIALIZED:
                raise
        self._block, self._anchor = block, index
        return True

    def _read(self, anchor: Any, attributes: int = 0) -> bytes:
        return bytes(self._esys.nv_read(anchor, 32, session1=self._tpm.session(attributes)))

    def _claim(self) -> None:
        if not self._block:
            block = _first([each for each in self._candidates if not handles(self._esys, each, _BLOCK)])
            self._block, self._anchor = block, self._define(self._password, _public(block, _ANCHOR, 32))

    def _define_pin(self, password: bytes, policy: bytes) -> tuple[int, Any]:
        taken = handles(self._esys, self._block, _BLOCK)
        handle = _first([each for each in range(self._block, self._block + _BLOCK) if each not in taken])
        return handle, self._define(password, _public(handle, _PIN, 8, policy))

    def _define(self, password: bytes, public: Any) -> Any:
        return self._esys.nv_define_space(password, public, session1=self._tpm.session(TPMA_SESSION.DECRYPT))

    def _pin(self, lock: PinLock) -> Any:
        index = self._esys.tr_from_tpmpublic(lock.handle) if handles(self._esys, lock.handle, 1) else None
        if index is None or bytes(self._esys.tr_get_name(index)) != lock.name:
            raise Missing
        return index


def _public(handle: int, attributes: int, size: int, policy: bytes = b"") -> Any:
    return tss.TPM2B_NV_PUBLIC(
        nvPublic=tss.TPMS_NV_PUBLIC(
            nvIndex=handle,
            nameAlg=tss.TPM2_ALG.SHA256,
            attributes=attributes,
            authPolicy=policy,
            dataSize=size,
        )
    )


def _first(free: list[int]) -> int:
    if not free:
        raise TSS2_Exception(TPM2_RC.NV_SPACE)
    return free[0]
