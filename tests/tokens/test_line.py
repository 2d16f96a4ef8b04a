"""The serial link, through pyserial and real token processes."""

import itertools
import os
import random
import select
import subprocess
import tty
from dataclasses import replace

import pytest

from leafsign.tokens.conversation import converse
from leafsign.tokens.port import Port
from leafsign_core.errors import TokenError
from leafsign_core.keyring import Mark
from leafsign_core.link import channel, frames, pages, v1
from leafsign_core.link import messages as m
from support.command import BIN, running
from support.line import Line
from support.raw import KEY, Keyring, Plugged, Visit, outcome, signer
from support.secrets import flash_of, found_in, secrets_of
from support.site import PIN, Rack

BANNER = b"\r\nU-Boot 2026.01\r\n\x00\xff\xfelogin: "


def unlock_through(site, line, **options):
    return site.run("unlock", "--token", line.port, *site.tokens(1), **options)


def test_noise_echo_and_split_frames_change_nothing(site):
    def noisy_to_token(frame):
        return [b"AT+GCAP\r", frame, b"ATE0\r\n"]

    def noisy_to_host(frame):
        return [BANNER, line.sent[-1], *(frame[at : at + 7] for at in range(0, len(frame), 7)), frame]

    site.init()
    with Line(site.rack.ports(0)[0], noisy_to_token, noisy_to_host) as line:
        assert "unlocked" in unlock_through(site, line).stdout


def test_answers_that_nobody_read_do_not_trouble_the_next_command(token_port):
    with Line(token_port, to_host=lambda frame: 100 * [frame]) as line:  # More than a pseudo-terminal holds.
        for _ in range(2):
            with Port(line.port) as port:
                assert port.hello().startswith(channel.OFFER)


def every_other_damaged():
    chance, count = random.Random(1), itertools.count()

    def change(frame):
        at = chance.randrange(1, len(frame) - 1)
        return [frame if next(count) % 2 else frame[:at] + bytes([frame[at] ^ 0x10]) + frame[at + 1 :]]

    return change


def packets(recorded):
    return [frame.packet for frame in frames.FrameReader().feed(b"".join(recorded))]


@pytest.fixture
def token_port(tmp_path):
    """A blank token, with no daemon."""
    rack = Rack(tmp_path)
    yield rack.ports(0)[0]
    rack.unplug(0)


def test_damaged_frames_are_sent_again_and_a_wrong_pin_costs_one_try(site):
    site.init()
    with Line(site.rack.ports(0)[0], to_host=every_other_damaged()) as line:
        wrong = ["--token", line.port, "--pin-file", site.file("wrong", b"nope")]
        assert "4 tries left" in site.run("unlock", *wrong, status=7).stderr
    with Line(site.rack.ports(0)[0], to_token=every_other_damaged()) as line:
        assert "unlocked" in unlock_through(site, line).stdout


def test_board_that_resets_when_opened_is_waited_for(site):
    deaf_for = itertools.count()
    site.init()
    with Line(site.rack.ports(0)[0], lambda frame: [frame] if next(deaf_for) > 2 else []) as line:
        assert "unlocked" in unlock_through(site, line).stdout


def test_token_that_restarts_halfway_is_presented_again(site):
    hello, count = frames.Frame(frames.TO_TOKEN, b"boot", channel.HELLO).encode(), itertools.count()
    site.init()
    with Line(site.rack.ports(0)[0], lambda frame: [hello, frame] if next(count) == 9 else [frame]) as line:
        assert "unlocked" in unlock_through(site, line).stdout
    assert channel.LOST in packets(line.received)


def test_unplugging_is_a_clear_error_and_loses_nothing(site):
    def pull_at_the_grant(frame):
        if flash_of(site, 0).contents.info.keys[0].mark:
            line.unplug()
            return []
        return [frame]

    site.init()
    with Line(site.rack.ports(0)[0], to_host=pull_at_the_grant) as line:
        assert "was unplugged" in unlock_through(site, line, status=7).stderr
    assert "unlocked" in site.run("unlock", *site.tokens(0, 1)).stdout


