"""The real secrets of a test site, got the hard way from its tokens' flash, and ways to look for them."""

import base64
import hashlib
import hmac
import mmap
import os

from leafsign_core.sharing import rtss
from leafsign_token.flash import PinKey
from support.memory import memory
from support.site import PIN
from support.swtpm import open_flash


def flash_of(site, number):
    return open_flash(os, site.rack.folder, site.rack.flash(number).name, site.rack.tpm)


def share_of(site, number):
    flash = flash_of(site, number)
    vault = flash.contents.vault
    key = flash.log_in(PIN) if site.rack.tpm else PinKey(PIN, vault.stretch)
    (share,) = key.open(vault).values()
    return rtss.Share.parse(share)


def derive(master, label, size):
    """docs/reference/formats.md's derivation, written out apart from the daemon's."""
    key = hmac.digest(bytes(32), master, hashlib.sha256)
    return hmac.digest(key, b"leafsign 1 " + label + b"\1", hashlib.sha256)[:size]


def secrets_of(site):
    shares = [share_of(site, number) for number in range(3)]
    master = rtss.combine(shares).secret
    descriptor = flash_of(site, 0).contents.info.keys[0].descriptor
    return {
        "master seed": master,
        "top SEED": derive(master, b"SEED" + descriptor.id, descriptor.params.top.n),
        "audit seed": derive(master, b"audit", 32),
        "PIN": PIN.encode(),
        **{f"share {share.index}": share.data[:32] for share in shares},
    }


def lower_seeds(site):
    """Whatever begins a locked page of the keeper's, and has only zeros after it. That includes each tree's seed."""
    locked = memory(site.processes()["keeper"], locked_only=True)
    pages = (locked[at : at + mmap.PAGESIZE] for at in range(0, len(locked), mmap.PAGESIZE))
    return {page[:32] for page in pages if any(page[:32]) and not any(page[32:])}


def found_in(data, secrets):
    """The names of those that appear, as they are, in hex, in base64 at any offset, or as Python shows bytes."""

    def spellings(secret):
        in_base64 = [base64.b64encode(secret[skip:])[:12] for skip in range(3)]
        return [
            secret,
            secret.hex().encode(),
            secret.hex().upper().encode(),
            repr(secret)[2:-1].encode(),
            *in_base64,
        ]

    return sorted(name for name, secret in secrets.items() if any(each in data for each in spellings(secret)))
