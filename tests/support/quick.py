"""Cheap stand-ins for what makes a simulated world slow. Other tests cover each of the real things.

Left out: the cost of a PIN, locked pages, the signature on audit checkpoints, and the secrecy of public-key
encryption (a message still opens only with the key that it was made for). Signatures on records are real.
"""

import contextlib
import ctypes
import functools
import hashlib
from types import SimpleNamespace
from unittest import mock

from leafsign_core import codec, custody, keyring
from leafsign_core.errors import BadInput
from leafsign_core.link import kem, messages
from leafsign_core.lms.tree import Tree
from leafsign_core.memory import Secret
from leafsign_token.flash import PinKey
from leafsignd.ceremony.building import TopTrees


class _AuditKey:
    public = b"quick"

    def __init__(self, seed): ...
    def wipe(self): ...
    def sign(self, message):
        return b""


def _unlocked_page(secret, size):
    secret._address = (ctypes.c_char * size)()
    secret.view = memoryview(secret._address).cast("B")


class _PrivateKey:
    def __init__(self, seed):
        self.public = hashlib.sha256(seed).digest()
        self.identity = kem.identity_of(self.public)

    def decrypt(self, ciphertext, context):
        if not ciphertext.startswith(self.public + context):
            raise BadInput("a message does not decrypt")
        return ciphertext.removeprefix(self.public + context)


_known_pin_key = functools.lru_cache(PinKey)
_grown = {}
_really_grow = TopTrees._grow


def _pin_key(pin, stretch=None):
    return _known_pin_key(pin, stretch) if stretch else PinKey(pin)


def _grow_once(trees, key, I, seed):
    if I in _grown:
        return Tree.from_cache(key.descriptor.params.top, I, seed.view, *_grown[I])
    tree = _really_grow(trees, key, I, seed)
    if tree.level.h > 5:
        _grown[I] = (tree.cache, tree.root)
    return tree


@contextlib.contextmanager
def _patched(*patches):
    with contextlib.ExitStack() as stack:
        for patch in patches:
            stack.enter_context(patch)
        yield


def quick_crypto():
    is_signed = functools.lru_cache(4096)(keyring.is_signed)
    return _patched(
        mock.patch.multiple("leafsign_token.flash", MEMORY_KIB=8, PASSES=1),
        mock.patch("leafsign_token.flash.PinKey", _pin_key),
        mock.patch("leafsignd.ceremony.base.AuditKey", _AuditKey),
        mock.patch("leafsignd.keeper.for_ceremony.AuditKey", _AuditKey),
        mock.patch.object(Secret, "__init__", _unlocked_page),
        mock.patch.object(TopTrees, "_grow", _grow_once),
        mock.patch.multiple(
            kem, PrivateKey=_PrivateKey, encrypt=lambda key, text, context: key + context + text
        ),
        mock.patch.multiple(keyring, _share_key=functools.lru_cache(keyring._share_key), is_signed=is_signed),
        mock.patch.multiple(
            custody, is_signed=is_signed, statement=functools.lru_cache(4096)(keyring.statement)
        ),
        mock.patch.object(
            custody.Certificate, "is_genuine", functools.lru_cache(custody.Certificate.is_genuine)
        ),
        mock.patch.multiple(
            "leafsign.ceremony.receipts", leave=lambda terms: None, remove=lambda terms: None
        ),
    )


class _Tunnel:
    """A message opens only at the other end of the same tunnel."""

    def __init__(self, secrets, transcript, context, *, host):
        self._out, self._in = secrets + bytes([host]), secrets + bytes([not host])

    def seal(self, message):
        return self._out + messages.encode(message)

    def open(self, packet):
        if not packet.startswith(self._in):
            raise BadInput("a message does not decrypt")
        return packet.removeprefix(self._in)


class ByReference:
    """For the state machine: a record is stored and sent as a short reference to it, in place of its CBOR.

    The references go through the real files. What was encoded before still decodes. There is no audit log.
    """

    def __init__(self):
        self.records = {}

    def encode(self, record):
        reference = b"\xffrecord %d" % id(record)
        self.records[reference] = record
        return reference

    def decode(self, kind, data):
        return self.records[data] if data in self.records else codec.decode(kind, data)

    def _decode_message(self, data, kinds):
        if type(self.records.get(data)) not in kinds:
            raise BadInput("unexpected message")
        return self.records[data]

    def in_use(self):
        ours = SimpleNamespace(encode=self.encode, decode=self.decode)
        users = ("leafsign_token.flash", "leafsignd.keeper.state_folder", "leafsign_core.link.tunnel")
        return _patched(
            *(mock.patch(f"{module}.codec", ours) for module in users),
            mock.patch("leafsign_core.link.tunnel.Cipher", _Tunnel),
            mock.patch("leafsignd.keeper.audit.AuditLog.append", lambda *arguments, **fields: None),
            mock.patch.multiple(messages, encode=self.encode, decode=self._decode_message),
        )
