"""Each test of this folder runs on file tokens, and on tokens that are anchored in a TPM.

The protocol's vectors are the exception: they fix every byte of a file token's greeting.
"""

import pytest

from support.raw import Plugged
from support.site import Rack
from support.swtpm import Swtpm


def pytest_generate_tests(metafunc):
    if metafunc.module.__name__.endswith("test_protocol_vectors"):
        return
    metafunc.parametrize("token_kind", ["file", "tpm"], indirect=True)


@pytest.fixture(autouse=True)
def token_kind(request, monkeypatch):
    if getattr(request, "param", "file") == "file":
        yield "file"
        return
    with Swtpm() as tpm:
        for kind in (Rack, Plugged):
            monkeypatch.setattr(kind, "tpm", tpm)
        yield "tpm"
