"""The serial link, through pyserial and real token processes."""

import itertools
import os
import random
import select
import subprocess
import tty

import pytest

from leafsign.port import Conversation, Port
from leafsign_core.errors import TokenError
from leafsign_core.link import channel, frames
from leafsign_core.link import messages as m
from support.command import BIN
from support.line import Line
from support.secrets import found_in, secrets_of
from support.site import PIN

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


def test_damaged_frames_are_sent_again_and_a_wrong_pin_costs_one_try(site):
    def every_other_damaged():
        chance, count = random.Random(1), itertools.count()

        def change(frame):
            at = chance.randrange(1, len(frame) - 1)
            return [frame if next(count) % 2 else frame[:at] + bytes([frame[at] ^ 0x10]) + frame[at + 1 :]]

        return change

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
    with Line(site.rack.ports(0)[0], lambda frame: [hello, frame] if next(count) == 3 else [frame]) as line:
        assert "unlocked" in unlock_through(site, line).stdout


def test_unplugging_is_a_clear_error_and_loses_nothing(site):
    def pull_at_the_grant(frame):
        if len(line.received) == 5:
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
    sent, received = (frames.FrameReader().feed(b"".join(each)) for each in (line.sent, line.received))
    assert found_in(b"".join(frame.packet for frame in sent + received), secrets_of(site)) == []
    flash = site.rack.flash(0).read_bytes()
    with Port(str(site.rack.ports(0)[0])) as port:
        replies = {port.exchange(frame.packet)[:1] for frame in sent}
    assert replies == {channel.OFFER, channel.LOST} and site.rack.flash(0).read_bytes() == flash
    host = channel.Host(received[0].packet)
    for frame in received[1:]:
        with pytest.raises(TokenError):
            host.open(frame.packet)


def test_nothing_but_reset_works_without_the_pin(site):
    site.init()
    with Port(str(site.rack.ports(0)[0])) as port:
        talk = Conversation(port)
        set_id = talk.info.seat.share_set.id
        for request in (
            m.ReadShare(set_id),
            m.Reserve(set_id, bytes(16), ()),
            m.Erase(set_id),
            m.ChangePin("0000"),
        ):
            with pytest.raises(TokenError, match="PIN first"):
                talk.ask(request)
        talk.ask(m.Login(PIN))
        with pytest.raises(TokenError, match="PIN first"):
            Conversation(port).ask(m.ReadShare(set_id))


def test_token_serves_on_a_port_that_it_is_given(site):
    near, far = os.openpty()
    tty.setraw(far)
    command = [BIN / "leafsign-token", "serve", site.folder / "board.flash", "--port", os.ttyname(far)]
    with subprocess.Popen(command) as token:
        reader, answers = frames.FrameReader(), []
        while not answers and token.poll() is None:
            os.write(near, frames.Frame(frames.TO_TOKEN, b"abcd", channel.HELLO).encode())
            if select.select([near], [], [], 0.2)[0]:
                answers = reader.feed(os.read(near, 1 << 16))
        second = subprocess.run(command, capture_output=True, text=True)
        token.terminate()
    assert answers[0].packet.startswith(channel.OFFER) and token.returncode == 0
    assert second.returncode == 7 and "another leafsign-token is serving" in second.stderr
