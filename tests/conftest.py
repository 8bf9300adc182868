import os
from pathlib import Path

import pytest

from tests.harness.lab import Lab


def pytest_collection_modifyitems(items):
    """Takes this process's share of a target that Bazel has split."""
    if shards := int(os.environ.get("TEST_TOTAL_SHARDS", 0)):
        Path(os.environ["TEST_SHARD_STATUS_FILE"]).touch()
        items[:] = items[int(os.environ["TEST_SHARD_INDEX"])::shards]


@pytest.fixture
def lab():
    with Lab() as made:
        yield made
