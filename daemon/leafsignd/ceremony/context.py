"""The signer, as a ceremony sees it."""

import json
from collections.abc import Callable

from leafsign_core.custody import Certificate
from leafsign_core.link import kem
from leafsignd.boundary.ceremony import KeeperRequests
from leafsignd.keyring import Keyring


class Context:
    """The keeper stands still during each of its requests, so a `refresh` at the start of each is enough."""

    def __init__(self, keeper: KeeperRequests, clock: Callable[[], float], identity: kem.PrivateKey) -> None:
        self.keeper, self.clock, self.identity = keeper, clock, identity
        self.keyring: Keyring | None = None
        self.unlocked: tuple[bytes, ...] = ()
        self.anchored_only = False
        self.witness = b""

    def refresh(self) -> None:
        if situation := self.keeper.situation():
            self.keyring, self.unlocked = situation.keyring, situation.unlocked
            self.anchored_only, self.witness = situation.anchored_only, situation.witness

    @property
    def certificate(self) -> Certificate | None:
        return self.keyring.certificate_of(self.identity.identity) if self.keyring else None

    def require(self) -> Keyring:
        if self.keyring is None:
            self.keeper.require_keyring()
        assert self.keyring is not None
        return self.keyring

    def save(self, keyring: Keyring, if_abandoned: Callable[[], list[str]]) -> None:
        before, self.keyring = self.keyring, keyring
        try:
            self.keeper.save(keyring, tuple(if_abandoned()))
        except BaseException:
            self.keyring = before
            raise

    def record(self, event: str, **fields: object) -> None:
        self.keeper.record(event, json.dumps(fields))
