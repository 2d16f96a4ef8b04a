"""Tokens at both ends of their limits. The sizes that docs/reference/token-protocol.md gives are measured here."""

import re
import subprocess
import sys
from dataclasses import asdict, replace
from pathlib import Path

import pytest

from leafsign.tokens.port import Port
from leafsign_core.custody import MAX_REVOCATIONS, Holder, Revocation
from leafsign_core.keyring import Descriptor, Mark
from leafsign_core.link import frames, pages
from leafsign_core.link import messages as m
from leafsign_core.terms import KeyTerms, NewSet, Proposal, Recipient, WitnessTerms
from leafsign_core.witness import WitnessRule
from leafsign_token import flash
from leafsignd.ceremony.backup import Backup
from support.line import Line
from support.raw import KEY, PIN, Keyring, Plugged, Visit, outcome, signer

TESTS = Path(__file__).parents[1]
SMALL = m.Limits(keys=8, shares=8, staged=2, revocations=8, packet_bytes=19_400)
RING = Keyring()
# The page's sizes are a file token's. Only the packets to it are the same with a TPM.
COMPARED = {"file": slice(3), "tpm": slice(1)}


@pytest.fixture(autouse=True)
def cheap_pins(monkeypatch):
    monkeypatch.setattr(flash, "MEMORY_KIB", 8)


def documented(row):
    """The figures in the row of the page's table that starts with these words."""
    page = (TESTS.parent / "docs/reference/token-protocol.md").read_text()
    cells = re.search(rf"^\| {row}[^|]*\|(.*)\|$", page, re.MULTILINE)[1]
    return [int(cell.replace(",", "")) for cell in cells.split("|")]


def plug_in(site, *numbers, limits=SMALL):
    settings = [f"{name}={value}" for name, value in asdict(limits).items()]
    settings.insert(0, site.rack.tpm.tcti if site.rack.tpm else "")
    for number in numbers:
        files = [site.rack.flash(number), site.rack.folder / f"token{number}"]
        command = [sys.executable, TESTS / "support/small_token.py", *files, *settings]
        site.rack.processes[number] = subprocess.Popen(command)
    site.rack.ports(*numbers)


def flashes(site):
    return {number: site.rack.flash(number).read_bytes() for number in site.rack.processes}


def refused(site, *arguments):
    """What the command says, once it is seen to have changed no token."""
    before = flashes(site)
    said = site.run(*arguments, status=7).stderr
    assert flashes(site) == before
    if site.open_ceremony():
        site.run("cancel")
    return said


def longest_packet(recorded):
    """With its pages put together. A frame that was sent again counts once."""
    longest = gathered = 0
    for frame in dict.fromkeys(frames.FrameReader().feed(b"".join(recorded))):
        gathered += len(frame.packet) - (frame.packet[:1] in (pages.MORE, pages.END))
        longest, gathered = max(longest, gathered), gathered * (frame.packet[:1] == pages.MORE)
    return longest


def test_small_tokens_go_through_init_unlock_and_reshare(site, token_kind):
    def weigh_flash(frame):
        sizes.append(site.rack.flash(0).stat().st_size)
        return [frame]

    plug_in(site, *range(8))
    sizes = []
    with Line(site.rack.ports(0)[0], to_host=weigh_flash) as line:
        first = ["--token", line.port]
        site.run("init", "--threshold", 2, "--shares", 3, "--params", "10/2,5/2", *first, *site.tokens(1, 2))
        for number in range(7):
            site.create(f"board-{number}", "5/2,5/2", tokens=(1, 2))
        assert "has room for 8 keys, and this needs 9" in refused(
            site, "key", "create", "ninth", "--params", "5/2", *site.tokens(1, 2)
        )
        site.run("unlock", *first, *site.tokens(1))
        stay = ["--new-token", line.port, *site.tokens(new=range(1, 8))]
        site.run("reshare", "--threshold", 5, "--shares", 8, *stay)
        site.run("lock")
        site.run("unlock", *first, *site.tokens(4, 5, 6, 7))
    assert site.client.sign(b"image", key="board-6")
    assert max(map(len, line.sent + line.received)) <= 8 << 10
    measured = [longest_packet(line.sent), longest_packet(line.received), max(sizes)]
    # The opener's user name and the clock's digits move these a little.
    compared = COMPARED[token_kind]
    assert measured[compared] == pytest.approx(documented("Short names")[compared], abs=40)


