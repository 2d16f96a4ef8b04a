"""Bouncy Castle reads what we write, and we read what it writes. `.ci/outside-tools` installs it."""

from leafsign_core.encodings import cms
from leafsign_core.lms.params import HASHES

IMAGE = bytes(range(256)) * 20  # Long enough that Bouncy Castle cuts it into parts.


def test_it_accepts_our_certificates_requests_and_cms(bouncy_castle, make_key, put):
    put("image", IMAGE)
    put("changed", IMAGE + b"!")
    expected = {}
    for name in HASHES:
        for spec in ("5/8", "5/8,5/4"):
            key, stem = make_key(spec, name), f"{name}-{len(spec)}"
            certificate, signature = key.certificate(), key.sign(IMAGE, "cms")
            put(f"{stem}.crt", certificate)
            put(f"{stem}.bad", certificate.replace(b"Test", b"Evil"))
            put(f"{stem}.csr", key.request())
            put(f"{stem}.bare", signature)
            put(f"{stem}.full", cms.with_certificate(signature, certificate, key.public))
            expected |= {
                f"certificate:{stem}.crt": True,
                f"certificate:{stem}.bad": False,
                f"request:{stem}.csr": True,
                f"cms:{stem}.bare:image:{stem}.crt": True,
                f"cms:{stem}.full:image:{stem}.crt": True,
                f"cms:{stem}.full:changed:{stem}.crt": False,
            }
    assert bouncy_castle(*expected) == expected


def test_we_accept_its_certificate_request_and_cms(bouncy_castle, command, put, tmp_path):
    image, changed = put("image", IMAGE), put("changed", IMAGE[:-1] + b"!")
    bouncy_castle("write:image")
    for name in ("peer.certificate", "peer.request", "peer1.cms", "peer3.cms"):
        command("verify", tmp_path / name, "--public-key", tmp_path / "peer.key", "--attached")
        assert "CN=Peer" in command("inspect", tmp_path / name).out
    for kind in range(4):
        options = ("--public-key", tmp_path / "peer.certificate", "--signature", tmp_path / f"peer{kind}.cms")
        command("verify", image, *options)
        command("verify", changed, *options, status=1)
