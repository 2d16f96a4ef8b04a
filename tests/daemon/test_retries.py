import errno
import os
import signal
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import leafsign
from leafsign.streams import Upload
from leafsignd.keeper import retries
from support.patched import patched
from support.quick import quick_crypto
from support.site import wait_until
from support.world import World


@pytest.mark.parametrize("form", ["hss", "cms", "cose"])
def test_same_request_gets_the_same_signature_across_a_crash(site, form):
    site.init().unlock(5)
    first = site.client.sign(b"image", format=form, request_id="build 7")
    assert site.client.sign(b"image", format=form, request_id="build 7") == first
    assert site.key()["lease_remaining"] == 4
    assert site.restart(signal.SIGKILL).client.sign(b"image", format=form, request_id="build 7") == first
    assert (len(site.records("signature")), len(site.records("replay"))) == (1, 2)


def test_same_id_with_anything_else_is_refused(site):
    site.init().create("other", "5/2")
    site.unlock(5)
    site.run("sign", site.file("a", b"a"), "--request-id", "7")
    for change in (["--key", "other", "a"], ["--format", "cose", "a"], [site.file("b", b"b")]):
        assert "was used for another" in site.run("sign", "--request-id", "7", *change, status=2).stderr
    assert len(site.records("signature")) == 1


def test_retries_that_overtake_their_original_spend_one_leaf(site):
    site.init().unlock(9)
    with ThreadPoolExecutor(8) as threads:
        answers = set(threads.map(lambda _: site.client.sign(bytes(3 << 20), request_id="x"), range(8)))
    assert len(answers) == 1 and site.key()["lease_remaining"] == 8


def test_client_retries_a_broken_connection_without_a_second_leaf(site):
    site.init().unlock(5)
    replies = []

    def lose_the_first_reply(listener):
        for deliver in (False, True):
            with listener.accept()[0] as near, socket.socket(socket.AF_UNIX) as far:
                far.connect(str(site.socket))
                far.sendall(near.recv(1 << 16))
                replies.append(far.recv(1 << 16))
                near.sendall(replies[-1] if deliver else replies[-1][:300])

    with socket.create_server(str(site.folder / "flaky.sock"), family=socket.AF_UNIX) as listener:
        threading.Thread(target=lose_the_first_reply, args=[listener], daemon=True).start()
        signature = leafsign.Client(site.folder / "flaky.sock").sign(b"image")
    assert replies[0].endswith(signature) and site.key()["lease_remaining"] == 4


def test_retry_sends_a_large_file_from_its_start_where_sendfile_is_unsupported(site, monkeypatch):
    def unsupported(*arguments):
        raise OSError(errno.EINVAL, "Invalid argument")

    site.init().unlock()
    image = site.file("image", os.urandom(2 << 20))
    monkeypatch.setattr(os, "sendfile", unsupported)
    with open(image, "rb") as stream:
        stream.seek(1000)  # As an attempt that broke off would leave it.
        reply = site.client._wire.request("POST", "/v1/keys/default/sign", Upload(stream, 0, 2 << 20))
    leafsign.verify(site.client.public_key(), image, reply.body)


def test_sign_waits_for_an_unlock(site):
    image = site.init().file("image", b"x")
    site.run("sign", image, "--wait", 0.3, status=3)
    with ThreadPoolExecutor() as thread:
        waiting = thread.submit(site.run, "sign", image, "--wait", 120)
        wait_until(lambda: len(site.records("refusal")) == 2)
        site.unlock()
        assert "wrote" in waiting.result().stderr


def test_window_is_bounded_in_number_and_age_before_and_after_a_restart(monkeypatch):
    monkeypatch.setattr(retries, "WINDOW_REQUESTS", 40)
    with quick_crypto():
        world = World().init()
        world.signer.unlock(world.tokens, 90)
        service = world.signer.service
        for number in range(90):
            world.signer.sign(request_id=str(number))
        world.signer.boot(world.signer.disk.snapshot())
    services = (service, world.signer.service)
    runs = [[each.summary.retries.find(0, str(number), 0) for number in range(90)] for each in services]
    assert runs[0] == runs[1] and [bool(run) for run in runs[0]] == 50 * [False] + 40 * [True]
    assert service.summary.retries.find(1, "89", 0) is None
    world.now += retries.WINDOW_SECONDS + 1
    assert service.summary.retries.find(0, "89", 0) is None


def test_ids_survive_a_crash_however_much_was_signed_after_the_summary(site):
    site.init().unlock(50)
    first = site.client.sign(b"early", request_id="early")
    site.restart().unlock(50)
    batch = list(site.client.sign_many(20 * [b"later"], request_id="later"))
    site.stop(signal.SIGKILL)
    site.start(*patched("from leafsignd.keeper import summary; summary.SEARCH_BYTES = 1"))
    assert site.client.sign(b"early", request_id="early") == first
    assert list(site.client.sign_many(20 * [b"later"], request_id="later")) == batch
