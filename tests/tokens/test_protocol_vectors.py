"""docs/reference/token-protocol.md against leafsign, and against a second implementation of its words."""

import dataclasses
import functools
import io
import re
import types
import typing
from dataclasses import replace
from pathlib import Path
from unittest import mock

import pytest
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from leafsign_core import codec, custody, keyring
from leafsign_core.custody import Handover, Holder, Retirement, Revocation, ShareRecord
from leafsign_core.keyring import Descriptor, Mark, ShareSet, Span
from leafsign_core.link import channel, consent, frames, kem, pages, tunnel
from leafsign_core.link import messages as m
from leafsign_core.memory import Secret
from leafsign_core.terms import KeyTerms, NewSet, Recipient, Terms
from leafsign_core.witness import WitnessRule
from leafsign_token import flash
from leafsignd.ceremony.master import Master
from support import second_host as second
from support.raw import Plugged
from support.second_host import cbor, public_of, run, sha256

PAGE = (Path(__file__).parents[2] / "docs/reference/token-protocol.md").read_text()

TAG, LONG_PACKET = bytes([1, 2, 3, 4]), run(0x44, 16001)
TOKEN_SEED, SIGNER_SEED, CHANNEL_SEED = run(0x00, 96), run(0x80, 96), run(0x60, 96)
SECRETS, STAND_INS = (run(0x10, 32), run(0x30, 32)), (run(0x10, 1168), run(0x30, 1168))
MASTER_SEED, SALT, SHARES = run(0x20, 32), run(0x50, 16), (run(0x01, 85), run(0x02, 85))
BOB, NONCE, CHALLENGE = run(0xB0, 32), run(0xA0, 16), run(0xC0, 32)
BALLOT, CLUSTER = (1).to_bytes(8) + NONCE, run(0xE0, 8)


def entries(kind):
    """The name and the rest of each entry in the page's blocks of one kind."""
    text = "".join(re.findall(rf"^```{kind}\n(.*?)^```", PAGE, re.MULTILINE | re.DOTALL))
    found = [line.partition(" ") for line in re.sub(r"\n +", " ", text).splitlines() if line]
    assert len({name for name, _, _ in found}) == len(found)
    return {name: rest.strip() for name, _, rest in found}


def rows(heading):
    """The words in backticks in each row of the table under this heading."""
    table = re.search(rf"^#+ {heading}\n.*?^\|---.*?\n(.*?)\n\n", PAGE, re.MULTILINE | re.DOTALL)[1]
    return [(re.findall("`(.*?)`", row), row) for row in table.splitlines()]


@functools.cache
def vectors():
    return {name: bytes.fromhex(rest) for name, rest in entries("vectors").items()}


def as_on_the_page(values):
    """What is too long to print is given by its digest."""
    return dict(
        (f"{name}.sha256", sha256(value)) if len(value) > 700 else (name, value)
        for name, value in values.items()
    )


