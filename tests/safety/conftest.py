import pytest

from support.quick import quick_crypto


@pytest.fixture
def quick():
    with quick_crypto():
        yield
