import os
from itertools import groupby
from pathlib import Path

import pytest

from tests.harness.lab import SANITIZED, Lab


def skip_all_but_one_case(items):
    """Tests take turns in which case they keep, so that each kind of pool is kept by some."""
    for number, (_, group) in enumerate(groupby(items, lambda item: item.originalname)):
        cases = list(group)
        del cases[number % len(cases)]
        for case in cases:
            case.add_marker(pytest.mark.skip(reason="a long test has one case under sanitizers"))
    items.sort(key=lambda item: item.get_closest_marker("skip") is not None)


def pytest_collection_modifyitems(items):
    """Takes this process's share of a long target, which Bazel has split."""
    if shards := int(os.environ.get("TEST_TOTAL_SHARDS", 0)):
        Path(os.environ["TEST_SHARD_STATUS_FILE"]).touch()
        if SANITIZED:
            skip_all_but_one_case(items)
        items[:] = items[int(os.environ["TEST_SHARD_INDEX"])::shards]


@pytest.fixture
def lab():
    with Lab() as made:
        yield made