def by_leafsign():
    token, signer, master = (
        kem.PrivateKey(TOKEN_SEED),
        kem.PrivateKey(SIGNER_SEED),
        Master(Secret.of(MASTER_SEED)),
    )
    found = {
        "frame.H": frames.Frame(frames.TO_TOKEN, TAG, channel.HELLO).encode(),
        "frame.L": frames.Frame(frames.TO_HOST, TAG, channel.LOST).encode(),
        **{
            f"page.{number}": frames.Frame(frames.TO_TOKEN, TAG, page).encode()
            for number, page in enumerate(pages.split(LONG_PACKET), 1)
        },
        "identity.token": token.identity,
        "identity.signer": signer.identity,
        **handshakes_by_leafsign(token, signer),
    }
    key, certificate = (
        Descriptor("boot", "sha256", "10/8,5/8", "hss", SALT),
        master.certify(signer.identity, 7),
    )
    commitments = tuple(map(keyring.commitment, SHARES))
    share_set = master.sign(
        ShareSet(master.keyring_id, 1000, 2, commitments, b"", certificate.authority_id, 7)
    )
    holders, seal = (Holder(1, token.identity, "alice"), Holder(2, BOB, "bob")), master.seal(share_set)
    sealed = custody.seal_share(seal, 1, SHARES[0])
    record = master.sign(ShareRecord(share_set, holders[0]))
    retirement = master.sign(Retirement(BALLOT, share_set, holders))
    handover = master.sign(Handover(share_set, (Mark(key, 300),), seal))
    revocation = master.sign(Revocation(signer.identity[:8]))
    found |= {
        "key.id": key.id,
        "keyring.private": master._keyring_key().private_bytes_raw(),
        "keyring.public": master.keyring_id,
        "share.commitment.1": commitments[0],
        "share.commitment.2": commitments[1],
        "share.seal": seal,
        "share.sealed": sealed,
        "share.proof": keyring.prove(SHARES[0], CHALLENGE),
        "set.id": share_set.id,
        "authority.seed": master._authority().private_bytes_raw(),
        "authority.public": certificate.authority,
        "authority.signed": certificate.endorsed,
        "authority.signature": certificate.endorsement,
        "certificate.signed": certificate.statement,
    }
    signed = (
        share_set,
        record,
        retirement,
        handover,
        revocation,
        master.sign(WitnessRule(1, CLUSTER, line=7)),
    )
    for name, each in zip(
        ("set", "record", "retirement", "handover", "revocation", "rule"), signed, strict=True
    ):
        found |= {f"{name}.signed": each.statement, f"{name}.signature": each.signature}

    common = (NONCE, signer.identity, "olga", master.keyring_id, share_set.id)
    unlock = Terms("unlock", *common, (KeyTerms(key, "boot", 300, 0, 100),))
    restore = Terms(
        "restore", *common, (KeyTerms(key, "boot", 300),), NewSet(2, 2), tuple(map(Recipient, holders))
    )
    info = m.Info(True, 5, record, handover, keys=(Mark(key, 304, NONCE, 300),), signers=(signer.identity,))
    found |= {"terms.unlock.digest": unlock.digest, "terms.restore.digest": restore.digest}
    for message in (
        m.Propose(unlock),
        m.Verdict("certified"),
        m.Login("1234"),
        m.Refusal("wrong-pin", 4),
        m.Done(),
        m.Confirm(unlock.digest, (revocation,)),
        m.Reserve(share_set.id, (m.Wanted(key, 300, 4),)),
        m.Grants((Span(300, 304),)),
        m.Stage(record, sealed),
        m.Retire(share_set.id, retirement),
        m.Activate(handover),
        m.Greeting(replace(info, authority=certificate.authority_id), m.Limits()),
    ):
        found[f"message.{type(message).__name__}"] = m.encode(message)
    return found


def handshakes_by_leafsign(token, signer):
    """Both ends of each, with the page's secrets for chance and its stand-ins for HPKE."""
    found, greeting, derived, real = {}, m.Greeting(m.Info(), m.Limits()), [], channel.ChaCha20Poly1305
    with (
        mock.patch("os.urandom", side_effect=[CHANNEL_SEED, *SECRETS, *SECRETS]),
        mock.patch.object(kem, "encrypt", lambda _, secret, __: STAND_INS[SECRETS.index(secret)]),
        mock.patch.object(kem.PrivateKey, "decrypt", lambda _, sent, __: SECRETS[STAND_INS.index(sent)]),
        mock.patch.object(channel, "ChaCha20Poly1305", lambda key: derived.append(key) or real(key)),
    ):
        offer = channel.Offer(token)
        host = channel.Host(offer.packet)
        cipher = offer.accept(host.keys)
        found["channel.transcript"], found["channel.keys"] = offer.packet + host.keys, b"".join(derived[-2:])
        found["channel.request"] = host.cipher.seal(m.Login("1234"))
        found["channel.greeting"], found["channel.done"] = cipher.seal(greeting), cipher.seal(m.Done())

        near = tunnel.SignerEnd(signer, None, token.public, b"")
        far = tunnel.TokenEnd(token, near.packet)
        opened = far.greet(greeting, None)
        assert near.accept(opened) == greeting
        found["tunnel.Open"], found["tunnel.Opened"] = near.packet, opened
        found["tunnel.keys"] = b"".join(derived[-2:])
        found["tunnel.request"] = near.cipher.seal(m.ReadShare(run(0, 32)))
        found["tunnel.greeting"] = codec.decode(tunnel.Opened, opened).greeting
        found["tunnel.done"] = far.cipher.seal(m.Done())
    return found


