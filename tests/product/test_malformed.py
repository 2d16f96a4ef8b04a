"""Malformed bytes for the parsers of frames, messages, state, flash, logs and configuration.

Checksums and hashes are made right after the damage, so that it reaches the code behind them.
"""

import contextlib
import hashlib
import json
from pathlib import Path

import cbor2
from hypothesis import given, settings
from hypothesis import strategies as st

from leafsign_core import audit, codec
from leafsign_core.errors import LeafsignError
from leafsign_core.ledger import Ledger
from leafsign_core.link import channel, frames
from leafsign_core.link import messages as m
from leafsign_core.storage import Folder
from leafsign_token.device import Device
from leafsign_token.flash import Flash
from leafsign_token.session import HANDLERS, Session
from leafsignd import config, status
from leafsignd.ceremonies.backup import Backup
from support.disk import Disk
from support.world import World, quick_crypto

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
    device = Device(token())
    offer = device.answer(channel.HELLO)
    with contextlib.suppress(LeafsignError):
        changed = data.draw(spliced(offer))
        host = channel.Host(changed)
        keys = data.draw(spliced(host.keys))
        info = host.open(device.answer(keys))
        assert (changed, keys) == (offer, host.keys) and info.seat


def requests():
    info = token().contents.info
    seat, (mark, _) = info.seat, info.keys
    return [
        m.Stage(seat, b"share"),
        m.Activate(seat.share_set.id, info.keys),
        m.Reserve(seat.share_set.id, bytes(16), (m.Want(mark.descriptor, 1, 1),)),
        m.Retire(seat.share_set.id, info.retired),
        m.Promise(seat.share_set.id, info.promised),
        m.Login("1234"),
    ]


@many
@given(st.sampled_from(requests()).flatmap(lambda request: damaged_cbor(m.encode(request))))
def test_malformed_request_leaves_a_token_that_still_boots(data):
    with quick_crypto(), contextlib.suppress(LeafsignError):
        request, flash = m.decode(data, HANDLERS), token(None)
        session, seat = Session(flash), requests()[0].seat
        for each in (m.Login("1234"), m.Stage(seat, b"share"), m.Activate(seat.share_set.id, ()), request):
            reply = session.handle(each)
        assert isinstance(reply, m.Reply) and codec.decode(type(flash.contents), codec.encode(flash.contents))


@many
@given(damaged_cbor(m.encode(token().contents.info)))
def test_malformed_reply_is_our_error(data):
    with contextlib.suppress(LeafsignError):
        assert m.decode(data, [m.Info]).tries <= m.PIN_TRIES


@many
@given(damaged_file(FLASH))
def test_malformed_flash_is_our_error(data):
    with contextlib.suppress(LeafsignError):
        assert token(data).contents.info.has_pin


@many
@given(damaged_file(KEYRING))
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
    return b"".join(LOG.splitlines(True)[:at]) + audit.encode(changed)[0]


@settings(max_examples=400)
@given(spliced(LOG) | damaged_logs())
def test_malformed_log_is_our_error_to_verify_and_to_the_daemon(data):
    with contextlib.suppress(LeafsignError):
        ledger = Ledger(None)
        ledger.read("log", enumerate(data.splitlines(True), 1))
        assert len(ledger.accounts()) <= 2
    with contextlib.suppress(LeafsignError):
        signer = World(image=([], [{"keyring": KEYRING, "audit-000001.jsonl": data}])).signer
        assert b'"event":"start"' in list(signer.disk.snapshot().values())[-1].splitlines()[-1]


@many
@given(spliced(b'version = 1\n[limits]\nmax_headers = 9\n[keys."*"]\nusers = ["root", 7]\nquota = 5\n'))
def test_malformed_configuration_is_our_error(data):
    with contextlib.suppress(LeafsignError):
        assert config.parse(data, "file").limits.max_headers > 0
