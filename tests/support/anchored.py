"""A token with a share, in this process, and the things that can be asked of it."""

from leafsign_core.errors import LeafsignError
from leafsign_core.link import messages as m
from support.disk import Disk
from support.raw import KEY, PIN, Keyring, Plugged, Visit, outcome

RING = Keyring()


def enrolled(tpm):
    """With no `tpm` it is a file token. Its mark is 100."""
    token = Plugged(tpm=tpm)
    return token, RING.enrol(token)


def grant(token, dealt, nonce=b"a", pin=PIN):
    """Eight leaves, for the ceremony that `nonce` stands for."""
    terms = RING.terms("unlock", dealt, nonce=nonce * 16)
    (span,) = (
        RING.visit(token).approve(terms, pin).signer(m.Reserve(dealt.id, (m.Wanted(KEY, 100, 8),))).grants
    )
    return span


def log_in(token, pin=PIN):
    return outcome(Visit(token).holder, m.Login(pin))


def refusal(files, tpm):
    """Why a token does not start from these files, which it must leave as they are; "" if it does start."""
    disk = Disk(files)
    try:
        Plugged(files=disk, tpm=tpm)
    except LeafsignError as error:
        assert disk.snapshot() == files
        return str(error)
    return ""