class ByThePage:
    """The same values from the second implementation. Its records are plain maps."""

    def __init__(self):
        self.token, self.signer = second.KeyPair(TOKEN_SEED), second.KeyPair(SIGNER_SEED)
        self.found = {
            "frame.H": second.frame(0x3E, TAG, b"H"),
            "frame.L": second.frame(0x3C, TAG, b"L"),
            **{
                f"page.{n}": second.frame(0x3E, TAG, page)
                for n, page in enumerate(second.paged(LONG_PACKET), 1)
            },
            "identity.token": self.token.identity,
            "identity.signer": self.signer.identity,
        }
        self.blank = {
            "has_pin": False,
            "tries": 5,
            "share": None,
            "handover": None,
            "erased": False,
            "staged": [],
            "promised": b"",
        }
        self.blank |= {
            "retired": None,
            "keys": [],
            "revoked": [],
            "signers": [],
            "authority": b"",
            "adopted": b"",
        }
        self.limits = {"keys": 256, "shares": 255, "staged": 32, "revocations": 64, "packet_bytes": 1_048_576}
        self._handshakes()
        self._records()
        self._messages()

    def _handshakes(self):
        found, greeting = self.found, ["Greeting", {"info": self.blank, "limits": self.limits}]
        offer = b"O" + self.token.public + second.KeyPair(CHANNEL_SEED).public
        found["channel.transcript"] = offer + b"K" + b"".join(STAND_INS)
        found["tunnel.Open"] = cbor(
            {"signer_key": self.signer.public, "certificate": None, "secret": STAND_INS[0], "challenge": b""}
        )
        for name, transcript, context, request in (
            ("channel", found["channel.transcript"], second.LINK, ["Login", {"pin": "1234"}]),
            (
                "tunnel",
                found["tunnel.Open"] + STAND_INS[1],
                second.TUNNEL,
                ["ReadShare", {"set_id": run(0, 32)}],
            ),
        ):
            keys = found[f"{name}.keys"] = second.schedule(b"".join(SECRETS), transcript, context)
            found[f"{name}.request"] = second.sealed(keys[:32], 1, request)
            found[f"{name}.greeting"] = second.sealed(keys[32:], 1, greeting)
            found[f"{name}.done"] = second.sealed(keys[32:], 2, ["Done", {}])
        found["tunnel.Opened"] = cbor(
            {"secret": STAND_INS[1], "greeting": found["tunnel.greeting"], "attestation": None}
        )

    def _records(self):
        def derive(label):
            return second.hkdf(MASTER_SEED, b"", b"leafsign 1 " + label, 32)

        def sign(name, *array):
            found[f"{name}.signed"] = cbor(list(array))
            found[f"{name}.signature"] = ring.sign(found[f"{name}.signed"])
            return found[f"{name}.signature"]

        found, signer = self.found, self.signer.identity
        found["keyring.private"], found["authority.seed"] = derive(b"keyring"), derive(b"authority")
        ring, authority = second.ed25519_key(derive(b"keyring")), second.authority_key(derive(b"authority"))
        found["keyring.public"], found["authority.public"] = public_of(ring), public_of(authority)
        self.key = {"name": "boot", "hash": "sha256", "levels": "10/8,5/8", "format": "hss", "salt": SALT}
        found["key.id"] = sha256(b"leafsign key 1\nboot\nsha256\n10/8,5/8\nhss\n" + SALT.hex().encode())

        share_keys = [second.ed25519_key(sha256(b"leafsign share 1" + share)) for share in SHARES]
        commitments = found["share.commitment.1"], found["share.commitment.2"] = list(
            map(public_of, share_keys)
        )
        set_id = found["set.id"] = sha256(cbor(["leafsign set 1", public_of(ring), 1000, 2, commitments]))
        seal = found["share.seal"] = derive(b"seal" + set_id)
        found["share.sealed"] = ChaCha20Poly1305(seal).encrypt((1).to_bytes(12), SHARES[0], None)
        found["share.proof"] = share_keys[0].sign(CHALLENGE)

        digest = sha256(public_of(authority))
        share_set = {
            "keyring": public_of(ring),
            "serial": 1000,
            "threshold": 2,
            "commitments": commitments,
            "line": 7,
        }
        share_set |= {"authority": digest, "signature": sign("set", "leafsign set 2", set_id, digest, 7)}
        alice = {"index": 1, "identity": self.token.identity, "label": "alice"}
        self.holders = [alice, {"index": 2, "identity": BOB, "label": "bob"}]
        self.record = {"share_set": share_set, "holder": alice}
        self.record["signature"] = sign("record", "leafsign share record 2", set_id, alice)
        self.retirement = {"ballot": BALLOT, "successor": share_set, "holders": self.holders}
        self.retirement["signature"] = sign(
            "retirement", "leafsign retirement 2", BALLOT, set_id, self.holders
        )
        mark = {"descriptor": self.key, "mark": 300, "nonce": b"", "since": 0}
        self.handover = {"share_set": share_set, "keys": [mark], "seal": seal}
        self.handover["signature"] = sign(
            "handover", "leafsign handover 2", set_id, [[found["key.id"], 300]], seal
        )
        self.revocation = {
            "signer": signer[:8],
            "signature": sign("revocation", "leafsign revocation 2", signer[:8]),
        }
        sign("rule", "leafsign witness rule 2", 7, 1, CLUSTER)
        found["certificate.signed"] = cbor(["leafsign signer 2", signer, 7])
        self.certificate = {"signer": signer, "line": 7, "authority": public_of(authority)}
        self.certificate["endorsement"] = sign("authority", "leafsign authority 2", digest)
        self.certificate["signature"] = authority.sign(found["certificate.signed"])

    def _messages(self):
        found, set_id, signer = self.found, self.found["set.id"], self.signer.identity
        common = {
            "nonce": NONCE,
            "signer": signer,
            "opener": "olga",
            "keyring": found["keyring.public"],
            "share_set": set_id,
        }
        common |= {"new_set": None, "recipients": [], "successor": b"", "ticket": b"", "revoke": b""}
        key = {"descriptor": self.key, "name": "boot", "floor": 300, "skip_to": 0, "signatures": 0}
        self.terms = {
            "unlock": dict(common, purpose="unlock", keys=[dict(key, signatures=100)]),
            "restore": dict(
                common,
                purpose="restore",
                keys=[key],
                new_set={
                    "threshold": 2,
                    "shares": 2,
                    "allow_minority": False,
                    "holders": [],
                    "selection": "",
                },
                recipients=[{"holder": holder, "named_by": ""} for holder in self.holders],
            ),
        }
        for purpose, terms in self.terms.items():
            found[f"terms.{purpose}.digest"] = sha256(cbor(["leafsign terms 2", terms]))
        info = dict(self.blank, has_pin=True, share=self.record, handover=self.handover, signers=[signer])
        info["keys"] = [{"descriptor": self.key, "mark": 304, "nonce": NONCE, "since": 300}]
        info["authority"] = sha256(found["authority.public"])
        self.messages = {
            "Propose": {"terms": self.terms["unlock"]},
            "Verdict": {"signer": "certified"},
            "Login": {"pin": "1234"},
            "Refusal": {"reason": "wrong-pin", "tries": 4},
            "Done": {},
            "Confirm": {"terms": found["terms.unlock.digest"], "revoked": [self.revocation]},
            "Reserve": {"set_id": set_id, "wanted": [{"descriptor": self.key, "floor": 300, "size": 4}]},
            "Grants": {"grants": [{"start": 300, "end": 304}]},
            "Stage": {"record": self.record, "sealed": found["share.sealed"]},
            "Retire": {"set_id": set_id, "retirement": self.retirement},
            "Activate": {"handover": self.handover},
            "Greeting": {"info": info, "limits": self.limits},
        }
        found |= {f"message.{name}": cbor([name, record]) for name, record in self.messages.items()}


