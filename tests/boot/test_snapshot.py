"""A snapshot of a virtual machine with an unlocked signer is resumed twice, and both copies are asked to sign.

The guest runs the package under its own units. Its witness is outside it, and so is not in the snapshot.
"""

import base64
import contextlib
import json
import re
import shutil
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

import pytest

import leafsign
from boot import image
from boot.guest import ADDRESS, FORWARDED, Guest, require_tools
from support.checker import Checker, Reuse
from support.etcd import Etcd
from support.outside import ROOT
from support.pki import Pki

pytestmark = pytest.mark.boot

TOKENS = "--token /root/token-a --token /root/token-b --pin-file /root/pin"
CURL = "curl --silent --show-error --max-time 300 --unix-socket /run/leafsign/sign.sock"
BEFORE, AFTER = ["before-1", "before-2", "before-3"], ["first-copy", "second-copy"]

WITNESS = """
[witness]
endpoints = ["https://{host}:{port}"]
ca = "/etc/leafsign/ca.pem"
certificate = "/etc/leafsign/signer.pem"
key = "/etc/leafsign/signer.key"
timeout_seconds = 20
"""


@pytest.fixture(scope="module")
def etcd(tmp_path_factory):
    pki = Pki(tmp_path_factory.mktemp("pki"))
    pki.issue("etcd0", f"127.0.0.1,IP:{FORWARDED}")
    with Etcd(tls=pki) as made:
        yield made


@pytest.fixture(scope="module")
def installed(etcd, tmp_path_factory):
    """A saved guest with a locked keyring, its two tokens, and all that a witness needs but the `[witness]` table."""
    require_tools()
    packages = list((ROOT / "dist").glob("leafsign_*.deb"))
    assert len(packages) == 1, "dist/ must have one package: run `make dist`"
    disk, port = image.build(image.dependencies(packages[0])), urlsplit(etcd.endpoints[0]).port
    guest = Guest(disk, tmp_path_factory.mktemp("installed"), tpm=False, port=port)
    for path in (packages[0], etcd.tls.ca, *etcd.tls.issue("signer")):
        shutil.copy(path, guest.outside)
    drop_in = (ROOT / "systemd/leafsignd-witness.conf").read_text()
    drop_in = re.sub("(?m)^IPAddressAllow=.*", f"IPAddressAllow={FORWARDED}", drop_in)
    # On a busy machine, an emulated start comes close to systemd's limit.
    (guest.outside / "witness.conf").write_text(drop_in + "TimeoutStartSec=infinity\n")
    (guest.outside / "wire.network").write_text(f"[Match]\nType=ether\n[Network]\nAddress={ADDRESS}\n")
    try:
        guest.power_on()
        guest.run(
            """
            cd /outside
            cp wire.network /etc/systemd/network; systemctl start systemd-networkd
            install -D -m 644 witness.conf /etc/systemd/system/leafsignd.service.d/witness.conf
            dpkg --install leafsign_*.deb
            install -g leafsign -m 640 ca.pem signer.pem signer.key /etc/leafsign
            cd; umount /outside
            echo 'correct horse 42' > pin
            for name in a b; do systemd-run leafsign-token serve /root/$name.flash --link /root/token-$name; done
            """
        )
        guest.wait_for("[ -e token-a -a -e token-b ]")
        guest.run(f"leafsign init --threshold 2 --shares 2 --params 5/2,5/2 {TOKENS}")
        guest.save()
        yield guest
    finally:
        guest.cut_power()


@contextlib.contextmanager
def resumed(saved, *folders):
    """A running copy in each folder."""
    with contextlib.ExitStack() as stack, ThreadPoolExecutor() as jobs:
        guests = []
        for folder in folders:
            folder.mkdir()
            guests.append(saved.copy(folder))
            stack.callback((folder / "disk").unlink)
            stack.callback(guests[-1].cut_power)
        list(jobs.map(Guest.resume, guests))
        yield guests


def two_copies(saved, folder):
    return resumed(saved, folder / "one", folder / "other")


