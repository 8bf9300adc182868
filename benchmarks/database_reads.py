"""Counts the reads that reach a database, with and without leases and warm-up.

The clients know only get, set and delete. The database is a 20 ms pause.
"""

import argparse
import json
import random
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Callable

from pymemcache.client.base import Client  # type: ignore[import]

from tools.lab.servers import Carpool, Memcached

DATABASE_SECONDS = 0.02
Script = Callable[[Client, random.Random], int]


def read(cache: Client, key: str) -> int:
    """Returns the number of database reads."""
    if cache.get(key) is not None:
        return 0
    time.sleep(DATABASE_SECONDS)
    cache.set(key, "row")
    return 1


def read_hot_keys(cache: Client, draws: random.Random) -> int:
    reads = 0
    for _ in range(500):
        key = f"k{draws.randrange(10)}"
        if draws.random() < 0.002:
            cache.delete(key)
        reads += read(cache, key)
    return reads


def read_many_keys(cache: Client, draws: random.Random) -> int:
    return sum(read(cache, f"k{draws.randrange(10_000)}") for _ in range(500))


def count(carpool: str, script: Script, pool: dict[str, str], leases: bool) -> int:
    """Runs the script in 100 clients, over two proxies, on a pool that starts empty."""
    with ExitStack() as stack:
        new, old = (stack.enter_context(closing(Memcached())).address for _ in range(2))
        Client(old).set_many({f"k{number}": "row" for number in range(9_500)}, noreply=False)
        config = Path(stack.enter_context(tempfile.TemporaryDirectory()), "carpool.yaml")
        config.write_text(json.dumps({"pools": {"new": {"servers": new, **pool},
                                                "old": {"servers": old}},
                                      "routes": {"pool": "new", "leases": leases}}))
        proxies = [stack.enter_context(closing(Carpool(carpool, f"--config={config}")))
                   for _ in range(2)]
        clients = [Client(proxies[number % 2].address, default_noreply=False)
                   for number in range(100)]
        with ThreadPoolExecutor(len(clients)) as threads:
            reads = sum(threads.map(script, clients, map(random.Random, range(len(clients)))))
    return reads


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--carpool", default="bazel-bin/proxy/carpool", metavar="PATH")
    carpool = parser.parse_args().carpool
    print(f"10 hot keys: {count(carpool, read_hot_keys, {}, False)} reads without leases, "
          f"{count(carpool, read_hot_keys, {}, True)} with")
    print(f"10,000 keys: {count(carpool, read_many_keys, {}, False)} reads without warm-up, "
          f"{count(carpool, read_many_keys, {'warm_from': 'old'}, False)} with")


if __name__ == "__main__":
    main()
