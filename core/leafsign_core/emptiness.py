"""Telling an empty message, which is what a failed step of a pipeline leaves, even behind `--prehash`."""

import functools

from leafsign_core.presets import PREHASHES

WARNING = "the message is empty; check that the step which made it succeeded"


@functools.cache
def digests_of_nothing() -> frozenset[bytes]:
    import hashlib

    return frozenset(hashlib.new(name).digest() for name in PREHASHES)


def is_empty(message: bytes) -> bool:
    return not message or (len(message) in (32, 48, 64) and message in digests_of_nothing())
