import itertools
import os
import subprocess
from datetime import UTC, datetime
from pathlib import Path

import pytest

from leafsign_core.encodings import certificates, envelopes, x509
from leafsign_core.encodings.names import parse_subject
from leafsign_core.lms import hss
from leafsign_core.lms.ots import MessageHash
from leafsign_core.lms.params import Params
from leafsign_core.lms.tree import Tree
from support.outside import ROOT, require, tool


class Key:
    """A throwaway key that signs with no daemon. The same arguments give the same key and signatures."""

    def __init__(self, spec="5/8", hash_name="sha256", seed=1):
        levels = Params.parse(spec, hash_name).levels
        self._trees = [
            Tree.build(level, bytes([seed + at]) * 16, bytes([seed]) * level.n)
            for at, level in enumerate(levels)
        ]
        self._leaves = itertools.count()
        self.public = len(levels).to_bytes(4) + self._trees[0].public_key

    def _sign(self, tree, q, chunks):
        C = bytes([0xC0]) * tree.level.n
        Q = MessageHash(tree.level, tree.I, q, C)
        for chunk in chunks:
            Q.update(chunk)
        return tree.sign(q, C, Q.digest())

    def raw(self, chunks):
        signed_keys = [
            self._sign(parent, 3, [child.public_key]) + child.public_key
            for parent, child in itertools.pairwise(self._trees)
        ]
        return hss.encode_signature(signed_keys, self._sign(self._trees[-1], next(self._leaves), chunks))

    def sign(self, message, format="hss"):
        if isinstance(message, os.PathLike):
            size, read = message.stat().st_size, lambda: _chunks(message)
        else:
            size, read = len(message), lambda: [message]
        envelope = envelopes.prepare(format, self.public, size, read)
        return envelope.wrap(self.raw(envelope.to_be_signed()))

    def certificate(self, subject="CN=Test", ca=False):
        name = parse_subject(subject) if isinstance(subject, str) else subject
        start, end = datetime(2024, 1, 1, tzinfo=UTC), datetime(2060, 1, 1, tzinfo=UTC)
        body = certificates.certificate_body(self.public, name, 200, start, end, ca)
        return x509.assemble(body, self.raw([body]))

    def request(self, subject="CN=Test"):
        body = certificates.request_body(self.public, parse_subject(subject), False)
        return x509.assemble(body, self.raw([body]))


def _chunks(path):
    with path.open("rb") as stream:
        yield from iter(lambda: stream.read(1 << 20), b"")


@pytest.fixture(scope="session")
def make_key():
    return Key


@pytest.fixture
def key():
    return Key()


@pytest.fixture
def other_key():
    return Key(seed=50)


@pytest.fixture
def put(tmp_path):
    """Writes a file and returns its path."""

    def write(name, data):
        (tmp_path / name).write_bytes(data)
        return tmp_path / name

    return write


@pytest.fixture
def command(capfd):
    """Runs `leafsign` in this process, checks its exit status, and returns what it printed."""
    from leafsign.cli import run

    def call(*arguments, status=0):
        result = run(list(map(str, arguments)))
        printed = capfd.readouterr()
        assert result == status, printed
        return printed

    return call


@pytest.fixture(scope="session")
def java_peer(tmp_path_factory):
    jars = ROOT / ".tools" / "bouncycastle"
    require(jars.is_dir(), "Bouncy Castle is not installed; run .ci/outside-tools")
    classes = tmp_path_factory.mktemp("classes")
    source = Path(__file__).with_name("Peer.java")
    subprocess.run([tool("javac"), "-cp", f"{jars}/*", "-d", classes, source], check=True)
    return [tool("java"), "-XX:TieredStopAtLevel=1", "-cp", f"{classes}:{jars}/*", "Peer"]


@pytest.fixture
def bouncy_castle(java_peer, tmp_path):
    """Gives Peer.java jobs on files in `tmp_path`, and returns its verdict on each."""

    def run(*jobs):
        verdicts = subprocess.check_output([*java_peer, *jobs], cwd=tmp_path, text=True).split()
        return {job: verdict == "true" for job, verdict in zip(jobs, verdicts, strict=True)}

    return run