def test_port_that_never_answers_is_a_clear_error(site):
    near, far = os.openpty()
    said = site.run("token", "info", "--token", os.ttyname(far), status=7, timeout=60).stderr
    assert said.startswith("leafsign: no token answers on /dev/pts/") and os.read(near, 100)


def test_recording_holds_no_secret_and_replaying_it_yields_nothing(site):
    with Line(site.rack.ports(0)[0]) as line:
        site.run(
            "init",
            "--threshold",
            2,
            "--shares",
            3,
            "--params",
            "10/2",
            "--token",
            line.port,
            *site.tokens(1, 2),
        )
        unlock_through(site, line)
    sent, received = packets(line.sent), packets(line.received)
    assert found_in(b"".join(sent + received), secrets_of(site)) == []
    flash = site.rack.flash(0).read_bytes()
    with Port(str(site.rack.ports(0)[0])) as port:
        replies = {port.exchange(packet)[:1] for packet in sent}
    assert replies == {channel.OFFER, channel.LOST} and site.rack.flash(0).read_bytes() == flash
    host = channel.Host(received[0])
    for packet in received[1:]:
        with pytest.raises(TokenError, match="does not decrypt"):
            channel.read_reply(host.cipher, packet, m.Greeting)


def test_nothing_but_reset_works_without_the_pin(token_port):
    ring = Keyring()
    with Port(str(token_port)) as port:
        dealt = ring.enrol(port)
        visit, terms = ring.visit(port), ring.terms("unlock", dealt)
        visit.holder(m.Propose(terms))
        for ask, request in (
            (visit.signer, m.Confirm(terms.digest, ())),
            (visit.signer, m.ReadShare(dealt.id)),
            (visit.signer, m.Reserve(dealt.id, ())),
            (visit.signer, m.Erase(dealt.handover())),
            (visit.holder, m.Prove(dealt.id, b"challenge")),
            (visit.holder, m.ChangePin("0000")),
        ):
            with pytest.raises(TokenError, match="PIN first"):
                ask(request)
        visit.holder(m.Login(PIN))
        visit.holder(m.Prove(dealt.id, b"challenge"))
        with pytest.raises(TokenError, match="PIN first"):
            Visit(port).holder(m.Prove(dealt.id, b"challenge"))
        Visit(port).holder(m.Reset())
        assert converse(port).info == m.Info()


@pytest.mark.parametrize("fault", ["damaged there", "damaged back", "doubled"])
def test_pages_arrive_whole_and_once_over_a_bad_line(token_port, fault):
    def spoil(direction):
        """Only pages, and the packets that ask for them."""
        damage = every_other_damaged()

        def change(frame):
            if packets([frame])[0][:1] not in (pages.MORE, pages.END, pages.NEXT):
                return [frame]
            return [frame, frame] if fault == "doubled" else damage(frame) if direction in fault else [frame]

        return change

    ring, marks = Keyring(), [Mark(replace(KEY, name=f"key-{number}"), number) for number in range(100)]
    with Line(token_port, spoil("there"), spoil("back")) as line, Port(line.port) as port:
        visit = Visit(port, signer("home"))
        dealt = ring.deal(visit.talk.identity, 10)
        visit.approve(ring.terms("init", dealt, dealt)).signer(dealt.stage)
        visit.signer(m.Activate(dealt.handover(*marks)))
        assert converse(port).info.keys == tuple(marks)
    for recorded in (line.sent, line.received):
        assert {pages.MORE, pages.END, pages.NEXT} <= {packet[:1] for packet in packets(recorded)}
        assert max(map(len, recorded)) <= 8 << 10


