"""Revoking a signer: enough tokens to meet every quorum store the keyring's word that it gets no share."""

from dataclasses import replace
from typing import Any

from leafsign_core.custody import MAX_REVOCATIONS, SHORT_ID, Revocation, ShareRecord
from leafsign_core.errors import BadInput, TokenError
from leafsign_core.link import messages as m
from leafsign_core.terms import Proposal
from leafsignd.ceremony import tokens
from leafsignd.ceremony.context import Context
from leafsignd.ceremony.quorum import Quorum
from leafsignd.ceremony.tokens import Script, Token
from leafsignd.policy import Caller


class Revoke(Quorum):
    ACT = "to store the revocation"

    def __init__(self, context: Context, proposal: Proposal, opener: Caller) -> None:
        super().__init__(context, proposal, opener)
        self._was_served = False
        if proposal.revoke == context.identity.identity[:SHORT_ID]:
            raise BadInput("a signer cannot revoke itself", "run this on a signer that stays")
        if len(self._revoked()) > MAX_REVOCATIONS:
            raise BadInput(
                f"a keyring has room for {MAX_REVOCATIONS} revoked signers",
                "restore a backup to new tokens, which voids every certificate",
            )

    def particulars(self) -> dict[str, Any]:
        return {"revoke": self.proposal.revoke}

    def needed(self) -> int:
        return self.share_set.witnesses

    def check(self, token: Token, record: ShareRecord) -> None:
        tokens.refuse_retired(token, record)
        self._was_served |= any(each.startswith(self.proposal.revoke) for each in token.info.signers)
        if token.choices.adapter_key:
            raise TokenError(
                f"{token} speaks protocol 1, and cannot remember a revocation", "upgrade its program"
            )
        token.require_room(revocations=len(self._revoked()))

    def act(self, token: Token, record: ShareRecord) -> Script[bool]:
        if not self.has_quorum:
            return False
        revocation, keyring = self.require_master().sign(Revocation(self.proposal.revoke)), self.keyring
        self.save(replace(keyring, revoked=tuple(dict.fromkeys((*keyring.revoked, revocation)))))
        yield m.Revoke(revocation)
        self.result = {"revoked": revocation.signer.hex()}
        return True

    def commit(self) -> None:
        if not self._was_served:
            self.notice(f"none of these tokens has served signer {self.proposal.revoke.hex()}: check the id")
        super().commit()

    def if_abandoned(self) -> list[str]:
        return ["too few tokens have stored the revocation: run the command again"] if self.result else []

    def _revoked(self) -> set[bytes]:
        return {self.proposal.revoke, *(each.signer for each in self.keyring.revoked)}
