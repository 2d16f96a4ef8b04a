"""Published and third-party vectors on every kernel.

Choose among the long runs by height, kernel and hash: `pytest tests/lms -m long -k "H15 and avx2"`.
"""

import re

import pytest

from leafsign_core.errors import InvalidSignature
from leafsign_core.lms import hss
from leafsign_core.lms.kernel import active, named
from leafsign_core.lms.ots import H, MessageHash, u32
from leafsign_core.lms.params import HASHES, HEIGHTS, LEVELS, Level
from leafsign_core.lms.tree import Tree
from support.outside import vectors

RFC_FILES = ("rfc8554", "draft10", "rfc9858", "hss-multilevel")
FAMILIES = {
    "sha256-m32": HASHES["sha256"],
    "sha256-m24": HASHES["sha256-192"],
    "shake-m32": HASHES["shake256"],
    "shake-m24": HASHES["shake256-192"],
}


def cases(name):
    """A file's cases, with the fields that hold bytes decoded."""

    def decode(case):
        fields = {"public_key", "lms_public_key", "message", "signature", "seed", "I"} & case.keys()
        decoded = case | {field: bytes.fromhex(case[field]) for field in fields}
        return decoded | {"levels": [decode(each) for each in case.get("levels", ())]}

    return [decode(case) for case in vectors(f"{name}.json")["cases"]]


def level_of(case):
    """From the names, so that the typecodes are tested too."""
    family, h = re.fullmatch(r"LMS_(\w+)_H(\d+)", case["lms"]).groups()
    return Level(FAMILIES[family.lower().replace("_", "-")], int(h), int(case["lmots"][-1]))


def nist_cases(mode):
    """Each case of NIST's `sigver` or `keygen` set, joined with its group's fields and its answer."""
    asked, answered = (vectors(f"nist/lms_{mode}_{part}.json")["testGroups"] for part in ("test", "expected"))
    answers = {test["tcId"]: test for group in answered for test in group["tests"]}
    return [
        group | test | answers[test["tcId"]] | {"lms": group["lmsMode"], "lmots": group["lmOtsMode"]}
        for group in asked
        for test in group["tests"]
    ]


def is_valid(kernel, bare_key, message, bare_signature):
    try:
        hss.verify(u32(1) + bare_key, message, u32(0) + bare_signature, kernel=kernel)
    except InvalidSignature:
        return False
    return True


def seeded_signatures():
    """Every bare LMS signature whose SEED is known, each as an ACVP signing case."""
    found = [case for family in FAMILIES for case in cases(f"acvp/kat-siggen-{family}")]
    for case in (case for name in RFC_FILES for case in cases(f"lms/{name}")):
        parsed = hss.Signature.parse(case["signature"])
        messages = [*(key.encode() for key in parsed.keys), case["message"]]
        for tree, message, signature in zip(case["levels"], messages, parsed.signatures, strict=True):
            if "seed" in tree:
                rest = {"public_key": tree["lms_public_key"], "signature": signature.encode()}
                found.append(tree | rest | {"message": message})
    return found


def randomiser_and_digest(case):
    level, I, q = level_of(case), case["I"], case["q"]
    C = H(level.hash, I + u32(q) + b"\xff\xfd\xff" + case["seed"])
    Q = MessageHash(level, I, q, C)
    Q.update(case["message"])
    return C, Q.digest()


def check_whole_trees(kernel, wanted):
    """Build each tree of a `wanted` level once; compare its key and signatures. Returns the levels seen."""
    trees = {}
    for case in cases("acvp/kat-keygen") + seeded_signatures():
        level = level_of(case)
        if wanted(level):
            secret = level, case["I"], case["seed"]
            if secret not in trees:
                trees[secret] = Tree.build(*secret, kernel=kernel)
            assert trees[secret].public_key == case["public_key"]
            if "signature" in case:
                assert trees[secret].sign(case["q"], *randomiser_and_digest(case)) == case["signature"]
    return {level for level, _, _ in trees}


