"""Signers that share one keyring, one rack of tokens and one witness.

`fleet.add()` starts a signer: the first makes the keyring, and each later one recovers it. All are locked.
"""

import contextlib

from leafsign_core.terms import Proposal
from support.site import Site, wait_until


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
        return site

    def unlocked(self, count, config="", *, signatures=None, **options):
        sites = [self.add(config, **options) for _ in range(count)]
        for site in sites:
            site.unlock(signatures)
        return sites

    def runs(self, site=None):
        return (site or self.sites[0]).admin.json("GET", "/v1/fleet")["signers"]

    def await_anchor(self, site):
        """Until the witness has the newest record of this signer's log."""
        wait_until(lambda: site.records()[-1]["hash"] in [run["audit"]["head"] for run in self.runs(site)])
