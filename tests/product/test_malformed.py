"""Malformed bytes for the parsers of frames, messages, state, flash, logs and configuration.

Checksums and hashes are made right after the damage, so that it reaches the code behind them.
"""

import contextlib
import functools
import hashlib
import json
from pathlib import Path
from unittest import mock

import cbor2
from hypothesis import given, settings
from hypothesis import strategies as st

from leafsign_core import audit, codec, wording
from leafsign_core.admin import Answer, Arrival, Opening
from leafsign_core.errors import LeafsignError
from leafsign_core.ledger import Ledger
from leafsign_core.link import channel, frames
from leafsign_core.link import messages as m
from leafsign_core.storage import Folder
from leafsign_core.terms import NewKey, NewSet, NextLeaf, Proposal
from leafsign_token.device import Device
from leafsign_token.flash import Flash
from leafsign_token.session import Session
from leafsignd import config
from leafsignd.ceremony.backup import Backup
from leafsignd.keeper import status
from support.disk import Disk
from support.quick import quick_crypto
from support.world import Socket, World

STORED = Path(__file__).parent / "release-1"
KEYRING, FLASH, LOG = (
    (STORED / name).read_bytes() for name in ("state/keyring", "token0.flash", "state/audit-000001.jsonl")
)
plain = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8)
junk = st.recursive(
    plain,
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=2), inner, max_size=2),
    max_leaves=3,
)
junk_or_bytes = junk | st.binary(max_size=40)
many = settings(max_examples=200)


@st.composite
def spliced(draw, data):
    at = draw(st.integers(0, len(data)))
    return data[:at] + draw(st.binary(max_size=6)) + data[at + draw(st.integers(0, 6) | st.just(len(data))) :]


@st.composite
def with_one_field_changed(draw, value, replacements=junk_or_bytes):
    if not (isinstance(value, dict | list) and value) or draw(st.integers(0, 9)) == 9:
        return draw(replacements)
    copy = value.copy()
    key = draw(st.sampled_from(list(value) if isinstance(value, dict) else range(len(value))))
    copy[key] = draw(with_one_field_changed(value[key], replacements))
    return copy


def damaged_cbor(data):
    return spliced(data) | with_one_field_changed(cbor2.loads(data)).map(cbor2.dumps)


def damaged_file(data):
    title, _, body = data[:-32].partition(b"\n")
    return damaged_cbor(body).map(lambda body: (head := title + b"\n" + body) + hashlib.sha256(head).digest())


def token(flash=FLASH):
    return Flash(Folder(Disk({"flash": flash} if flash else {}), "/token"), "flash")


@many
@given(st.binary(max_size=200), st.binary(max_size=200), st.integers(1, 9))
def test_frame_is_found_after_any_noise_in_any_pieces(noise, packet, size):
    frame, reader = frames.Frame(frames.TO_HOST, b"abcd", packet), frames.FrameReader()
    line = noise + frame.encode()
    assert [found for at in range(0, len(line), size) for found in reader.feed(line[at : at + size])] == [
        frame
    ]


@many
@given(st.data())
def test_damaged_handshake_ends_in_a_refusal_on_both_sides(data):
    device = Device(token(), m.Limits())
    offer = device.answer(channel.HELLO)
    with contextlib.suppress(LeafsignError):
        changed = data.draw(spliced(offer))
        host = channel.Host(changed)
        keys = data.draw(spliced(host.keys))
        greeting = channel.read_reply(host.cipher, device.answer(keys), m.Greeting)
        assert (changed, keys) == (offer, host.keys) and greeting.info.share


@functools.cache
def midway():
    """Today's files in the middle of a reshare, and every request that led there."""
    asked, carry_out = [], Session.carry_out

    def recording(self, request, nonce):
        asked.append(request)
        return carry_out(self, request, nonce)

    with quick_crypto(), mock.patch.object(Session, "carry_out", recording):
        world = World(4).init(levels="5/2")
        world.signer.unlock(world.tokens)
        image = world.image()
        ceremony = world.signer.reshare(2, world.tokens[:2], world.tokens[1:])
    return image, list({type(request): request for request in asked}.values()), ceremony.terms


@many
@given(st.data())
def test_malformed_request_leaves_a_token_that_still_boots(data):
    """Past the gate too: what it lets through is not all checked."""
    (tokens, _), requests, _ = midway()
    damaged = data.draw(st.sampled_from(requests).flatmap(lambda request: damaged_cbor(m.encode(request))))
    with quick_crypto(), contextlib.suppress(LeafsignError):
        request, flash = m.decode(damaged, (*m.FROM_HOLDER, *m.FROM_SIGNER)), token(tokens[0]["flash"])
        session = Session(flash, m.Limits())
        session.handle(m.Login("1234"))
        with contextlib.suppress(m.Refused):
            session.carry_out(request, bytes(16))
        assert codec.decode(type(flash.contents), codec.encode(flash.contents))