@pytest.mark.parametrize("name", RFC_FILES)
def test_hss_signatures_verify_and_encode_as_they_were_read(kernel, name):
    found = cases(f"lms/{name}")
    assert found
    for case in found:
        key, message, signature = case["public_key"], case["message"], case["signature"]
        hss.verify(key, message, signature, kernel=kernel)
        with pytest.raises(InvalidSignature):
            hss.verify(key, message + b"!", signature, kernel=kernel)

        public, parsed = hss.PublicKey.parse(key), hss.Signature.parse(signature)
        assert (public.encode(), parsed.encode()) == (key, signature)
        assert [(each.level, each.q) for each in parsed.signatures] == [
            (level_of(each), each["q"]) for each in case["levels"]
        ]
        assert [each.I for each in (public.top, *parsed.keys)] == [each["I"] for each in case["levels"]]


@pytest.mark.parametrize("family", FAMILIES)
def test_acvp_verdicts(kernel, family):
    def verdict(case):
        return is_valid(kernel, case["public_key"], case["message"], case["signature"])

    found = cases(f"acvp/kat-sigver-{family}") + cases(f"acvp/kat-siggen-{family}")
    assert len(found) == 100
    assert [case["id"] for case in found if verdict(case) != case["valid"]] == []


def test_one_time_signatures_of_every_parameter_set_are_byte_exact(kernel):
    found = seeded_signatures()
    assert {level_of(case) for case in found} == set(LEVELS.values())
    for case in found:
        C, Q = randomiser_and_digest(case)
        y = kernel.sign(level_of(case), case["I"], case["seed"], case["q"], Q)
        assert case["signature"][8:].startswith(C + y)


def test_the_seed_printed_in_draft_10_gives_another_key():
    case = cases("lms/draft10")[1]
    printed = case["printed_private_key"]
    I, seed = bytes.fromhex(printed["I"]), bytes.fromhex(printed["seed"])
    tree = Tree.build(level_of(case["levels"][0]), I, seed)
    assert tree.public_key.hex() == printed["lms_public_key_it_gives"]
    assert tree.public_key != case["public_key"][4:]


def test_trees_of_height_5(native):
    assert len(check_whole_trees(native, lambda each: each.h == 5)) == 16


def test_narrow_trees_of_height_5_on_the_reference():
    assert len(check_whole_trees(named("hashlib"), lambda each: each.h == 5 and each.w <= 2)) == 8


def test_narrow_trees_of_height_10():
    assert len(check_whole_trees(active(), lambda each: each.h == 10 and each.w <= 4)) == 12


@pytest.mark.long
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("h", HEIGHTS, ids="H{:02}".format)
def test_whole_trees(kernel, h, family):
    assert len(check_whole_trees(kernel, lambda each: (each.h, each.hash) == (h, FAMILIES[family]))) == 4


def test_nist_verdicts(kernel):
    def verdict(case):
        return is_valid(
            kernel, *(bytes.fromhex(case[each]) for each in ("publicKey", "message", "signature"))
        )

    found = nist_cases("sigver")
    assert len(found) == 320 and {level_of(case) for case in found} == set(LEVELS.values())
    assert [case["tcId"] for case in found if verdict(case) != case["testPassed"]] == []


def check_nist_keys(kernel, wanted):
    """Build each of NIST's keys of a `wanted` level. Returns how many there were."""
    found = [case for case in nist_cases("keygen") if wanted(level_of(case))]
    for case in found:
        tree = Tree.build(
            level_of(case), bytes.fromhex(case["i"]), bytes.fromhex(case["seed"]), kernel=kernel
        )
        assert tree.public_key == bytes.fromhex(case["publicKey"]), case["tcId"]
    return len(found)


def test_nist_keys_of_height_5():
    assert check_nist_keys(active(), lambda each: each.h == 5) == 80


def test_narrow_nist_keys_of_height_10():
    assert check_nist_keys(active(), lambda each: each.h == 10 and each.w <= 2) == 32


@pytest.mark.long
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("h", HEIGHTS, ids="H{:02}".format)
def test_nist_keys(kernel, h, family):
    count = {5: 20, 10: 16, 15: 12, 20: 8, 25: 4}[h]
    assert check_nist_keys(kernel, lambda each: (each.h, each.hash) == (h, FAMILIES[family])) == count