def test_set_or_packets_too_big_for_a_token_change_no_token(site):
    plug_in(site, 0, 1)
    plug_in(site, 2, limits=replace(SMALL, shares=2))
    plug_in(site, 3, limits=replace(SMALL, packet_bytes=SMALL.packet_bytes - 1))
    plug_in(site, 4, limits=replace(SMALL, keys=1))
    init, reshare = (["init", "--params", "5/2"], ["reshare"])
    three = ["--threshold", 2, "--shares", 3]
    too_few_shares = "has room for 2 shares, and this needs 3"
    too_few_bytes = "has room for packets of 19,399 bytes, and its 8 keys and 8 shares need 19,400"
    assert too_few_shares in refused(site, *init, *three, *site.tokens(0, 1, 2))
    assert too_few_bytes in refused(site, *init, *three, *site.tokens(0, 1, 3))
    site.init("5/2", threshold=2, shares=2)
    site.create("second", "5/2")
    assert too_few_shares in refused(site, *reshare, *three, *site.tokens(new=(0, 1, 2)))
    assert too_few_bytes in refused(site, *reshare, *three, *site.tokens(new=(0, 1, 3)))
    assert "has room for 1 keys, and this needs 2" in refused(
        site, *reshare, *three, *site.tokens(new=(0, 1, 4))
    )


def test_token_with_no_room_to_stage_changes_no_token(site):
    plug_in(site, 0, 1)
    with Port(str(site.rack.ports(0)[0])) as port:
        identity = Visit(port).talk.identity
        only = RING.deal(identity, 10, threshold=1, shares=1)
        visit = RING.visit(port).approve(RING.terms("init", only, only))
        visit.signer(only.stage)
        visit.signer(m.Activate(only.handover(Mark(replace(KEY, levels="5/2"), 0))))
        for serial, answer in ((11, "ok"), (12, "ok"), (13, "full")):
            abandoned = RING.deal(identity, serial)
            visit = RING.visit(port).approve(RING.terms("reshare", only, abandoned))
            assert outcome(visit.signer, abandoned.stage) == answer
    site.ceremony(Proposal("recover"), 0)
    assert "has room for 2 staged, and this needs 3" in refused(
        site, "reshare", "--threshold", 2, "--shares", 2, *site.tokens(new=(1, 0))
    )


def test_token_holds_to_its_limits_when_the_signer_does_not():
    token = Plugged(replace(SMALL, keys=1, revocations=1))
    old, new, second = RING.enrol(token), RING.deal(token.identity, 20), replace(KEY, name="spare")
    RING.visit(token).approve(RING.terms("reshare", old, new)).signer(new.stage)
    RING.visit(token).approve(RING.terms("revoke", old)).signer(m.Revoke(RING.revocation("lost")))
    another = RING.revocation("stolen")
    for terms, request in (
        (RING.terms("key create", old), m.Reserve(old.id, (m.Wanted(second, 0, 0),))),
        (RING.terms("reshare", old, new), m.Activate(new.handover(Mark(second, 0)))),
        (RING.terms("revoke", old, revoke=another.signer), m.Revoke(another)),
    ):
        visit, before = RING.visit(token).approve(terms), token.disk.snapshot()
        assert outcome(visit.signer, request) == "full" and token.disk.snapshot() == before


class Weighed(Plugged):
    """Keeps the longest packet each way, and the largest flash."""

    sizes = (0, 0, 0)

    def exchange(self, packet):
        reply = super().exchange(packet)
        self.sizes = tuple(map(max, self.sizes, map(len, (packet, reply, self.disk.snapshot()["flash"]))))
        return reply