@many
@given(st.data())
def test_malformed_terms_are_our_error_or_are_worded_as_plain_text(data):
    with contextlib.suppress(LeafsignError):
        terms = codec.decode(type(midway()[2]), data.draw(damaged_cbor(codec.encode(midway()[2]))))
        assert wording.in_one_line(terms).isprintable()


PROPOSALS = [
    Proposal("unlock", keys=("default",), signatures=2),
    Proposal("reshare", NewSet(2, 3)),
    Proposal("key create", new_key=NewKey("boot", "sha256", "5/2", "hss")),
    Proposal("recover", next_leaves=(NextLeaf("default", 9),)),
    Proposal("revoke", revoke=bytes(8)),
    Proposal("export"),
]


@many
@given(st.data())
def test_malformed_proposal_or_visit_is_our_error_and_gives_no_lease(data):
    opening = data.draw(
        st.sampled_from(PROPOSALS).flatmap(lambda each: damaged_cbor(codec.encode(Opening(each))))
    )
    with quick_crypto():
        world = World(image=midway()[0])
        socket, talk = Socket(world.signer), world.tokens[0].converse()
        for body in (opening, codec.encode(Opening(PROPOSALS[0]))):
            with contextlib.suppress(LeafsignError):
                view = socket.open(codec.decode(Opening, body))
                step = socket.arrive(view.id, Arrival(talk.identity_key))
                packet = talk.ask(m.Relay(step.packet), m.Relayed).packet
                socket.answer(step.visit, Answer(data.draw(damaged_cbor(packet))))
    assert not world.signer.service.signers


@many
@given(damaged_cbor(m.encode(m.Greeting(token().contents.info, m.Limits()))))
def test_malformed_reply_is_our_error(data):
    with contextlib.suppress(LeafsignError):
        assert m.decode(data, [m.Greeting]).info.tries <= m.PIN_TRIES


@many
@given(damaged_file(FLASH) | st.deferred(lambda: damaged_file(midway()[0][0][0]["flash"])))
def test_malformed_flash_is_our_error(data):
    with contextlib.suppress(LeafsignError):
        assert token(data).contents.info.has_pin


@many
@given(damaged_file(KEYRING) | st.deferred(lambda: damaged_file(midway()[0][1][0]["keyring"])))
def test_malformed_state_is_reported_as_damage(data):
    state = status.status(World(image=([], [{"keyring": data}])).signer.service)["state"]
    assert state in ("damaged", "locked")


@many
@given(damaged_cbor(codec.encode(Backup(bytes(32), 1, token().contents.info.keys))))
def test_malformed_backup_is_our_error(data):
    with contextlib.suppress(LeafsignError):
        assert len(codec.decode(Backup, data).seed) == 32


@st.composite
def damaged_logs(draw):
    records = [json.loads(line) for line in LOG.splitlines()]
    kinds = {record["event"]: number for number, record in reversed(list(enumerate(records)))}
    at = draw(st.sampled_from(sorted(kinds.values())))
    changed = draw(with_one_field_changed({k: v for k, v in records[at].items() if k != "hash"}, junk))
    return b"".join(LOG.splitlines(True)[:at]) + audit.seal(audit.members(changed))[0]


@settings(max_examples=400)
@given(spliced(LOG) | damaged_logs())
def test_malformed_log_is_our_error_to_verify_and_to_the_daemon(data):
    with contextlib.suppress(LeafsignError):
        ledger = Ledger(None)
        ledger.read("log", enumerate(data.splitlines(True), 1))
        assert len(ledger.accounts()) <= 2
    with contextlib.suppress(LeafsignError):
        signer = World(image=([], [{"keyring": KEYRING, "audit-000001.jsonl": data}])).signer
        assert (
            b'"event":"start"'
            in [log for name, log in signer.disk.snapshot().items() if name.startswith("audit")][
                -1
            ].splitlines()[-1]
        )


@many
@given(spliced(b'version = 1\n[limits]\nmax_headers = 9\n[keys."*"]\nusers = ["root", 7]\nquota = 5\n'))
def test_malformed_configuration_is_our_error(data):
    with contextlib.suppress(LeafsignError):
        assert config.parse(data, "file").limits.max_headers > 0
