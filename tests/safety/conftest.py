import pytest

from support.world import quick_crypto


@pytest.fixture
def quick():
    with quick_crypto():
        yield