@pytest.mark.parametrize("compute", [by_leafsign, lambda: ByThePage().found], ids=["leafsign", "second"])
def test_every_vector_on_the_page_is_right(compute):
    expected = {name: value for name, value in vectors().items() if name != "hpke.message"}
    assert as_on_the_page(compute()) == expected


@pytest.mark.parametrize("key_pair", [kem.PrivateKey, second.KeyPair])
def test_hpke_vector_decrypts(key_pair):
    assert key_pair(TOKEN_SEED).decrypt(vectors()["hpke.message"], b"leafsign link 2") == SECRETS[0]


def test_certificate_that_leafsign_makes_verifies_as_the_page_says():
    certificate = Master(Secret.of(MASTER_SEED)).certify(vectors()["identity.signer"], 7)
    authority = second.authority_key(vectors()["authority.seed"]).public_key()
    authority.verify(certificate.signature, vectors()["certificate.signed"])
    assert (len(certificate.authority), len(certificate.signature)) == (1312, 2420)


class Conversation:
    """The second implementation as host and signer, with real HPKE. Replies come back as their bytes."""

    def __init__(self, token, page):
        self._line, self._counts = token.device.receive, {}
        offer = second.exchange(self._line, b"H")
        publics = (offer[1:1217], offer[1217:])
        keys = b"K" + b"".join(map(second.encrypt, publics, SECRETS, [second.LINK] * 2))
        self._channel = second.schedule(b"".join(SECRETS), offer + keys, second.LINK)
        self.greeting = second.unsealed(self._channel[32:], 1, second.exchange(self._line, keys))

        secret = second.encrypt(publics[0], SECRETS[0], second.TUNNEL)
        opening = cbor(
            {
                "signer_key": page.signer.public,
                "certificate": page.certificate,
                "secret": secret,
                "challenge": b"",
            }
        )
        opened = second.uncbor(io.BytesIO(self._relay(opening)))
        secrets = SECRETS[0] + page.signer.decrypt(opened["secret"], second.TUNNEL)
        self._tunnel = second.schedule(secrets, opening + opened["secret"], second.TUNNEL)
        assert second.unsealed(self._tunnel[32:], 1, opened["greeting"]) == self.greeting

    def holder(self, *message):
        return self._ask(self._channel, functools.partial(second.exchange, self._line), message)

    def signer(self, *message):
        return self._ask(self._tunnel, self._relay, message)

    def _relay(self, packet):
        return second.uncbor(io.BytesIO(self.holder("Relay", {"packet": packet})))[1]["packet"]

    def _ask(self, keys, send, message):
        count = self._counts[keys] = self._counts.get(keys, 0) + 1
        return second.unsealed(keys[32:], count + 1, send(second.sealed(keys[:32], count, list(message))))


