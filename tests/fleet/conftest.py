import pytest

from support.etcd import Etcd
from support.fleet import Fleet


@pytest.fixture(scope="session")
def shared_etcd():
    """Each keyring has a folder of its own there. A test that harms etcd takes `own_fleet`."""
    with Etcd() as etcd:
        yield etcd


@pytest.fixture
def fleet(shared_etcd):
    with Fleet(shared_etcd) as made:
        yield made


@pytest.fixture
def own_fleet():
    with Etcd() as etcd, Fleet(etcd) as made:
        yield made
