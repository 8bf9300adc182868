import pytest

from tests.harness.lab import Lab


@pytest.fixture
def lab():
    with Lab() as made:
        yield made
