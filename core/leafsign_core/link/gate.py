"""The order of a conversation with a token, whatever stores its share: firmware, or the protocol 1 adapter.

    Relay    the signer opens its tunnel, and is told the token's Info
    Propose  the holder's command gives the terms, and the token reviews their signer
    Login    the PIN approves those terms, and no others
    Relay    the signer confirms the terms, then makes requests inside them

A conversation has one signer and one set of terms. The holder never gets to make the signer's requests.
"""

from collections.abc import Callable

from leafsign_core.custody import Revocation
from leafsign_core.errors import BadInput
from leafsign_core.link import consent, kem, v1
from leafsign_core.link import messages as m
from leafsign_core.link.messages import need
from leafsign_core.link.tunnel import TokenEnd
from leafsign_core.terms import Terms
from leafsign_core.witness import WitnessRule


class Gate:
    """A subclass carries out what has been allowed. `key` is what the signer's tunnel is encrypted to."""

    features: tuple[str, ...] = ()

    def __init__(self, identity: bytes, key: kem.PrivateKey) -> None:
        self.identity, self._key = identity, key
        self._tunnel: TokenEnd | None = None
        self._terms: Terms | None = None
        self._verdict = ""
        self._logged_in = self._confirmed = False
        self._delivered = b""

    @property
    def greeting(self) -> m.Greeting:
        raise NotImplementedError

    def carry_out(self, request: m.Request, nonce: bytes) -> m.Reply:
        """`nonce` is the approved ceremony's, if there is one."""
        raise NotImplementedError

    def remember_signer(self, signer: bytes, verdict: str, authority: bytes) -> None:
        """The signer has proved itself, and its terms are approved."""

    def remember_revocations(self, revoked: list[Revocation]) -> None: ...

    def remember_witness(self, rule: WitnessRule) -> None:
        """The signer takes `Done` to mean that the token has this rule, or one that is no older."""
        raise m.Refused("full")

    def attest(self, challenge: bytes) -> v1.Attestation | None:
        return None

    def handle(self, request: m.Request) -> m.Reply:
        """One request of the holder's command."""
        return self._refusing(lambda: self._from_holder(request))

    def _from_holder(self, request: m.Request) -> m.Reply:
        match request:
            case m.ListFeatures():
                return m.Features(self.features)
            case m.Relay(packet):
                return m.Relayed(self._relay(packet))
            case m.Propose(terms):
                need(self._terms is None and not self._logged_in, "not-approved")
                if self._tunnel is None:
                    raise m.Refused("not-approved")
                signer, certificate = self._tunnel.signer, self._tunnel.certificate
                self._verdict = consent.review(self.greeting.info, terms, signer, certificate)
                # An old token stores the new set too, when it retires. By then it is too late to refuse.
                need(not terms.new_set or terms.new_set.shares <= self.greeting.limits.shares, "full")
                self._terms = terms
                return m.Verdict(self._verdict)
            case m.Login():
                self._logged_in = False
                reply = self.carry_out(request, b"")
                self._logged_in = isinstance(reply, m.Done)
                return reply
            case m.Collect():
                need(self._delivered, "not-approved")
                return m.Share(self._delivered)
            case m.Prove() | m.ChangePin() | m.Reset():
                need(self._logged_in or isinstance(request, m.Reset), "no-login")
                return self.carry_out(request, b"")
        raise m.Refused("not-approved")

    def _relay(self, packet: bytes) -> bytes:
        if self._tunnel is None:
            tunnel = self._tunnel = TokenEnd(self._key, packet)
            attestation = self.attest(tunnel.challenge)
            return tunnel.greet(self.greeting, attestation)
        tunnel = self._tunnel
        request = m.decode(tunnel.cipher.open(packet), m.FROM_SIGNER)
        return tunnel.cipher.seal(self._refusing(lambda: self._from_signer(tunnel, request)))

    def _from_signer(self, tunnel: TokenEnd, request: m.Request) -> m.Reply:
        terms = self._terms
        if terms is None or not self._logged_in:
            raise m.Refused("no-login")
        need(self._confirmed or isinstance(request, m.Confirm), "not-approved")
        consent.permit(self.greeting.info, self.identity, terms, request)
        match request:
            case m.Confirm():
                certificate = tunnel.certificate if self._verdict == "certified" else None
                self.remember_signer(
                    tunnel.signer, self._verdict, certificate.authority_id if certificate else b""
                )
                known = self.greeting.info.revoked
                self.remember_revocations(
                    [each for each in request.revoked if each not in known and each.is_genuine(terms.keyring)]
                )
                if request.witness:
                    self.remember_witness(request.witness)
                self._confirmed = True
                return m.Done()
            case m.Deliver(share):
                self._delivered = share
                return m.Done()
        return self.carry_out(request, terms.nonce)

    def _refusing(self, action: Callable[[], m.Reply]) -> m.Reply:
        try:
            return action()
        except m.Refused as refused:
            return m.Refusal(str(refused), self.greeting.info.tries)
        except BadInput:
            return m.Refusal("malformed", self.greeting.info.tries)
