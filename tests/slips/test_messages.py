"""What a failed earlier step leaves is not signed in silence, and no mistake in a call escapes as a foreign error."""

import codecs
import gzip
import hashlib
import io
import mmap
import os
import tempfile
import threading
from pathlib import Path

import pytest

import leafsign
from support.site import PIN
from support.terminal import Terminal


def closed():
    with io.BytesIO(b"image") as stream:
        return stream


def written(data=b"image"):
    stream = io.BytesIO()
    stream.write(data)
    return stream


def text_file():
    stream = tempfile.SpooledTemporaryFile(mode="w+")  # noqa: SIM115
    stream.write("image")
    stream.seek(0)
    return stream


def mapped():
    buffer = mmap.mmap(-1, 5)
    buffer.write(b"image")
    return buffer


BAD_MESSAGES = {
    "mapped and not rewound": mapped,
    "not rewound": written,
    "large and not rewound": lambda: written(bytes(1 << 20)),
    "closed": closed,
    "text": lambda: io.StringIO("image"),
    "text in disguise": text_file,
    "decoder": lambda: codecs.getreader("ascii")(io.BytesIO(b"image")),
    "for writing": lambda: io.BufferedWriter(io.BytesIO()),
    "damaged archive": lambda: gzip.GzipFile(fileobj=io.BytesIO(gzip.compress(b"image")[:-6])),
    "number": lambda: 7,
    "nothing": lambda: None,
    "zero in a path": lambda: Path("a\0b"),
    "folder": lambda: Path("."),
}


@pytest.mark.parametrize("prehash", [None, "sha384"])
@pytest.mark.parametrize("name", BAD_MESSAGES)
def test_a_message_that_cannot_be_what_was_meant_is_bad_input(daemon, spending, name, prehash):
    client, make = daemon.client, BAD_MESSAGES[name]
    with pytest.warns(UserWarning, match="is empty"):
        of_nothing = client.sign(b"", prehash=prehash)
    with spending(0):
        for call in (
            lambda: client.sign(make(), prehash=prehash),
            lambda: list(client.sign_many([make()], prehash=prehash)),
            lambda: leafsign.verify(client.public_key(), make(), of_nothing, prehash=prehash),
        ):
            with pytest.raises(leafsign.BadInput) as refused:
                call()
            assert refused.value.hint


@pytest.mark.parametrize("name", ["key", "format", "prehash", "request_id", "label", "wait", "reuse"])
def test_an_option_of_the_wrong_type_is_bad_input(daemon, spending, name):
    for wrong in (b"hss", ["hss"], float("nan"), "7" if name == "wait" else 7):
        with spending(0), pytest.raises(leafsign.BadInput):
            daemon.client.sign(b"x", **{name: wrong})
        with pytest.raises(leafsign.BadInput):
            daemon.client.sign_many([b"x"], **{name: wrong})


def test_other_calls_refuse_wrong_types_too(daemon):
    for call in (
        lambda: leafsign.Client(7),
        lambda: leafsign.Client("\ud800"),
        lambda: leafsign.Client(timeout=-(10**400)),
        lambda: leafsign.Client("a\0b"),
        lambda: leafsign.Client(timeout="7"),
        lambda: leafsign.Client(timeout=0),
        lambda: daemon.client.public_key(7),
        lambda: daemon.client.public_key(format=["pem"]),
        lambda: daemon.client.public_key("\ud800"),
        lambda: leafsign.verify("key", b"x", b"signature"),
    ):
        with pytest.raises(leafsign.BadInput):
            call()


def test_a_pipe_that_does_not_block_is_read_to_its_end(daemon):
    near, far = os.pipe()
    os.set_blocking(near, False)

    class Watched(io.FileIO):
        """The rest is written only once a read has found nothing."""

        def read(self, size):
            if (data := super().read(size)) is None and not writer.ident:
                writer.start()
            return data

    writer = threading.Thread(target=lambda: (os.write(far, b"rest"), os.close(far)))
    os.write(far, b"first ")
    with Watched(near) as pipe:
        leafsign.verify(daemon.client.public_key(), b"first rest", daemon.client.sign(pipe))


def test_the_command_warns_of_an_empty_message_and_refuses_a_used_one(shell, command, spending):
    for options in ("", "--prehash sha512"):
        assert shell(f"cat missing | leafsign sign - {options} > out").count("the message is empty") == 1
        assert "is empty" in shell(
            f"leafsign verify - --signature out --public-key default.pub {options} < /dev/null"
        )
    Path("empty").touch()
    assert "empty: the message is empty" in command("sign", "fw.bin", "empty").err
    assert "is empty" in command("sign", "--digest", hashlib.sha256().hexdigest(), "-o", "d.sig").err
    with spending(0):
        assert "at its end" in shell("{ cat > /dev/null; leafsign sign - > out; } < fw.bin", status=2)
        assert "closed" in shell("leafsign sign - > out <&-", status=2)


@pytest.mark.filterwarnings("ignore:leafsign")
def test_min_message_bytes_refuses_on_every_route(site):
    site.config.write_text("[limits]\nmin_message_bytes = 1\n")
    site.restart().init("10/2").unlock(9)

    def refuses(message, **options):
        with pytest.raises(leafsign.NotAllowed, match="min_message_bytes") as refused:
            site.client.sign(message, **options)
        return refused.value.code == "too-small"

    assert (
        refuses(b"")
        and refuses(b"", format="cms")
        and refuses(b"", prehash="sha384")
        and refuses(b"", reuse=True)
    )
    with pytest.raises(leafsign.NotAllowed) as stopped:
        list(site.client.sign_many([b"a", b"", b"c"]))
    assert stopped.value.signed == 1
    site.reload("[limits]\nmin_message_bytes = 1\n[keys.default]\nmin_message_bytes = 100000\n")
    assert refuses(bytes(99_999)) and refuses(b"x") and site.client.sign(bytes(100_000))
    site.reload("[limits]\nmin_message_bytes = 1\n[keys.default]\nmin_message_bytes = 0\n")
    assert site.client.sign(b"") and site.key()["lease_remaining"] == 6


def test_bytes_that_are_not_utf8_in_a_name_or_a_label_are_spelt_out(shell, daemon):
    shell(r"set -e; cp fw.bin $'a\xff\n'; leafsign sign a* --label $'\xfe'; leafsign sign fw.bin a??")
    single, _, in_batch = daemon.records("signature")[-3:]
    assert single["file"] == in_batch["file"] == "a\\xff\n" and single["label"] == "\\xfe"


def test_a_byte_that_is_not_utf8_at_a_prompt_gets_one_line(daemon):
    with Terminal(daemon, "token", "check", *daemon.tokens(2)[:2]) as terminal:
        terminal.expect("PIN for")
        os.write(terminal._near, b"pin\xff\n")
        terminal.expect("is not UTF-8")
        terminal.answer("PIN for", PIN)
        assert "holds share 3" in terminal.finish()
    with Terminal(daemon, "token", "reset", *daemon.tokens(2)[:2]) as terminal:
        terminal.expect("[y/N]")
        os.write(terminal._near, b"y\xff\n")
        assert "was not reset" in terminal.finish(2)