def test_host_written_from_the_page_enrols_a_real_token_and_gets_a_grant(monkeypatch):
    monkeypatch.setattr(flash, "MEMORY_KIB", 8)
    token, page, expected = Plugged(), ByThePage(), vectors()
    token.flash.write(flash.Contents(TOKEN_SEED))
    sent, done = page.messages, expected["message.Done"]

    talk = Conversation(token, page)
    assert talk.holder("Propose", {"terms": page.terms["restore"]}) == cbor(["Verdict", {"signer": "blank"}])
    assert talk.holder("Login", sent["Login"]) == done
    assert talk.signer("Confirm", {"terms": expected["terms.restore.digest"], "revoked": []}) == done
    assert talk.signer("Stage", sent["Stage"]) == cbor(["Share", {"share": expected["share.sealed"]}])
    assert talk.signer("Activate", sent["Activate"]) == done

    talk = Conversation(token, page)
    assert talk.holder("Propose", sent["Propose"]) == expected["message.Verdict"]
    assert talk.holder("Login", {"pin": "?" * 9000}) == expected["message.Refusal"]  # In two pages.
    assert talk.holder("Login", sent["Login"]) == done
    assert talk.signer("Confirm", dict(sent["Confirm"], revoked=[])) == done
    assert talk.signer("ReadShare", {"set_id": expected["set.id"]}) == cbor(["Share", {"share": SHARES[0]}])
    assert talk.signer("Reserve", sent["Reserve"]) == expected["message.Grants"]
    proof = talk.holder("Prove", {"set_id": expected["set.id"], "challenge": CHALLENGE})
    assert proof == cbor(["Proof", {"proof": expected["share.proof"]}])
    assert sha256(Conversation(token, page).greeting) == expected["message.Greeting.sha256"]


