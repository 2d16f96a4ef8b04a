"""A throwaway door on loopback: a certificate authority, and the shipped HAProxy file with other addresses."""

import datetime
import ipaddress
import os
import re
from collections.abc import Sequence
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

HOST = "127.0.0.1"
CONFIGURATION = "leafsign-door.cfg"


class Authority:
    """Writes its certificate to `path`. Its key is never stored."""

    def __init__(self, path: Path) -> None:
        self.path, self._key = path, ec.generate_private_key(ec.SECP256R1())
        self._name = _name([path.stem])
        path.write_bytes(self._certify(self._name, self._key, [x509.BasicConstraints(True, 0)], 7))

    def issue(self, path: Path, names: Sequence[str], *, host: str | None = None, days: int = 7) -> Path:
        """A key and its certificate, in one file. It is a door's if there is a `host`, and otherwise a client's."""
        key = ec.generate_private_key(ec.SECP256R1())
        usage = ExtendedKeyUsageOID.SERVER_AUTH if host else ExtendedKeyUsageOID.CLIENT_AUTH
        extensions: list[x509.ExtensionType] = [x509.ExtendedKeyUsage([usage])]
        if host:
            extensions.append(x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address(host))]))
        secret = key.private_bytes(
            serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )
        path.touch(0o600)
        path.write_bytes(self._certify(_name(names), key, extensions, days) + secret)
        return path

    def _certify(
        self,
        name: x509.Name,
        key: ec.EllipticCurvePrivateKey,
        extensions: list[x509.ExtensionType],
        days: int,
    ) -> bytes:
        end = datetime.datetime.now(datetime.UTC) + datetime.timedelta(days)
        start = end - datetime.timedelta(abs(days) + 1)
        builder = x509.CertificateBuilder(
            self._name, name, key.public_key(), x509.random_serial_number(), start, end
        )
        for extension in extensions:
            builder = builder.add_extension(extension, critical=False)
        return builder.sign(self._key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)


def _name(common_names: Sequence[str]) -> x509.Name:
    parts = [
        (NameOID.ORGANIZATION_NAME, "leafsign demo"),
        *((NameOID.COMMON_NAME, each) for each in common_names),
    ]
    return x509.Name([x509.NameAttribute(*part) for part in parts])


def adapted(shipped: str, folder: Path, door: str, health: str, sockets: Sequence[Path], uid: int) -> str:
    """`door` and `health` are HAProxy's addresses to bind. `folder` has door.pem and clients-ca.pem."""
    servers = "".join(f'    server signer{n} "unix@{path}"\n' for n, path in enumerate(sockets, 1))
    changes = {
        # Only root can become another user. The daemons' sockets have the group of whoever started them.
        r"^    user .*\n": f"    uid {uid}\n" * (os.geteuid() == 0),
        r"^    group .*\n": f"    gid {os.getegid()}\n" * (os.geteuid() == 0),
        r"(?<=bind ):8443": door,
        r"(?<=bind ):8444": health,
        r"(?<=crt )/etc/haproxy/door.pem": f'"{folder}/door.pem"',
        r"(?<=ca-file )/etc/haproxy/clients-ca.pem": f'"{folder}/clients-ca.pem"',
        r"^    server signer .*\n": servers,
    }
    for pattern, text in changes.items():
        shipped = re.sub(pattern, text.replace("\\", r"\\"), shipped, flags=re.M)
    return shipped