def page_by_page(token, *sent):
    frames_sent = (frames.Frame(frames.TO_TOKEN, os.urandom(4), page).encode() for page in sent)
    return packets(map(token.device.receive, frames_sent))


def test_packet_that_lost_a_page_is_not_acted_on():
    token = Plugged()
    dealt = Keyring().enrol(token)
    for kept, answer in (((0, 2), channel.LOST), ((1, 0, 2), channel.LOST), ((0, 1, 2), channel.DATA)):
        host = channel.Host(token.hello())
        token.exchange(host.keys)
        split = pages.split(host.cipher.seal(m.Prove(dealt.id, bytes(2 * pages.PAGE))))
        assert page_by_page(token, *(split[number] for number in kept))[-1][:1] == answer


def test_pages_that_a_host_left_behind_do_not_trouble_the_next():
    token = Plugged()
    assert page_by_page(token, pages.MORE + bytes(pages.PAGE)) == [pages.NEXT]
    assert converse(token).info == m.Info()
    assert page_by_page(token, pages.NEXT) == [channel.LOST]


def test_token_gathers_no_more_pages_than_it_has_room_for():
    token, page = Plugged(m.Limits(packet_bytes=2 * pages.PAGE)), pages.MORE + bytes(pages.PAGE)
    assert page_by_page(token, page, page, page) == [pages.NEXT, pages.NEXT, channel.LOST]
    assert outcome(Visit(token).holder, m.Prove(b"", bytes(2 * pages.PAGE))) == "full"
    assert outcome(Visit(token).holder, m.Prove(b"", bytes(pages.PAGE))) == "no-login"


@pytest.mark.parametrize("size", [0, pages.PAGE])
def test_answer_that_never_ends_is_a_clear_error(size):
    with pytest.raises(TokenError, match="has no end"):
        pages.exchange(lambda page: pages.MORE + bytes(size), channel.HELLO)


def test_frame_over_8_kib_gets_no_answer():
    def answer_to(size):
        return Plugged().device.receive(frames.Frame(frames.TO_TOKEN, b"abcd", b"?" * size).encode())

    assert answer_to(8 << 10) == b"" != answer_to(1 + pages.PAGE)


def test_new_token_answers_version_1_with_nothing_but_its_version(token_port):
    with Line(token_port) as line, Port(line.port) as port:
        Keyring().enrol(port)
        flash, offer = token_port.with_suffix(".flash").read_bytes(), port.hello()
        old_host = channel.Host(offer, v1.CONTEXT)
        port.version, before = v1.VERSION, len(line.received)
        for packet in (channel.HELLO, old_host.keys, old_host.cipher.seal(m.Reset())):
            with pytest.raises(TokenError, match="speaks version 2"):
                port.exchange(packet)
        answers = frames.FrameReader().feed(b"".join(line.received[before:]))
        assert {(frame.version, frame.packet) for frame in answers} == {(2, channel.LOST)}
        # The host learns the version from that, and version 1's handshake fails in version 2's frames too.
        old_host = channel.Host(port.hello(), v1.CONTEXT)
        assert port.version == 2 and port.exchange(old_host.keys) == channel.LOST
    assert token_port.with_suffix(".flash").read_bytes() == flash


def test_token_serves_on_a_port_that_it_is_given(site):
    near, far = os.openpty()
    tty.setraw(far)
    command = [BIN / "leafsign-token", "serve", site.folder / "board.flash", "--port", os.ttyname(far)]
    with running(command) as token:
        reader, answers = frames.FrameReader(), []
        while not answers and token.poll() is None:
            os.write(near, frames.Frame(frames.TO_TOKEN, b"abcd", channel.HELLO).encode())
            if select.select([near], [], [], 0.2)[0]:
                answers = reader.feed(os.read(near, 1 << 16))
        second = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert answers[0].packet.startswith(channel.OFFER) and token.returncode == 0
    assert second.returncode == 7 and "another leafsign-token is serving" in second.stderr
