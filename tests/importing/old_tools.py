"""Other signers, and their files.

Each folder of `samples` is a throwaway key, as its tool left it after signing. `N.sig` is its signature number N,
over `N.message`. The tools: hash-sigs c639af2 (with SECRET_METHOD 2, unless the name says otherwise), wolfBoot
5c07c379 with wolfSSL 5.9.2, Botan 3.7.1 and pyhsslms 1.1.1.
"""

from pathlib import Path

import pyhsslms

SAMPLES = Path(__file__).with_name("samples")


def sample(name):
    return SAMPLES / name / "private", SAMPLES / name / "public"


def signed_by(name):
    return [
        (each.with_suffix(".message").read_bytes(), each.read_bytes())
        for each in (SAMPLES / name).glob("*.sig")
    ]


def pyhsslms_key(levels=1, lms="lms_sha256_m24_h5", ots="lmots_sha256_n24_w2", path="k"):
    return pyhsslms.HssLmsPrivateKey.genkey(str(path), levels, getattr(pyhsslms, lms), getattr(pyhsslms, ots))


def pyhsslms_signs(key, count):
    """Writes `N.sig` in the working folder, and saves the key."""
    first, signed = len(list(Path().glob("*.sig"))), []
    for number in range(first, first + count):
        Path(str(number)).write_bytes(message := b"old %d" % number)
        assert key.signFile(str(number))
        signed.append((message, Path(f"{number}.sig").read_bytes()))
    return signed


def pyhsslms_verifies(public_key, message, signature):
    return pyhsslms.HssPublicKey.deserialize(public_key).verify(message, signature)
