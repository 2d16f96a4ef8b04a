"""Reaching a TPM that others use too, and saying what is wrong with it.

The kernel's resource manager gives each program the TPM's few slots to itself, and frees them when it ends. An
emulator has none, so there tokens take turns, and clear up after one that was killed.
"""

import contextlib
import errno
import hashlib
import logging
import os
import socket
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import tpm2_pytss as tss
from tpm2_pytss import TPM2_RC, TSS2_Exception

from leafsign_core.text import printable
from leafsign_token.tpm import errors
from leafsign_token.tpm.connection import ROOT_MARK, Connection, listed

T = TypeVar("T")
TURN_SECONDS = 8.0
SILENCE_SECONDS = 10.0
PATIENCE_SECONDS = 2.0  # For other programs to make room, and as long again after clearing up.
_BUSY = (TPM2_RC.OBJECT_MEMORY, TPM2_RC.SESSION_MEMORY, TPM2_RC.SESSION_HANDLES, TPM2_RC.EXCLUSIVE)


class Tpm:
    def __init__(self, tcti: str) -> None:
        os.environ["TSS2_LOG"] = "all+none"  # At its higher levels, the TSS logs secrets.
        self._tcti = tcti
        name, _, self._place = tcti.partition(":")
        self._kind = name.rpartition("libtss2-tcti-")[2].partition(".")[0]  # It may be a library's file name.

    def run(self, job: Callable[[Connection], T]) -> T:
        """If the TPM has no room just now, or another program's command gets in the way, `job` starts again."""
        with self._turn(), self._naming_silence():
            for _ in range(2):
                for _ in _for(PATIENCE_SECONDS):
                    try:
                        with self._open() as esys, contextlib.ExitStack() as stack:
                            return job(Connection(esys, stack))
                    except TSS2_Exception as error:
                        if error.error not in _BUSY:
                            raise self._explain(error) from None
                with self._open() as esys, contextlib.suppress(TSS2_Exception):
                    _flush_leftovers(esys)
        raise errors.busy(self._tcti)

    @contextlib.contextmanager
    def _turn(self) -> Iterator[None]:
        """The lock is a name in the abstract socket namespace, which needs no file and ends with its holder."""
        if self._kind in ("device", "tabrmd"):
            yield
            return
        name = b"\0leafsign tpm " + hashlib.sha256(os.fsencode(self._tcti)).hexdigest().encode()
        with socket.socket(socket.AF_UNIX) as lock:
            if not any(_binds(lock, name) for _ in _for(TURN_SECONDS)):
                raise errors.busy(self._tcti)
            yield

    @contextlib.contextmanager
    def _naming_silence(self) -> Iterator[None]:
        """The TSS waits for ever, and a command that was sent cannot be called back."""
        said = f"still waiting for the TPM at {printable(self._tcti)}\nhint: if it stays silent, restart it"
        timer = threading.Timer(SILENCE_SECONDS, logging.getLogger("leafsign-token").warning, [said])
        timer.start()
        try:
            yield
        finally:
            timer.cancel()

    def _open(self) -> Any:
        if not self._kind:  # The TSS would go looking for one.
            raise errors.unreachable(repr(self._tcti), "that names no kind of TPM")
        if self._kind == "device" and os.path.exists(self._place):
            if not os.access(self._place, os.R_OK | os.W_OK):
                raise errors.forbidden(self._place)
            if not Path(self._place).is_char_device():  # The TSS would write its command into a file.
                raise errors.unreachable(self._tcti, "that is not a character device")
        try:
            return tss.ESAPI(self._tcti)
        except (RuntimeError, ValueError) as error:
            raise errors.unreachable(self._tcti, str(error)) from None

    def _explain(self, error: Any) -> Exception:
        if error.error == TPM2_RC.NV_SPACE:
            return errors.full(self._tcti)
        # Where another password may be wrong, the caller has caught this.
        if error.error == TPM2_RC.BAD_AUTH:
            return errors.owned(self._tcti)
        return errors.failed(self._tcti, str(error))


def _for(seconds: float) -> Iterator[None]:
    """Attempts, with pauses. The first does not count towards the time: a slow TPM may take it all."""
    yield
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        time.sleep(0.01)
        yield


def _binds(lock: socket.socket, name: bytes) -> bool:
    try:
        lock.bind(name)
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            return False
        raise
    return True


def _flush_leftovers(esys: Any) -> None:
    """Objects show whose they are. Sessions do not, so they go only where a token has left its root key."""
    loaded = [esys.tr_from_tpmpublic(each) for each in listed(esys, tss.TPM2_HC.TRANSIENT_FIRST, 64)]
    found = [(each, *esys.read_public(each)) for each in loaded]
    roots = {bytes(path) for _, public, _, path in found if bytes(public.publicArea.authPolicy) == ROOT_MARK}
    for each, _, name, path in found:
        if any(bytes(path)[2:] in (root[2:], hashlib.sha256(root + bytes(name)).digest()) for root in roots):
            esys.flush_context(each)
    for session in listed(esys, tss.TPM2_HC.LOADED_SESSION_FIRST, 64) if roots else ():
        esys.flush_context(esys.tr_from_tpmpublic(session))
