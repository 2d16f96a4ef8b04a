"""The fleet demo's pipeline: jobs that sign through the door while a signer is killed, and the check afterwards."""

import os
import sys
import time
from collections.abc import Sequence
from multiprocessing.pool import ThreadPool

from leafsign import Client, verify
from leafsign.cli.demo_shell import Process, heading
from leafsign.cli.output import say
from leafsign_core.errors import DaemonError
from leafsign_core.lms import hss

JOBS, IMAGES, KILL_AFTER = 4, 400, 150


def run(client: Client, doomed: Process) -> dict[str, object]:
    heading(f"{JOBS} jobs sign {IMAGES} images through the door")
    images, signatures, waits = [os.urandom(4096) for _ in range(IMAGES)], [], []

    def sign(number: int) -> bytes:
        started = time.monotonic()
        signature = client.sign(images[number], request_id=f"image-{number}")
        waits.append(time.monotonic() - started)
        return signature

    with ThreadPool(JOBS) as jobs:  # After Ctrl-C, this pool waits for no job that is repeating its request.
        for signature in jobs.imap(sign, range(IMAGES)):
            signatures.append(signature)
            if len(signatures) % 50 == 0:
                first = sum(map(_is_from_first_signer, signatures))
                second = len(signatures) - first
                say(f"{first + second:3} signed: {first:3} by the first signer, {second:3} by the second")
            if len(signatures) == KILL_AFTER:
                say(f"$ kill -KILL {doomed.pid}    # the first signer")
                doomed.kill()
            sys.stdout.flush()
    say(f"No job failed. The slowest request took {max(waits):.2f} s.")
    heading("Check")
    check(client.public_key(), images, signatures)
    say(f"All {IMAGES} signatures verify, and no leaf signed twice.")
    dead = [n for n, signature in enumerate(signatures) if _is_from_first_signer(signature)]
    if not dead or sign(dead[-1]) != signatures[dead[-1]]:
        raise DaemonError("the second signer did not repeat a signature of the first", "please report it")
    say("Asked again for the dead signer's last image, the second gave the same signature.")
    return {"signatures": IMAGES, "by_signer": [len(dead), IMAGES - len(dead)], "slowest_seconds": max(waits)}


def check(public_key: bytes, images: Sequence[bytes], signatures: Sequence[bytes]) -> None:
    """At every level: a leaf of the top tree may sign only one lower tree."""
    signed: dict[tuple[int, ...], tuple[bytes, bytes]] = {}
    for image, signature in zip(images, signatures, strict=True):
        verify(public_key, image, signature)
        parsed, path = hss.Signature.parse(signature), tuple[int, ...]()
        for leaf, value in zip(
            parsed.signatures, [*(key.encode() for key in parsed.keys), image], strict=True
        ):
            path += (leaf.q,)
            if signed.setdefault(path, (leaf.C, value)) != (leaf.C, value):
                raise DaemonError(f"leaf {path} signed twice", "please report it")


def _is_from_first_signer(signature: bytes) -> bool:
    """Its lease is the key's first lower tree."""
    return hss.Signature.parse(signature).signatures[0].q == 0
