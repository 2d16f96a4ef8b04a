"""Real daemons, tokens and etcd: the tokens hold every signer to the witness, until a quorum drops it."""

import json

import leafsign
from support.checker import Checker
from support.etcd import Etcd


def test_witness_binds_every_signer_until_a_quorum_drops_it_with_etcd_gone(own_fleet):
    first, second, checker = own_fleet.add(), own_fleet.add(witness=""), Checker()

    def unlock_and_sign(site, *tokens):
        said = site.run("unlock", "--signatures", 1, *site.tokens(*tokens))
        message = b"image %d" % checker.count
        public_key, signature = site.client.public_key(), site.client.sign(message)
        leafsign.verify(public_key, message, signature)
        checker.add(public_key, message, signature)
        return said

    def refused(site, *tokens):
        """With no PIN file and no terminal, asking for a PIN would be another error."""
        said = site.run("unlock", "--json", *site.tokens(*tokens)[:-2], status=4)
        assert json.loads(said.stdout)["code"] == "witness-required"
        assert site.open_ceremony() is None

    said = unlock_and_sign(first, 0, 1)
    cluster = first.status()["keyring"]["witness"]
    assert f"adopt witness {cluster}" in said.stderr and f"adopted witness {cluster}" in said.stdout
    info = json.loads(first.run("token", "info", "--json", *first.tokens(0)[:2]).stdout)
    assert info["witness"] == cluster
    refused(second, 2, 1)

    with Etcd(token="another cluster") as other:
        second.stop()
        second.config.write_text(other.table())
        refused(second.start(), 2, 1)
        own_fleet.etcd.kill(0)
        assert f"dropped witness {cluster}" in first.run("witness", "drop", *first.tokens(0, 1)).stdout
        assert first.status()["keyring"]["witness"] is None
        assert "adopted witness" in unlock_and_sign(second, 2, 1).stdout
        assert second.status()["keyring"]["witness"] not in (None, cluster)
        second.run("lock")
    second.run("audit", "verify", second.state)
