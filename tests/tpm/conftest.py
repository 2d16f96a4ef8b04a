import pytest

from leafsign_token import flash
from support.swtpm import Swtpm


@pytest.fixture(autouse=True)
def cheap_pins(monkeypatch):
    monkeypatch.setattr(flash, "MEMORY_KIB", 8)


@pytest.fixture
def tpm():
    with Swtpm() as made:
        yield made
