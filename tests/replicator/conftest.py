import pytest

from tests.replicator.fleet import Fleet


@pytest.fixture
def fleet(lab):
    with Fleet(lab) as made:
        yield made
