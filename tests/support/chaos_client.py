"""A pipeline's process: it takes pickled jobs on its standard input, and asks until each one is signed.

Its argument is the most seconds that it gives one try, or 0 for the client's default.
"""

import pickle
import random
import sys
import time
from typing import NamedTuple

from leafsign import Client
from leafsign_core.errors import LeafsignError

GIVE_UP_SECONDS = 180


class Job(NamedTuple):
    """One request. Different clients use the same ids."""

    client: str
    request_id: str
    sizes: tuple[int, ...]

    def messages(self):
        source = random.Random(f"{self.client} {self.request_id}")
        return [source.randbytes(size) for size in self.sizes]

    def signatures(self, client):
        messages = self.messages()
        if len(messages) > 1:
            return client.sign_many(messages, request_id=self.request_id)
        return [client.sign(messages[0], request_id=self.request_id)]


def persist(client, job):
    """Each message's distinct signatures from all the tries, the errors, and the seconds that it took."""
    given, errors, began = [set() for _ in job.sizes], [], time.monotonic()
    while time.monotonic() - began < GIVE_UP_SECONDS:
        try:
            for seen, signature in zip(given, job.signatures(client), strict=True):
                seen.add(signature)
            break
        except LeafsignError as error:
            errors.append((error.code, str(error)))
            time.sleep(0.1)
    return given, errors, time.monotonic() - began


def main():
    with Client(timeout=float(sys.argv[1]) or None) as client:
        client.status()
        reply = "ready"
        while True:
            pickle.dump(reply, sys.stdout.buffer)
            sys.stdout.buffer.flush()
            if not sys.stdin.buffer.peek():
                return
            reply = persist(client, Job(*pickle.load(sys.stdin.buffer)))


if __name__ == "__main__":
    main()
