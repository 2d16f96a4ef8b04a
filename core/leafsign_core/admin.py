"""What a holder's command and the signer tell each other on the admin socket. None of it is a PIN or a share."""

import base64
import hashlib
import hmac
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from leafsign_core import codec
from leafsign_core.custody import Holder, ShareRecord
from leafsign_core.errors import BadInput, LeafsignError, TokenError, from_exit_status
from leafsign_core.keyring import Descriptor, ShareSet
from leafsign_core.link import kem
from leafsign_core.terms import Proposal, Terms

_SECRETS_CONTEXT = b"leafsign restore 1"
_CODE_SECRET = 10  # Letters of base32. Six more tie the code to its ceremony and signer.


@dataclass(frozen=True)
class Opening:
    """`secrets` comes from `seal_secrets`: a restore's backup shares, or an import's SEED and node cache."""

    proposal: Proposal
    secrets: bytes = b""


@dataclass(frozen=True)
class SealingKeys:
    """The public keys of the signer's identity, and of the ceremony's own process."""

    signer: bytes
    ceremony: bytes


def seal_secrets(keys: SealingKeys, secrets: Sequence[bytes]) -> bytes:
    """It takes both keys to open. So a relay cannot, and no secret stays behind in the rest of the daemon."""
    inner = kem.encrypt(keys.ceremony, codec.encode(tuple(secrets)), _SECRETS_CONTEXT)
    return kem.encrypt(keys.signer, inner, _SECRETS_CONTEXT)


def open_secrets(identity: kem.PrivateKey, ceremony_key: kem.PrivateKey, sealed: bytes) -> tuple[bytes, ...]:
    try:
        plain = ceremony_key.decrypt(identity.decrypt(sealed, _SECRETS_CONTEXT), _SECRETS_CONTEXT)
    except BadInput:
        raise BadInput("another ceremony came between", "run the command again") from None
    secrets = codec.decode(tuple[bytes, ...], plain)
    codec.ensure(len(secrets) <= 255, "number of backup shares")
    return secrets


@dataclass(frozen=True)
class Failure:
    detail: str
    hint: str
    code: str
    exit_status: int

    @classmethod
    def of(cls, error: LeafsignError) -> "Failure":
        return cls(str(error), error.hint, error.code, error.exit_status)

    def error(self) -> LeafsignError:
        return from_exit_status(self.exit_status)(self.detail, self.hint, code=self.code)


@dataclass(frozen=True)
class Progress:
    key: str
    done: int
    total: int


@dataclass(frozen=True)
class View:
    """A ceremony as one caller sees it.

    state:  open, building, then done, failed, cancelled or expired.
    round:  rises whenever a token that has been may be wanted again.
    named:  the tokens that have a place in the new set so far.
    again:  those that have been, and are wanted once more. `others` could also do this step.
    left_behind: what ending it early wasted, or left on tokens.
    yours:  the caller is the opener's Unix user. Only that user is told `code`.
    result: JSON.
    """

    terms: Terms
    state: str
    deadline: str
    round: int
    step: str
    step_number: int
    steps: int
    missing: int
    named: tuple[Holder, ...]
    joined: tuple[Holder, ...]
    again: tuple[Holder, ...]
    others: tuple[Holder, ...]
    awaits_opener: bool
    notices: tuple[str, ...]
    left_behind: tuple[str, ...]
    progress: Progress | None
    result: str
    sealed_export: bytes
    failure: Failure | None
    yours: bool
    code: str = field(repr=False)
    opened_now: bool = False

    @property
    def id(self) -> str:
        return self.terms.nonce.hex()

    @property
    def is_running(self) -> bool:
        return self.state in ("open", "building")


@dataclass(frozen=True)
class Arrival:
    """A token, and its holder's choices.

    adapter_key: for a token of protocol 1, the key of the adapter that speaks for it.
    new:         whether it is to get a share in a reshare; where nobody said, only a blank token is.
    stays:       the command can present it again, so it need grant nothing before a quorum has approved.
    only_look:   let the terms take in what it knows, and ask nothing of it.
    features:    as the token lists them.
    """

    identity_key: bytes
    adapter_key: bytes = b""
    new: bool | None = None
    label: str | None = None
    accept_skip: bool = False
    stays: bool = False
    only_look: bool = False
    code_proof: bytes = b""
    features: tuple[str, ...] = ()

    def with_code(self, code: str) -> "Arrival":
        """The code itself is never sent, and the proof of it is good for this token and these choices alone."""
        bare = replace(self, code_proof=b"")
        return (
            replace(bare, code_proof=hmac.digest(code.encode(), codec.encode(bare), "sha256"))
            if code
            else bare
        )


@dataclass(frozen=True)
class Step:
    """What the command is to do next in a token's visit.

    relay:   give `packet` to the token, and answer with the token's packet.
    approve: have the holder, who is called `text`, approve the view's terms on the token.
    collect: take the backup share that the token has been given, and save it.
    done:    nothing; `text` says what came of the visit.
    """

    visit: bytes
    action: str
    packet: bytes = b""
    text: str = ""
    view: View | None = None


@dataclass(frozen=True)
class Answer:
    """`trouble` is the code of an error that ended the visit on the holder's side, for the audit log."""

    packet: bytes = b""
    trouble: str = ""


def lapsed() -> TokenError:
    return TokenError("this visit has lapsed", "present the token again", code="present-again")


@dataclass(frozen=True)
class CurrentSet:
    """The signer's set, for commands that talk to a token without a ceremony.

    `anchored` are the numbers of the shares that the signer has seen in a TPM.
    """

    share_set: ShareSet
    holders: tuple[Holder, ...]
    keys: tuple[Descriptor, ...]
    challenge: bytes
    anchored: tuple[int, ...] = codec.optional(())


def to_prove(challenge: bytes, anchored: bool) -> bytes:
    """What the share signs for a `ShareProof`, so that whoever passes it on cannot change `anchored`."""
    return challenge + b" anchored" * anchored


def copy_from_before_move(name: str) -> TokenError:
    return TokenError(
        f"{name} has been moved into a TPM, and this is a copy of its file from before that",
        "destroy this copy, whose old marks could make a leaf sign twice; "
        "present the anchored token, or replace it with `leafsign reshare`",
        code="token-old-copy",
    )


@dataclass(frozen=True)
class ShareProof:
    """A token's answer to the current set's challenge: it still has its share."""

    record: ShareRecord
    proof: bytes
    anchored: bool = codec.optional(False)


def make_code(random: bytes, terms: Terms) -> str:
    """A ceremony's one-time code. A command can tell that it is for this signer before using it."""
    return _complete(base64.b32encode(random).decode()[:_CODE_SECRET], terms)


def read_code(typed: str, terms: Terms) -> str | None:
    """The code as `make_code` wrote it, or None if this is no code of that ceremony."""
    letters = "".join(filter(str.isalnum, typed.upper())).translate(str.maketrans("018", "OIB"))
    code = _complete(letters[:_CODE_SECRET], terms)
    return code if code.replace("-", "") == letters else None


def _complete(secret: str, terms: Terms) -> str:
    tie = hashlib.sha256(codec.encode(("leafsign code 2", secret, terms.nonce, terms.signer))).digest()
    letters = secret + base64.b32encode(tie).decode()[:6]
    return "-".join(letters[at : at + 4] for at in range(0, len(letters), 4))
