"""Each test of this folder runs on file tokens, and on tokens that are anchored in a TPM.

The protocol's vectors are the exception: they fix every byte of a file token's greeting. Tests of the line and
of whole ceremonies depend little on where the flash is kept, so most of them meet the TPM only in the long run.
"""

import pytest

from support.raw import Plugged
from support.site import Rack
from support.swtpm import Swtpm

SLOW_MODULES = ("test_ceremonies", "test_line", "test_port_errors", "test_small_token")
KEPT = (
    "test_one_key_outlives_a_token_a_set_of_holders_and_a_disk",
    "test_small_token_has_room_for_the_longest_names_and_labels",
    "test_token_that_restarts_halfway_is_presented_again",
)


def pytest_generate_tests(metafunc):
    if metafunc.module.__name__.endswith("test_protocol_vectors"):
        return
    slow = metafunc.module.__name__.endswith(SLOW_MODULES) and metafunc.function.__name__ not in KEPT
    anchored = pytest.param("tpm", marks=[pytest.mark.long] if slow else [])
    metafunc.parametrize("token_kind", ["file", anchored], indirect=True)


@pytest.fixture(autouse=True)
def token_kind(request, monkeypatch):
    if getattr(request, "param", "file") == "file":
        yield "file"
        return
    with Swtpm() as tpm:
        for kind in (Rack, Plugged):
            monkeypatch.setattr(kind, "tpm", tpm)
        yield "tpm"