def filled_to_the_brim(limits):
    """The sizes when every list is full, and every name, label and number is as long as it can be."""
    token, user, leaf, levels = Weighed(limits), "\U0001f511" * 64, 1 << 24, ",".join(["25/8"] * 8)
    keys = [Descriptor(f"{n:048}", "shake256-192", levels, "hss", bytes(16)) for n in range(limits.keys)]
    marks = tuple(Mark(key, leaf) for key in keys)
    skips = tuple(KeyTerms(key, key.long_name, leaf, leaf) for key in keys)
    labels = tuple(chr(0x20000 + number) * 200 for number in range(limits.shares))

    def deal(serial):
        dealt = RING.deal(token.identity, (1 << 62) + serial, threshold=limits.shares, shares=limits.shares)
        dealt.new_set = NewSet(limits.shares, limits.shares, holders=labels, selection="f" * 64)
        dealt.holders = tuple(
            Holder(each.index, each.identity, label)
            for each, label in zip(dealt.holders, labels, strict=True)
        )
        return dealt

    def approved(purpose, old, new=None, **fields):
        if new:
            fields["recipients"] = tuple(Recipient(each, user) for each in new.holders)
        terms = RING.terms(purpose, old, new, opener=user, **{"keys": skips, **fields})
        return RING.visit(token).approve(terms), terms

    old, witness = deal(0), WitnessTerms(bytes(8))
    rule = RING.master.sign(WitnessRule(1 << 62, witness.cluster))
    visit, terms = approved("restore", old, old, witness=witness)
    visit.signer(old.stage)
    visit.signer(m.Activate(old.handover(*marks)))
    revoked = (RING.master.sign(Revocation(bytes([number]) * 8)) for number in range(MAX_REVOCATIONS))
    visit.signer(m.Confirm(terms.digest, tuple(revoked), rule))
    leases = tuple(replace(key, signatures=key.descriptor.params.per_leaf << 16) for key in skips)
    wanted = tuple(m.Wanted(key, leaf, 1 << 16) for key in keys)
    approved("unlock", old, keys=leases, witness=witness)[0].signer(m.Reserve(old.id, wanted))
    backup = Backup(bytes(32), old.set.serial, marks).split(1, 1)[0]
    approved("export", old)[0].signer(m.Deliver(backup))
    signers = tuple(bytes([number]) * 32 for number in range(m.MAX_SIGNERS))
    token.flash.write(
        replace(token.flash.contents, info=replace(token.info, signers=signers)), token.flash.log_in(PIN)
    )
    for serial in range(limits.staged):
        new = deal(1 + serial)
        visit = approved("reshare", old, new)[0]
        visit.signer(new.stage)
    visit.signer(m.Retire(old.id, new.retirement()))
    approved("reshare", old, new)[0].signer(m.Activate(new.handover(*marks)))
    return list(token.sizes)


def test_small_token_has_room_for_the_longest_names_and_labels(token_kind):
    assert SMALL.packet_bytes == SMALL.needed_packet_bytes
    assert (
        filled_to_the_brim(SMALL)[COMPARED[token_kind]] == documented("Longest names")[COMPARED[token_kind]]
    )


@pytest.mark.parametrize(("keys", "shares"), [(1, 1), (1, 3), (20, 1), (256, 1), (1, 255)])
def test_needed_packet_bytes_are_enough(keys, shares):
    limits = m.Limits(keys, shares, staged=1)
    longest = filled_to_the_brim(replace(limits, packet_bytes=limits.needed_packet_bytes))[0]
    assert 0.75 * limits.needed_packet_bytes < longest <= limits.needed_packet_bytes
    assert m.Limits().needed_packet_bytes <= m.Limits().packet_bytes


def test_keyring_of_256_keys_is_recovered_reshared_and_unlocked_in_pages(site):
    marks = [Mark(replace(KEY, name=f"{number:048}", levels="5/1"), 1) for number in range(256)]
    plug_in(site, 0, 1, limits=m.Limits())
    with Port(str(site.rack.ports(0)[0])) as port:
        visit = Visit(port, signer("home"))
        only = RING.deal(visit.talk.identity, 10, threshold=1, shares=1)
        visit.approve(RING.terms("init", only, only)).signer(only.stage)
        visit.signer(m.Activate(only.handover(*marks)))
    site.ceremony(Proposal("recover"), 0)
    with Line(site.rack.ports(1)[0]) as line:
        site.run("reshare", "--threshold", 1, "--shares", 1, "--new-token", line.port, *site.tokens(0))
        site.run("unlock", "--token", line.port, *site.tokens())
    assert site.client.sign(b"image", key=marks[-1].descriptor.name)
    for recorded in (line.sent, line.received):
        assert longest_packet(recorded) > 4 * pages.PAGE and max(map(len, recorded)) <= 8 << 10
