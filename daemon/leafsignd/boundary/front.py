"""All that the front may ask of the keeper, and the keeper of the front.

The keeper takes the front's word for who is calling, and for a message's size and hash. It checks the policy,
the quota and the lease itself, chooses the leaf, and makes the record. No answer holds a secret.
"""

from typing import Protocol

from leafsignd.boundary.signing import Begun, Count, KeyFacts, Message, Order, Refusal, Signed, Single
from leafsignd.config import Limits
from leafsignd.policy import Caller


class KeeperRequests(Protocol):
    async def admit(
        self, caller: Caller, name: str, request_id: str | None, index: int, reuse: bool
    ) -> KeyFacts:
        """Refuse what would be refused now, so that it need not be uploaded first."""

    async def spool(self) -> None:
        """Pass the front an empty file with no name, for an upload."""

    async def sign(self, order: Order, messages: tuple[Message, ...]) -> Signed:
        """Sign small messages, in order, up to the first that cannot be signed."""

    async def sign_together(self, singles: tuple[Single, ...]) -> tuple[Signed | None, ...]:
        """Sign unrelated small messages with one flush. None stands for each that cannot be signed at once.

        Ask for those with `sign`, which answers a retry, waits for a tree or a slow disk, or says what is wrong.
        """

    async def recall(self, order: Order, message: Message) -> Signed | None:
        """The key's first signature of a message with this digest, if the log has one. It spends no leaf."""

    async def begin(self, order: Order, size: int, file: str | None) -> Begun:
        """Take a leaf for a large message, which has all arrived."""

    async def finish(self, ticket: int, sha256: bytes, Q: bytes) -> Signed:
        """Sign the large message's hash. Only once for each ticket."""

    async def abandon(self, ticket: int) -> None:
        """Give up a ticket. Its leaf is wasted."""

    async def refused(self, caller: Caller, refusal: Refusal) -> None:
        """Put a refusal on the record."""

    async def key(self, name: str) -> KeyFacts:
        """What is public about a key."""

    async def status(self) -> str:
        """As JSON."""

    async def counts(self) -> tuple[Count, ...]:
        """For the metrics."""


class FrontRequests(Protocol):
    async def start(self, limits: Limits) -> tuple[str, ...]:
        """Confine yourself, then serve. Returns the means of confinement that this system had."""

    async def reconfigure(self, limits: Limits) -> None: ...

    async def stop(self) -> None:
        """Take no more requests, and give those under way a moment to end."""
