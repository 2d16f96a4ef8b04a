"""Certificates for etcd and its clients, from OpenSSL. A node is its own gateway's client too."""

import subprocess

from support.outside import tool


class Pki:
    def __init__(self, folder):
        folder.mkdir(exist_ok=True)
        self._folder, self._openssl = folder, tool("openssl")
        self.ca, self._key = self._made("ca")

    def issue(self, name, address=None):
        """The paths of a certificate and its key."""
        options = ["-CA", self.ca, "-CAkey", self._key, "-addext", "basicConstraints=critical,CA:FALSE"]
        return self._made(name, *options, *(["-addext", f"subjectAltName=IP:{address}"] if address else []))

    def _made(self, name, *options):
        certificate, key = self._folder / f"{name}.pem", self._folder / f"{name}.key"
        if not certificate.exists():
            command = [self._openssl, "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"]
            command += ["-noenc", "-subj", f"/CN={name}", "-out", certificate, "-keyout", key, *options]
            subprocess.run(command, check=True, capture_output=True)
        return certificate, key