@contextlib.contextmanager
def saved_signer(installed, folder, config):
    """A guest that was saved while unlocked, its public key, a checker that has seen its signatures, and those."""
    with resumed(installed, folder / "original") as (original,):
        original.run(f"echo '{config}' >> /etc/leafsign/leafsign.toml; systemctl restart leafsignd")
        original.run(f"leafsign unlock --signatures 32 {TOKENS}")
        original.run(f"{CURL} --fail -o key http://leafsign/v1/keys/default/public-key")
        key, checker, signed = base64.b64decode(original.run("base64 key")), Checker(), []
        for message in BEFORE:
            ask(original, message)
            status, signature = answer(original, message)
            check(checker, key, message, status, signature)
            signed.append(signature)
        original.save()
        yield original, key, checker, signed


def ask(guest, message):
    """Returns once the request is sent."""
    request = f"-v -d {message} -o {message}.body -w '%{{http_code}}' http://leafsign/v1/keys/default/sign"
    guest.run(f"({CURL} {request} > {message}.status; touch {message}.done) > {message}.log 2>&1 &")
    guest.wait_for(f"grep '^> POST' {message}.log")


def answer(guest, message):
    guest.wait_for(f"[ -e {message}.done ]", 330)
    status, body = guest.run(f"cat {message}.status; echo; base64 -w 0 {message}.body", shown=False).split()
    return int(status), base64.b64decode(body)


def check(checker, key, message, status, signature):
    assert status == 200, signature
    leafsign.verify(key, message.encode(), signature)
    print(f"\n{message} has the leaves {checker.add(key, message.encode(), signature)}")


def signatures(guest):
    records = map(json.loads, guest.run("cat /var/lib/leafsign/audit-*.jsonl", shown=False).splitlines())
    return [
        base64.b64decode(each["signature"]) for each in records if each["event"] in ("signature", "failover")
    ]


def state(guest):
    return json.loads(guest.run(f"{CURL} http://leafsign/v1/status"))["state"]


def test_of_two_resumed_copies_one_signs_and_the_other_locks(installed, etcd, tmp_path):
    config = WITNESS.format(host=FORWARDED, port=urlsplit(etcd.endpoints[0]).port)
    with saved_signer(installed, tmp_path, config) as (original, key, checker, before):
        # Or else a heartbeat would find the clone before either copy had a request.
        etcd.pause(0)
        with two_copies(original, tmp_path) as copies:
            with ThreadPoolExecutor() as jobs:
                list(jobs.map(ask, copies, AFTER))
            assert [state(each) for each in copies] == ["unlocked", "unlocked"]
            etcd.resume(0)
            answers = list(map(answer, copies, AFTER))
            for message, (status, body) in zip(AFTER, answers, strict=True):
                if status == 200:
                    check(checker, key, message, status, body)
            assert sorted(status for status, _ in answers) == [200, 423], answers

            won, lost = (0, 1) if answers[0][0] == 200 else (1, 0)
            winner, loser = copies[won], copies[lost]
            print(f"\n{AFTER[lost]} was refused: {answers[lost][1].decode()}")
            assert "clone" in json.loads(answers[lost][1])["detail"]
            assert "clone" in loser.run("leafsign status", status=None)
            assert (state(winner), state(loser)) == ("unlocked", "locked")

            # The loser stays out, and does not take the winner with it.
            ask(loser, "again")
            assert answer(loser, "again")[0] == 423
            ask(winner, "onward")
            check(checker, key, "onward", *(onward := answer(winner, "onward")))
            assert signatures(loser) == before
            assert signatures(winner) == [*before, answers[won][1], onward[1]]


def test_with_no_witness_both_copies_sign_with_one_leaf(installed, tmp_path):
    with (
        saved_signer(installed, tmp_path, "") as (original, key, checker, _),
        two_copies(original, tmp_path) as (one, other),
    ):
        ask(one, AFTER[0])
        ask(other, AFTER[1])
        check(checker, key, AFTER[0], *answer(one, AFTER[0]))
        with pytest.raises(Reuse) as reuse:
            check(checker, key, AFTER[1], *answer(other, AFTER[1]))
        print(f"\n{reuse.value}")