def test_page_lists_every_record_with_its_fields_and_types():
    def spelt(kind):
        if isinstance(kind, types.UnionType):
            return spelt(typing.get_args(kind)[0]) + "?"
        if typing.get_origin(kind) is tuple:
            return f"[{spelt(typing.get_args(kind)[0])}]"
        if dataclasses.is_dataclass(kind):
            fields = (f"{each.name}: {spelt(each.type)}" for each in dataclasses.fields(kind))
            records[kind.__name__] = ", ".join(fields)
        return "text" if kind is str else kind.__name__

    records, requests = {}, (*m.FROM_HOLDER, *m.FROM_SIGNER)
    for kind in (
        *requests,
        *(each.reply for each in requests),
        m.Greeting,
        m.Refusal,
        tunnel.Open,
        tunnel.Opened,
    ):
        spelt(kind)
    assert {name: re.sub(r"\(.*?\)", "", rest) for name, rest in entries("records").items()} == records


def test_page_lists_the_purposes_refusals_and_limits():
    allowed = {purpose: {kind.__name__ for kind in kinds} for purpose, kinds in consent._ALLOWED.items()}
    assert {words[0]: {"Confirm", *words[1:]} for words, _ in rows("What each purpose allows")} == allowed
    assert {words[0] for words, _ in rows("Refusals")} == {"wrong-pin", *m._REFUSALS}
    limits = {words[0]: int(row.split("|")[3].replace(",", "")) for words, row in rows("Limits")}
    assert limits == dataclasses.asdict(m.Limits())
    least, base, key, share = map(
        int, re.findall(r"\d+", re.search("^packet_bytes >= .*", PAGE, re.MULTILINE)[0])
    )
    for keys, shares in ((1, 1), (8, 8), (256, 3)):
        assert m.Limits(keys, shares).needed_packet_bytes == max(least, base + key * keys + share * shares)


def test_longest_frame_is_as_the_page_says():
    longest = max(
        len(frames.Frame(frames.TO_TOKEN, TAG, page).encode()) for page in pages.split(b"D" * 16000)
    )
    assert (
        f"the longest that this protocol makes has {longest:,}." in PAGE
        and longest <= frames.MAX_FRAME == 8192
    )
