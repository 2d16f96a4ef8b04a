"""Signers that share one keyring, one rack of tokens and one witness.

`fleet.add()` starts a signer: the first makes the keyring, and each later one recovers it. All are locked.
"""

import base64
import contextlib
import http.client
import json
import socket
from typing import NamedTuple

from leafsign_core.terms import Proposal
from support.etcd import Line
from support.site import Site, wait_until


class Answer(NamedTuple):
    status: int
    body: bytes
    code: str = ""
    detail: str = ""


def post(site, message, request_id=None, route="default/sign"):
    """One request to sign, which nothing tries again."""
    connection = http.client.HTTPConnection("leafsign")
    with contextlib.closing(connection):
        connection.sock = socket.socket(socket.AF_UNIX)
        connection.sock.connect(str(site.socket))
        headers = {"Idempotency-Key": request_id} if request_id else {}
        with contextlib.suppress(BrokenPipeError):  # It was refused before the upload.
            connection.request("POST", f"/v1/keys/{route}", message, headers)
        response = connection.getresponse()
        body = response.read()
    problem = json.loads(body) if response.status != 200 else {}
    return Answer(response.status, body, problem.get("code", ""), problem.get("detail", ""))


def signatures_in(site, event="signature"):
    return [base64.b64decode(record["signature"]) for record in site.records(event)]


class Fleet(contextlib.ExitStack):
    def __init__(self, etcd):
        super().__init__()
        self.etcd, self.sites = etcd, []

    def add(self, config="", *wrapper, params="10/2,5/2", witness=None):
        """`config` goes above the `[witness]` table, which `witness` replaces."""
        site = self.enter_context(Site(self.sites[0].rack if self.sites else None))
        site.config.write_text(config + "\n" + (self.etcd.table() if witness is None else witness))
        site.start(*wrapper)
        if self.sites:
            assert site.ceremony(Proposal("recover"), 0, 1).state == "done"
        else:
            site.init(params)
        self.sites.append(site)
        self.keyring = site.status()["keyring"]["id"]
        return site

    def unlocked(self, count, config="", *, signatures=None, **options):
        sites = [self.add(config, **options) for _ in range(count)]
        for site in sites:
            site.unlock(signatures)
        return sites

    def line(self):
        return self.enter_context(contextlib.closing(Line(self.etcd.endpoints[0])))

    def contents(self, containing=""):
        """What etcd has for this keyring."""
        found = self.etcd.contents(self.keyring)
        return {name: value for name, value in found.items() if containing in name}

    def runs(self, site=None):
        return (site or self.sites[0]).admin.json("GET", "/v1/fleet")["signers"]

    def await_anchor(self, site):
        """Until the witness has the newest record of this signer's log."""
        wait_until(lambda: site.records()[-1]["hash"] in [run["audit"]["head"] for run in self.runs(site)])
